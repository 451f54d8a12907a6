"""Choose a form for each smooth term: absent, linear, smooth, or with subgroups.

The criterion is the extended BIC: a term that is present pays twice the log of the number of
candidates on top of its parameters. Terms outside the model are screened a few at a time, so that
no cross-products are ever built for all of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from samem.design import checks
from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.estimation.em import Effort, evaluate, maximise
from samem.estimation.fit import Fit
from samem.estimation.initial import starting_parameters
from samem.estimation.preparing import plan_of, prepare
from samem.estimation.sampling import with_known
from samem.estimation.search import search
from samem.estimation.settings import Settings
from samem.families.cohort import Cohort
from samem.families.roots import loosened
from samem.mixture.structure import FIRST_TAIL, Parameters, Structure
from samem.selection.screening import ScoreTest, score_tests
from samem.selection.stepwise import stepwise
from samem.selection.submodel import (
    Forms,
    kept_partitions,
    smooth_terms,
    submodel,
    submodel_formula,
)
from samem.support.limits import MAX_SMOOTHS
from samem.support.parallel import Tick

_CHUNK = 3  # candidates that share one pass over the rows
_MOST_ADDED = 4  # in one pass; more would let in every proxy of one real term
_MOST_PASSES = 30
_WORTH_A_FIT = 0.7  # the share of its penalty that a term's scores must promise
_MOST_SUBJECTS = 20_000  # a larger cohort selects on a sample
_EFFORT = Effort(tolerance=0.1, errors_tolerance=0.5, criterion="guarded")

Known = tuple[np.ndarray | None, ...]  # by partition, any labels that are held fixed
Move = tuple[int, str]  # a term and its new form


@dataclass(frozen=True)
class Chosen:
    """The selected model, and each candidate with its form and what it gains."""

    blueprint: Blueprint
    dataset: Dataset
    settings: Settings
    partitions: list[int]
    table: tuple[tuple[str, str, float], ...]


@dataclass(frozen=True)
class _Model:
    forms: Forms
    blueprint: Blueprint
    cohort: Cohort
    fit: Fit
    surcharge: float  # for each term that is present

    @property
    def score(self) -> float:
        return self.fit.score("guarded") + self.surcharge * len(self.forms)

    @property
    def slopes(self) -> dict[str, float]:
        values = self.cohort.columns.linear_map @ self.fit.parameters.linear
        return dict(zip(self.blueprint.linear_names, values, strict=True))


def select_terms(
    blueprint: Blueprint, dataset: Dataset, settings: Settings, known: Known, tick: Tick
) -> Chosen:
    """Add the terms that the screen favours and simplify the model, until none is added."""
    selector = _Selector(blueprint, dataset, settings, known, tick)

    def refit(model: _Model, added: tuple[Move, ...]) -> _Model:
        return selector.simplified(selector.grown(model, model.forms | dict(added)))

    start = selector.grown(None, selector.required)
    return selector.chosen(stepwise(start, selector.additions, refit))


class _Selector:
    def __init__(
        self, blueprint: Blueprint, dataset: Dataset, settings: Settings, known: Known, tick: Tick
    ) -> None:
        self.blueprint, self.dataset, self.tick = blueprint, dataset, tick
        self.settings, self.design, self.known = settings, dataset.design, known
        self.rng = np.random.default_rng([settings.seed, 2])
        if (n := self.design.n_subjects) > _MOST_SUBJECTS:
            drawn = np.sort(self.rng.choice(n, _MOST_SUBJECTS, replace=False))
            self.design = self.design.take(drawn)
            self.known = tuple(None if labels is None else labels[drawn] for labels in known)
        owners = blueprint.partition_of
        #: Terms that share a partition, or whose subgroups the caller set, stay as they are.
        self.required = {
            j: "subgroups"
            for j, p in enumerate(owners)
            if owners.count(p) > 1 or 1 not in settings.allowed[p]
        }
        # A line that the caller wrote beside its smooth term stays in any case.
        self.lines = {
            j
            for j, t in enumerate(blueprint.smooths)
            if t.kind == "curve"
            and t.covariate in blueprint.linear.codes
            and t.covariate not in blueprint.linear.terms
        }
        self.required = dict.fromkeys(self.lines, "linear") | self.required
        #: By factor's difference curve, the term that it departs from, and is never without.
        self.mains = {
            j: k
            for j, t in enumerate(blueprint.smooths)
            for k, main in enumerate(blueprint.smooths)
            if t.kind == "by" and not t.is_split and blueprint.variables[t.by].levels
            if t.covariate in main.quantities and (main.kind != "by" or main.is_split)
        }
        self.surcharge = 2 * np.log(max(len(owners), 1))
        self.screened_in: list[tuple[Move, ...]] = []

    def _settings(self, forms: Forms) -> Settings:
        divided = {self.blueprint.partition_of[j] for j in forms if forms[j] == "subgroups"}
        partitions = kept_partitions(self.blueprint, forms)
        return replace(
            self.settings,
            allowed=tuple(self.settings.allowed[p] if p in divided else (1,) for p in partitions),
            fixed_labels=tuple(self.settings.fixed_labels[p] for p in partitions),
        )

    def _start(
        self, old: _Model | None, forms: Forms
    ) -> tuple[Blueprint, Cohort, Structure, Parameters]:
        """Lay out a model, with what it shares with an ``old`` one carried over."""
        blueprint, design = submodel(self.blueprint, self.design, forms)
        known = tuple(self.known[p] for p in kept_partitions(self.blueprint, forms))
        settings = replace(self._settings(forms), method="em")
        cohort, structure = prepare(blueprint, design, settings, known)
        columns = cohort.columns
        if old is None:
            start = starting_parameters(columns, design, np.arange(len(design.endog)), None)
            start = start.with_variance(tail=FIRST_TAIL if structure.heavy_tails else np.inf)
            return blueprint, cohort, *with_known(cohort, structure, loosened(columns, start, 0.0))

        was, names, slopes = old.fit.parameters, old.blueprint.partition_names, old.slopes
        curves, logits, smoothing = [], [], []
        extras: dict[tuple[int, str], np.ndarray] = {}
        for p, name in enumerate(blueprint.partition_names):
            predictors = columns.membership_maps[p]
            curves.append(np.zeros((1, columns.widths[p + 1])))
            logits.append(np.zeros((1, 1 if predictors is None else len(predictors))))
            smoothing.append(np.ones((1, len(columns.terms_of(p)))))
            if name in names and len(was.curves[k := names.index(name)]) in settings.allowed[p]:
                curves[p], logits[p], smoothing[p] = was.curves[k], was.logits[k], was.smoothing[k]
                extras |= {(p, key): values for (j, key), values in was.extras.items() if j == k}
        raw = [slopes.get(name, 0.0) for name in blueprint.linear_names]
        start = replace(
            was,
            linear=np.linalg.solve(columns.linear_map, raw),
            curves=tuple(curves),
            logits=tuple(logits),
            smoothing=tuple(smoothing),
            extras=extras,
        )
        return blueprint, cohort, replace(structure, sizes=tuple(map(len, curves))), start

    def _refit(self, old: _Model | None, forms: Forms, to_beat: float = np.inf) -> _Model:
        blueprint, cohort, structure, start = self._start(old, forms)
        effort = replace(_EFFORT, to_beat=to_beat - self.surcharge * len(forms))
        self.tick("selection")
        fit = maximise(cohort, structure, start, effort)
        return _Model(forms, blueprint, cohort, fit, self.surcharge)

    def grown(self, old: _Model | None, forms: Forms) -> _Model:
        """Fit a model with further terms, and search the subgroups of those that may have any."""
        needed = (k for j, k in self.mains.items() if j in forms)
        forms = forms | {k: "smooth" for k in needed if forms.get(k, "linear") == "linear"}
        model = self._refit(old, forms)
        if "subgroups" not in forms.values():
            return model
        plan = plan_of(
            self._settings(forms), model.cohort, model.fit.structure, self.rng, self.tick
        )
        fit = search(model.cohort, model.fit, replace(plan, is_rough=True, is_near=True)).fit
        single = {
            j: "smooth"
            for j, partition in zip(smooth_terms(forms), model.blueprint.partition_of, strict=True)
            if fit.sizes[partition] == 1 and self.required.get(j) != "subgroups"
        }
        return replace(model, forms=forms | single, fit=fit)

    def _simpler(self, term: int, form: str) -> list[str]:
        """Return the simpler forms that a term may take, the simplest first."""
        if self.required.get(term) == "subgroups":
            return []
        smooth = self.blueprint.smooths[term]
        may_be_line = smooth.kind == "curve" and smooth.scale.kind == "numbers"
        order = (
            ["absent"] * (term not in self.lines)
            + ["linear"] * (may_be_line or term in self.lines)
            + ["smooth", "subgroups"]
        )
        return order[: order.index(form)]

    def _changed(self, model: _Model, term: int, form: str, to_beat: float = np.inf) -> _Model:
        forms = {j: kept for j, kept in (model.forms | {term: form}).items() if kept != "absent"}
        return self._refit(model, forms, to_beat)

    def simplified(self, model: _Model) -> _Model:
        """Make the best simplification, for as long as any lowers the criterion."""
        return stepwise(
            model,
            self._simplifications,
            lambda model, move: self._changed(model, *move, model.score),
            take_best=True,
            retry_within=10 * self.surcharge,  # the most that other moves can change its loss by
        )

    def _simplifications(self, model: _Model) -> list[Move]:
        held = {k for j, k in self.mains.items() if j in model.forms}
        moves = ((j, form) for j, now in model.forms.items() for form in self._simpler(j, now))
        return [(j, form) for j, form in moves if j not in held or form == "smooth"]

    def additions(self, model: _Model) -> Iterator[tuple[Move, ...]]:
        """Yield the terms that pass the screen, a few at a time. None is offered twice."""
        earlier = {move for added in self.screened_in for move in added}
        wanted = [move for move in self._screen(model) if move not in earlier]
        room = min(_MOST_ADDED, MAX_SMOOTHS - len(model.forms))
        while wanted[:room] and len(self.screened_in) < _MOST_PASSES:
            added, wanted = tuple(wanted[:room]), wanted[room:]
            self.screened_in.append(added)
            yield added

    def _screen(self, model: _Model) -> list[Move]:
        """Return the terms that promise to gain, with the form to try, the best first."""
        terms = range(len(self.blueprint.smooths))
        outside = [j for j in terms if model.forms.get(j, "linear") == "linear"]
        found: dict[int, ScoreTest] = {}
        for start in range(0, len(outside), _CHUNK):
            found |= self._score_tests(model, outside[start : start + _CHUNK])
            self.tick("screening")
        found |= self._score_tests(
            model, [j for j, form in model.forms.items() if form == "smooth"]
        )

        each, net = np.log(model.fit.n), {}
        for j, test in found.items():
            width, now = self.blueprint.smooths[j].expansion.width, model.forms.get(j)
            entry = self.surcharge * (now is None)
            offers = {
                "linear": (test.line, each + entry),
                "smooth": (test.curve, (width - 1 - (now == "linear")) * each + entry),
            }
            if len(self.settings.allowed[self.blueprint.partition_of[j]]) > 1:
                cost = (width + 1) * each + offers["smooth"][1] * (now != "smooth")
                if test.subgroups > _WORTH_A_FIT * (width + 1) * each / 2:
                    offers["subgroups"] = (test.curve + test.subgroups, cost)
            if now is not None or "linear" not in self._simpler(j, "smooth"):
                del offers["linear"]
            worthy = {
                form: gain - cost
                for form, (gain, cost) in offers.items()
                if gain > _WORTH_A_FIT * cost and form != now
            }
            if worthy:
                net[j, list(worthy)[-1]] = max(worthy.values())
        return sorted(net, key=lambda entry: -net[entry])

    def _score_tests(self, model: _Model, terms: list[int]) -> dict[int, ScoreTest]:
        if not terms:
            return {}
        forms = model.forms | dict.fromkeys(terms, "smooth")
        _, cohort, structure, start = self._start(model, forms)
        places = [smooth_terms(forms).index(j) for j in terms]
        for j, place in zip(terms, places, strict=True):
            if model.forms.get(j) == "linear":  # its curve starts as its line
                block = cohort.columns.blocks[place]
                basis, slope = block.basis, model.slopes[self.blueprint.smooths[j].covariate]
                line = basis.lower + basis.greville * (basis.upper - basis.lower)
                start = start.with_subgroups(block.partition, slope * line[None], np.ones(1))
        found = score_tests(cohort, evaluate(cohort, structure, start), places)
        return dict(zip(terms, found, strict=True))

    def chosen(self, model: _Model) -> Chosen:
        """Return the model on the caller's rows, with what each of its terms gains."""
        blueprint, design = submodel(self.blueprint, self.dataset.design, model.forms)
        checks.check_mean(
            design, list(blueprint.linear_names), blueprint.smooths, blueprint.response
        )
        table = []
        for j, term in enumerate(self.blueprint.smooths):
            gain = np.nan if j in self.required else 0.0
            if j in model.forms and j not in self.required:
                gain = self._changed(model, j, "absent").score - model.score
            table.append((term.name, model.forms.get(j, "absent"), float(gain)))
        return Chosen(
            replace(blueprint, formula=submodel_formula(self.blueprint, model.forms)),
            replace(self.dataset, design=design),
            self._settings(model.forms),
            kept_partitions(self.blueprint, model.forms),
            tuple(table),
        )

"""Choose by BIC how subjects vary: add or drop one thing at a time, until nothing changes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from samem.design.response import TRANSFORMS
from samem.estimation.residuals import PartialResiduals
from samem.estimation.starts import SAME_FIT, shares_of
from samem.families.effects import INTERCEPT, Covariate
from samem.families.likelihood import likelihood_of
from samem.families.transform import NO_LIMITS
from samem.selection.refitting import Model, Refitter, Variation
from samem.selection.stepwise import stepwise
from samem.support.parallel import Tick

_WORTH_A_FIT = 0.5  # a move is fitted if the scores promise this share of its penalty
_WORTH_A_SCALE = 10.0  # points of BIC, since a transform makes the coefficients harder to read
_MOST_REFINEMENTS = 2  # each triples a curve's pieces
_WINDOWS = 1.5  # subjects' mean covariates vary this many times more than chance would make them
_SCREENED_ROWS = 2000  # enough to express one smooth basis in another
_MOST_STEPS = 50


def select_covariance(
    refitter: Refitter, model: Model, tick: Tick, *kinds: Callable[[Moves], Iterable[Variation]]
) -> Model:
    """Return the best model with these subgroups, by some kinds of move, such as `Moves.add`.

    A change that has lost will most likely lose on the next model too, so it is tried last.
    """
    lost = set()

    def moves(model: Model) -> Iterator[Variation]:
        around, refitter.settled, later = Moves(refitter, model), model.variation, []
        for variation in (variation for kind in kinds for variation in kind(around)):
            if variation.change_from(model.variation) in lost:
                later.append(variation)
            else:
                yield variation
        yield from later

    def refit(model: Model, variation: Variation) -> Model | None:
        tick("covariance")
        trial = refitter.attempt(model, variation, model.score)
        if trial is None or trial.score > model.score - SAME_FIT:
            lost.add(variation.change_from(model.variation))
        return trial

    return stepwise(
        model, moves, refit, margin=SAME_FIT, tried=[model.variation], most_steps=_MOST_STEPS
    )


def select_scale(
    refitter: Refitter, model: Model, tick: Tick, kinds: Iterable[str] = TRANSFORMS
) -> Model:
    """Return the model under the best transform of its response, if that is clearly better."""
    family, best = refitter.plain.columns.family, model
    if refitter.offered.powers is None or not family.is_linear:
        return model
    for kind in kinds:
        # The spline is bounded only where the best of the powers is.
        _, bounds = best.variation.scale or (kind, NO_LIMITS)
        for limits in refitter.offered.powers if kind == "power" else [bounds]:
            if (kind, limits) == model.variation.scale:
                continue
            tick("scale")
            to_beat = min(best.score, model.score - _WORTH_A_SCALE)
            trial = refitter.attempt(best, replace(model.variation, scale=(kind, limits)), to_beat)
            best = trial if trial is not None and trial.score < to_beat else best
    return best


def pooled(refitter: Refitter, model: Model, partition: int) -> Model:
    """Return a model with one subgroup on a partition, under the same variation."""
    parameters = model.fit.parameters
    curve = shares_of(parameters, partition) @ parameters.curves[partition]
    fit = replace(
        model.fit,
        structure=model.fit.structure.with_size(partition, 1),
        parameters=parameters.with_subgroups(partition, curve[None], np.ones(1)),
    )
    variances = tuple(entry for entry in model.variation.variances if entry[0] != partition)
    return refitter.refit(replace(model, fit=fit), replace(model.variation, variances=variances))


def with_random_curves(refitter: Refitter, model: Model, partition: int, to_beat: float) -> Model:
    """Give each of a partition's terms the random curve that its scores call for, if that pays."""
    terms = model.cohort.columns.terms_of(partition)
    for covariate in (c for c in refitter.offered.sizes if c.is_of_term and c.position in terms):
        for variation in Moves(refitter, model).larger(covariate)[:1]:
            trial = refitter.attempt(model, variation, min(model.score, to_beat + model.fit.n))
            model = min(model, trial or model, key=lambda other: other.score)
    return model


class Moves:
    """The variations that lie one step from a model's, and are worth fitting."""

    def __init__(self, refitter: Refitter, model: Model) -> None:
        self.refitter, self.model, self.offered = refitter, model, refitter.offered
        self.variation, self.cohort = model.variation, model.cohort

    def add(self) -> Iterator[Variation]:
        """Yield richer errors, families and random effects."""
        variation, written = self.variation, self.refitter.plain.columns.family.errors
        if self.cohort.columns.family.has_scale:
            if not self.model.fit.structure.heavy_tails:
                yield replace(variation, heavy=True)
            if self.cohort.columns.family.errors.is_serial:
                yield replace(variation, nugget=not written.has_nugget)
            elif written.name == "independence":
                serial = [
                    replace(variation, time_variable=time_variable, nugget=True)
                    for time_variable in self.offered.time_variables
                ]
                promise = {other: self._serial_promise(other) for other in serial}
                yield from sorted((v for v in serial if promise[v] > 0), key=lambda v: -promise[v])
        for name in self.refitter.plain.columns.family.richer:
            yield replace(variation, response=name)
        for covariate in self.offered.sizes:
            yield from self.larger(covariate)
        if variation.rank is not None:
            is_last = variation.rank + 1 == self.cohort.columns.n_effects
            yield replace(variation, rank=None if is_last else variation.rank + 1)

    def drop(self) -> Iterator[Variation]:
        """Yield the model with each addition made smaller, or left out."""
        variation = self.variation
        for covariate, size in variation.effects:
            smaller = [0, *(other for other in self.offered.sizes[covariate] if other < size)]
            yield variation.with_effect(covariate, smaller[-1])
        rank = variation.rank or self.cohort.columns.n_effects
        if (
            rank > 1
            and not self.cohort.columns.scaling.is_stacked
            and any(size > 2 for _, size in variation.effects)
        ):
            yield replace(variation, rank=rank - 1)
        yield replace(variation, response=None, scale=None)
        yield replace(variation, heavy=False)
        yield (independent := replace(variation, time_variable=None, nugget=False))
        if (time := variation.time_variable) is None or not self.offered.time_variables[time]:
            yield replace(variation, nugget=False)
        if time is not None:  # a random curve may do the work of the serial errors for less
            larger = [m for m in self.offered.sizes.get(time, ()) if m > variation.size_on(time)]
            yield from (independent.with_effect(time, size) for size in larger[:1])

    def _serial_promise(self, variation: Variation) -> float:
        fit = self.model.fit
        likelihood = likelihood_of(self.refitter.cohort(variation), fit.structure, fit.parameters)
        return likelihood.serial_promise(self._residuals.state)

    def variances(self) -> Iterator[Variation]:
        """Yield the ways in which a partition's subgroups may differ in variance."""
        if not self.cohort.columns.family.has_scale:
            return
        structure, present = self.model.fit.structure, dict(self.variation.variances)
        for j, size in enumerate(structure.sizes):
            if (
                size == 1
                or j in self.refitter.written.variances
                or self.cohort.known[j] is not None
            ):
                continue
            may_separate = structure.separate in (None, j) and self.cohort.columns.n_effects > 0
            for kind in ("shared", "scaled", "separate")[: 2 + may_separate]:
                kinds = {**present, j: kind}.items()
                yield replace(
                    self.variation, variances=tuple(sorted(k for k in kinds if k[1] != "shared"))
                )

    def knots(self) -> Iterator[Variation]:
        """Subgroups can patch a stiff curve, where subjects are seen in parts of its range."""
        design, refined = self.cohort.design, self.variation.refined
        for term, block in enumerate(self.cohort.columns.blocks):
            if design.by[term] is not None:
                continue
            x = block.basis.unit(design.smooth[term])
            means = np.add.reduceat(x, design.starts[:-1]) / design.visits
            between = design.visits @ (means - x.mean()) ** 2 / (design.n_subjects - 1)
            if between > _WINDOWS * x.var() and refined.count(term) < _MOST_REFINEMENTS:
                yield replace(self.variation, refined=tuple(sorted((*refined, term))))

    @cached_property
    def _residuals(self) -> PartialResiduals:
        return PartialResiduals(self.cohort, self.model.fit)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean square of the subjects' scores on W, and what the model expects of it."""
        residuals, cohort = self._residuals, self.cohort
        weights = cohort.weights * residuals.state.residual_weights
        seen = (residuals.gradient * weights) @ residuals.gradient.T
        grams = zip(
            residuals.likelihood.working_grams(residuals.state), cohort.batches, strict=True
        )
        expected = np.sum([gram @ batch.weights for gram, batch in grams], axis=0)
        return seen / self.model.fit.parameters.variance.scale, cohort.layout.unpack(
            expected[:, None]
        )[:, :, 0]

    def larger(self, covariate: Covariate) -> list[Variation]:
        """Return larger random curves on a covariate, the most promising first.

        Along a direction in which the scores' variance is v times what the model expects, a random
        effect gains about n (v - 1 - log v) in deviance.
        """
        design, columns, n = self.cohort.design, self.cohort.columns, self.model.fit.n
        present = self.variation.size_on(covariate)
        sizes = [size for size in self.offered.sizes.get(covariate, ()) if size > present]
        if covariate.source == "time":  # it is not among the columns, so there are no scores
            return [self.variation.with_effect(covariate, size) for size in sizes[:2]]
        rows = slice(None, None, 1 + len(design.endog) // _SCREENED_ROWS)
        matrix, width = columns.matrix(design, rows), self.cohort.layout.width
        used = np.arange(len(columns.linear_map))
        if covariate.is_of_term:
            block = columns.blocks[covariate.position]
            used = np.r_[self.cohort.layout.columns[block.partition + 1]][block.span]
        seen, expected = (moment[np.ix_(used, used)] for moment in self._moments)
        net = {}
        for size in sizes:
            effects = (
                *[INTERCEPT] * (covariate.source != "product"),
                self.offered.effect(covariate, size),
            )
            values = np.hstack([effect.values(design, rows) for effect in effects])
            total = np.linalg.matrix_rank(np.hstack([matrix[:, width:], linalg.orth(values)]))
            along = linalg.orth(
                np.linalg.lstsq(matrix[:, used], linalg.orth(values), rcond=None)[0]
            )
            inverse = linalg.pinvh(along.T @ expected @ along)
            ratios = np.linalg.eigvals(inverse @ along.T @ seen @ along).real.clip(1)
            penalty = (total * (total + 1) / 2 - columns.n_covariances) * np.log(n)
            gain = n * (ratios - 1 - np.log(ratios)).sum()
            if total > columns.n_effects and gain > _WORTH_A_FIT * penalty:
                net[size] = gain - penalty
        best = sorted(net, key=lambda size: -net[size])[:1]
        return [self.variation.with_effect(covariate, size) for size in best + list(net)[:1]]

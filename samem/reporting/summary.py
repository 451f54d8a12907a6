"""The content of the summary: the answer and whether to believe it first, then the details."""

from __future__ import annotations

import math
from collections.abc import Iterator

import pandas as pd

from samem.reporting.blocks import Passage, SAMEMSummary, Section, Table
from samem.reporting.estimates import estimates, evidence
from samem.reporting.events import describe_event, ratio_table
from samem.reporting.markup import fixed, joined, pvalue
from samem.reporting.opening import differing, opening
from samem.reporting.wald import tabulate
from samem.results import tables
from samem.results.evidence import evidence as evidence_frame
from samem.results.fitted import INDEFINITE, FittedModel
from samem.results.notes import worded
from samem.results.paths import bic_path
from samem.results.pooling import Imputations
from samem.results.recommended import is_as_written
from samem.results.remarks import starts_at_best
from samem.results.variances import correlation_name
from samem.support.display import Parts
from samem.support.messages import count

_METHODS = {"em": "maximum likelihood (EM)", "backfit": "backfit"}


def summarise(fitted: FittedModel, alpha: float, verdict: bool) -> SAMEMSummary:
    """Build the summary. Its tables are all of this fit, and only its ``verdict`` needs another."""
    first = list(opening(fitted, alpha)) if verdict else []
    strict = differing(fitted) if verdict else None
    title = "The rest describes the model as written, and not res.recommended" * bool(strict)
    blocks = [*first, *overview(fitted, title), *estimates(fitted, alpha, strict)]
    if verdict and fitted.names.terms:
        blocks += evidence(fitted)
    return SAMEMSummary([*blocks, *paths(fitted)])


def summarise_pooled(imputations: Imputations, alpha: float) -> SAMEMSummary:
    """Lay out what was pooled, the coefficients, the subgroups and any hazard ratios."""
    fits, first = imputations.fits, imputations.first
    about = [
        ("Formula", " ".join(first.blueprint.formula.split())),
        *describe_event(first),
        ("Imputations", f"{len(fits)}, of {first.tally.n_subjects:,} subjects"),
        ("Converged", f"{sum(fitted.converged for fitted in fits)} of {len(fits)}"),
    ]
    note = "Pooling does not test whether the subgroups are real: read each fit's evidence."
    shown = [Table("Fits pooled by Rubin's rules", None, about, "ll", note)]
    if first.linear_names:
        table = imputations.coefficients(alpha).loc[list(first.linear_names)]
        columns = ["index", "coef", "se", "pvalue", "lower", "upper", "missing"]
        note = "missing: the share of the variance that comes from the imputation."
        shown.append(tabulate("Linear coefficients", table, columns, note, alpha))
    for j, name in enumerate(first.names.partitions):
        rows = [
            (r.Index, f"{r.size:,}", f"{r.share:.1%}") for r in imputations.sizes(j).itertuples()
        ]
        shown.append(Table(f"Subgroups of {name}", ["subgroup", "subjects", "share"], rows, "lrr"))
    if len(table := imputations.pooled(tables.membership_params)):
        columns = ["term", "subgroup", "predictor", "coef", "se", "pvalue"]
        shown.append(tabulate("Predictors of subgroup", table, columns, coef="log odds"))
    return SAMEMSummary([*shown, *ratio_table(first, imputations.hazard_ratios(alpha), alpha)])


def glance(fitted: FittedModel) -> Parts:
    """Yield a notebook's view of a fit. It shows the verdicts if they are known, and seeks none."""
    tally, fit = fitted.tally, fitted.estimate.fit
    kind = "recommended" if fitted.settings.criterion == "strict" else "as written"
    yield f"SAMEM results, {kind}: {'; '.join(part.formula for part in fitted.blueprint.parts)}"
    state = [f"{tally.n_rows:,} rows of {tally.n_subjects:,} subjects", describe_errors(fitted)]
    state += [f"BIC {fitted.criterion('bic'):.1f}", "NOT CONVERGED" * (not fitted.converged)]
    yield "; ".join(filter(None, state))
    if fitted.labels:
        sizes = ["/".join(map(str, counts)) for counts in fit.counts]
        table = pd.DataFrame({"subgroups": fit.sizes, "sizes": sizes}, fitted.names.partitions)
        if fitted.found.verdicts is None:
            yield table.assign(verdict="not tested yet")
            yield "BIC also finds subgroups in a continuum. summary() tests whether these are real."
        else:
            yield table.join(evidence_frame(fitted)[["n_distinct", "verdict"]])
            if fitted.found.recommended is not None and not is_as_written(fitted):
                yield "The model to report is .recommended, and not this one. See summary()."
    if fitted.linear_names:
        table = tables.linear_coefficients(fitted, 0.05)
        yield table[["coef", "se", "lower", "upper"]].assign(p=table["pvalue"].map(pvalue))


def overview(fitted: FittedModel, title: str = "") -> Iterator[Section]:
    """Yield what was fitted, and any trouble. A ``title`` marks a fit that a verdict has judged."""
    # The verdict answers the second, and the tables of paths show where each follow-up ends.
    answered = ["coverage", *["largest"] * bool(title)]
    kind = "Semiparametric additive mixed-effect" if fitted.names.terms else "Parametric"
    title = title or f"{kind} model"
    yield Table(title, None, _overview(fitted), "ll")
    if fitted.selected:
        kept = tables.selection(fitted).query("form != 'absent'")
        rows = [(row.Index, row.form, fixed(row.bic_gain, 1)) for row in kept.itertuples()]
        absent = len(fitted.selected) - len(rows)
        note = f"The other {absent} are absent. The gain is in the extended BIC."
        yield Table(
            "Selected terms", ["term", "form", "BIC gain"], rows or [("none", "", "")], "llr", note
        )
    notes = [INDEFINITE] * (not fitted.uncertainty.is_definite)
    notes += worded((note for note in fitted.remarks if note.kind not in answered), fitted.names)
    if notes := list(dict.fromkeys([*notes, *fitted.blueprint.notes])):
        yield Passage("Notes", [("", note) for note in notes])


def criterion_in_use(fitted: FittedModel) -> str:
    """Return the column of ``bic_path`` that the search went by."""
    return "bic" if fitted.settings.criterion == "strict" else fitted.settings.criterion


def describe_starts(fitted: FittedModel) -> str:
    """Say how many starts reached the best fit."""
    tried, sizes = len(fitted.search.start_scores), fitted.estimate.fit.sizes
    if tried > 1:
        return f"{starts_at_best(fitted)} of {tried} starts reached the best fit"
    if tried == 0 and fitted.settings.criterion == "strict" and max(sizes, default=1) > 1:
        return "refitted from the distinct subgroups, with no further starts"
    terms = zip(sizes, fitted.settings.fixed_labels, strict=True)
    if any(size > 1 and not given for size, given in terms):
        return "one start only"
    return "no subgroups to estimate, so one start"


def describe_errors(fitted: FittedModel) -> str:
    """Name the errors' correlation and tails, unless they are independent and normal."""
    name, time = correlation_name(fitted), fitted.blueprint.time
    if name in ("ar1", "car1"):
        name += f" along {time}" * bool(time) + ", with a nugget" * fitted.settings.nugget
    heavy = fitted.estimate.fit.structure.heavy_tails
    return "; ".join([name] * (name != "independence") + ["t tails"] * heavy)


def _overview(fitted: FittedModel) -> Iterator[tuple[str, str]]:
    blueprint, settings, tally = fitted.blueprint, fitted.settings, fitted.tally
    for part in blueprint.parts:
        yield "Formula", " ".join(line.strip() for line in part.formula.strip().splitlines())
    if errors := describe_errors(fitted):
        yield "Errors", errors
    yield from describe_event(fitted)
    yield from fitted.family.describe(fitted.blueprint, fitted.estimate.columns.n_effects)
    criterion = "strict" if settings.criterion == "strict" else settings.criterion.upper()
    yield "Method", f"{_METHODS[settings.method]}, criterion {criterion}, seed {settings.seed}"
    rows = count(tally.n_rows, "measurement" if blueprint.is_stacked else "row")
    least, _, most = (f"{visits:,.10g}" for visits in tally.visits)
    visits = f"{least} to " * (least != most) + f"{most} visits for each {blueprint.group}"
    yield "Data", f"{rows} of {tally.n_subjects:,} subjects; {visits}"
    if losses := describe_losses(fitted):
        yield "Dropped", losses
    if blueprint.cluster is not None:
        yield (
            "Clusters",
            f"{tally.n_clusters:,} ({blueprint.cluster}); tests use t on {fitted.error_df:.3g} df",
        )
    if blueprint.weights is not None:
        yield (
            "Weights",
            f"{blueprint.weights}, scaled to sum to Kish's effective sample size, "
            f"{fitted.estimate.fit.n:,.1f}, which is also BIC's n",
        )
    criteria = ", ".join(f"{c.upper()} {fitted.criterion(c):.2f}" for c in ("aic", "bic", "icl"))
    df = f"{round(fitted.estimate.fit.df, 1):g}"
    yield "Log-lik", f"{fitted.llf:.2f} with {df} parameters; {criteria}"
    state = "yes" if fitted.converged else "NO (see the notes)"
    yield "Converged", f"{state}; {describe_starts(fitted)}"


def describe_losses(fitted: FittedModel) -> str:
    """Say which rows and subjects were left out."""
    tally, parts = fitted.tally, []
    if tally.rows_dropped:
        columns = ", ".join(f"{name}: {n:,}" for name, n in tally.missing_by_column.items())
        parts.append(
            count(tally.rows_dropped, "row")
            + (f" with missing values ({columns})" if columns else "")
        )
    if tally.subjects_dropped:
        parts.append(f"{count(tally.subjects_dropped, 'subject')} lost every row")
    if tally.rows_excluded:
        parts.append(f"{count(tally.rows_excluded, 'row')} outside the subset")
    return "; ".join(parts)


def paths(fitted: FittedModel, every_criterion: bool = False) -> Iterator[Table]:
    """Yield each term's candidates; by default only for terms that had more than one."""
    selection, used = fitted.search, criterion_in_use(fitted)
    is_large = selection.n_searched < fitted.tally.n_subjects
    is_whole = every_criterion or selection.examined or fitted.settings.path == "full"
    table = bic_path(fitted, only_near=is_large and not is_whole)
    criteria = ["aic", "bic", "icl"] if every_criterion else list(dict.fromkeys([used, "bic"]))
    note = _examined_note(fitted) if selection.examined else ""
    for j, name in enumerate(fitted.names.partitions):
        path = table[table["term"] == name]
        if len(path) == 1 and not every_criterion:
            continue
        path = path.assign(by_bic=path.get("by_bic", path["selected"]))
        path = path.assign(behind=path[used] - path.loc[path["by_bic"], used].item())
        note += _path_remarks(fitted, j, path)
        if selection.examined:  # its row of that number is another fit, maybe of other subgroups
            path = pd.concat([path.assign(selected=False), _reported_row(fitted, j)])
        headers = ["", "subgroups", "log-lik", "df", *map(str.upper, criteria)]
        headers += ["diff.", "entropy", "sizes", ""]
        title, align = f"{used.upper()} path of {name}", "r" * (len(headers) - 2) + "ll"
        yield Table(title, headers, _path_rows(path, criteria), align, note.strip())
        note = ""


def _examined_note(fitted: FittedModel) -> str:
    """Say how the search that the test set out from differs from the model reported."""
    unlike = ["with other terms at BIC's numbers"] * (len(fitted.labels) > 1)
    unlike += ["without the event"] * bool(fitted.blueprint.event)
    unlike += ["on the scale as written"] * any(k == "transform" for k, *_ in fitted.additions)
    return (
        "The last row is the model reported, refitted after the test for distinct subgroups. The "
        f"others are BIC's search before that test{f', {joined(unlike)}' * bool(unlike)}."
    )


def _reported_row(fitted: FittedModel, partition: int) -> pd.DataFrame:
    fit = fitted.estimate.fit
    scores = {name: fitted.criterion(name) for name in ("aic", "bic", "icl")}
    sizes = {"n_subgroups": fit.sizes[partition], "sizes": fit.counts[partition]}
    row = pd.DataFrame([{**scores, **sizes, "llf": fitted.llf, "df": fit.df}])
    entropy = fit.relative_entropy(partition)
    return row.assign(entropy=entropy, selected=True, by_bic=False, bound=False)


def _path_rows(path: pd.DataFrame, criteria: list[str]) -> Iterator[tuple[object, ...]]:
    for row in path.itertuples():
        marks = {
            "chosen" if row.by_bic else "reported": row.selected,
            "by BIC": row.by_bic and not row.selected,
            "bound": row.bound,
        }
        yield (
            "*" * row.selected,
            row.n_subgroups,
            fixed(row.llf, 1),
            f"{round(row.df, 1):g}",
            *(fixed(getattr(row, criterion), 1) for criterion in criteria),
            "" if row.bound or row.by_bic or math.isnan(row.behind) else f"{row.behind:+.1f}",
            "" if row.bound or row.n_subgroups == 1 else fixed(row.entropy, 2),
            "" if row.bound else "/".join(map(str, row.sizes)),
            ", ".join(mark for mark, applies in marks.items() if applies),
        )


def _path_remarks(fitted: FittedModel, partition: int, path: pd.DataFrame) -> str:
    """Explain a path's bounds, and a gain over one curve that is not the evidence's."""
    text = " A bound was not fitted in full, or did better with a subgroup under min_size."
    text *= bool(path["bound"].any())
    verdicts, bic = fitted.found.verdicts, path.set_index("n_subgroups")["bic"]
    if verdicts and (verdict := verdicts[partition]).verdict == "distinct":
        gain = bic.get(1, math.nan) - bic.min()
        if abs(gain - verdict.survivors) > 2:
            text += (
                f" The evidence's BIC gain, {verdict.survivors:,.1f}, is not from this path: it "
                "is over one curve with the random effects and errors that best replace the "
                "subgroups."
            )
    return text

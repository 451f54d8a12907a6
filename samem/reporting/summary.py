"""The content of the summary: the answer and whether to believe it first, then the details."""

from __future__ import annotations

import math
from collections.abc import Iterator

import pandas as pd

from samem.persistence.remove_data import to_report
from samem.reporting.blocks import Code, Passage, SAMEMSummary, Section, Table
from samem.reporting.calls import repeating_call
from samem.reporting.estimates import estimates, evidence, side_by_side, variation
from samem.reporting.events import describe_event
from samem.reporting.markup import fixed
from samem.reporting.verdicts import advice, first_release
from samem.results import tables
from samem.results.fitted import INDEFINITE, FittedModel
from samem.results.paths import bic_path
from samem.results.recommended import is_as_written, recommended
from samem.results.remarks import starts_at_best
from samem.support.messages import count

_METHODS = {"em": "maximum likelihood (EM)", "backfit": "backfit"}


def summarise(fitted: FittedModel, alpha: float) -> SAMEMSummary:
    """Build the summary."""
    strict = differing(fitted)
    if strict is None:
        blocks = [
            *findings(fitted),
            *estimates(fitted, alpha),
            *evidence_of(fitted),
            *paths(fitted),
        ]
        return SAMEMSummary(blocks)
    added = [*side_by_side(fitted, strict, alpha), *variation(strict, alpha, 2)]
    for table in added[bool(fitted.linear_names) :]:
        table.title = f"Model to report: {table.title[0].lower()}{table.title[1:]}"
    added += evidence(fitted)
    back: list[Section] = [as_written(fitted), *estimates(fitted, alpha), *paths(fitted)]
    return SAMEMSummary([*findings(fitted), *added, *back], added)


def differing(fitted: FittedModel) -> FittedModel | None:
    """Return the model to report, if that is another than this one."""
    strict = to_report(fitted) if fitted.names.terms else None
    return None if strict is None or is_as_written(fitted) else strict


def evidence_of(fitted: FittedModel) -> Iterator[Table]:
    """Yield the evidence's table, if the model has smooth terms."""
    return evidence(fitted) if fitted.names.terms else iter(())


def findings(fitted: FittedModel) -> Iterator[Section]:
    """Yield what to report, what was fitted, and any trouble."""
    strict = to_report(fitted) if fitted.names.terms else None
    if strict is not None:
        yield Passage("What to report", advice(fitted, strict))
        if strict.additions or not is_as_written(fitted):
            yield Code("The call that fits the model to report", repeating_call(strict))
    elif fitted.names.terms:
        yield Passage("Are the subgroups real?", first_release(fitted))
    yield Table("Semiparametric additive mixed-effect model", None, _overview(fitted), "ll")
    if fitted.selected:
        kept = tables.selection(fitted).query("form != 'absent'")
        rows = [(row.Index, row.form, fixed(row.bic_gain, 1)) for row in kept.itertuples()]
        absent = len(fitted.selected) - len(rows)
        note = f"The other {absent} are absent. The gain is in the extended BIC."
        yield Table(
            "Selected terms", ["term", "form", "BIC gain"], rows or [("none", "", "")], "llr", note
        )
    if notes := dict.fromkeys([*_notes(differing(fitted) or fitted), *fitted.blueprint.notes]):
        yield Passage("Notes", [("", note) for note in notes])


def as_written(fitted: FittedModel) -> Passage:
    """Introduce the tables of a fit that is not the one to report."""
    lead = "The rest describes the model as you wrote it, which is what res holds."
    if max(recommended(fitted).estimate.fit.sizes, default=1) > 1:
        lead += " Each model numbers its own subgroups, so a number may not mean the same in both."
    notes = [note for note in _notes(fitted) if note not in _notes(recommended(fitted))]
    return Passage("The fit as written", [(lead,), *(("", note) for note in notes)])


def _notes(fitted: FittedModel) -> list[str]:
    return [INDEFINITE] * (not fitted.uncertainty.is_definite) + list(fitted.notes)


def criterion_in_use(fitted: FittedModel) -> str:
    """Return the column of ``bic_path`` that the search went by."""
    return "bic" if fitted.settings.criterion == "strict" else fitted.settings.criterion


def describe_starts(fitted: FittedModel) -> str:
    """Say how many starts reached the best fit."""
    tried = len(fitted.search.start_scores)
    if tried > 1:
        return f"{starts_at_best(fitted)} of {tried} starts reached the best fit"
    if tried == 0 and fitted.settings.criterion == "strict":
        return "refitted from the distinct subgroups, with no further starts"
    terms = zip(fitted.estimate.fit.sizes, fitted.settings.fixed_labels, strict=True)
    if any(size > 1 and not given for size, given in terms):
        return "one start only"
    return "no subgroups to estimate, so one start"


def _overview(fitted: FittedModel) -> Iterator[tuple[str, str]]:
    blueprint, settings, tally = fitted.blueprint, fitted.settings, fitted.tally
    for part in blueprint.parts:
        yield "Formula", " ".join(line.strip() for line in part.formula.strip().splitlines())
    yield from describe_event(fitted)
    yield from fitted.family.describe(fitted.blueprint, fitted.estimate.columns.n_effects)
    criterion = "strict" if settings.criterion == "strict" else settings.criterion.upper()
    yield "Method", f"{_METHODS[settings.method]}, criterion {criterion}, seed {settings.seed}"
    unit = "measurement" if blueprint.is_stacked else "row"
    yield (
        "Data",
        f"{count(tally.n_rows, unit)} of {tally.n_subjects:,} subjects",
    )
    least, median, most = (f"{visits:,.10g}" for visits in tally.visits)
    spread = least if least == most else f"{least} to {most} (median {median})"
    yield "Visits", f"{spread} for each {blueprint.group}"
    yield "Dropped", describe_losses(fitted)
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
    df = f"{round(fitted.estimate.fit.df, 1):g}"
    yield "Likelihood", f"log-likelihood {fitted.llf:.2f} with {df} parameters"
    yield (
        "Criteria",
        ", ".join(f"{c.upper()} {fitted.criterion(c):.2f}" for c in ("aic", "bic", "icl")),
    )
    if strict := differing(fitted):
        yield (
            "To report",
            f"{_bic_to_report(fitted, strict)}; the other figures here are as written",
        )
    state = "yes" if fitted.converged else "NO (see the notes)"
    yield "Converged", f"{state}; {describe_starts(fitted)}"


def _bic_to_report(fitted: FittedModel, strict: FittedModel) -> str:
    text = f"BIC {strict.criterion('bic'):.2f}"
    if strict.settings.limits != fitted.settings.limits:
        return f"{text}, which is of a censored response and does not compare"
    if strict.criterion("bic") > fitted.criterion("bic"):
        return f"{text}, which is higher because subgroups that are not distinct also improve a fit"
    return text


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
    return "; ".join(parts) or "nothing"


def paths(fitted: FittedModel, every_criterion: bool = False) -> Iterator[Table]:
    """Yield each term's candidates; by default only for terms that had more than one."""
    selection, used = fitted.search, criterion_in_use(fitted)
    is_large = selection.n_searched < fitted.tally.n_subjects
    is_whole = every_criterion or selection.examined or fitted.settings.path == "full"
    table = bic_path(fitted, only_near=is_large and not is_whole)
    criteria = ["aic", "bic", "icl"] if every_criterion else list(dict.fromkeys([used, "bic"]))
    headers = [
        "",
        "subgroups",
        "log-lik",
        "df",
        *map(str.upper, criteria),
        "diff.",
        "entropy",
        "sizes",
        "",
    ]
    note = "Other terms are at their chosen numbers of subgroups."
    if selection.examined:
        note = (
            "This is the search that the verdict rests on, with other terms at BIC's numbers"
            f"{' and without the event' * bool(fitted.blueprint.event)}. The reported model was "
            "then refitted, so its own BIC can differ."
        )
    for j, name in enumerate(fitted.names.partitions):
        path = table[table["term"] == name]
        best = path.get("by_bic", path["selected"])
        is_agreed, rows = best.equals(path["selected"]), []
        for row, is_best in zip(path.itertuples(), best, strict=True):
            marks = {
                "chosen" if is_agreed else "reported": row.selected,
                "BIC's choice": is_best and not is_agreed,
                "bound": row.bound,
            }
            behind = getattr(row, used) - path.loc[best, used].item()
            rows.append(
                (
                    "*" * row.selected,
                    row.n_subgroups,
                    fixed(row.llf, 1),
                    f"{round(row.df, 1):g}",
                    *(fixed(getattr(row, criterion), 1) for criterion in criteria),
                    "" if row.bound or is_best else f"{behind:+.1f}",
                    "" if row.bound or row.n_subgroups == 1 else fixed(row.entropy, 2),
                    "" if row.bound else "/".join(map(str, row.sizes)),
                    ", ".join(mark for mark, applies in marks.items() if applies),
                )
            )
        if len(rows) > 1 or every_criterion:
            align = "r" * (len(headers) - 2) + "ll"
            title = f"{used.upper()} path of {name}"
            yield Table(title, headers, rows, align, note + _path_remarks(fitted, j, path))


def _path_remarks(fitted: FittedModel, partition: int, path: pd.DataFrame) -> str:
    """Explain a path's bounds, and a gain over one curve that is not the evidence's."""
    text = " A bound was not fitted in full, or did better with a subgroup under min_size."
    text *= bool(path["bound"].any())
    verdicts, bic = fitted.found.verdicts, path.set_index("n_subgroups")["bic"]
    if verdicts and (verdict := verdicts[partition]).verdict == "distinct":
        gain = bic.get(1, math.nan) - bic.min()
        if abs(gain - verdict.survivors) > 2:
            text += (
                f" The evidence's BIC gain, {verdict.survivors:,.1f}, is over a stronger rival: "
                "one curve with the random effects and errors that best replace the subgroups."
            )
    return text

"""What a fit must have computed before it is saved, and what is left of it without its data."""

from __future__ import annotations

from dataclasses import replace

from samem.design.disclosure import without_subjects
from samem.fitted.continuum import main_axes
from samem.fitted.events import independence
from samem.fitted.fitting import recommended, verdicts
from samem.fitted.outcome import Outcome
from samem.fitted.trajectories import midpoints
from samem.support.messages import quietly

_IMPERSONAL = ("uncertainty", "verdicts", "pairs", "axes", "midpoints", "independence")


def to_report(outcome: Outcome) -> Outcome | None:
    """Return the model to report, with all that its summary needs.

    It is None for a file of format 1, whose summary keeps to the verdicts that it was saved with.
    """
    verdicts(outcome)
    if "pairs" not in outcome.computed or any(v.is_of_format_1 for v in verdicts(outcome)):
        return None
    strict = recommended(outcome)
    if strict.estimate is outcome.estimate:
        strict.computed.setdefault("uncertainty", outcome.uncertainty)
    main_axes(strict)
    _ = strict.uncertainty, independence(strict)
    return strict


def complete(outcome: Outcome) -> None:
    """Compute all that needs the data and that a reader of the results will want."""
    _ = outcome.uncertainty, to_report(outcome), independence(outcome)


def without_data(outcome: Outcome) -> Outcome:
    """Return an outcome that holds nothing about any one subject."""
    complete(outcome)

    def bare(full: Outcome) -> Outcome:
        blueprint = without_subjects(full.blueprint)
        _ = full.paths, [midpoints(full, term) for term in range(len(full.term_names))]
        computed = {name: full.computed[name] for name in _IMPERSONAL if name in full.computed}
        if "recommended" in full.computed:
            with quietly():  # its formula has the same variables, so it would warn again
                computed["recommended"] = bare(full.computed["recommended"])
        return replace(
            full, blueprint=blueprint, dataset=None, known=None, initial=None, computed=computed
        )

    return bare(outcome)

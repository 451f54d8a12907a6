"""The HTML report: one file, with its styles and pictures inside it."""

from __future__ import annotations

import base64
import html
import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from matplotlib.figure import Figure

from samem.exceptions import OptionError
from samem.persistence.files import replacing
from samem.reporting import checklist, estimates, summary
from samem.reporting.blocks import Code, Section, Table
from samem.reporting.calls import repeating_call
from samem.reporting.canvas import OffscreenFigure
from samem.reporting.check_plots import plot_check, plot_diagnostics
from samem.reporting.curve_plots import plot_bic, plot_candidates, plot_curves
from samem.reporting.markup import to_html, visible
from samem.reporting.opening import differing, leading, opening
from samem.reporting.path_plots import plot_spread, plot_survival, plot_trajectories
from samem.results.descriptives import is_time
from samem.results.fitted import FittedModel

#: A block, some HTML, or a figure with its caption.
_Part = Section | str | tuple[Figure, str]
_DPI = 130
_MOST_SUBJECTS = 50  # drawn in one panel; more would hide the curve
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7em; margin-bottom: .3em; }
h2 { font-size: 1.3em; margin-top: 1.8em; border-bottom: 2px solid #0072b2; }
h4 { margin: 1.3em 0 .4em; }
nav a { margin-right: 1em; color: #0072b2; white-space: nowrap; }
section { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums;
  border-top: 1.5px solid; border-bottom: 1.5px solid; }
th, td { padding: .15em .7em; vertical-align: top; }
td:first-child, th { min-width: 2em; overflow-wrap: break-word; max-width: 24em; }
th { border-bottom: 1px solid; }
tbody tr:nth-child(even) { background: #f4f6f8; }
ul { padding-left: 1.2em; margin: 0; }
li { margin-bottom: .5em; }
.note, figcaption { color: #444; margin: .3em 0; }
figure { margin: 1.2em 0; }
figcaption { font-size: .87em; }
img { max-width: 100%; }
pre { background: #f4f6f8; padding: .8em; white-space: pre-wrap; }
@page { margin: 16mm; }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0; }
  nav { display: none; }
  section { overflow: visible; }
  h2, h4 { break-after: avoid; }
  section, figure, pre, tr, li { break-inside: avoid; }
  img { max-height: 220mm; object-fit: contain; }
}
"""


def check_path(path: str | os.PathLike[str]) -> Path:
    """Return the path if it names a file in a folder that exists."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"The report needs a path, such as 'report.html', not {path!r}.")
    target = Path(path).expanduser()
    if target.is_dir():
        raise OptionError(f"{str(target)!r} is a folder. Name a file, such as 'report.html'.")
    if not target.parent.is_dir():
        raise OptionError(f"There is no folder {str(target.parent)!r}. Create it, or pick another.")
    return target


def write_report(fitted: FittedModel, path: str | os.PathLike[str], alpha: float) -> None:
    """Write the report; an old one stays until the new one is whole."""
    target = check_path(path)
    model, strict = leading(fitted), differing(fitted)
    other = strict and (fitted if model is strict else strict)
    call = Code("The call", "res = " + repeating_call(fitted))
    evidence = estimates.evidence(fitted) if fitted.labels else ()
    first = _named(fitted, [*opening(fitted, alpha), *evidence], "all models")
    sections = {
        "Findings": first + _named(model, summary.overview(model)),
        "Curves": _named(model, _curves(model, alpha)),
        "Event": _named(model, _event(model, alpha)),
        "Estimates": _named(model, estimates.estimates(model, alpha)),
        "Diagnostics": _named(model, _diagnostics(model)),
        "Data": _named(model, _data(model)),
        "Method": _named(model, [checklist.specification(model), *[call] * (model is fitted)]),
        "Models compared": _named(model, _candidates(model, alpha, True)),
    }
    if other:
        sections[f"The {_name(other)}"] = _named(
            other,
            [
                *[call] * (other is fitted),
                *summary.overview(other, "Overview"),
                *estimates.estimates(other, alpha),
                *_candidates(other, alpha, False),
            ],
        )
    sections["GRoLTS checklist"] = [checklist.guide().as_html()]
    present = [(title, parts) for title, parts in sections.items() if parts]
    links = " ".join(f'<a href="#part{k}">{title}</a>' for k, (title, _) in enumerate(present))
    body = "\n".join(
        "\n".join([f'<h2 id="part{k}">{title}</h2>', *parts])
        for k, (title, parts) in enumerate(present)
    )
    title = html.escape(
        visible(f"Subgroup analysis of {fitted.names.label(fitted.blueprint.response)}")
    )
    page = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<h1>{title}</h1>\n<nav>{links}</nav>\n{body}\n</body>\n</html>\n"
    )
    with replacing(target) as file:
        file.write(page.encode("utf-8"))


def _name(fitted: FittedModel) -> str:
    return "recommended model" if fitted.settings.criterion == "strict" else "model as written"


def _named(fitted: FittedModel, parts: Iterable[_Part], name: str = "") -> list[str]:
    """Render some parts, with their model's name on each table and figure."""
    name, shown = name or _name(fitted), []
    for part in parts:
        if isinstance(part, Table):
            part.title += f" ({name})"
        elif isinstance(part, tuple):
            part = _picture(part[0], f"{name.capitalize()}. {part[1]}")
        shown.append(part if isinstance(part, str) else part.as_html())
    return shown


def _picture(figure: Figure, caption: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    source = base64.b64encode(buffer.getvalue()).decode("ascii")
    return (
        f'<figure><img alt="{html.escape(caption)}" width="{figure.get_figwidth() * 88:.0f}" '
        f'src="data:image/png;base64,{source}">'
        f"<figcaption>{to_html(caption)}</figcaption></figure>"
    )


def _removed(what: str) -> str:
    return f"<p><em>{what} cannot be shown: the data were removed from these results.</em></p>"


def _curves(fitted: FittedModel, alpha: float) -> Iterator[_Part]:
    sizes = [fitted.estimate.fit.sizes[j] for j in fitted.blueprint.partition_of]
    if not sizes:
        return
    if fitted.dataset is None:
        yield _removed("Subjects' trajectories")
    for j, name in enumerate(fitted.names.terms if fitted.dataset is not None else []):
        if fitted.blueprint.smooths[j].kind == "varying":
            continue
        if sizes[j] > 1 or max(sizes) == 1:
            gap = "the other covariates change along it"
            if is_time(fitted, j):
                gap = "those who leave are unlike those who stay"
            yield (
                plot_trajectories(
                    fitted, [j], _MOST_SUBJECTS, 0, "response", False, None, OffscreenFigure()
                ),
                f"The path on {name} (thick) is for the whole cohort. Dots are observed averages, "
                "and should follow the dashes, which the model expects of the same visits. Both "
                f"part from the path where {gap}, or where the model is wrong.",
            )
        if sizes[j] == 1 and fitted.found.axes and len(fitted.found.axes[j]) > 1:
            yield (
                plot_spread(fitted, [j], None, OffscreenFigure()),
                f"The main ways in which subjects' curves on {name} differ.",
            )
    yield (
        plot_curves(fitted, None, None, alpha, False, None, OffscreenFigure()),
        "Each term's part in the response, where each subgroup's members were seen. A term "
        "without by= averages zero over the fitted rows.",
    )


def _event(fitted: FittedModel, alpha: float) -> Iterator[_Part]:
    if fitted.blueprint.event is None:
        return
    sizes = fitted.estimate.fit.sizes
    if fitted.dataset is None:
        yield _removed("Survival by subgroup")
        return
    divided: list[int | None] = [j for j, size in enumerate(sizes) if size > 1]
    for j in divided or [None]:
        whose = "all subjects" if j is None else f"each subgroup on {fitted.names.partitions[j]}"
        yield (
            plot_survival(fitted, j, alpha, None, OffscreenFigure()),
            f"The event in {whose}, averaged over their covariates. The steps are the data"
            f"{', weighted by the posteriors' * (j is not None)}.",
        )


def _candidates(fitted: FittedModel, alpha: float, with_curves: bool) -> Iterator[_Part]:
    paths = fitted.paths
    if any(len(path) > 1 for path in paths):
        yield (
            plot_bic(fitted, None, None, None, OffscreenFigure()),
            "Each term's candidates, with their differences from the best. A ring marks this "
            "model's number. A hollow point is a bound, which a full fit may undercut.",
        )
    listed = summary.paths(fitted, every_criterion=True)
    for j, (path, table) in enumerate(zip(paths, listed, strict=True)):
        yield table
        if len(path) > 1 and with_curves:
            name = fitted.names.terms[term := fitted.estimate.columns.terms_of(j)[0]]
            yield (
                plot_candidates(fitted, term, alpha, OffscreenFigure()),
                f"The curves of every candidate for {name}, where each subgroup has visits.",
            )


def _diagnostics(fitted: FittedModel) -> Iterator[_Part]:
    if fitted.dataset is not None or fitted.found.checks is not None:
        yield (
            plot_check(fitted, None, OffscreenFigure()),
            "The data beside what the model expects of each visit, given the subject's earlier "
            "ones. That allows for dropout at random.",
        )
    if fitted.dataset is None:
        yield _removed("Residuals, random effects and posterior probabilities")
        return
    yield (
        plot_diagnostics(fitted, None, OffscreenFigure()),
        "Subject-level residuals, and any random effects and posterior probabilities. Points "
        "that leave a line at its ends show heavy tails or skew.",
    )


def _data(fitted: FittedModel) -> Iterator[_Part]:
    yield checklist.missing_data(fitted)
    if fitted.dataset is None:
        yield _removed("Visit times and the variables' distributions")
    else:
        yield from (*checklist.visit_times(fitted), *checklist.distributions(fitted))

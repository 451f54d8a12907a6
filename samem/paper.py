"""Bo and Zhang's analysis of the PBC trial, run with samem and set beside what they published."""

from __future__ import annotations

import base64
import io
import textwrap
from html import escape

import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

import samem

__all__ = ["Reproduction"]

_FORMULA = (
    "log(bili) ~ gender + drug + older + s(time) + s(log(SGOT)) + s(log(prothrombin)) + (1|id)"
)
_NUMBERS = {"time": 3, "log(SGOT)": 1, "log(prothrombin)": 1}
_WORDS = {"time": "time", "log(SGOT)": "SGOT", "log(prothrombin)": "prothrombin"}
_SUBGROUPS = {1: ("stable", "#0072B2"), 2: ("fast rise", "#D55E00"), 3: ("slow rise", "#009E73")}
_TITLE = "The PBC analysis of Bo and Zhang (arXiv 2112.00453), beside samem's"
_COLUMNS = (
    "GEE: the initial fit, without subgroups. fixed: the published partition, held fixed. "
    "backfit: the paper's algorithm, given the paper's numbers of subgroups. free: that algorithm, "
    "with the numbers chosen by BIC. default: samem's default, EM. A star marks what was given to "
    "the fit or follows from that, and so is no evidence. Same subgroup: the share of patients "
    "placed as published. In band: the share of a published curve inside samem's 95% band. "
    "Table 4: the cells equal to the last printed digit."
)
_READING = (
    "The cohort reproduces. The coefficients match the initial GEE fit only. The numbers of "
    "subgroups do not reproduce, and the memberships do only in part.",
    "The paper lists no memberships. They were solved from the means of Table 4, so those means "
    "match by construction; its p-values are a separate check.",
    "The paper states no knots, so its curves are drawn with equally spaced ones. Those on time "
    "lie inside the bands of the fixed partition nearly throughout; the other two do not.",
)
_REDRAWN = {
    "Figure 2": ["ascites", "hepatomegaly", "spiders", "C(edema)", "drug", "older"],
    "Figure 3": ["log(bili)", "albumin", "alkaline", "log(SGOT)", "platelets", "log(prothrombin)"],
}
_STYLE = (
    "body{font:16px/1.5 sans-serif;max-width:62em;margin:2em auto;padding:0 1em}img{max-width:100%}"
    "table{border-collapse:collapse}td,th{padding:.15em .7em;text-align:right;white-space:nowrap;"
    "border-bottom:1px solid #ddd}tbody th{text-align:left}"
)


class Reproduction:
    """Fit the paper's model to its 62 patients in four ways, which takes a few seconds.

    Printed, or as the value of a notebook's cell, it shows `table` and how to read it.

    Attributes
    ----------
    fits : dict of SAMEMResults
        ``"fixed"`` holds the published partition fixed. ``"backfit"`` is the paper's algorithm
        with the paper's numbers of subgroups, labelled to match the published ones, and ``"free"``
        is that algorithm with the numbers chosen by BIC. ``"default"`` is ``fit()``.
    table : DataFrame
        As text: the published results, beside those of the initial GEE fit and of each of `fits`.
    """

    def __init__(self) -> None:
        self._published = published = samem.datasets.load_pbc_published()
        model = samem.from_formula(_FORMULA, samem.datasets.load_pbc("paper"))
        fixed = model.fit(memberships=published.memberships, n_subgroups=_NUMBERS)
        backfit = model.fit("backfit", n_subgroups=_NUMBERS)
        overlap = pd.crosstab(published.memberships["s(time)"], backfit.memberships["s(time)"])
        matched = overlap.columns[linear_sum_assignment(overlap, maximize=True)[1]]
        self.fits = {
            "fixed": fixed,
            "backfit": backfit.relabel(dict(zip(matched, overlap.index, strict=True)), "time"),
            "free": model.fit("backfit", progress=False),
            "default": model.fit(progress=False),
        }
        gee = fixed.initial_fit
        columns = {
            "published": {
                "Patients": "62",
                "Visits": "687",
                **{f"Subgroups: {_WORDS[term]}": str(n) for term, n in _NUMBERS.items()},
                "Sizes on time": _sizes(published.memberships),
                **_coefficients(published.params),
            },
            "GEE": {
                "Patients": str(gee.model.num_group),
                "Visits": f"{gee.nobs:.0f}",
                **_coefficients(gee.params),
            },
            **{name: self._column(name) for name in self.fits},
        }
        self.table = pd.DataFrame(columns, index=list(columns["fixed"])).fillna("")

    def _column(self, name: str) -> dict[str, str]:
        res, published = self.fits[name], self._published
        told, held = name in ("fixed", "backfit"), "*" * (name == "fixed")
        same = samem.metrics.accuracy(published.memberships["s(time)"], res.memberships["s(time)"])
        column = {
            "Patients": str(res.n_subjects),
            "Visits": f"{res.nobs:.0f}",
            **{
                f"Subgroups: {_WORDS[t]}": f"{res.n_subgroups[f's({t})']}{'*' * told}"
                for t in _NUMBERS
            },
            "Sizes on time": _sizes(res.memberships) + held,
            "Same subgroup": f"{same:.0%}{held}",
            "Distinct subgroups": "" if told else _distinct(res),
            **_coefficients(res.params),
        }
        if told:  # only then has each published subgroup a counterpart
            for term in _NUMBERS:
                inside = self._curves(name, term).eval("lower <= published <= upper").mean()
                column[f"In band: {_WORDS[term]}"] = f"{inside:.0%}"
            cells = self.comparison(name)
            agree = cells.xs("published", level=1) == cells.xs("samem", level=1)
            for row, prefix, mark in [("means", "mean_", held), ("p-values", "p_", "")]:
                part = agree.filter(like=prefix).to_numpy()
                column[f"Table 4 {row}"] = f"{part.sum()}/{part.size}{mark}"
        return column

    def _curves(self, name: str, term: str) -> pd.DataFrame:
        ours = self.fits[name].curves(term)
        theirs = self._published.curves(ours["x"].unique(), term=term)
        return ours.merge(theirs.rename(columns={"fit": "published"}), on=["subgroup", "x"])

    def comparison(self, fit: str = "fixed") -> pd.DataFrame:
        """Return the paper's Table 4 as text, with samem's row under each published one.

        ``fit`` is ``"fixed"`` or ``"backfit"``. Each number is rounded as the paper rounds it.
        """
        if fit not in ("fixed", "backfit"):
            raise samem.exceptions.OptionError(f"fit must be 'fixed' or 'backfit', not {fit!r}.")
        printed = self._published.comparison_as_printed
        ours, rows = self.fits[fit].compare(list(printed.index), "time", method="pooled"), {}
        for variable, row in printed.iterrows():
            rows[variable, "published"] = row
            rows[variable, "samem"] = ours.loc[variable, row.index].combine(row, _rounded_like)
        return pd.DataFrame(rows).T

    def plot_curves(self, *, fig: Figure | None = None) -> Figure:
        """Draw Figure 1: samem's curves on time and their bands, under the published curves.

        ``fig`` is an empty figure to draw in. Without it, pyplot makes one.
        """
        fig = fig or pyplot.figure(figsize=(10, 4.2), layout="constrained")
        panels = fig.subplots(1, 2, sharey=True)
        titles = {
            "fixed": "The published partition, held fixed",
            "backfit": "The backfit's partition",
        }
        for ax, (name, title) in zip(panels, titles.items(), strict=True):
            sizes = self.fits[name].memberships["s(time)"].value_counts()
            for g, curve in self._curves(name, "time").groupby("subgroup"):
                (word, colour), x = _SUBGROUPS[g], curve["x"]
                ax.fill_between(x, curve["lower"], curve["upper"], color=colour, alpha=0.17, lw=0)
                ax.plot(x, curve["fit"], color=colour, lw=2, label=f"{g}: {word} (n = {sizes[g]})")
                ax.plot(x, curve["published"], "--", color=colour)
            ax.legend(loc="upper left", fontsize="small")
            ax.set(title=title, xlabel="Years since enrolment")
        panels[0].set_ylabel("Effect on log(bili)")
        fig.suptitle("Solid: samem, with 95% pointwise bands. Dashed: published.", size="medium")
        return fig

    def __repr__(self) -> str:
        table = self.table.to_string(formatters=[str] * self.table.shape[1])
        notes = [textwrap.fill(text, 80) for text in (_COLUMNS, *_READING)]
        return "\n\n".join([_TITLE, table, *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(text)}</p>" for text in (_COLUMNS, *_READING))
        return self.table.to_html(border=0) + notes

    def as_html(self) -> str:
        """Return a self-contained page of `table`, Figures 1 to 3 and Table 4."""
        first = self.plot_curves(fig=Figure((10, 4.2), layout="constrained"))
        parts = [f"<h1>{_TITLE}</h1><p><code>{_FORMULA}</code></p>", self._repr_html_()]
        parts += ["<h2>Figure 1</h2>", _image(first, "samem's and the published curves on time")]
        for name, variables in _REDRAWN.items():
            figure = Figure((11, 6.4), layout="constrained")
            self.fits["fixed"].plot_comparison(variables, "time", fig=figure)
            parts += [
                f"<h2>{name}, redrawn</h2><p>The published partition, by patient.</p>",
                _image(figure, f"{', '.join(variables)} by subgroup"),
            ]
        parts += [
            "<h2>Table 4</h2><p>The published partition. These are the paper's t-tests, which "
            "count a patient's visits as independent and so overstate the evidence.</p>",
            self.comparison().to_html(border=0),
        ]
        head = f'<meta charset="utf-8"><title>{_TITLE}</title><style>{_STYLE}</style>'
        return f'<!DOCTYPE html><html lang="en">{head}<body>{"".join(parts)}</body></html>'


def _distinct(res: samem.SAMEMResults) -> str:
    return "some" if (res.evidence["n_distinct"] > 1).any() else "none"


def _sizes(memberships: pd.DataFrame) -> str:
    return "/".join(map(str, memberships["s(time)"].value_counts().sort_index()))


def _coefficients(params: pd.Series) -> dict[str, str]:
    names = {"Intercept": "Intercept", "Female": "gender[T.female]"}
    names |= {"Drug": "drug[T.D-penicillamine]", "Older": "older"}
    return {row: f"{params[name]:.3f}" for row, name in names.items()}


def _rounded_like(value: float, printed: str) -> str:
    if printed.startswith("<"):
        return printed if value < float(printed[1:]) else f"{value:.2g}"
    digits, scientific, _ = printed.partition("e")
    places = len(digits.partition(".")[2])
    return f"{value:.{places}{scientific or 'f'}}".replace("e-0", "e-")


def _image(figure: Figure, description: str) -> str:
    figure.savefig(png := io.BytesIO(), format="png", dpi=110)
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'

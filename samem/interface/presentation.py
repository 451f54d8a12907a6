"""The results' summary, plots and report. The code behind them is imported on first use."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from samem.interface.subgroups import Subgroups
from samem.results.recommended import recommended
from samem.support import options
from samem.support.display import Displayed, Parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib import summary2
    from statsmodels.iolib.summary import Summary

    from samem.reporting.canvas import Panels


class Presentation(Subgroups, Displayed):
    """The methods of `SAMEMResults` that show things."""

    def _view(self) -> Parts:
        from samem.reporting.summary import glance

        return glance(self._fitted)

    def summary(self, alpha: float = 0.05, *, verdict: bool = True) -> Summary:
        """Say what to report, and summarise the fit.

        The tables are all of this fit, even where the findings are those of `recommended`.

        Parameters
        ----------
        alpha : float
            Intervals cover ``1 - alpha``.
        verdict : bool
            Whether to open with what to report, which on first use computes `evidence`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints in 80 columns, renders in a notebook, and has ``as_text``, ``as_html``,
            ``as_latex`` (which needs the booktabs package) and ``as_csv``.

        Examples
        --------
        >>> print(res.summary())
        What to report ...
        """
        from samem.reporting.summary import summarise

        alpha, verdict = options.probability("alpha", alpha), options.flag("verdict", verdict)
        return summarise(self._fitted, alpha, verdict)

    def summary2(
        self, *, title: str | None = None, alpha: float = 0.05, float_format: str = "%.4f"
    ) -> summary2.Summary:
        """Summarise the fit briefly, in statsmodels' layout whose tables are frames.

        Parameters
        ----------
        title : str, optional
        alpha : float
            Intervals cover ``1 - alpha``.
        float_format : str
            How the coefficients print.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            Its ``tables`` are the overview and the linear coefficients, as numbers. Those of
            `recommended` come last, if it is another model.

        Examples
        --------
        >>> res.summary2().tables[1].index.tolist()
        ['Intercept', 'age']
        """
        from samem.reporting.summary2 import summarise_in_frames

        alpha = options.probability("alpha", alpha)
        return summarise_in_frames(self._fitted, title, alpha, float_format)

    def report(self, path: str | os.PathLike[str], alpha: float = 0.05) -> None:
        """Write one self-contained HTML file that a paper can be written from.

        It holds the summary, the plots, and what the GRoLTS checklist for trajectory studies asks
        of software. It names no subject, but its plots do show individual measurements: after
        `remove_data` those parts are left out.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is whole.
        alpha : float
            Intervals and bands cover ``1 - alpha``.

        Examples
        --------
        >>> res.report("fit.html")
        """
        from samem.reporting.report import write_report

        write_report(self._fitted, path, options.probability("alpha", alpha))

    def plot_curves(
        self,
        term: str | None = None,
        n_subgroups: int | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        ax: Panels | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot each subgroup's curve with its band and size, a panel per term.

        Parameters
        ----------
        term : str, optional
            By default every term.
        n_subgroups : int, optional
            Draw this candidate from `bic_path` for one term. Only the chosen one has bands.
        alpha : float
            Bands cover ``1 - alpha``.
        simultaneous : bool
            Whether a band covers its whole curve at once, rather than point by point.
        ax : Axes or sequence of Axes, optional
            One for each panel.
        fig : Figure, optional
            An empty figure to draw in. Without it or ``ax``, pyplot makes one.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fig = res.plot_curves(simultaneous=True)
        """
        from samem.reporting.curve_plots import plot_curves

        if n_subgroups is not None:
            n_subgroups = options.whole_number("n_subgroups", n_subgroups)
        alpha = options.probability("alpha", alpha)
        return plot_curves(self._fitted, term, n_subgroups, alpha, simultaneous, ax, fig)

    def plot_bic(
        self,
        term: str | None = None,
        criterion: str | None = None,
        *,
        ax: Panels | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the criterion against the number of subgroups, a panel per term.

        Parameters
        ----------
        term : str, optional
            By default every term.
        criterion : {"bic", "aic", "icl"}, optional
            By default the one that the search used.
        ax, fig : optional
            As in `plot_curves`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fig = res.plot_bic()
        """
        from samem.reporting.curve_plots import plot_bic

        if criterion is not None:
            options.one_of("criterion", criterion, ("bic", "aic", "icl"))
        return plot_bic(self._fitted, term, criterion, ax, fig)

    def plot_trajectories(
        self,
        term: str | None = None,
        max_subjects: int = 50,
        *,
        scale: str = "response",
        overlay: bool = False,
        seed: int | None = 0,
        ax: Panels | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot each subgroup's `trajectories` over its members' data, a panel per subgroup.

        Dots are the observed means, and dashes what the model expects of the same visits. Both are
        weighted by the posteriors, and taken on the modelled scale. The foot gives the number of
        members seen then or later, or for a covariate other than time a rug.

        Parameters
        ----------
        term : str, optional
            By default every term, unless just one has subgroups.
        max_subjects : int
            A larger subgroup is shown by a random sample, and its title says so.
        scale : {"response", "linear", "partial"}
            As in `trajectories`. ``"partial"`` draws the term's centred curve, with the fitted
            values of the other terms taken off the data.
        overlay : bool
            Whether a term's subgroups share one panel, without the subjects' own lines.
        seed : int or None
            Seeds that sample.
        ax, fig : optional
            As in `plot_curves`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fig = res.plot_trajectories(max_subjects=20)
        """
        from samem.reporting.path_plots import plot_trajectories

        most = options.whole_number("max_subjects", max_subjects)
        scale = options.one_of("scale", scale, ("response", "linear", "partial"))
        fitted, seed = self._fitted, options.check_seed(seed)
        terms, overlay = fitted.names.to_draw(term), options.flag("overlay", overlay)
        return plot_trajectories(fitted, terms, most, seed, scale, overlay, ax, fig)

    def plot_spread(
        self, term: str | None = None, *, ax: Panels | None = None, fig: Figure | None = None
    ) -> Figure:
        """Plot the percentile curves along the main axes of `spread`, and the first axis's scores.

        Parameters
        ----------
        term : str, optional
            By default every term, unless just one has subgroups.
        ax, fig : optional
            As in `plot_curves`. There is a panel for each of up to three axes, and one more.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fig = res.plot_spread()
        """
        from samem.reporting.path_plots import plot_spread

        return plot_spread(recommended(self._fitted), self._fitted.names.to_draw(term), ax, fig)

    def plot_separation(
        self, term: str | None = None, *, ax: Panels | None = None, fig: Figure | None = None
    ) -> Figure:
        """Plot the subjects across their likeliest gap, with the best one peak and the best two.

        Parameters
        ----------
        term : str, optional
            By default every term that was tested.
        ax, fig : optional
            As in `plot_curves`. A term has a panel for each dip that was found, or else one.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fig = res.plot_separation()
        """
        from samem.reporting.check_plots import plot_separation

        names = self._fitted.names
        chosen = range(len(names.partitions)) if term is None else [names.partition(term)]
        return plot_separation(self._fitted, list(chosen), ax, fig)

    def plot_transformation(self, *, ax: Panels | None = None, fig: Figure | None = None) -> Figure:
        """Plot `transformation` with its band.

        Parameters
        ----------
        ax, fig : optional
            As in `plot_curves`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> bent = samem.from_formula("y ~ s(time) + (1|id)", data, transform="spline")
        >>> fig = bent.fit(n_subgroups=2).plot_transformation()
        """
        from samem.reporting.curve_plots import plot_transformation

        return plot_transformation(self._fitted, ax, fig)

    def plot_comparison(
        self,
        variables: str | Sequence[str],
        term: str | None = None,
        data: pd.DataFrame | None = None,
        method: str = "subject",
        *,
        ax: Panels | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot other variables by subgroup, a panel per variable.

        A categorical or 0/1 variable gets bars of the proportions from `compare`, with one
        standard error each way. Any other gets box plots by assigned subgroup, unweighted, with a
        diamond at the mean from `compare`. Titles give its overall p-value.

        Parameters
        ----------
        variables : str or list of str
            Formula expressions, as in `compare`.
        term : str, optional
            By default every term that has subgroups.
        data : DataFrame, optional
            Any frame with the subject column; by default the rows that were fitted.
        method : {"subject", "pooled"}
            As in `compare`. The boxes are of subjects' means, or if pooled of every visit.
        ax, fig : optional
            As in `plot_curves`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fig = res.plot_comparison(["age", "status"])
        """
        from samem.reporting.check_plots import plot_comparison

        divided, comparisons = self.n_subgroups.loc[lambda m: m > 1].index.tolist(), []
        for name in divided if term is None and divided else [term]:
            comparisons.append(self._comparison(variables, name, data, method))
        return plot_comparison(comparisons, self._fitted.names, ax, fig)

    def plot_diagnostics(self, *, ax: Panels | None = None, fig: Figure | None = None) -> Figure:
        """Plot the residuals, the random effects and the posterior probabilities.

        There are two panels of residuals, one for each random effect, and one for each term
        whose subgroups were estimated.

        Parameters
        ----------
        ax, fig : optional
            As in `plot_curves`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fig = res.plot_diagnostics()
        """
        from samem.reporting.check_plots import plot_diagnostics

        return plot_diagnostics(self._fitted, ax, fig)

    def plot_check(self, *, ax: Panels | None = None, fig: Figure | None = None) -> Figure:
        """Plot `check`, with a ring around each statistic that lies outside its range.

        Parameters
        ----------
        ax, fig : optional
            As in `plot_curves`.

        Examples
        --------
        >>> fig = res.plot_check()
        """
        from samem.reporting.check_plots import plot_check

        return plot_check(self._fitted, ax, fig)

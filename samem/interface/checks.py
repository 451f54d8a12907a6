"""The results' answer to whether the model describes the data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from samem.results import checks
from samem.results.fitted import FittedModel
from samem.support import options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from samem.reporting.canvas import Panels


class ModelChecks:
    """The methods of `SAMEMResults` that compare the fit with its data."""

    _fitted: FittedModel

    def simulate(self, n_sim: int = 1, seed: int | None = 0) -> pd.DataFrame:
        """Draw new subjects' responses at the fitted rows, on the scale of the formula's left side.

        Subgroups, random effects and errors are drawn anew; covariates, visit times and given
        memberships are kept. Nobody drops out, so to compare with the data use `check`.

        Returns
        -------
        DataFrame
            The fitted rows by replicate. Several responses are stacked, each under its name.

        Examples
        --------
        >>> res.simulate(3).shape == (len(data), 3)
        True
        """
        draws = options.whole_number("n_sim", n_sim), options.check_seed(seed)
        return checks.simulate(self._fitted, *draws)

    def check(self) -> pd.DataFrame:
        """Set statistics of the data beside the ranges that this fit expects; see :doc:`checking`.

        Each visit is predicted from the subject's earlier ones, which allows for dropout at random.

        Returns
        -------
        DataFrame
            ``statistic``; the time ``at`` which it is taken, missing if it is over all visits;
            ``observed, lower, upper``; and ``ok``. Several responses add a column ``response``.

        Examples
        --------
        >>> bool(res.check()["ok"].all())
        True
        """
        return checks.check_table(self._fitted)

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

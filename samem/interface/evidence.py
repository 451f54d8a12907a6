"""The results' answer to whether the subgroups are real, and what to report."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.wrapper import ResultsWrapper

from samem.exceptions import OptionError
from samem.results import evidence as findings
from samem.results import spread as continuum
from samem.results.fitted import FittedModel
from samem.results.recommended import recommended
from samem.support import options


class Evidence:
    """The methods of `SAMEMResults` that weigh the subgroups. The first use of any computes all."""

    _fitted: FittedModel
    _wrapped: Callable[[FittedModel], ResultsWrapper]
    _recommended: ResultsWrapper | None = None

    @property
    def recommended(self) -> ResultsWrapper | Evidence:
        """The model to report: only the distinct subgroups, as ``fit(criterion="strict")``."""
        strict = recommended(self._fitted)
        if strict is self._fitted:
            return self
        if self._recommended is None or self._recommended._fitted is not strict:
            self._recommended = self._wrapped(strict)
        return self._recommended

    @property
    def evidence(self) -> pd.DataFrame:
        """By term, the verdict on its subgroups and the figures behind it.

        ``pvalue``, ``gap_z``
            The test of one population, and the square root of its likelihood-ratio statistic, or
            with several dips the weakest one's. NaN if untested; under 8 subjects p is 1.
        ``bic_survivors``
            The summary's "BIC gain": one curve's BIC minus the best subgroups', under the chosen
            covariance. The one curve may add a random curve. Positive favours subgroups.
        ``bic_continuum``, ``bic_outliers``, ``bic_level``
            A rival's BIC minus that of the fit as written. The rivals are one population with
            random curves, one with heavy tails, and parallel subgroups. ``best_rival`` is the best.
        ``n_examined``
            The number of subgroups in the fit as written.
        """
        return findings.evidence(self._fitted)

    def separation(self, term: str | None = None) -> pd.DataFrame:
        """Return the evidence that each pair of a term's subgroups is apart.

        Returns
        -------
        DataFrame
            ``first, second``; their ``distance``, in standard deviations of a typical subject
            about its subgroup; the adjusted ``pvalue`` of one population; and ``distinct``.

        Examples
        --------
        >>> res.separation()["distinct"].tolist()
        [True]
        """
        return findings.separation(self._fitted, self._fitted.names.partition(term))

    def spread(self, term: str | None = None) -> continuum.Spread:
        """Describe how subjects' curves vary where there are no subgroups, or within them.

        It goes by the `recommended` model.

        Returns
        -------
        Spread

        Examples
        --------
        >>> res.spread().shapes.tolist()
        ['overall level']
        """
        return continuum.spread(recommended(self._fitted), self._fitted.names.term(term))

    def detectable(
        self,
        term: str | None = None,
        shares: ArrayLike = (0.1, 0.25, 0.5),
        n_sim: int = 100,
        *,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Say how far apart a subgroup must lie to be called distinct four times in five.

        The subgroup is taken to differ in the way that subjects' curves most differ in shape.

        Parameters
        ----------
        term : str, optional
        shares : sequence of float
            The subgroup's shares of the cohort.
        n_sim : int
            Simulations for each share.
        seed, progress
            As in `SAMEM.fit`.

        Returns
        -------
        DataFrame
            By share: the ``distance``, as in `separation`, and the root mean square ``difference``
            between the curves that it stands for. Both are infinite if no distance would do.

        Examples
        --------
        >>> res.detectable(shares=[0.25], n_sim=20).columns.tolist()
        ['distance', 'difference']
        """
        wanted = [options.probability("shares", share) for share in np.atleast_1d(shares).tolist()]
        if not wanted:
            raise OptionError("shares is empty. Give one or more, such as (0.1, 0.25).")
        draws = options.whole_number("n_sim", n_sim), options.check_seed(seed)
        strict, position = recommended(self._fitted), self._fitted.names.term(term)
        return continuum.detectable(strict, position, wanted, *draws, progress)

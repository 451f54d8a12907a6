"""The results' tests and checks of the model, on top of those that statsmodels supplies."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults

from samem.exceptions import OptionError
from samem.results import checks, resampling
from samem.results.fitted import FittedModel
from samem.results.hypotheses import Constraint, smooth_terms, term_tests
from samem.support import options
from samem.support.limits import MAX_SUBGROUPS


class _TermTests(WaldTestResults):
    """It prints headings that are true of Hotelling's test; its frames keep statsmodels' own."""

    def __str__(self) -> str:
        return self.table.to_string()

    __repr__ = __str__


class Hypotheses(LikelihoodModelResults):
    """The methods of `SAMEMResults` that test things."""

    _fitted: FittedModel

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Return the coefficients' confidence intervals.

        Examples
        --------
        >>> res.conf_int().loc["age"].size
        2
        """
        return super().conf_int(options.probability("alpha", alpha))

    @property
    def smooth_terms(self) -> pd.DataFrame:
        """By term: ``n_subgroups, df, statistic, pvalue``, for the test that it has no effect."""
        return smooth_terms(self._fitted)

    def t_test_pairwise(self, term_name: str, *args: object, **kwargs: object) -> NoReturn:
        """Refuse: statsmodels' version needs a design that samem does not keep."""
        raise OptionError(
            "t_test_pairwise is not available. Name the contrast instead, as in "
            "t_test('arm[T.b] = arm[T.c]'), or test the whole term with wald_test_terms()."
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Constraint]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term as a whole; for a smooth term, that all of its curves are zero.

        The arguments are those of statsmodels; the statistics are always scalars. A smooth term's
        p-value is Hotelling's, and is NaN with no more subjects than coefficients. Each of
        ``combine_terms`` is a joint test of the terms, linear or smooth, whose names contain it.

        Examples
        --------
        >>> res.wald_test_terms().table.index.tolist()
        ['Intercept', 'age', 's(time)']
        """
        parts = [combine_terms] if isinstance(combine_terms, str) else list(combine_terms or [])
        extra = list(extra_constraints or [])
        table = term_tests(self._fitted, self.wald_test, skip_single, extra, parts)
        return _TermTests(None, "chi2", None, table=table)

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
        Neighbouring times are pooled, and above 3,000 visits the statistics are those of a sample.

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

    def bootstrap_lrt(
        self,
        term: str | None = None,
        n_boot: int = 199,
        *,
        n_subgroups: int | None = None,
        seed: int | None = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> resampling.BootstrapTest:
        """Test a term's m subgroups against m - 1, by a parametric bootstrap.

        The test trusts the model's other assumptions, so unlike `evidence` it takes any
        unmodelled variation for a subgroup. The data get the same search as each replicate, so the
        statistic can be below the one that `bic_path` implies.

        Parameters
        ----------
        term : str, optional
        n_boot : int
            The number of data sets simulated with m - 1 subgroups.
        n_subgroups : int, optional
            m; by default the fitted number.
        seed, n_jobs, progress
            As in `SAMEM.fit`.

        Returns
        -------
        BootstrapTest

        Examples
        --------
        >>> res.bootstrap_lrt(n_boot=19).pvalue
        0.05
        """
        fitted = self._fitted
        position = fitted.names.partition(term)
        size = fitted.estimate.fit.sizes[position]
        if n_subgroups is not None:
            most = min(MAX_SUBGROUPS, self.n_subjects)
            size = options.whole_number("n_subgroups", n_subgroups, 2, most)
        draws = options.resampling(n_boot, seed, n_jobs)
        return resampling.bootstrap_lrt(fitted, position, size, *draws, progress)

    def stability(
        self,
        n_boot: int = 100,
        *,
        seed: int | None = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> resampling.Stability:
        """Refit on resamples of the subjects or their clusters, and see how often the labels stay.

        A mean Jaccard index above 0.85 is usually called stable.

        Parameters
        ----------
        n_boot : int
        seed, n_jobs, progress
            As in `SAMEM.fit`.

        Returns
        -------
        Stability

        Examples
        --------
        >>> res.stability(n_boot=5).subgroups["jaccard"].tolist()
        [1.0, 1.0]
        """
        draws = options.resampling(n_boot, seed, n_jobs)
        return resampling.stability(self._fitted, *draws, progress)

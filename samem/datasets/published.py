"""What Bo and Zhang report of the PBC trial."""

from __future__ import annotations

from importlib.resources import files

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from samem.datasets.pbc import load_pbc
from samem.exceptions import OptionError


def _read(name: str, index: str, dtype: type[str] | None = None) -> pd.DataFrame:
    with files("samem.datasets").joinpath(f"published_pbc_{name}.csv").open("rb") as file:
        return pd.read_csv(file, index_col=index, dtype=dtype)


class Published:
    """The paper's results, which the manual's API reference describes."""

    def __init__(self) -> None:
        self.memberships = _read("subgroups", "id").set_axis(["s(time)"], axis=1)
        names = ["Intercept", "gender[T.female]", "drug[T.D-penicillamine]", "older"]
        self.params = pd.Series([0.833, -0.662, 0.18, -0.177], names)
        self.comparison_as_printed = _read("comparison", "variable", str)
        self.comparison = self.comparison_as_printed.map(lambda cell: float(cell.lstrip("<")))

    def curves(self, at: ArrayLike | None = None, *, term: str = "time") -> pd.DataFrame:
        """Evaluate the published coefficients on cubic B-splines with equally spaced knots."""
        from scipy.interpolate import BSpline

        splines = _read("splines", "term")
        if term not in splines.index:
            raise OptionError(
                f"There is no curve on {term!r}. Use one of {[*splines.index.unique()]}."
            )
        seen = load_pbc("paper").eval(term)
        low, high = seen.min(), seen.max()
        x = np.linspace(low, high, 100) if at is None else np.ravel(at)
        if x.dtype.kind not in "iuf":
            raise OptionError(f"at must hold values of {term}, which are numbers, not {at!r}.")
        knots = np.pad(np.linspace(low, high, 4), 3, mode="edge")
        return pd.concat(
            [
                pd.DataFrame({"subgroup": g, "x": x, "fit": BSpline(knots, b, 3, False)(x)})
                for g, *b in splines.loc[[term]].itertuples(index=False)
            ],
            ignore_index=True,
        )


def load_pbc_published() -> Published:
    """Load the results that Bo and Zhang report for ``load_pbc("paper")``.

    Returns
    -------
    Published
        Its ``memberships``, ``params``, ``comparison`` and ``curves()`` are like those of a fit.

    Notes
    -----
    The source is section 5 and Table 4 of arXiv 2112.00453. The paper lists no memberships: these
    are the only ones that give its subgroup sizes and the means of its Table 4.

    Examples
    --------
    >>> from samem.datasets import load_pbc_published
    >>> load_pbc_published().memberships["s(time)"].value_counts().to_dict()
    {1: 34, 3: 16, 2: 12}
    """
    return Published()

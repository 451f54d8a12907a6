"""The estimated transform of the response, with its confidence band."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from samem.exceptions import OptionError
from samem.inference.curves import GRID
from samem.inference.prediction import delta_variance
from samem.inference.wald import critical_value
from samem.results.fitted import FittedModel


def transformation(fitted: FittedModel, at: ArrayLike | None, alpha: float) -> pd.DataFrame:
    """Tabulate the transform at some values of the response, or across those that were fitted."""
    estimate = fitted.estimate
    if (transform := fitted.family.transform) is None:
        raise OptionError(
            "This model takes the response as it is written. To estimate its scale, pass "
            "transform='power' or 'spline' to from_formula."
        )
    y = np.linspace(*transform.ends, GRID) if at is None else np.ravel(at)
    low, high = transform.domain
    if y.dtype.kind not in "iuf" or not ((low < y) & (y < high)).all():
        raise OptionError(
            f"at= must hold values of {fitted.blueprint.response}: numbers between {low:g} and "
            f"{high:g}, where the transform is defined."
        )
    fit = estimate.transformed(y := y.astype(float))
    half = np.sqrt(delta_variance(estimate.transform_gradient(y), fitted.uncertainty.engine))
    half *= critical_value(alpha, fitted.error_df)
    return pd.DataFrame({"y": y, "fit": fit, "lower": fit - half, "upper": fit + half})

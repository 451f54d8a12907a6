"""The smoothness of penalised curves, and the degrees of freedom that it leaves them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samem.mixture.constraints import Constraints
from samem.mixture.structure import Parameters, Structure

_PRECISION_RANGE = (1e-4, 1e8)  # from as good as unpenalised to as good as straight
_UPDATES = 8  # in one round; they need no pass over the subjects


def _covariance(constraints: Constraints, gram: np.ndarray, parameters: Parameters) -> np.ndarray:
    """Return the coefficients' posterior covariance with the labels' posterior held still."""
    free = constraints.free
    curvature = gram / parameters.variance.scale + constraints.precision(parameters)
    return free @ np.linalg.solve(free.T @ curvature @ free, free.T)


def lost_df(
    constraints: Constraints, gram: np.ndarray, parameters: Parameters
) -> tuple[np.ndarray, ...]:
    """Return the degrees of freedom that its penalty takes from each curve, as ``smoothing``."""
    lost = [np.zeros_like(precisions) for precisions in parameters.smoothing]
    if constraints.penalised:
        covariance = _covariance(constraints, gram, parameters)
    for block in constraints.penalised.values():
        places, column = constraints.slots.places(block), (slice(None), block.position)
        by_curve = covariance[places[:, :, None], places[:, None]]
        traces = np.einsum("gab,ab->g", by_curve, block.expansion.roughness)
        lost[block.partition][column] = parameters.smoothing[block.partition][column] * traces
    return tuple(lost)


def improve_smoothing(
    constraints: Constraints, structure: Structure, gram: np.ndarray, parameters: Parameters
) -> Parameters:
    """Move each automatic penalty towards its REML value, by Fellner-Schall updates.

    They are Wood and Fasiolo's (2017), which mgcv's manual describes as ``optimizer="efs"``.
    A weight that the caller fixed multiplies the roughness in the sum of squares, so its
    precision follows the noise variance.
    """
    scale, response = parameters.variance.scale, len(parameters.linear)
    smoothing = tuple(precisions.copy() for precisions in parameters.smoothing)
    parameters, automatic = replace(parameters, smoothing=smoothing), {}
    for term, block in constraints.penalised.items():
        if isinstance(penalty := structure.penalties[term], float | int):
            smoothing[block.partition][:, block.position] = penalty / scale
        else:
            automatic[term] = block
    for _ in range(_UPDATES if automatic else 0):
        covariance = _covariance(constraints, gram, parameters)
        coefficients = covariance @ gram[response] / scale
        lost = lost_df(constraints, gram, parameters)
        for term, block in automatic.items():
            column = (slice(None), block.position)
            curves = coefficients[constraints.slots.places(block)]
            rough = np.einsum("ga,ab,gb->g", curves, block.expansion.roughness, curves)
            # Curves that share their shape also share its degrees of freedom.
            shared = len(rough) if structure.forms[term] in ("level", "same") else 1
            n_penalised = (block.width - block.expansion.n_straight) / shared
            updated = (n_penalised - lost[block.partition][column]) / np.maximum(rough, 1e-14)
            smoothing[block.partition][column] = np.clip(updated, *_PRECISION_RANGE)
    return parameters

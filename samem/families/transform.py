"""A monotone transform of the response, h, whose shape is estimated with the rest of a model.

The response is first opened out at its bounds, to x = log(y - lower) - log(upper - y), less any
term whose bound is infinite. The log of the slope of h in x is then a linear spline. Any values of
that spline give a rising h, and both h and its inverse have closed forms. With a bound at 0 and no
inner knot, the slope is a power of y: that is Box and Cox's family.

Where the response is rounded, h is straight across the values that round alike. Its slope there is
then their whole width, and it cannot raise the likelihood by being steep just at the whole numbers.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, exprel, ndtri

from samem.design.arrays import Design
from samem.design.response import ResponseSpec, rounding_of

_KNOTS = (0.1, 0.35, 0.65, 0.9)  # quantiles; a scale bends most towards its ends
_ANCHORS = (0.25, 0.75)
HEAPED, _FEWEST_HEAPED = 0.02, 5  # the share and the number of rows that make an extreme a limit
NO_LIMITS = -np.inf, np.inf
_STEEPEST = 25.0  # log slopes further apart leave no digits for the flat part of the scale
_MARGIN = 0.01  # of the range of x, so that h has no kink at a fitted value
_PROBE = 1e-5  # in a log slope, for differences


@dataclass(frozen=True)
class Transform:
    """What was learned of the response. Each method takes the log slopes, ``Variance.shape``.

    Attributes
    ----------
    kind, limits : "power" or "spline", and the limits that were given.
    knots : values of y from the least to the greatest. The log slope is 0 at the first.
    anchors : the two values that h leaves as they are, which keeps it near the response's units.
    domain : the open interval on which h is defined.
    support : the least and the greatest value that is predicted.
    step : what the response is rounded to, or 0.
    overflow : what the log slope gains at either end, if rounded values there are at a limit.
    """

    kind: str
    limits: tuple[float, float]
    knots: tuple[float, ...]
    anchors: tuple[float, ...]
    domain: tuple[float, float]
    support: tuple[float, float]
    step: float
    overflow: tuple[float, float]

    @classmethod
    def of(cls, spec: ResponseSpec, design: Design) -> Transform:
        """Place the knots and the bounds on a response that has been read."""
        y, weights = design.endog, design.row_weights
        values, places = np.unique(y, return_inverse=True)
        counts = np.bincount(places, weights)

        def quantiles(levels: tuple[float, ...], of: slice) -> list[float]:
            shares = counts[of].cumsum() / counts[of].sum()
            return np.unique(values[of][np.searchsorted(shares, np.add(levels, 1e-9))]).tolist()

        ends, anchors = (float(values[0]), float(values[-1])), quantiles(_ANCHORS, slice(None))
        # A knot beside a heap at either end would let the slope there grow without bound.
        inner = quantiles(_KNOTS, slice(1, -1)) if spec.kind == "spline" else []
        is_heaped = (counts[[0, -1]] >= HEAPED * counts.sum()) & (
            np.bincount(places)[[0, -1]] >= _FEWEST_HEAPED
        )
        natural = np.where(is_heaped, ends, (0.0 if ends[0] >= 0 else -np.inf, np.inf))
        lower, upper = np.where(np.isfinite(spec.limits), spec.limits, natural).tolist()
        is_limit = np.equal(ends, (lower, upper))
        step = rounding_of(y) if spec.kind == "spline" or np.isin(ends, spec.limits).any() else 0.0
        overflow = _overflow(counts[[0, -1]] / counts.sum()) * is_limit * bool(step)
        return cls(
            spec.kind,
            spec.limits,
            (ends[0], *inner, ends[1]),
            tuple(anchors) if len(anchors) > 1 else ends,
            spec.inside,
            (lower, upper),
            step,
            tuple(overflow.tolist()),
        )

    @cached_property
    def poles(self) -> tuple[float, float]:
        """The bounds in x. Without any given, a spline has those that the data suggest."""
        if self.domain != NO_LIMITS:
            return self.domain
        support, outwards = np.array(self.support), np.array([-1, 1])
        poles = support + outwards * self.step * (np.abs(support - self.ends) < 0.75 * self.step)
        return tuple(np.where(poles == self.ends, NO_LIMITS, poles).tolist())

    def _opened(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x and its slope."""
        x, slope = (y, 1.0 + 0 * y) if self.poles == NO_LIMITS else (0 * y, 0 * y)
        for pole, sign in zip(self.poles, (1, -1), strict=True):
            if np.isfinite(pole):
                x, slope = x + sign * np.log(sign * (y - pole)), slope + sign / (y - pole)
        return x, slope

    def _closed(self, x: np.ndarray) -> np.ndarray:
        """Return y."""
        (lower, upper), finite = self.poles, np.isfinite(self.poles)
        if finite.all():
            return lower + (upper - lower) * expit(x)
        return lower + np.exp(x) if finite[0] else upper - np.exp(-x) if finite[1] else x

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value that was fitted."""
        return self.knots[0], self.knots[-1]

    def _pieces(self, shape: ArrayLike) -> tuple[np.ndarray, ...]:
        """Return each piece's x, log slope and integral at its start, and its log slope's rate.

        There is one piece before the first knot and one after the last, each with a rate of 0.
        """
        knots, logs = self._opened(np.array(self.knots))[0], np.append(0.0, shape)
        widths, rises = np.diff(knots), np.diff(logs)
        integrals = np.append(0.0, np.cumsum(np.exp(logs[:-1]) * widths * exprel(rises)))
        starts = (np.append(each[0], each) for each in (knots, logs, integrals))
        return *starts, np.concatenate([[0.0], rises / widths, [0.0]])

    @cached_property
    def _edges(self) -> np.ndarray:
        """Where one rounded value gives way to the next."""
        return np.arange(self.ends[0] - self.step / 2, self.ends[1] + self.step, self.step)

    def _integral(self, y: np.ndarray, shape: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return h before it is fitted to its anchors, and its slope."""
        if not self.step:
            return self._smooth(y, shape)
        cell = np.searchsorted(edges := self._edges, y).clip(1, len(edges) - 1) - 1
        is_past = (y < edges[0]) | (y > edges[-1])
        heights, slopes = self._smooth(np.append(edges, y[is_past]), shape)
        slope = np.diff(heights)[cell] / self.step
        integral = heights[cell] + slope * (y - edges[cell])
        integral[is_past], slope[is_past] = heights[len(edges) :], slopes[len(edges) :]
        return integral, slope

    def _smooth(self, y: np.ndarray, shape: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return `_integral` as if the response were not rounded."""
        near = y.clip(*np.where(np.isfinite(self.domain), NO_LIMITS, self._reach))
        integral, slope = self._curved(near, shape)
        if (y != near).any():
            slope = np.select([y < near, y > near], self._onwards(shape)[1].tolist(), slope)
        return integral + slope * (y - near), slope

    def _curved(self, y: np.ndarray, shape: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        (x, opening), pieces = self._opened(y), self._pieces(shape)
        piece = np.searchsorted(pieces[0][1:], x)
        start, log, integral, rate = (each[piece] for each in pieces)
        rise = rate * (x - start)
        return integral + np.exp(log) * (x - start) * exprel(rise), np.exp(log + rise) * opening

    @cached_property
    def _reach(self) -> np.ndarray:
        """Just past the data. From there h is straight, except towards an end of its domain."""
        x = self._opened(np.array(self.ends))[0]
        return self._closed(x + np.ptp(x) * np.array([-_MARGIN, _MARGIN]))

    def _onwards(self, shape: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the heights at `_reach`, and the slopes from there on.

        A spline's are no flatter than the chords of its outer pieces. A few outliers can leave its
        tangent so flat that they would rule every mean.
        """
        inner = self.knots[1], self.knots[-2]
        heights, slopes = self._curved(np.append(self._reach, inner), shape)
        chords = (heights[:2] - heights[2:]) / (self._reach - inner) * (self.kind == "spline")
        return heights[:2], np.maximum(slopes[:2], chords)

    def _line(self, shape: ArrayLike) -> tuple[float, float]:
        """Return `_integral` at the first anchor, and the factor that fits it to the second."""
        low, high = self._integral(np.array(self.anchors), shape)[0]
        return low, np.ptp(self.anchors) / (high - low)

    def _from_anchor(self, y: np.ndarray, shape: ArrayLike) -> np.ndarray:
        """Return h(y) less the first anchor, which would cost differences their digits."""
        (integral, slope), (low, factor) = self._integral(y, shape), self._line(shape)
        return np.array([factor * (integral - low), np.log(factor * slope)])

    def __call__(self, y: np.ndarray, shape: ArrayLike) -> np.ndarray:
        """Return h(y) and the log of its slope, (2, N)."""
        overflow = (np.abs(y[:, None] - self.ends) < self.step / 2) @ self.overflow
        return self._from_anchor(y, shape) + np.array([self.anchors[0] + 0 * y, overflow])

    def slopes(self, y: np.ndarray, shape: ArrayLike) -> np.ndarray:
        """Return the slopes of both in the shape, (2, k, N)."""
        here, probes = self._from_anchor(y, shape), _PROBE * np.eye(len(self.start))
        return np.stack([self._from_anchor(y, shape + p) - here for p in probes], axis=1) / _PROBE

    def inverse(self, z: np.ndarray, shape: ArrayLike) -> np.ndarray:
        """Return the values of y, within the support, that h takes to z."""
        (low, factor), pieces = self._line(shape), self._pieces(shape)
        edges, slopes = self._onwards(shape)
        wanted = low + (z - self.anchors[0]) / factor
        near = wanted.clip(*np.where(np.isfinite(self.domain), NO_LIMITS, edges))
        piece = np.searchsorted(pieces[2][1:], near)
        start, log, integral, rate = (each[piece] for each in pieces)
        straight = (near - integral) * np.exp(-log)
        bend = (rate * straight).clip(-1 + 1e-16)
        with np.errstate(invalid="ignore"):
            x = start + straight * np.where(bend == 0, 1.0, np.log1p(bend) / bend)
        y = self._closed(x) + (wanted - near) / np.where(wanted < near, *slopes)
        if self.step:
            heights = self._smooth(self._edges, shape)[0]
            is_past = (wanted < heights[0]) | (wanted > heights[-1])
            y = np.where(is_past, y, np.interp(wanted, heights, self._edges))
        return y.clip(*self.support)

    @cached_property
    def start(self) -> tuple[float, ...]:
        """The shape that is nearest to no transform; between two bounds, that of the logit."""
        logs = -np.log(self._opened(np.array(self.knots))[1]) * np.isinf(self.poles).any()
        return tuple((logs[1:] - logs[0]).clip(-_STEEPEST / 2, _STEEPEST / 2).tolist())

    def recorded(self, z: np.ndarray, shape: ArrayLike) -> np.ndarray:
        """Return `inverse`, rounded as the response is."""
        y, first, step = self.inverse(z, shape), self.ends[0], self.step
        if not step:
            return y
        least, most = (np.array(self.domain) - first) / step + (0.5, -0.5)
        steps = np.rint((y - first) / step).clip(np.ceil(least), np.floor(most))
        return (first + step * steps).clip(*self.support)

    @property
    def description(self) -> str:
        """Its kind and its bounds, in words."""
        kind = f"monotone spline with {len(self.knots)} knots"
        ends = zip(("at least", "at most"), self.support, strict=True)
        bounds = " and ".join(f"{words} {end:g}" for words, end in ends if np.isfinite(end))
        return ("power (Box-Cox)" if self.kind == "power" else kind) + (
            bounds and f"; the response is {bounds}"
        )

    def power(self, shape: ArrayLike) -> float:
        """Return Box and Cox's exponent: the rate of the log slope in x."""
        return float(self._pieces(shape)[3][1])


def is_too_steep(shape: tuple[float, ...]) -> bool:
    """Say whether a shape is out of bounds."""
    return bool(np.ptp([0.0, *shape]) > _STEEPEST)


def _overflow(shares: np.ndarray) -> np.ndarray:
    """Return the log of a normal tail's probability over the most that one cell can hold of it.

    A rounded value's probability is taken as the density at its middle times its width. But a
    value at a limit stands for a whole tail, of which that leaves out up to a quarter.
    """
    edge = -ndtri(shares)
    half = (np.sqrt(edge**2 + 4) - edge) / 2
    return np.log(shares * np.sqrt(np.pi / 2) / half) + (edge + half) ** 2 / 2

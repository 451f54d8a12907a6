"""A Gaussian response's new observations, and what a subject's visits say of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samem.design.arrays import Design
from samem.families.cohort import Cohort
from samem.families.errors import ByTime
from samem.families.gaussian import algebra
from samem.families.gaussian.crossproducts import CrossProducts, decorrelated_gram, transformed_rows
from samem.families.gaussian.density import Density
from samem.families.observations import Latent, Observations, Posterior
from samem.mixture.labels import Labels
from samem.mixture.structure import Parameters, Variance
from samem.support.stacks import times


@dataclass(frozen=True)
class GaussianObservations(Observations):
    """``relative``, (N,), multiplies each row's error variance."""

    relative: np.ndarray

    def variances(
        self, eta: np.ndarray, latent: Latent, parameters: Parameters
    ) -> tuple[np.ndarray, np.ndarray]:
        between, residual = super().variances(eta, latent, parameters)
        return between, residual * self.relative


@dataclass(frozen=True)
class SerialProcess:
    """The errors of a ``history``, whose subjects are the ``targets`` among those of ``design``."""

    history: Cohort
    design: Design
    targets: np.ndarray
    dependence: tuple[float, ...]
    shape: tuple[float, ...]

    @cached_property
    def carried(self) -> np.ndarray:
        """(N,) each later row's serial correlation with its subject's last visit."""
        past, design, targets = self.history.design, self.design, self.targets
        errors, carried = self.history.columns.family.errors, np.zeros(len(design.endog))
        if not errors.is_serial:
            return carried
        rows = design.rows_of(targets)
        owner = np.repeat(np.arange(len(targets)), design.visits[targets])
        last = np.maximum.reduceat(errors.time_variable.values(past), past.starts[:-1])
        gaps = errors.time_variable.values(design, rows) - last[owner]
        rows, owner, gaps = rows[gaps > 0], owner[gaps > 0], gaps[gaps > 0]
        if len(rows) and not isinstance(errors, ByTime):
            # Each later time that is asked for is one more visit.
            first = np.diff(owner, prepend=-1) != 0
            count = np.cumsum(first | (np.diff(gaps, prepend=0.0) != 0))
            gaps = count - np.maximum.accumulate(count * first) + 1.0
        carried[rows] = errors.apart(gaps, self.dependence)
        return carried

    def filtered(self, position: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Filter a batch's [W, Z] for the process at each subject's last visit, (n, P + q).

        Also returns the variance that this leaves, (n,), and the process's whole variance.
        """
        history, errors = self.history, self.history.columns.family.errors
        batch, process = history.batches[position], 1 - errors.nugget(self.dependence)
        instants = errors.instants(
            errors.time_variable.values(history.design, history.design.rows_of(batch.subjects))
        )
        last = np.maximum.reduceat(instants, batch.starts)[batch.owner]
        with_last = process * errors.apart(last - instants, self.dependence)
        rows = np.column_stack([with_last, transformed_rows(history, position, self.shape)[0]])
        gram, _ = decorrelated_gram(history, batch, rows, self.dependence)
        return gram[0, 1:].T, process - gram[0, 0], process


@dataclass
class GaussianPosterior(Posterior):
    """Under each label, a subject's random effects and serial error are normal, or t.

    An event that follows the random effects adds ``shift``, (L, n, q), to their mean.
    """

    labels: Labels
    shares: np.ndarray
    density: Density
    products: CrossProducts
    roots: list[np.ndarray]
    by_slot: np.ndarray
    variance: Variance
    serial: SerialProcess
    position: int
    shift: np.ndarray | None = None

    @cached_property
    def _effects(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Under each root, the effects' covariance (q, q, n) and their slopes on W (q, P, n)."""
        covariances = [algebra.effect_covariance(root, self.products.zz)[0] for root in self.roots]
        return [(covariance, times(covariance, self.products.zw)) for covariance in covariances]

    @cached_property
    def _noise(self) -> np.ndarray:
        """(L, n) the expected scale of the errors."""
        visits = self.serial.history.batches[self.position].visits
        noise = self.variance.scale / self.density.weighted(np.ones_like(self.shares))
        return noise / (1 - 2 / (self.variance.tail + visits))

    @cached_property
    def _filtered(self) -> tuple[np.ndarray, np.ndarray, float]:
        return self.serial.filtered(self.position)

    def latent(
        self, rows: np.ndarray, owner: np.ndarray, matrix: np.ndarray, effects: np.ndarray
    ) -> Latent:
        labels, noise, width = self.labels.take(owner), self._noise[:, owner], matrix.shape[1]
        (centres, unknown), absorbed = np.zeros((2, *noise.shape)), []
        lead, fresh = np.zeros((1, width)), np.ones(1)
        if (carried := self.serial.carried[rows]).any():
            filtered, doubt, process = self._filtered
            lead, on_effects = np.hsplit(carried[:, None] * filtered[owner], [width])
            effects, fresh = effects - on_effects, 1 - carried**2 * process
            unknown += carried**2 * doubt[owner]
        if self.shift is not None:
            centres += np.einsum("lnq,nq->ln", self.shift[:, owner], effects)
        masks = self.density.masks or [np.ones((1, 1))]
        for mask, (covariance, slopes) in zip(masks, self._effects, strict=True):
            mask = mask if mask.shape[1] == 1 else mask[:, owner]
            taken = lead + np.einsum("nq,qpn->np", effects, slopes[:, :, owner])
            # The response is a column with a coefficient of -1, so this is what residuals predict.
            centres -= mask * labels.total(self.by_slot @ taken.T)
            unknown += mask * np.einsum("na,abn,nb->n", effects, covariance[:, :, owner], effects)
            absorbed.append((mask, taken))
        return Latent(
            (noise * unknown)[:, None],
            (noise * fresh)[:, None],
            centres[:, None],
            absorbed=absorbed,
            df=self.variance.tail + self.serial.history.batches[self.position].visits[owner],
        )

"""A finished fit in the caller's units, with its subgroups in their reported order."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import binary_dilation

from samem.estimation.fit import Fit, evaluation
from samem.families.cohort import Cohort
from samem.families.columns import Columns, column_means
from samem.families.likelihood import likelihood_of
from samem.mixture.slots import Slots

#: Where fewer of a subgroup's members than this were seen, a forecast is said to rest on little.
FEW_MEMBERS = 5
CELLS = 25  # along each side of a surface's grid
_NEAR = 2  # cells: a surface is shown this far from its data


@dataclass(frozen=True)
class Estimate:
    """All that describes and predicts from a fit; it holds nothing about any one subject.

    Attributes
    ----------
    constant : (k,) the combination of linear columns that equals 1, or zeros.
    centring : for each term, (m, d) weights on its reported coefficients that give its sample
        average. The part of that which lies along its level moves into the intercept.
    ranges : for each term, (m, 2) the range of the covariate among each subgroup's members.
    cores : the same, without the few members that reach furthest.
    covers : for each surface, (m, cells, cells) whether a subgroup has data near each cell.
    log_jacobian : added to a standardised log-likelihood, gives the response's.
    """

    columns: Columns
    fit: Fit
    constant: np.ndarray
    centring: tuple[np.ndarray, ...]
    ranges: tuple[np.ndarray, ...]
    cores: tuple[np.ndarray, ...]
    covers: tuple[np.ndarray | None, ...]
    log_jacobian: float

    @property
    def slots(self) -> Slots:
        """The index tables of the fitted structure."""
        return self.columns.slots(self.fit.structure)

    def constant_of(self, term: int) -> np.ndarray:
        """Return the combination of linear columns that is 1 in the rows of a term's response."""
        scaling = self.columns.scaling
        return self.constant * (scaling.of_linear == scaling.of_terms[term])

    @cached_property
    def to_params(self) -> np.ndarray:
        """The linear map from the engine's coefficients to the reported ones.

        Each term's average moves into the intercept, and the units are restored.
        """
        n_linear = len(self.constant)
        matrix = np.eye(self.slots.n_coefficients)
        matrix[:n_linear, :n_linear] = self.columns.linear_map
        reported = [np.arange(n_linear)]
        for block, centring in zip(self.columns.blocks, self.centring, strict=True):
            reported.append(places := self.slots.places(block).ravel())
            scaled = np.kron(np.eye(len(centring)), block.to_caller)
            average = (centring * block.expansion.level).ravel() @ scaled
            levels = np.tile(block.expansion.level, len(centring))
            matrix[places[:, None], places] = scaled - np.outer(levels, average)
            matrix[:n_linear, places] = np.outer(self.constant_of(block.term), average)
        return self.columns.unit * matrix[np.concatenate(reported)]

    @property
    def centring_shifts(self) -> np.ndarray:
        """(params, terms) how the reported coefficients move with each term's average."""
        shifts = np.zeros((len(self.params), len(self.centring)))
        for term, block in enumerate(self.columns.blocks):
            shifts[: len(self.constant), term] = self.constant_of(term)
            size = len(self.centring[term])
            shifts[self.span(term), term] = -np.tile(block.expansion.level, size)
        return self.columns.unit * shifts

    @cached_property
    def params(self) -> np.ndarray:
        """The linear coefficients, then each subgroup's spline coefficients."""
        params = self.to_params @ self.fit.parameters.coefficients
        scaling = self.columns.scaling
        offset = self.columns.offset + scaling.centres[scaling.of_linear]
        params[: len(self.constant)] += offset * self.constant
        return params

    def span(self, term: int) -> slice:
        """Return a term's place in ``params``."""
        sizes = [centring.size for centring in self.centring]
        start = len(self.constant) + sum(sizes[:term])
        return slice(start, start + sizes[term])

    @property
    def scale(self) -> float:
        """The noise variance, of the first response if there are several; 1 if there is none."""
        unit = self.columns.unit * self.columns.scaling.units[0]
        return self.shape.get("error", float(self.fit.parameters.variance.scale * unit**2))

    @property
    def shape(self) -> dict[str, float]:
        """The family's further parameters, by name."""
        return self.columns.family.reported(self.fit.parameters, self.columns.unit)

    @property
    def cov_re(self) -> np.ndarray:
        """(q, q) covariance of the random effects."""
        root = self.columns.random_map @ self.fit.parameters.variance.root
        return self.fit.parameters.variance.scale * self.columns.unit**2 * root @ root.T

    @property
    def correlation(self) -> float | None:
        """The errors' correlation, at one visit or one unit of time."""
        return self.columns.family.errors.correlation(self.fit.parameters.variance.dependence)

    @property
    def nugget(self) -> float | None:
        """The share of the error variance that is measurement error, if the model has one."""
        errors = self.columns.family.errors
        return errors.nugget(self.fit.parameters.variance.dependence) if errors.has_nugget else None

    def transformed(self, y: np.ndarray) -> np.ndarray:
        """Return values of the response on the scale of any transform."""
        transform = self.columns.family.transform
        return y if transform is None else transform(y, self.fit.parameters.variance.shape)[0]

    def untransformed(self, z: np.ndarray) -> np.ndarray:
        """Invert `transformed`."""
        transform = self.columns.family.transform
        return z if transform is None else transform.inverse(z, self.fit.parameters.variance.shape)

    def transform_gradient(self, y: np.ndarray) -> np.ndarray:
        """Return the slopes of `transformed` in ``Parameters.flat``, (F, N)."""
        parameters = self.fit.parameters
        gradient = np.zeros((len(parameters.flat), len(y)))
        if (transform := self.columns.family.transform) is not None:
            gradient[parameters.shape_places] = transform.slopes(y, parameters.variance.shape)[0]
        return gradient

    def candidate_curves(self, candidate: Fit, term: int) -> np.ndarray:
        """Return another fit's (m, d) coefficients for a term, centred, largest subgroup first."""
        block = self.columns.blocks[term]
        counts = candidate.counts[block.partition]
        curves = candidate.parameters.curves[block.partition][:, block.span] @ block.to_caller.T
        level = block.expansion.level
        average = np.average(curves @ (block.mean * level), weights=counts)
        return self.columns.unit * (curves - average * level)[np.argsort(-counts, kind="stable")]


@dataclass(frozen=True)
class Subjects:
    """What a fit says of each subject, in the design's order.

    Attributes
    ----------
    posteriors : for each partition, (n, m).
    assigned : for each partition, (n,) the subgroup, from 0: the most probable, or the backfit's.
        It is -1 for a subject on whom the partition has no effect.
    effects : (n, q) predicted random effects, in the caller's units.
    """

    posteriors: tuple[np.ndarray, ...]
    assigned: tuple[np.ndarray, ...]
    effects: np.ndarray


def classify(cohort: Cohort, fit: Fit) -> Subjects:
    """Return the posteriors and random effects of a whole cohort, fitted or new."""
    parameters, columns = fit.parameters, cohort.columns
    likelihood, state = evaluation(cohort, fit)
    soft = state
    if fit.structure.assignment.by_distance:
        soft = likelihood_of(cohort, fit.structure.soft, parameters)(parameters)

    ordered, partitions = cohort.in_design_order, likelihood.slots.partitions
    return Subjects(
        posteriors=tuple(ordered(_tidy(soft.marginals[partition])).T for partition in partitions),
        assigned=tuple(
            ordered(np.where(informed, state.marginals[span].argmax(axis=0), -1))
            for span, informed in zip(partitions, cohort.informed, strict=True)
        ),
        effects=columns.unit * (columns.random_map @ ordered(likelihood.effects(state))).T,
    )


def _tidy(posterior: np.ndarray) -> np.ndarray:
    """Remove the E step's floor and rounding, so that certainty reads as exactly 0 or 1."""
    posterior = np.where(posterior < 1e-80, 0.0, posterior)
    return posterior / posterior.sum(axis=0)


def finish(cohort: Cohort, fit: Fit, constant: np.ndarray | None) -> tuple[Estimate, Subjects]:
    """Put the subgroups in order of (weighted) size, and find each term's average and ranges."""
    design, columns = cohort.design, cohort.columns
    for partition in fit.structure.scaled:  # so that they have their place among the errors
        multiples = fit.parameters.log_scales(partition)
        fit = replace(fit, parameters=fit.parameters.with_extra(partition, "log_scale", multiples))
    fit = replace(fit, parameters=columns.hazard.complete(fit.parameters))
    totals = fit.counts
    if design.weights is not None:
        weighed = zip(classify(cohort, fit).assigned, fit.sizes, strict=True)
        totals = tuple(
            np.bincount(assigned + 1, design.weights, size + 1)[1:] for assigned, size in weighed
        )
    for partition in range(len(fit.sizes)):
        if cohort.known[partition] is None:
            # Equal sizes go by the curves' rise, so that labels do not depend on the start.
            curves = fit.parameters.curves[partition]
            order = np.lexsort((curves[:, 0] - curves[:, -1], -totals[partition]))
            fit = fit.reordered(partition, order)
    subjects = classify(cohort, fit)

    terms = range(len(columns.blocks))
    estimate = Estimate(
        columns=columns,
        fit=fit,
        constant=np.zeros(design.linear.shape[1]) if constant is None else constant,
        centring=tuple(_centring(cohort, fit, subjects, j) for j in terms),
        ranges=_reaches(cohort, subjects, 1),
        cores=_reaches(cohort, subjects, FEW_MEMBERS),
        covers=tuple(_cover(cohort, subjects, j) for j in terms),
        log_jacobian=_log_jacobian(cohort) * columns.family.has_scale,
    )
    return estimate, subjects


def _log_jacobian(cohort: Cohort) -> float:
    units = cohort.columns.unit * cohort.columns.scaling.units
    return -float(sum(cohort.rows_of_response(k) * np.log(u) for k, u in enumerate(units)))


def _centring(cohort: Cohort, fit: Fit, subjects: Subjects, term: int) -> np.ndarray:
    """Return the (m, d) weights on a term's coefficients that give its average over the rows."""
    block, design = cohort.columns.blocks[term], cohort.design
    shares = subjects.posteriors[block.partition]
    if shares.shape[1] == 1:
        return block.mean[None]
    if fit.structure.assignment.by_distance:
        shares = np.eye(shares.shape[1])[subjects.assigned[block.partition]]
    weighting, visits = np.zeros((shares.shape[1], block.width)), design.visits
    for g, share in enumerate(shares.T * cohort.in_design_order(cohort.weights)):
        if share.any():
            mean = column_means(block.expansion, *design.term(term), np.repeat(share, visits))
            weighting[g] = mean * (share @ visits) / cohort.rows_of_term(term)
    return weighting


def with_ranges(cohort: Cohort, fit: Fit) -> Fit:
    """Return a row of a path with where its subgroups were seen, so that it is drawn only there."""
    return replace(fit, ranges=_reaches(cohort, classify(cohort, fit), 1))


def _reaches(cohort: Cohort, subjects: Subjects, members: int) -> tuple[np.ndarray, ...]:
    """Return by term, (m, 2), how far down and up so many of each subgroup's members were seen."""
    found = []
    for block, ends in zip(cohort.columns.blocks, cohort.design.reaches(), strict=True):
        assigned = subjects.assigned[block.partition]
        size = subjects.posteriors[block.partition].shape[1]
        found.append(np.tile([block.basis.lower, block.basis.upper], (size, 1)))
        for g in np.unique(assigned[assigned >= 0]):
            low, high = np.sort(ends[:, assigned == g])
            rank = min(members, (len(low) + 1) // 2)
            found[-1][g] = low[rank - 1], high[-rank]
    return tuple(found)


def _cover(cohort: Cohort, subjects: Subjects, term: int) -> np.ndarray | None:
    """Mark the points of a surface's grid that lie near each subgroup's data."""
    block, design = cohort.columns.blocks[term], cohort.design
    if (across := block.expansion.across) is None:
        return None
    x, by = design.term(term)
    units = np.array([block.basis.unit(x), across.unit(by[:, 0])])
    cells = np.rint(units * (CELLS - 1)).astype(int)
    seen = np.zeros((subjects.posteriors[block.partition].shape[1], CELLS, CELLS), dtype=bool)
    seen[subjects.assigned[block.partition][design.subject_of_row], cells[0], cells[1]] = True
    return np.array([binary_dilation(cover, iterations=_NEAR) for cover in seen])

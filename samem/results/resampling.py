"""The resampling checks, with labels on their results."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from samem.exceptions import OptionError
from samem.inference.resampling import label_stability, likelihood_ratios
from samem.results.fitted import FittedModel
from samem.support.display import Displayed, Parts
from samem.support.parallel import one_blas_thread, progress_bar

_DISSOLVED = 0.5  # a Jaccard index at which a subgroup shares no more than it has lost or gained


@dataclass(frozen=True)
class BootstrapTest(Displayed):
    """A parametric bootstrap test of ``n_subgroups`` against one fewer on a term.

    Attributes
    ----------
    term : str
    n_subgroups : int
    statistic : float
        Twice the difference in log-likelihood.
    pvalue : float
        (1 + replicates at least as large) / (1 + ``n_boot``).
    n_boot : int
    replicates : ndarray
        The statistic on each data set simulated with one subgroup fewer.
    """

    term: str
    n_subgroups: int
    statistic: float
    pvalue: float
    n_boot: int
    replicates: np.ndarray = field(repr=False)

    def _view(self) -> Parts:
        yield f"Bootstrap test of {self.n_subgroups} subgroups against {self.n_subgroups - 1}"
        figures = {name: [getattr(self, name)] for name in ("statistic", "pvalue", "n_boot")}
        yield pd.DataFrame(figures, [self.term])


@dataclass(frozen=True, repr=False)
class Stability(Displayed):
    """How well the subgroups reappear when the subjects are resampled.

    Attributes
    ----------
    subgroups : DataFrame
        ``term, subgroup, size``, the mean ``jaccard`` index of the subgroup with its match in
        each refit, and ``dissolved``, the share of refits in which that index is 0.5 or less.
    subjects : DataFrame
        Subjects by term: the share of refits in which the subject kept its label.
    n_boot : int
    """

    subgroups: pd.DataFrame
    subjects: pd.DataFrame
    n_boot: int

    def _view(self) -> Parts:
        yield f"Stability over {self.n_boot} resamples (see .subjects for each subject)"
        yield self.subgroups.set_index(["term", "subgroup"]).round(3)


def bootstrap_lrt(
    fitted: FittedModel,
    partition: int,
    size: int,
    n_boot: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> BootstrapTest:
    """Test ``size`` subgroups on a partition against one fewer."""
    name = fitted.names.partitions[partition]
    if fitted.blueprint.event is not None:
        raise OptionError(
            "bootstrap_lrt cannot simulate an event, which would end the visits at times that the "
            "data do not schedule. Read res.evidence, or test the model without event=."
        )
    if fitted.blueprint.cluster is not None:
        raise OptionError(
            "bootstrap_lrt simulates independent subjects, so it would take differences between "
            "clusters for subgroups. Use stability(), which resamples whole clusters, or test the "
            "model without cluster=."
        )
    if fitted.settings.fixed_labels[partition]:
        raise OptionError(
            f"The partition on {name} was given, not estimated, so there is no number of "
            "subgroups to test. Fit without memberships=, or compare its curves with wald_test."
        )
    if size == 1:
        raise OptionError(
            f"{name} has one subgroup, so there is no smaller model. To test two against one, "
            "pass n_subgroups=2."
        )
    with one_blas_thread(), progress_bar(progress, "replicates", n_boot) as tick:
        statistic, replicates = likelihood_ratios(
            fitted.cohort, fitted.estimate.fit, partition, size, n_boot, seed, n_jobs, tick
        )
    pvalue = (1 + int((replicates >= statistic).sum())) / (1 + n_boot)
    return BootstrapTest(name, size, statistic, pvalue, n_boot, replicates)


def stability(
    fitted: FittedModel, n_boot: int, seed: int, n_jobs: int | None, progress: bool | None
) -> Stability:
    """Resample the subjects and refit, at the fitted numbers of subgroups."""
    fit, names = fitted.estimate.fit, fitted.names.partitions
    with one_blas_thread(), progress_bar(progress, "resamples", n_boot) as tick:
        jaccard, kept = label_stability(
            fitted.cohort, fit, fitted.subjects.assigned, n_boot, seed, n_jobs, tick
        )
    rows = [
        (name, label, size, indices.mean(), (indices <= _DISSOLVED).mean())
        for j, name in enumerate(names)
        for label, size, indices in zip(fitted.labels[j], fit.counts[j], jaccard[j].T, strict=True)
    ]
    return Stability(
        pd.DataFrame(rows, columns=["term", "subgroup", "size", "jaccard", "dissolved"]),
        pd.DataFrame(dict(zip(names, kept, strict=True)), index=fitted.data.ids.copy()),
        n_boot,
    )

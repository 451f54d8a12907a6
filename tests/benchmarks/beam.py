"""How much the beam search loses against summing over every joint label.

    python -m tests.benchmarks.beam

Ten terms with two subgroups each, 300 subjects; both sums are taken at the same estimates.
"""

from functools import partial
from unittest import mock

import numpy as np

import samem
from samem.families.cohort import Cohort
from samem.families.likelihood import likelihood_of
from samem.mixture import labels
from tests.benchmarks import cohorts
from tests.benchmarks.runner import Study, grid, main, means


def beam_and_exact(data, truth):
    """Both E steps, at the estimates that the true partitions give."""
    model = samem.from_formula(f"y ~ {' + '.join(truth)} + (1|id)", data)
    outcome = model.fit(memberships=truth)._fitted
    cohort, fit = Cohort(outcome.data.design, outcome.estimate.columns), outcome.estimate.fit
    assert not labels.is_enumerated(fit.sizes)
    beam = likelihood_of(cohort, fit.structure, fit.parameters)(fit.parameters)
    with mock.patch.object(labels, "MAX_ENUMERATED", np.inf):
        return beam, likelihood_of(cohort, fit.structure, fit.parameters)(fit.parameters)


def replicate(seed, noise):
    rng = np.random.default_rng(seed)
    partitions = [cohorts.partition(rng, 300, [0.5, 0.5]) for _ in range(10)]
    beam, exact = beam_and_exact(*cohorts.cohort(rng, partitions, noise_variance=noise))
    errors = np.abs(exact.marginals - beam.marginals)[1:]
    return {
        "mean largest posterior": exact.marginals[1:].reshape(10, 2, -1).max(axis=1).mean(),
        "llf lost": (exact.joined("loglike") - beam.joined("loglike")).sum(),
        "mean posterior error": errors.mean(),
        "largest posterior error": errors.max(),
    }


if __name__ == "__main__":
    study = Study("beam", grid(noise=[0.1, 2, 10, 50]), replicate, partial(means, by=["noise"]), 5)
    main(study, description=__doc__)

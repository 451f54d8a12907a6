"""How often a treatment that is given by site, and does nothing, is significant at 5%.

    python -m tests.benchmarks.clusters --jobs 2

Sites hold 15 subjects each, or lognormal numbers with about that mean. They differ with a standard
deviation of 0.5, and their subjects with one of 0.7.
"""

import numpy as np
import pandas as pd

import samem
from tests.benchmarks.runner import Study, grid, main, means


def trial(seed, sites, sizes, treated):
    rng = np.random.default_rng(seed)
    counts = np.full(sites, 15) if sizes == "equal" else 2 + rng.lognormal(2.3, 0.8, sites)
    site = np.repeat(np.arange(sites), counts.astype(int))
    who, time = np.repeat(np.arange(len(site)), 5), rng.uniform(0, 4, 5 * len(site))
    level = rng.normal(0, 0.5, sites)[site] + rng.normal(0, 0.7, len(site))
    y = level[who] + 0.3 * time + rng.normal(0, 0.5, len(who))
    arm = 1 * (site[who] < treated)
    return pd.DataFrame({"id": who, "site": site[who], "arm": arm, "time": time, "y": y})


def replicate(seed, **setting):
    data, formula = trial(seed, **setting), "y ~ arm + s(time, df=2, subgroups=1) + (1|id)"
    return {
        name: samem.from_formula(formula, data, cluster=cluster).fit().pvalues["arm"] < 0.05
        for name, cluster in (("by subject", None), ("by site", "site"))
    }


SETTINGS = grid(sites=[20], sizes=["equal", "unequal"], treated=[10, 5, 3])
STUDY = Study("clusters", SETTINGS, replicate, lambda f: means(f, list(SETTINGS[0]), 3), 500)

if __name__ == "__main__":
    main(STUDY, description=__doc__)

"""One normal population seen on a bent scale: its verdict, and the tails of its forecasts.

    python -m tests.benchmarks.scales --jobs 2

Each of 200 subjects has a normal level and slope, and 4 to 8 visits. The call is the everyday one,
with no transform and no limits. The recommended model forecasts the last visit of 2,000 new
subjects from their earlier ones; a 95% interval should miss 2.5% on each side.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import samem
from tests.benchmarks.runner import Study, grid, main, means

# By name: the response as a function of the normal one, and the values that it can take.
SCALES = {
    "lognormal marker": (np.exp, (0, np.inf)),
    "percentage": (lambda z: 100 * expit(1 + z), (0, 100)),
    "score out of 30": (lambda z: np.rint(30 * expit(1 + z)), (0, 30)),
    "normal": (lambda z: 10 + z, (-np.inf, np.inf)),
}


def cohort(scale, n, rng):
    who = np.repeat(np.arange(n), rng.integers(4, 9, n))
    data = pd.DataFrame({"id": who, "arm": who % 2})
    data["time"] = data.groupby("id").cumcount() + rng.uniform(0, 0.5, len(who))
    z = rng.normal(0, 0.8, n)[who] + rng.normal(-0.1, 0.12, n)[who] * data["time"]
    return data.assign(y=SCALES[scale][0](z + 0.3 * data["arm"] + rng.normal(0, 0.4, len(who))))


def replicate(seed, scale):
    rng, (least, most) = np.random.default_rng(seed), SCALES[scale][1]
    model = samem.from_formula("y ~ arm + s(time) + (1|id)", cohort(scale, 200, rng))
    written = model.fit(progress=False)
    verdict, res = written.evidence["verdict"].item(), written.recommended
    new = cohort(scale, 2000, rng).eval("id = id + 200")
    is_last = ~new["id"].duplicated(keep="last")
    lower, upper = res.get_prediction(new[is_last], history=new[~is_last]).conf_int(obs=True).T
    y = new.loc[is_last, "y"]
    return {
        "transformed": "transform" in {kind for kind, *_ in res._fitted.additions},
        **{name: verdict == name for name in ("single", "continuum", "unresolved", "distinct")},
        "below": np.mean(y < lower),
        "above": np.mean(y > upper),
        "an impossible limit": bool(lower.min() < least or upper.max() > most),
    }


STUDY = Study("scales", grid(scale=SCALES), replicate, partial(means, by=["scale"], digits=3))

if __name__ == "__main__":
    main(STUDY, description=__doc__)

"""Write the fixture of the current format version: ``python -m tests.saved.generate``.

Fixtures of released versions must never be rewritten, so an existing one is refused.
"""

import json
from pathlib import Path

import numpy as np

import samem
from samem._saving import VERSION

FOLDER = Path(__file__).parent
FORMULA = "log(bili) ~ gender + center(age) + s(time, penalty='auto') + s(log(SGOT)) + (1|id)"


def figures(res):
    """What any later version must still give, from the file alone and for new subjects."""
    new = samem.datasets.load_pbc("paper").head(15).assign(id=lambda rows: rows["id"] + 1000)
    values = {
        "criteria": [res.llf, res.bic, res.scale, res.dep_params],
        "params": res.params,
        "bse": res.bse,
        "path": res.bic_path["bic"],
        "curves": res.curves("time", at=[1, 5])[["fit", "se"]],
        "membership": res.membership_params[["coef", "se"]],
        "evidence": res.evidence.loc["s(time)", ["n_distinct", "bic_continuum"]],
        "posterior": res.posterior("time", new),
        "forecast": res.get_prediction(new.tail(1), history=new.head(14)).summary_frame(),
    }
    return {name: np.asarray(value, dtype=float).ravel().tolist() for name, value in values.items()}


if __name__ == "__main__":
    if (FOLDER / f"version{VERSION}.json").exists():
        raise SystemExit(f"The fixture of version {VERSION} exists already.")
    pbc = samem.datasets.load_pbc("paper")
    model = samem.from_formula(FORMULA, pbc, time="time", cov_struct="ar1", membership="drug")
    res = model.fit(n_subgroups={"time": 2}, max_subgroups=3)
    res.save(FOLDER / f"version{VERSION}.pickle")
    res.save(FOLDER / f"version{VERSION}_without_data.pickle", remove_data=True)
    expected = {**figures(res), "fitted": res.fittedvalues.iloc[::50].tolist()}
    (FOLDER / f"version{VERSION}.json").write_text(json.dumps(expected) + "\n")

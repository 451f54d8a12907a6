"""Write the fixtures of a format version: ``python -m tests.saved.generate VERSION``.

Run it with the samem that writes that version. Fixtures of released versions must never be
rewritten, so an existing file is left alone.
"""

import inspect
import json
import pickle
import re
import sys
import warnings
from functools import cache, reduce
from pathlib import Path

import joblib
import numpy as np

import samem

FOLDER = Path(__file__).parent
PLAIN = "log(bili) ~ gender + s(time) + s(log(SGOT)) + (1|id)"

#: By name: the first version that can hold it, the formula, the model's options and the fit's.
FITS = {
    "plain": (1, PLAIN, {}, {"max_subgroups": 3}),
    "strict": (1, PLAIN, {"time": "time"}, {"criterion": "strict", "max_subgroups": 3}),
    "serial": (
        1,
        "log(bili) ~ gender + center(age) + s(time, penalty='auto') + s(log(SGOT)) + (1|id)",
        {"time": "time", "cov_struct": "ar1", "membership": "drug"},
        {"n_subgroups": {"time": 2}, "max_subgroups": 3},
    ),
    "options": (
        1,
        "log(bili) ~ C(gender) + s(time, df=5, shape_only=True, subgroups=2) "
        "+ s(log(SGOT), knots='uniform', penalty=2.0) + (1 + time||id)",
        {"time": "time", "cov_struct": "car1", "weights": "w", "subset": "early"},
        {"memberships": "drug", "criterion": "icl", "n_starts": 3, "seed": 5},
    ),
    "backfit": (
        1,
        PLAIN,
        {"cov_struct": "exchangeable", "dep_params": 0.3},
        {"method": "backfit", "n_subgroups": {"time": 3, "log(SGOT)": 1}},
    ),
    "variation": (
        2,
        "log(bili) ~ s(time, df=4, variances='separate') + (s(time, df=3, rank=2)|id)",
        {"time": "time", "cov_struct": "car1", "nugget": True, "tails": "t"},
        {"n_subgroups": 2, "n_starts": 2},
    ),
    "terms": (
        2,
        "log(bili) ~ s(time, df=4, partition='p') + varying(albumin, partition='p') "
        "+ s(time, by=drug, df=3, subgroups=1) + s(age, log(SGOT), df=2, subgroups=1) + (1|id)",
        {},
        {"n_subgroups": 2, "n_starts": 2},
    ),
    "selected": (2, PLAIN, {}, {"select": True, "max_subgroups": 2}),
    "counts": (
        2,
        "platelets ~ s(time, df=3) + (1|id)",
        {"family": "negbin", "exposure": "w"},
        {"n_subgroups": 2, "n_starts": 2},
    ),
    "ordinal": (2, "edema ~ s(time, df=3) + (1|id)", {"family": "ordinal"}, {"n_subgroups": 1}),
    "joint": (
        2,
        ["log(bili) ~ s(time, df=3) + (1|id)", "albumin ~ time + (1|id)"],
        {"event": "Surv(followup, status) ~ age"},
        {"n_subgroups": 2, "n_starts": 2},
    ),
    "transform": (
        3,
        "bili ~ drug + s(time, df=3) + (1|id)",
        {"transform": "spline", "cluster": "site", "variable_labels": {"bili": "bilirubin"}},
        {"n_subgroups": 2, "n_starts": 2},
    ),
    "value": (
        3,
        "log(bili) ~ s(time, df=3) + (1 + time|id)",
        {"event": "Surv(followup, status == 2) ~ value()"},
        {"n_subgroups": 1},
    ),
    "beta": (3, "I(albumin / 10) ~ s(time, df=3) + (1|id)", {"family": "beta"}, {"n_subgroups": 1}),
}


@cache
def cohort():
    """Shared by every caller, so leave it as it is."""
    pbc = samem.datasets.load_pbc("paper")
    return pbc.assign(w=1 + pbc["id"] % 3, site=pbc["id"] % 10)


def build(name):
    """The model and the options of its fit."""
    pbc = cohort()
    _, formula, options, fit = FITS[name]
    if "subset" in options:
        options = {**options, "subset": pbc["time"] < 12}
    if "memberships" in fit:
        given = pbc.groupby("id")[fit["memberships"]].first().astype(str).rename("s(log(SGOT))")
        fit = {**fit, "memberships": given}
    return samem.from_formula(formula, pbc, **options), fit


def figures(res):
    """What any later version must still give, from the file alone and for new subjects."""
    new = cohort().head(15).assign(id=lambda rows: rows["id"] + 1000)
    forecast = res.get_prediction(new.iloc[[13]], history=new.iloc[2:13])
    curves = res.curves("time", at=[1, 5])
    values = {
        "criteria": [res.llf, res.bic, res.scale, res.dep_params or 0, min(res.tail_df, 1e9)],
        "params": res.params,
        "cov_re": res.cov_re,
        "path": res.bic_path["bic"],
        "curves": curves["fit"],
        "membership": res.membership_params["coef"],
        "posterior": res.posterior("time", new),
        "forecast": forecast.predicted_mean,
        # These are computed on first use, so a pickle taken before that does not hold them.
        "lazy errors": np.r_[res.bse, curves["se"], res.membership_params["se"], forecast.se_obs],
        "lazy evidence": res.evidence[["n_distinct", "bic_continuum"]].iloc[0],
    }
    if len(getattr(res, "event_params", ())):
        values["event"] = np.r_[res.event_params["coef"], res.predict_survival(new, 1).iloc[0]]
    return {name: np.asarray(value, dtype=float).ravel().tolist() for name, value in values.items()}


@cache
def public_objects():
    """The documented modules and classes by name, with one of each object that a method returns."""
    res = samem.from_formula("log(bili) ~ s(time, df=2) + (1|id)", cohort()).fit(n_subgroups=2)
    returned = [
        res.get_prediction(),
        res.bootstrap_lrt(n_boot=1),
        res.stability(n_boot=1),
        res.spread(),
        samem.pool([res, res]),
    ]
    names = ["PredictionResults", "BootstrapTest", "Stability", "Spread", "PooledResults"]
    return {"samem": samem, **dict(zip(names, returned, strict=True))}


def find(name):
    owner, *parts = name.split(".")
    return reduce(getattr, parts, public_objects()[owner])


def signatures():
    """Each public name with its arguments, or None if it is not a function."""
    modules = [f"samem.{name}" for name in ("datasets", "metrics", "exceptions")]
    names = [f"samem.{name}" for name in samem.__all__]
    for owner in (*modules, "samem.SAMEM", "samem.SAMEMResults", *list(public_objects())[1:]):
        members = getattr(find(owner), "__all__", dir(find(owner)))
        names += [f"{owner}.{name}" for name in members if not name.startswith("_")]
    documented = set(re.findall(r"\w+", (FOLDER.parents[1] / "docs" / "api.rst").read_text()))
    found = {}
    for name in names:
        member = find(name)
        if not name.startswith("samem.") and name.split(".")[1] not in documented:
            continue
        found[name] = None
        if inspect.isroutine(member) and member.__module__.startswith("samem"):
            found[name] = [
                [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
                for p in inspect.signature(member).parameters.values()
                if p.name != "self"
            ]
        elif name.startswith(tuple(f"{m}." for m in modules)) and not inspect.isclass(member):
            del found[name]  # what a module imports for its own use
    return found


def write(folder, name):
    model, options = build(name)
    res = model.fit(**options)
    writers = {
        "model": lambda path: path.write_bytes(pickle.dumps(model, protocol=4)),
        "pickle": lambda path: path.write_bytes(pickle.dumps(res, protocol=4)),
        "save": res.save,
        "bare": lambda path: res.save(path, remove_data=True),
        "joblib": lambda path: joblib.dump(res, path, compress=3),
        "json": lambda path: path.write_text(
            json.dumps({**figures(res), "fitted": np.ravel(res.fittedvalues.iloc[::50]).tolist()})
            + "\n"
        ),
    }
    for way, writer in writers.items():
        if not (path := folder / f"{name}.{way}").exists():
            writer(path)


if __name__ == "__main__":
    version = int(sys.argv[1])
    (folder := FOLDER / f"version{version}").mkdir(exist_ok=True)
    warnings.simplefilter("ignore", samem.exceptions.SAMEMWarning)
    for name, (since, *_) in FITS.items():
        if since <= version:
            write(folder, name)
    if not (path := folder / "signatures.json").exists():
        lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in signatures().items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")

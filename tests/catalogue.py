"""Small fits that cover every family, term, error model, event and option, meeting in pairs.

tests/laws holds every entry to the same laws, so a new feature joins by adding one to ``ENTRIES``.

``python -m tests.catalogue write FILE`` stores every number of every entry, and ``compare FILE``
lists those that have moved by more than 1e-6. Names of entries after FILE limit either to those.
"""

import argparse
import json
import sys
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import samem

SUBJECTS, VISITS = 60, 7


@cache
def _cohort():
    rng, n = np.random.default_rng(0), SUBJECTS * VISITS
    who = np.repeat(np.arange(SUBJECTS), VISITS)

    def normal(sd):
        return rng.normal(0, sd, n)

    def by_subject(sd):
        return rng.normal(0, sd, SUBJECTS)[who]

    rises, bends, treated = who % 3 == 0, who % 5 < 2, who % 2 == 1
    time = (np.tile(np.arange(VISITS), SUBJECTS) + rng.uniform(0, 0.8, n)) * 4 / VISITS
    z, dose, age = rng.uniform(0, 1, n), rng.uniform(0, 1, n), 50 + by_subject(8)
    slope = np.where(rises, 1.0, -0.6) * (time - 2)
    shift = 0.02 * (age - 50) + 0.3 * treated + by_subject(0.5)
    noise, drift = normal(0.3), normal(0.7).reshape(SUBJECTS, VISITS)
    for visit in range(1, VISITS):
        drift[:, visit] = 0.5 * drift[:, visit - 1] + 0.87 * drift[:, visit]
    y, eta, years = 5 + shift + slope + noise, shift + slope, rng.uniform(0.5, 2, n)
    serial = y + drift.ravel() + by_subject(0.8)
    successes, floor = rng.binomial(8, expit(eta)), np.where(who % 4 < 2, 3.9, 4.3)
    wait, dies = rng.exponential(size=SUBJECTS)[who], rng.random(SUBJECTS)[who] < 0.6
    end = 4 + wait * np.where(rises, 2, 5)
    columns = {
        "id": who,
        "site": who // 3,
        "arm": pd.Categorical.from_codes(treated.astype(int), ["placebo", "drug"]),
        "stage": pd.Categorical.from_codes(who // 2 % 3, ["early", "middle", "late"]),
        "smoker": (rng.random(SUBJECTS)[who] < np.where(bends | rises, 0.65, 0.3)).astype(int),
        "age": age,
        "w": np.where(np.isin(who % 12, [0, 1, 3]), 3, 1),
        "consented": ~np.isin(who, [49, 50, 52, 53]),
        "known": np.where(rises, "up", "down"),
        "time": time,
        "z": np.where(np.arange(n) % 97 == 5, np.nan, z),
        "dose": dose,
        "years": years,
        "floor": floor,
        # Responses. Every third subject rises, and the others fall.
        "y": y,
        "positive": np.exp(y / 2),
        "sloped": y + by_subject(0.15) * (time - 2),
        "curved": y + by_subject(0.2) * (time - 1.5) ** 2,
        "serial": serial,
        "heavy": 5 + slope + (shift + noise) / np.sqrt(rng.chisquare(5, SUBJECTS) / 5)[who],
        "uneven": y + rises * noise + np.sin(1.5 * time),
        "twofold": y + np.where(bends, 3, -2) * (z - 0.5),
        "shared": serial + np.where(rises, 2, -1) * (z - 0.5),
        "responding": 5 + shift + noise + time * (0.2 + treated * np.where(rises, 1.2, -0.2)),
        "surface": y + 2 * z * dose,
        "second": 20 + shift + by_subject(1) + np.where(bends, 2, -1) * time + normal(0.6),
        "third": 10 + by_subject(1) - slope + normal(0.5),
        "score": np.rint(30 * expit(1.2 * (y + noise * rises - 4.5))),
        "floored": y.clip(min=4.3),
        "bounded": y.clip(floor, 6.9),
        "continuum": 5 + shift + noise + (0.3 + by_subject(0.4)) * time,
        "yes": (rng.random(n) < expit(2.5 * slope + 2 * shift)).astype(int),
        "successes": successes,
        "failures": 8 - successes,
        "count": rng.poisson(years * np.exp(1.5 + 0.7 * eta)),
        "spread": rng.poisson(np.exp(2 + 0.8 * eta + dose) * rng.gamma(6, 1 / 6, n)),
        "zeros": rng.poisson(np.exp(2 + 0.7 * eta)) * (rng.random(n) > 0.2),
        "grade": 1 + np.digitize(3 * eta + rng.logistic(size=n), [-2, 0.5, 3]),
        # Events.
        "entry": np.where(who % 4 == 0, time[who * VISITS], 0),
        "exit": end.clip(max=10),
        "died": (end < 10).astype(int),
        "cause": pd.Categorical.from_codes((end < 10) * (2 - dies), ["censored", "death", "graft"]),
    }
    columns["share"] = rng.beta(30 * expit(0.7 * eta), 30 * expit(-0.7 * eta))
    data = pd.DataFrame(columns).round(4)
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((365 * time).round(), "D")
    data.loc[data.index % 41 == 7, "second"] = np.nan
    # A few subjects are seen only where the paths cross, so that their labels are uncertain.
    return data[np.where(who % 13 == 6, data.index % VISITS == 3, data.index % 11 != 3)]


def cohort():
    """Return the frame that every entry is fitted to: unbalanced, with a few values missing."""
    return _cohort().copy()


@dataclass(frozen=True, eq=False)
class Entry:
    """A call of from_formula and the options of its fit.

    ``subset`` names a column of the cohort, and ``memberships`` one for each term.
    """

    formula: str | list[str]
    options: dict
    fitting: dict
    warns: str | None = None  # the start of a warning that is true of it
    names: dict = field(default_factory=dict)  # the cohort's columns, where they were renamed

    def column(self, name):
        return self.names.get(name, name)

    def but(self, **options):
        return replace(self, options=self.options | options)

    def taken_from(self, data):
        """Return the values of ``subset`` and ``memberships``, where the entry has them."""
        taken = {}
        if "subset" in self.options:
            taken["subset"] = data[self.options["subset"]]
        if "memberships" in self.fitting:
            first, columns = data.groupby(self.column("id")).first(), self.fitting["memberships"]
            taken["memberships"] = pd.DataFrame({term: first[c] for term, c in columns.items()})
        return taken

    def build(self, data):
        taken = self.taken_from(data)
        options = {name: taken.get(name, value) for name, value in self.options.items()}
        return samem.from_formula(self.formula, data, **options)

    def fit(self, data, model=None):
        taken = self.taken_from(data)
        fitting = {name: taken.get(name, value) for name, value in self.fitting.items()}
        return (model or self.build(data)).fit(**fitting)

    @property
    def text(self):
        """The formulas, as one string."""
        return "; ".join(np.atleast_1d(self.formula))

    @property
    def is_gaussian(self):
        return not {"family", "limits", "transform"} & set(self.options)


def entry(formula, fit=None, warns=None, **options):
    """Two subgroups on every term that does not say otherwise, unless ``fit`` asks for a search."""
    return Entry(formula, options, {"n_subgroups": 2, "n_starts": 2} | (fit or {}), warns)


SEARCH = {"n_subgroups": None, "max_subgroups": 3}
PROBIT = sm.families.Binomial(sm.families.links.Probit())

ENTRIES = {
    "everyday": entry(
        "log(positive) ~ arm + age + s(time) + (1|id)",
        SEARCH | {"path": "full"},
        variable_labels={"positive": "size (mm)", "time": "years", "arm": "treatment"},
    ),
    "strict-weights": entry(
        "sloped ~ arm + s(time, df=3) + (1|id)", SEARCH | {"criterion": "strict"}, weights="w"
    ),
    "two-partitions-membership": entry(
        "twofold ~ age + s(time, df=5) + s(z, df=2) + (1|id)", membership="smoker", weights="w"
    ),
    "by-subset": entry(
        "responding ~ age + s(time, df=3, subgroups=1) + s(time, by=arm, df=3) + (1|id)",
        subset="consented",
    ),
    "surface-exchangeable": entry(
        "surface ~ C(stage) + s(time, df=3) + s(z, dose, df=2, subgroups=1)",
        groups="id",
        cov_struct="exchangeable",
    ),
    "varying-ar1": entry(
        "shared ~ s(time, df=3, partition='p') + varying(z, partition='p') + (1|id)",
        cov_struct="ar1",
        time="time",
    ),
    "car1-nugget-event": entry(
        "serial ~ arm + s(time, df=3)",
        groups="id",
        cov_struct="car1",
        nugget=True,
        time="time",
        event="Surv(exit, died) ~ age",
    ),
    "t-shape_only-slopes": entry(
        "I(heavy + sloped - y) ~ age + s(time, df=3, shape_only=True) + (1 + time||id)", tails="t"
    ),
    "variances-penalty": entry(
        "uneven ~ arm * time + s(time, df=5, penalty='auto', variances='separate') + (1|id)"
    ),
    "curves-known-labels": entry(
        "curved ~ age + s(time, knots=[2], variances='scaled') + (s(time, df=3, rank=2)|id)",
        {"n_subgroups": None, "memberships": {"time": "known"}},
    ),
    "backfit-fixed-ar1": entry(
        "twofold ~ arm + s(time, df=4, knots='uniform', penalty=0.5) + s(z, df=2) + (1|id)",
        {"method": "backfit"},
        cov_struct="ar1",
        dep_params=0.2,
        time="time",
    ),
    "select-icl": entry(
        "y ~ arm + s(time, df=3) + s(z, df=3) + s(age, df=3) + (1|id)",
        SEARCH | {"select": True, "criterion": "icl", "min_size": 5, "seed": 1},
    ),
    "causes-entry-weights": entry(
        "sloped ~ arm + s(time, df=3) + (1 + time|id)",
        event="Surv(entry, exit, cause) ~ arm",
        hazard="weibull",
        membership="smoker",
        weights="w",
    ),
    "responses-weights": entry(
        ["y ~ arm + s(time, df=3) + (1|id)", "second ~ age + s(time, df=2) + (1|id)"], weights="w"
    ),
    "responses-shared-event": entry(
        [
            "sqrt(positive) ~ s(time, df=3, partition='p') + (1|id)",
            "third ~ age + s(time, df=2, partition='p') + (1|id)",
        ],
        event="Surv(exit, cause == 'death')",
    ),
    "cluster-membership-event": entry(
        "sloped ~ arm + age + s(time, df=3) + (1|id)",
        cluster="site",
        membership="smoker",
        event="Surv(exit, died) ~ arm",
    ),
    "value-causes-entry": entry(
        "twofold ~ arm + time + s(z, df=2) + (1 + time|id)",
        event="Surv(entry, exit, cause) ~ arm + value()",
        weights="w",
    ),
    "responses-slope": entry(
        ["y ~ s(time, df=2) + (1|id)", "second ~ age + time + (1 + time|id)"],
        event="Surv(exit, died) ~ value(y) + slope(second)",
        hazard="weibull",
    ),
    "no-smooth": entry("sloped ~ arm * time + (1 + time|id)", {"n_subgroups": None}),
    "binary-membership": entry(
        "yes ~ arm + s(time, df=2) + (1|id)", family="binomial", membership="smoker"
    ),
    "trials-weights-cluster": entry(
        "successes + failures ~ age + s(time, df=3) + (1|id)",
        family=PROBIT,
        weights="w",
        cluster="site",
    ),
    "poisson-exposure-event": entry(
        "count ~ arm + s(time, df=3) + (1|id)",
        family="poisson",
        exposure="years",
        event="Surv(exit, died) ~ arm",
    ),
    "negbin-offset-penalty": entry(
        "spread ~ age + s(time, df=4, penalty=1) + (1|id)", family="negbin", offset="dose"
    ),
    "zip-shape_only": entry("zeros ~ arm + s(time, df=2, shape_only=True) + (1|id)", family="zip"),
    "beta-weights": entry("share ~ arm + s(time, df=2) + (1|id)", family="beta", weights="w"),
    "ordinal-by": entry(
        "grade ~ arm + s(time, df=2) + s(time, by=dose, df=2, subgroups=1) + (1|id)",
        family="ordinal",
    ),
    "curve-per-arm-event": entry(
        "responding ~ arm + s(time, by=arm, df=3) + (1|id)",
        event="Surv(exit, cause) ~ arm",
        weights="w",
        variable_labels={"responding": "score", "exit": "years"},
    ),
    "floor-search": entry("floored ~ arm + s(time, df=2) + (1|id)", SEARCH, limits=(4.3, None)),
    "limits-columns-weights": entry(
        "bounded ~ age + s(time, df=3) + (1|id)", limits=("floor", 6.9), weights="w"
    ),
    "power-ar1-t-event": entry(
        "I(exp(serial / 3)) ~ arm + s(time, df=3) + (1|id)",
        transform="power",
        cov_struct="ar1",
        time="time",
        tails="t",
        event="Surv(exit, died) ~ arm",
    ),
    "spline-score-weights": entry(
        "score ~ age + s(time, df=3, variances='separate') + (1|id)",
        transform="spline",
        limits=(0, 30),
        weights="w",
    ),
    # In these the model to report has other subgroups, errors, scale or family than those written.
    "continuum-dates": entry("continuum ~ arm + s(date, df=3) + (1|id)", {"n_subgroups": None}),
    "unwritten-serial": entry(
        "serial ~ center(age) + s(time, df=2) + (1|id)", {"criterion": "aic"}
    ),
    "unwritten-floor": entry(
        "floored ~ s(time, df=2) + (1|id)", warns="The response .* at a floor"
    ),
    "unwritten-scale": entry("I(1 / (1 + exp(5 - sloped))) ~ arm + s(time, df=2) + (1|id)"),
    "unwritten-zeros": entry("zeros ~ s(time, df=2) + (1|id)", family="poisson"),
}


@cache
def fitted(name):
    """Return an entry's results. They are shared, so leave them as they are."""
    return ENTRIES[name].fit(cohort())


def terms_of(res):
    """Return the smooth and varying terms that a fit has kept."""
    return res.selection.query("form in ('smooth', 'subgroups')").index.tolist()


def points(res, term):
    """Return a few values of a term's covariate: under a link, a whole path takes a second."""
    if "varying(" in term:
        return None
    x = res.curves(term)["x"]
    return [x.min() + share * (x.max() - x.min()) for share in (0.1, 0.5, 0.9)]


def estimates(entry, res, data):
    """Return by name the numbers that depend on nothing but where the likelihood peaks.

    Subjects and rows come in the order in which ``data``, sorted by its index, has them.
    """
    data = data.sort_index()
    found = {"subgroups": res.n_subgroups, "params": res.params}
    found["variances"] = res.variances["estimate"]
    found["shares"] = res.classification["share"]
    found["membership"] = res.membership_params["coef"]
    if "event" in entry.options:
        found["event"] = res.event_params["coef"]
    if res.thresholds is not None:
        found["thresholds"] = res.thresholds
    subjects = pd.Index(data[entry.column("id")].unique())
    for k, partition in enumerate(res.n_subgroups.index):
        found[f"posterior {k}"] = res.posterior(partition).reindex(subjects)
    found["random effects"] = res.random_effects.reindex(subjects)
    found["fitted"] = res.fittedvalues.reindex(data.index)
    for k, term in enumerate(terms_of(res)):
        found[f"trajectory {k}"] = res.trajectories(term, points(res, term))["fit"]
    return _arrays(found)


def numbers(entry, res, data):
    """Return by name every number of a fit that involves no random draw, and no search."""
    data, errors = data.sort_index(), ["fit", "se", "lower", "upper"]
    found = {
        "criteria": [res.llf, res.df_model, res.aic, res.bic, res.icl, res.nobs, res.n_subjects],
        "errors": res.bse,
        "pvalues": res.pvalues,
        "errors of variances": res.variances["se"],
        "errors of membership": res.membership_params["se"],
        "classification": res.classification[["size", "mean_posterior", "entropy", "edf"]],
    }
    # Some subjects' first visits are the history from which their later ones are forecast.
    rows = data.dropna().head(30)
    past = rows.groupby(entry.column("id")).head(3)
    for level in ("subject", "subgroup", "population"):
        found[f"prediction, {level}"] = res.get_prediction(rows, level).summary_frame()
    found["forecast"] = res.get_prediction(rows, history=past).summary_frame()
    for k, term in enumerate(terms_of(res)):
        found[f"curves {k}"] = res.curves(term)[errors][::11]
        found[f"band {k}"] = res.trajectories(term, points(res, term))[errors]
    for k, partition in enumerate(res.n_subgroups.index):
        found[f"new posterior {k}"] = res.posterior(partition, past).reindex(
            past[entry.column("id")].unique()
        )
        if "event" in entry.options:
            found[f"survival {k}"] = res.survival(partition)[[*errors, "observed"]][::11]
    if "event" in entry.options:
        found["errors of event"] = res.event_params["se"]
        if res.event_test is not None:
            found["event test"] = res.event_test
        found["risk"] = res.predict_survival(past, 2).reindex(past[entry.column("id")].unique())
    return estimates(entry, res, data) | _arrays(found)


def everything(entry, res, data):
    """Add to `numbers` those of the search, the evidence and the model to report."""
    found = {"path": res.bic_path, "selection": res.selection["bic_gain"]}
    used = data.loc[res.fittedvalues.index]
    variables = [f"Q({entry.column(name)!r})" for name in ("age", "stage")]
    if terms_of(res):
        found["evidence"] = res.evidence
    found["tests of terms"] = res.wald_test_terms().table.astype(float)
    if set(res.fe_params.index) - {"Intercept"}:
        found["marginal effects"] = res.get_margeff().summary_frame()
    for k, partition in enumerate(res.n_subgroups.index[res.n_subgroups > 1]):
        found[f"separation {k}"] = res.separation(partition)[["distance", "pvalue"]]
        found[f"comparison {k}"] = res.compare(variables, partition, used)
    for k, term in enumerate(terms_of(res)):
        spread = res.spread(term)
        found[f"spread {k}"], found[f"scores {k}"] = spread.explained, spread.scores
        if len(spread.explained):
            found[f"percentiles {k}"] = spread.curves()["fit"][::11]
    found |= {f"recommended {k}": x for k, x in numbers(entry, res.recommended, data).items()}
    return numbers(entry, res, data) | _arrays(found)


def _arrays(found):
    return {
        name: np.asarray(x.select_dtypes(["number", "bool"]) if hasattr(x, "columns") else x, float)
        for name, x in found.items()
    }


def differences(found, expected, tolerance):
    """Describe each array that is off by over the tolerance; relatively, for values beyond 1."""
    lines = [f"{name}: on one side only" for name in sorted(found.keys() ^ expected.keys())]
    for name in (name for name in expected if name in found):
        ours, theirs = np.ravel(found[name]), np.ravel(expected[name])
        if len(ours) != len(theirs):
            lines.append(f"{name}: {len(ours)} numbers for {len(theirs)}")
        elif (off := ~np.isclose(ours, theirs, tolerance, tolerance, equal_nan=True)).any():
            worst = np.flatnonzero(off)[np.abs(ours[off] - theirs[off]).argmax()]
            lines.append(
                f"{name}: {off.sum()} of {len(off)} differ, at worst {ours[worst]:.9g} for "
                f"{theirs[worst]:.9g}"
            )
    return lines


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.catalogue", description=__doc__)
    parser.add_argument("action", choices=["write", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*", default=list(ENTRIES))
    asked = parser.parse_args(arguments)
    if unknown := set(asked.names) - set(ENTRIES):
        parser.error(f"no entry is named {min(unknown)}; choose from {', '.join(ENTRIES)}")
    stored = json.loads(asked.file.read_text()) if asked.action == "compare" else {}
    found = {name: everything(ENTRIES[name], fitted(name), cohort()) for name in asked.names}
    total = sum(x.size for arrays in found.values() for x in arrays.values())
    if asked.action == "write":
        asked.file.write_text(json.dumps(found, default=np.ndarray.tolist))
        print(f"Wrote {total:,} numbers of {len(found)} entries.")
        return 0
    lines = [f"{name}: not in the file" for name in found if name not in stored]
    if asked.names == list(ENTRIES):
        lines += [f"{name}: no longer in the catalogue" for name in stored if name not in found]
    for name in (name for name in found if name in stored):
        lines += [f"{name}, {line}" for line in differences(found[name], stored[name], 1e-6)]
    print("\n".join(lines) or f"All {total:,} numbers of {len(found)} entries agree to 1e-6.")
    return int(bool(lines))


if __name__ == "__main__":
    sys.exit(main())

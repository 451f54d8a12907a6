"""A hazard that follows each subject's own curve."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

import samem
from samem.exceptions import DataError, FormulaError, OptionError
from samem.families.event.integral import integrate
from samem.support.messages import quietly
from tests import joint

PBC = samem.datasets.load_pbc()
JM = pd.read_csv(Path(__file__).parents[1] / "reference" / "JM.csv", index_col=[0, 1])["value"]
LINE, EVENT = "y ~ time + (time|id)", "Surv(followup, status) ~ age + value()"


@pytest.mark.parametrize(("model", "terms"), [("value", "value()"), ("both", "value() + slope()")])
def test_with_one_subgroup_it_is_jms_model(model, terms):
    event, data = (
        f"Surv(followup, status == 2) ~ arm + {terms}",
        PBC.assign(arm=PBC["drug"].cat.codes),
    )
    res = samem.from_formula(
        "log(bili) ~ time + (time|id)", data, event=event, hazard="weibull"
    ).fit()
    assert res.converged and res.llf == pytest.approx(JM[model, "llf"], abs=0.05)
    assert res.params["time"] == pytest.approx(JM[model, "time"], abs=0.15 * res.bse["time"])
    for row in res.event_params.itertuples():
        se = JM[model, f"se {row.predictor}"]
        assert row.coef == pytest.approx(JM[model, row.predictor], abs=0.15 * se)
        assert row.se == pytest.approx(se, rel=0.25)  # JM's are not sandwiches


@pytest.mark.parametrize("seed", range(4))
def test_the_integral_is_that_over_every_dimension(seed):
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, 8)
    z, root = np.vander(times, 4, increasing=True), 0.4 * rng.normal(size=(4, 4))
    rates, pull = rng.normal(-2, 0.5, 8), z[-1] * (seed % 2)
    nodes, weights = special.roots_hermitenorm(17)
    grid = np.indices((17,) * 4).reshape(4, -1)
    b = root @ nodes[grid]
    terms = np.exp(rates[:, None] + z @ b)
    mass = (weights / weights.sum())[grid].prod(axis=0) * np.exp(pull @ b - terms.sum(axis=0))
    found = integrate(rates[None], z[None], pull[None], (root @ root.T)[None])
    assert found.log[0] == pytest.approx(np.log(mass.sum()), abs=1e-3)
    assert_allclose(found.hazards[0], terms @ mass / mass.sum(), atol=1e-3)
    assert_allclose(found.moved[0], (terms * mass) @ b.T / mass.sum(), rtol=0.03, atol=1e-3)


class Brute:
    """Two lines with random levels and slopes, and two Weibull causes, summed over a grid."""

    def __init__(self, res, data):
        hazard = res._fitted.estimate.columns.hazard
        self.data, self.first, self.knots = data, data.groupby("id").first(), hazard.knots
        lines = res.trajectories(at=[0.0, 1.0])["fit"].to_numpy().reshape(2, 2)
        ratios = res.event_params["coef"].to_numpy().reshape(2, 4)
        # The baseline is not public. It is for average covariates, and halfway between subgroups.
        baseline = hazard.coefficients(res._fitted.estimate.fit.parameters)[:, :2]
        baseline[:, 0] -= ratios[:, :3] @ [
            0.5,
            *hazard.centres,
            res._fitted.estimate.columns.offset,
        ]
        logits = res._fitted.estimate.fit.parameters.logits[0][:, 0]
        self.is_heavy = np.isfinite(res.tail_df)
        self.point = np.r_[
            lines[:, 0],
            np.diff(lines).ravel(),
            np.hstack([baseline, ratios]).ravel(),
            np.diff(logits),
            np.linalg.cholesky(res.cov_re)[np.tril_indices(2)],
            res.scale,
            [res.tail_df, res.dep_params] if self.is_heavy else [],
        ]
        places = np.linspace(-2.6, 2.6, 61)
        self.grid, self.cell = 1.5 * np.sinh(places), 1.5 * np.cosh(places) * np.diff(places)[0]

    def effects(self, p):
        """The level and the slope on the grid, (2, grid, 1) and (2, 1, grid), under each label."""
        levels, slopes = np.hypot(p[18], p[19]) * self.grid, p[17] * self.grid
        return (p[:2, None] + slopes)[:, :, None], (p[2:4, None] + levels)[:, None]

    def visits(self, p, rows):
        """The log density of a subject's visits and its label, in each cell."""
        time, y, (level, slope) = rows["time"].to_numpy(), rows["y"].to_numpy(), self.effects(p)
        root = np.array([[p[17], 0], p[18:20]])
        errors = p[20] * (p[22] if self.is_heavy else 0.0) ** np.abs(time[:, None] - time)
        x = np.stack([y, -np.ones_like(y), -time])
        gram, a = x @ np.linalg.solve(errors, x.T), (1, level, slope)
        squares = sum(gram[j, k] * a[j] * a[k] for j in range(3) for k in range(3))
        first = (level - p[:2, None, None]) / p[17]
        squares += first**2 + ((slope - p[2:4, None, None] - p[18] * first) / p[19]) ** 2
        size, log = len(y) + 2, -np.linalg.slogdet(errors)[1] / 2 - np.log(np.linalg.det(root))
        log = log + np.log(np.outer(self.cell, self.cell) * p[17] * np.hypot(p[18], p[19]))
        log = log + special.log_expit([-p[16], p[16]])[:, None, None] - size / 2 * np.log(2 * np.pi)
        if not self.is_heavy:
            return log - squares / 2
        half = p[21] / 2
        log += special.gammaln(half + size / 2) - special.gammaln(half) - size / 2 * np.log(half)
        return log - (half + size / 2) * np.log1p(squares / p[21])

    def hazards(self, p, age, times):
        """Each cause's, as factors along the levels, (2, 2, grid, 1), and the slopes and times."""
        (level, slope), (a, b, label, of_age, value, rise) = (
            self.effects(p),
            p[4:16].reshape(2, 6).T[..., None, None, None],
        )
        at = (np.log(times) - self.knots[0]) / (self.knots[1] - self.knots[0]) - 0.5
        slope = slope.swapaxes(1, 2)
        fixed = a + label * np.array([0, 1])[:, None, None] + of_age * age + value * level
        return np.exp(fixed), np.exp(b * at + (value * times + rise) * slope)

    def fate(self, p, age, entry, exit, cause):
        nodes, weights = special.roots_legendre(40)
        roots = (nodes + 1) / 2
        by_level, by_slope = self.hazards(
            p, age, np.append(entry + (exit - entry) * roots**3, exit)
        )
        masses = by_slope[..., :-1] @ (1.5 * weights * roots**2 * (exit - entry))
        log = -(by_level * masses[:, :, None]).sum(axis=0)
        return log + np.log(by_level * by_slope[:, :, None, :, -1])[cause - 1] if cause else log

    def by_subject(self, p):
        ends = self.first[["age", "entry", "followup", "status"]].itertuples(index=False)
        pairs = zip(self.data.groupby("id"), ends, strict=True)
        return np.array(
            [
                special.logsumexp(self.visits(p, rows) + self.fate(p, *end))
                for (_, rows), end in pairs
            ]
        )


def two_lines(**options):
    data = joint.following(70, 1, value=0.8, slope=1.0, gap=0.8, causes=2, spread=0.25)
    data = data.assign(entry=(data["id"] % 3 == 0) * data["followup"].clip(upper=2) / 2)
    if options:
        rng = np.random.default_rng(0)
        serial = np.convolve(rng.normal(0, 0.3, len(data)), [1, 0.6], "same")
        data["y"] += serial * np.where(data["id"] % 5 == 0, 3, 0.5)
    event = "Surv(entry, followup, status) ~ age + value() + slope()"
    model = samem.from_formula(
        "y ~ s(time, df=2) + (time|id)", data, event=event, hazard="weibull", **options
    )
    with quietly():
        res = model.fit(n_subgroups=2, n_starts=1)
    return data, res, Brute(res, data)


@pytest.fixture(scope="module")
def mixture():
    return two_lines()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"tails": "t", "cov_struct": "car1", "time": "time"}])
def test_with_subgroups_it_is_the_maximum_of_a_brute_force_integral(options, mixture):
    _, res, brute = two_lines(**options) if options else mixture
    assert res.llf == pytest.approx(brute.by_subject(brute.point).sum(), abs=0.02)
    # Of the hazards' coefficients, one of each kind is enough.
    axes = np.delete(np.eye(len(brute.point)), [1, 3, 5, 7, 9, 10, 12, 14], axis=0)
    scores = approx_fprime(np.zeros(len(axes)), lambda x: brute.by_subject(brute.point + x @ axes))
    assert (np.abs(scores.sum(axis=0)) < 0.05 * np.linalg.norm(scores, axis=0)).all()


def test_risks_and_effects_are_those_of_the_brute_force_posterior(mixture):
    data, res, brute = mixture
    who = data.query("followup > 4")["id"].iloc[0]
    rows, p = data[data["id"] == who], brute.point
    age, entry, exit, cause = brute.first.loc[who, ["age", "entry", "followup", "status"]]
    past, nodes = brute.visits(p, rows.query("time <= 2.5")), 2.5 + (np.arange(60) + 0.5) / 20
    lasting = np.exp(past + brute.fate(p, age, entry, 2.5, 0)).sum()
    ending = [[np.exp(past + brute.fate(p, age, entry, t, k)).sum() for t in nodes] for k in (1, 2)]
    expected = np.cumsum(ending, axis=1)[:, [19, 59]].T.ravel() / 20 / lasting
    assert_allclose(res.predict_survival(rows, [1, 3], landmark=2.5).iloc[0], expected, rtol=2e-3)

    posterior = special.softmax(brute.visits(p, rows) + brute.fate(p, age, entry, exit, int(cause)))
    level, slope = ((posterior * x).sum() for x in brute.effects(p))
    assert_allclose(res.fittedvalues[rows.index], level + slope * rows["time"], atol=2e-3)
    shares = posterior.sum(axis=(1, 2))
    assert_allclose(
        res.random_effects.loc[who], [level, slope] - p[:4].reshape(2, 2) @ shares, atol=2e-3
    )


@pytest.fixture(scope="module")
def single():
    data = joint.following(300, 0)
    return data, samem.from_formula(LINE, data, event=EVENT).fit()


def test_survival_averages_over_the_curves_that_subjects_may_have(single):
    _, res = single
    truth = joint.following(6000, 1).groupby("id").first()
    for given, cohort in ((None, truth), ({"age": 1.0}, truth.query("0.7 < age < 1.3"))):
        table = res.survival(at=[2, 5], given=given)
        expected = [(cohort["followup"] > t).mean() for t in (2, 5)]
        assert (np.abs(table["fit"] - expected) < 2.5 * table["se"]).all() and table[
            "se"
        ].max() < 0.05
        assert table["observed"].isna().all() == bool(given)
    with pytest.raises(OptionError, match="hazard does not use"):
        res.survival(given={"g": 1})


def test_a_landmark_uses_no_later_visit_and_outlasts_the_data(single):
    data, res = single
    history, file = data.query("id < 20"), io.BytesIO()
    risks = res.predict_survival(history, [1, 2], landmark=2)
    assert (risks[1] < risks[2]).all(axis=None)
    res.save(file, remove_data=True)
    bare = samem.load(io.BytesIO(file.getvalue()))
    assert_allclose(bare.predict_survival(history.query("time <= 2"), 2, landmark=2), risks[2])
    with pytest.raises(DataError, match="by the landmark"):
        res.predict_survival(history.query("time > 3"), 1, landmark=2)
    with pytest.raises(OptionError, match="horizon must be"):
        res.predict_survival(history, [])


def test_units_and_durations_change_no_fit(single):
    data, res = single
    days = {name: pd.to_timedelta(365 * data[name], "D") for name in ("time", "followup")}
    formula = "I(50 - 10 * y) ~ s(time, df=2, subgroups=1) + (s(time, df=2)|id)"
    other = samem.from_formula(formula, data.assign(**days), event=EVENT).fit()
    assert_allclose(other.event_params["coef"] * [1, -10], res.event_params["coef"], rtol=2e-3)


def test_under_a_power_transform_it_is_the_fit_on_that_scale(single):
    data, res = single
    skewed = data.assign(y=np.exp(data["y"] / 2))
    other = samem.from_formula(LINE, skewed, event=EVENT, transform="power").fit()
    jacobian = -np.log(skewed["y"] / 2).sum()
    assert other.converged and 0 <= other.llf - (res.llf + jacobian) < 3
    assert_allclose(
        *(r.predict_survival(d, 1, 2) for r, d in ((other, skewed), (res, data))), atol=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(("value", "added"), [(1.0, " + value()"), (0.0, "")])
def test_the_recommended_model_follows_the_curve_where_the_hazard_does(value, added):
    data = joint.following(300, 2, value=value)
    res = samem.from_formula("y ~ s(time, df=2) + (1|id)", data, event=joint.EVENT).fit(
        n_subgroups=1
    )
    assert res.recommended.event_params["predictor"].tolist() == f"age{added}".split(" + ")
    text = " ".join(str(res.summary()).split())
    assert f"event='{joint.EVENT}{added}'" in text
    assert ("current value of y multiplied the hazard by" in text) == bool(added)


@pytest.mark.parametrize(
    ("formula", "terms", "options", "error", "words"),
    [
        (LINE, "value():age", {}, FormulaError, "term of its own"),
        (LINE, "value(age)", {}, FormulaError, r"Write value\(\)"),
        ("y ~ time + (1|id)", "slope()", {}, FormulaError, r"\(time\|id\)"),
        (
            "y ~ time",
            "value()",
            {"groups": "id", "cov_struct": "independence"},
            FormulaError,
            "own",
        ),
        ("y ~ age + (1|id)", "value()", {}, FormulaError, "with time="),
        ("y ~ age + (1|id)", "value()", {"time": "time"}, FormulaError, "does not use"),
        ("y ~ I(time > 2) + (1|id)", "value()", {}, FormulaError, "between the visits"),
        ("I(y > 1) ~ time + (1|id)", "value()", {"family": "binomial"}, OptionError, "Gaussian"),
        ([LINE, "exp(y) ~ time + (1|id)"], "value()", {}, FormulaError, r"value\(exp\(y\)\)"),
    ],
)
def test_what_the_hazard_cannot_follow_is_refused(formula, terms, options, error, words):
    with pytest.raises(error, match=words):
        samem.from_formula(
            formula, joint.following(40, 0), event=f"Surv(followup, status) ~ {terms}", **options
        )


@pytest.mark.slow
def test_the_covariance_beside_a_value_is_chosen_by_the_joint_bic():
    """Without the event, serial errors would take the level and leave the hazard nothing."""
    data = joint.following(300, 0, spread=0.05)
    steps = pd.Series(np.random.default_rng(0).normal(0, 0.3, len(data)))
    data["y"] += steps.groupby(data["id"]).cumsum()
    options = {"time": "time", "event": EVENT}
    best = samem.from_formula("y ~ time + (1|id)", data, **options).fit().recommended
    with quietly():
        serial = samem.from_formula(
            "y ~ time + (1|id)", data, cov_struct="car1", nugget=True, **options
        ).fit()
    assert best.bic < min(serial.bic, samem.from_formula(LINE, data, **options).fit().bic) + 0.5
    assert best.event_params["coef"].iloc[-1] > 3 * best.event_params["se"].iloc[-1]

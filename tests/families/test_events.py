"""A time to event beside the measurements."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import samem
from samem.exceptions import DataError, DataWarning, FormulaError, OptionError, SubgroupWarning
from samem.support.messages import quietly
from tests import joint
from tests.reference.stored import stored

PBC, EXPECTED = samem.datasets.load_pbc(), stored("survival")
FORMULA, SIMULATED = "log(bili) ~ s(time) + (1|id)", "y ~ s(time, df=3) + (1|id)"
HIGH = (PBC.groupby("id")["bili"].first() > 2).rename("s(time)")


def on_pbc(event, data=PBC, **options):
    return samem.from_formula(FORMULA, data, event=event, **options)


@pytest.mark.parametrize(
    ("status", "causes"), [("status == 2", ["death"]), ("status", ["transplant", "death"])]
)
def test_with_one_subgroup_it_is_the_mixed_model_and_survreg(status, causes):
    res = on_pbc(f"Surv(followup, {status}) ~ age + drug", hazard="weibull").fit(n_subgroups=1)
    alone = on_pbc(None).fit(n_subgroups=1)
    assert res.llf - alone.llf == pytest.approx(sum(EXPECTED[c]["llf"] for c in causes), abs=0.01)
    assert res.df_model - alone.df_model == 4 * len(causes)
    ages = res.event_params.query("predictor == 'age'")["coef"]
    assert_allclose(ages, [EXPECTED[cause]["age"] for cause in causes], rtol=0.002)


@pytest.mark.parametrize(
    ("name", "event"),
    [
        ("cox", "Surv(followup, status == 2) ~ age"),
        ("cox_by_age", "Surv(age, age + followup, status == 2)"),
    ],
)
def test_with_given_labels_the_hazard_ratios_are_coxs(name, event):
    table = on_pbc(event).fit(memberships=HIGH).event_params
    assert table["predictor"][0] == "s(time)[True]"
    assert_allclose(table["coef"], EXPECTED[name]["coef"], rtol=0.02)
    assert_allclose(table["se"], EXPECTED[name]["se"], rtol=0.05)


def test_incidences_follow_aalen_and_johansens():
    res = on_pbc("Surv(followup, status)").fit(memberships=HIGH)
    table, expected = res.survival(at=EXPECTED["times"]).query("subgroup"), EXPECTED["incidence"]
    assert_allclose(table["observed"], np.ravel(expected), atol=1e-6)
    seen = table.query("observed > 0")
    assert ((seen["lower"] < seen["observed"]) & (seen["observed"] < seen["upper"])).all()
    assert (table["upper"] - table["lower"]).max() < 0.2


class Dense:
    """The joint model with a Weibull hazard, in the parameters of a plain implementation."""

    def __init__(self, data):
        self.subjects = [rows for _, rows in data.groupby("id")]
        self.first = data.groupby("id").first()
        self.visits = data.groupby("id").size().to_numpy()
        self.powers, self.data = np.vander(data["time"], 3), data

    def measurements(self, p):
        residuals = self.data["y"].to_numpy() - p[:6].reshape(2, 3) @ self.powers.T
        starts, (level, error) = np.cumsum(self.visits) - self.visits, p[7:9]
        sums, squares = (np.add.reduceat(x, starts, axis=1) for x in (residuals, residuals**2))
        total = error + self.visits * level
        constant = (
            (self.visits - 1) * np.log(error) + np.log(total) + self.visits * np.log(2 * np.pi)
        )
        density = -((squares - level / total * sums**2) / error + constant) / 2
        return density + special.log_expit([[-p[6]], [p[6]]])

    def cumulative(self, p, time):
        return np.exp(p[9] + [[0], [p[11]]] + p[12] * self.first["age"].to_numpy()) * time ** p[10]

    def by_subject(self, p):
        time, status = self.first[["followup", "status"]].to_numpy().T
        total = self.cumulative(p, time)
        return special.logsumexp(
            self.measurements(p) + status * np.log(total * p[10] / time) - total, 0
        )


@pytest.fixture(scope="module")
def fitted():
    data = joint.dropout(300, 0)
    res = samem.from_formula(SIMULATED, data, event=joint.EVENT, hazard="weibull").fit(
        n_subgroups=2
    )
    dense, at = Dense(data), np.array([0.0, 3.0, 6.0])
    paths = res.trajectories(at=at)["fit"].to_numpy().reshape(2, 3)
    point = np.r_[
        np.polyfit(at, paths.T, 2).T.ravel(), 0, res.cov_re.iloc[0, 0], res.scale, -3, 1.3, 1, 0
    ]
    for _ in range(8):
        hessian = approx_hess(point, lambda p: dense.by_subject(p).sum())
        scores = approx_fprime(point, dense.by_subject, centered=True)
        point -= np.linalg.solve(hessian, scores.sum(axis=0))
    return data, res, dense, point, np.linalg.norm(np.linalg.solve(hessian, scores.T), axis=1)


def test_the_mixture_agrees_with_a_plain_implementation(fitted):
    _, res, dense, point, errors = fitted
    assert res.llf == pytest.approx(dense.by_subject(point).sum(), abs=0.002)
    assert_allclose(res.event_params["coef"], point[11:], atol=0.002)
    assert_allclose(res.event_params["se"], errors[11:], rtol=0.01)


def test_a_risk_comes_from_the_visits_so_far(fitted):
    data, res, _, point, _ = fitted
    history = data.query("time < 2.5 and id < 40")
    dense, last = Dense(history), history.groupby("id")["time"].max().to_numpy()
    posterior = special.softmax(dense.measurements(point) - dense.cumulative(point, last), axis=0)
    risks = -np.expm1(dense.cumulative(point, last) - dense.cumulative(point, last + 3))
    unknown = history.drop(columns=["followup", "status"])
    assert_allclose(
        res.predict_survival(unknown, 3)[1], (posterior * risks).sum(axis=0), atol=0.002
    )
    assert_allclose(res.posterior(data=history), posterior.T, atol=0.002)
    assert res.classify(history).equals(res.classify(unknown))


@pytest.mark.slow
def test_the_event_is_saved_relabelled_and_reported(fitted, tmp_path):
    data, res, *_ = fitted
    res.save(tmp_path / "fit", remove_data=True)
    for other in (samem.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        pd.testing.assert_frame_equal(other.event_params, res.event_params)
        assert_allclose(
            other.predict_survival(data.head(3), 2), res.predict_survival(data.head(3), 2)
        )
        assert "Score test" in str(other.summary())
    swapped = res.relabel({2: "ill", 1: "well"}).event_params.iloc[0]
    assert swapped["predictor"] == "s(time)[well]"
    assert (-swapped["coef"], swapped["se"]) == pytest.approx(
        res.event_params.iloc[0, 2:4].tolist()
    )
    assert res.event_test["pvalue"] > 0.01
    res.report(tmp_path / "report.html")
    assert "weighted by the posteriors" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("ignore::samem.exceptions.SubgroupWarning")
@pytest.mark.slow
def test_a_hazard_that_follows_the_random_effects_is_caught_and_invents_nothing():
    data = joint.dropout(600, 0, gap=0, ratio=0, slopes=0.2, frailty=1.5)
    res = samem.from_formula("y ~ s(time, df=3) + (1 + time|id)", data, event=joint.EVENT).fit()
    assert res.n_subgroups.item() > 1
    assert res.evidence[["n_distinct", "verdict"]].iloc[0].tolist() == [1, "single"]
    assert res.recommended.event_params["predictor"].tolist() == ["age", "value()"]
    single = res.model.fit(n_subgroups=1)
    assert single.event_test["pvalue"] < 1e-4
    assert "That is rejected" in " ".join(str(single.summary()).split())


def test_a_subgroup_without_events_keeps_a_wide_interval():
    data = joint.dropout(100, 0).assign(status=lambda frame: frame["status"] * frame["g"])
    labels = data.groupby("id")["g"].first().rename("s(time)")
    res = samem.from_formula(SIMULATED, data, event=joint.EVENT).fit(memberships=labels)
    assert res.event_params["se"][0] > 2
    assert "has no event" in str(res.summary())


@pytest.mark.parametrize(
    ("event", "change", "error", "words"),
    [
        ("Surv(time, status)", {}, DataError, "varies within"),
        ("Surv(followup, status) ~ albumin", {}, DataError, "albumin varies within"),
        ("Surv(followup, ascites)", {}, DataError, "status ascites varies"),
        ("Surv(followup / 2, status)", {}, DataError, "visits after the event"),
        ("Surv(followup - 1, status)", {}, DataError, "negative"),
        ("Surv(age, followup, status)", {}, DataError, "not after age"),
        ("Surv(followup, status == 7)", {}, DataError, "no events"),
        ("Surv(followup, s)", {"s": pd.Categorical(PBC["status"], range(4))}, DataError, "cause 3"),
        ("Surv(followup, s)", {"s": PBC["status"].map(dict(enumerate("xtd")))}, DataError, "Which"),
        ("followup ~ age", {}, FormulaError, "Surv"),
        (("followup", "status"), {}, OptionError, "formula"),
    ],
)
def test_events_that_cannot_be_are_refused(event, change, error, words):
    with pytest.raises(error, match=words):
        on_pbc(event, PBC.assign(**change))


def test_subgroups_of_one_arm_need_the_arm_among_the_covariates():
    with pytest.raises(FormulaError, match="Add it to the event"):
        samem.from_formula(
            "log(bili) ~ s(time, by=drug) + (1|id)", PBC, event="Surv(followup, status)"
        )


@settings(max_examples=5)
@given(st.floats(-6, 6), st.integers(0, 100))
def test_the_unit_of_time_and_the_order_of_rows_change_no_hazard_ratio(log_unit, seed):
    data, unit = joint.dropout(60, seed, gap=0.8), np.exp(log_unit)
    other = data.assign(time=unit * data["time"], followup=unit * data["followup"])[::-1]
    labels = data.groupby("id")["g"].first().rename("s(time)")
    first, second = (
        samem.from_formula(SIMULATED, frame, event=joint.EVENT).fit(memberships=labels)
        for frame in (data, other)
    )
    assert_allclose(*(res.event_params[["coef", "se"]] for res in (first, second)), atol=1e-3)
    assert first.llf - second.llf == pytest.approx(
        data.groupby("id")["status"].first().sum() * log_unit, abs=1e-3
    )


def exponential(n, seed, latest_entry=0.0):
    """A hazard of exp(x) / 5, for those who last until they enter."""
    rng = np.random.default_rng(seed)
    x, entry = rng.normal(size=n), rng.uniform(0, latest_entry, n)
    end = rng.exponential(5, n) / np.exp(x)
    subjects = pd.DataFrame({"id": range(n), "x": x, "entry": entry, "exit": end.clip(0, 12)})
    subjects = subjects.assign(status=end < 12, level=rng.normal(size=n))[end > entry]
    data = pd.concat([subjects.eval(f"time = entry + (exit - entry) * {k} / 3") for k in range(3)])
    data["y"] = data["level"] + rng.normal(size=len(data))
    model = samem.from_formula(
        SIMULATED, data, event="Surv(entry, exit, status) ~ x", hazard="weibull"
    )
    return model.fit(n_subgroups=1)


def lasting(time):
    x = special.ndtri((np.arange(2000) + 0.5) / 2000)
    return np.exp(-time / 5 * np.exp(x))


def test_survival_allows_for_late_entrants_having_a_low_risk():
    table = exponential(6000, 0, latest_entry=8).survival(at=[6])
    truth = lasting(6).mean() / lasting(table.attrs["since"]).mean()
    assert table["lower"].item() < truth < table["upper"].item() < truth + 0.08


def test_a_survival_band_allows_for_the_draw_of_covariates():
    res = exponential(400, 0)
    assert res.survival(at=[3])["se"].item() > 1.2 * lasting(3).std() / np.sqrt(400)
    # A fitted curve is somewhat surer than a plain proportion, and not by much.
    plain = np.sqrt(lasting(3).mean() * (1 - lasting(3).mean()) / 400)
    assert 0.8 * plain < res.survival(at=[3])["se"].item() < plain


def test_a_hazard_may_fall_steeply_after_late_entry():
    event = "Surv(age, age + followup, status == 1) ~ drug"
    weibull, spline = (on_pbc(event, hazard=h).fit(n_subgroups=1) for h in ("weibull", "spline"))
    assert spline.llf - 10 < weibull.llf < spline.llf
    assert_allclose(weibull.event_params["coef"], spline.event_params["coef"], atol=0.15)


def test_the_visits_times_are_found_in_any_order_of_rows():
    data = joint.dropout(150, 0).rename(columns={"time": "years"})
    first, second = (
        samem.from_formula("y ~ s(years, df=3) + (1|id)", frame, event=joint.EVENT)
        .fit(n_subgroups=2)
        .posterior(data=data)
        for frame in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(first, second, atol=1e-4)


def test_what_a_risk_cannot_use_is_said():
    with pytest.warns(DataWarning, match="If their units differ"):
        on_pbc("Surv(followup * 365.25, status)")
    with pytest.warns(SubgroupWarning, match="nothing from the measurements"):
        on_pbc("Surv(followup, status)").fit(n_subgroups=1).predict_survival(PBC.head(2), 1)
    model = samem.from_formula(
        "log(bili) ~ s(albumin) + (1|id)", PBC, event="Surv(followup, status)"
    )
    with pytest.warns(DataWarning, match="still at risk"):
        model.fit(n_subgroups=2).classify(PBC.head(2))


def test_a_treated_subject_without_the_response_is_still_in_the_arms_subgroups():
    data = joint.dropout(200, 0, gap=1.0).assign(arm=lambda frame: frame["id"] % 2)
    data["y"] -= (1 - data["arm"]) * data["g"] * data["time"]
    data["other"] = np.random.default_rng(0).normal(size=(2, len(data)))[0] + data["id"] % 5
    data.loc[data["id"] == 1, "y"] = np.nan
    formulas = [
        "y ~ s(time, df=3, subgroups=1) + s(time, by=arm, df=3, subgroups=2) + (1|id)",
        "other ~ time + (1|id)",
    ]
    with quietly():
        res = samem.from_formula(formulas, data, event="Surv(followup, status) ~ arm").fit()
        risk = res.predict_survival(data.query("id == 1").head(1), 5).iloc[0, 0]
    curves = res.survival(at=[5])["fit"].to_numpy()
    assert risk == pytest.approx(1 - curves @ res.classification["share"].iloc[-2:], abs=0.005)
    assert "Hazard ratios" in str(samem.pool([res, res]).summary())

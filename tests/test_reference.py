"""The public interface against other software; see reference/README.md."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samem
from tests.reference.stored import FOLDER, stored

NLME, MGCV, FLEXMIX = map(stored, ("nlme", "mgcv", "flexmix"))

FIXED = {
    "pbc": "log(bili) ~ gender + drug + s(time) + s(log(SGOT))",
    "milk": "protein ~ diet + s(time)",
}
# Each stored fit's random term, correlation structure and fixed correlation.
STRUCTURES = {
    "intercept": ("(1|id)", "independence", None),
    "slopes": ("(1 + time|id)", "independence", None),
    "uncorrelated_slopes": ("(1 + time||id)", "independence", None),
    "intercept_ar1": ("(1|id)", "ar1", None),
    "intercept_car1": ("(1|id)", "car1", None),
    "slopes_ar1": ("(1 + time|id)", "ar1", None),
    "intercept_fixed_ar1": ("(1|id)", "ar1", 0.5),
    "intercept_fixed_car1": ("(1|id)", "car1", 0.5),
    "intercept_fixed_exchangeable": ("(1|id)", "exchangeable", 0.3),
    "independence": (None, "independence", None),
    "ar1": (None, "ar1", None),
    "car1": (None, "car1", None),
    "fixed_ar1": (None, "ar1", 0.5),
    "fixed_car1": (None, "car1", 0.5),
    "fixed_exchangeable": (None, "exchangeable", 0.3),
    "exchangeable": (None, "exchangeable", None),
}


@pytest.mark.parametrize(
    ("cohort", "structure"), [(cohort, name) for cohort in FIXED for name in NLME[cohort]]
)
def test_one_subgroup_a_term_agrees_with_nlme(cohort, structure):
    expected = NLME[cohort][structure]
    random, cov_struct, dep_params = STRUCTURES[structure]
    data = samem.datasets.load_pbc() if cohort == "pbc" else pd.read_csv(FOLDER / "milk.csv")
    res = samem.from_formula(
        f"{FIXED[cohort]} + {random}" if random else FIXED[cohort],
        data,
        groups=None if random else "id",
        time="time",
        cov_struct=cov_struct,
        dep_params=dep_params,
    ).fit(n_subgroups=1)

    assert res.converged
    assert res.llf == pytest.approx(expected["llf"], abs=0.01)
    linear = pd.Series(expected["linear"])
    assert_allclose(res.fe_params[linear.index], linear, atol=1e-3)
    scale, fitted = res.scale, res.fittedvalues
    if structure == "exchangeable":  # samem fits a random intercept where gls has none
        scale, fitted = scale + res.cov_re.iloc[0, 0], res.predict(level="population")
    assert scale == pytest.approx(expected["scale"], rel=0.01)
    assert_allclose(fitted.iloc[:: NLME["row_step"]], expected["fitted"], atol=0.01)
    if "dep_params" in expected:
        assert_allclose(res.dep_params, expected["dep_params"], atol=2e-3)
    if random:
        assert_allclose(np.ravel(res.cov_re), expected["cov_re"], rtol=0.01, atol=1e-8)
        effects = res.random_effects.loc[data["id"].unique()].to_numpy()
        for ours, theirs in zip(effects.T, expected["random_effects"], strict=True):
            assert_allclose(ours, theirs, atol=0.02 * np.std(theirs))


# A sixth of the visits are at time zero, which leaves room for fewer quantile knots.
@pytest.mark.filterwarnings("ignore::samem.exceptions.DataWarning")
@pytest.mark.parametrize("knots", ["quantile", "uniform"])
def test_penalised_curves_agree_with_mgcv(knots):
    pbc = samem.datasets.load_pbc().assign(log_sgot=lambda frame: np.log(frame["SGOT"]))
    options = f"df=12, penalty='auto', knots='{knots}'"
    formula = f"log(bili) ~ gender + drug + s(time, {options}) + s(log_sgot, {options}) + (1|id)"
    res = samem.from_formula(formula, pbc).fit(n_subgroups=1)
    for term in ("time", "log_sgot"):
        expected = MGCV[term]
        curve = res.curves(term, at=expected["x"])
        gaps = np.abs(curve["fit"].to_numpy() - expected["fit"]) / expected["se"]
        assert gaps.mean() < 0.5
        assert gaps.max() < 1


def test_membership_model_agrees_with_flexmix():
    data = pd.read_csv(FOLDER / "concomitant.csv")
    model = samem.from_formula("y ~ s(x)", data, groups="id", membership="age + treated")
    res = model.fit(n_subgroups=2)
    # flexmix corrects its variance for degrees of freedom, so it stops just short of the maximum.
    assert -0.001 < res.llf - FLEXMIX["llf"] < 0.05
    assert res.scale == pytest.approx(FLEXMIX["scale"], rel=0.01)
    coefficients = res.membership_params.query("subgroup == 2").set_index("predictor")["coef"]
    assert coefficients.to_dict() == pytest.approx(FLEXMIX["coef"], abs=0.01)
    assert_allclose(res.posterior("x").sort_index().iloc[:, 1], FLEXMIX["posterior"], atol=0.01)

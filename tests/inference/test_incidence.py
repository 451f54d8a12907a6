"""Scores of predicted risks, and survival by subgroups that were fitted without the event."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import samem
from samem.exceptions import DataError, OptionError
from tests import joint

SURV, FORMULA = "Surv(followup, status)", "y ~ s(time, df=2) + (1|id)"


def test_the_scores_are_those_of_a_plain_implementation():
    data, new = (joint.following(200, seed, causes=2) for seed in (0, 1))
    new["followup"] = np.ceil(2 * new["followup"]) / 2  # ties, at the horizon too
    res = samem.from_formula("y ~ time + (time|id)", data, event=f"{SURV} ~ value()").fit()
    ends = new.groupby("id").first().query("followup > 2")
    time, status = ends["followup"].to_numpy(), ends["status"].to_numpy()
    risks, weights = res.predict_survival(new, 5, landmark=2).loc[ends.index], []
    for exit, cause in zip(time, status, strict=True):
        chance = 1.0
        for t in np.unique(time[time < min(exit, 7)]):
            censored = ((time == t) & (status == 0)).sum()
            chance *= 1 - censored / max(censored + (time > t).sum(), 1)
        weights.append((cause > 0 or exit >= 7) / chance)
    for cause, row in res.score_survival(new, 2, 5).iterrows():
        is_case, risk = (status == cause) & (time <= 7), risks[cause].to_numpy()
        pairs = np.outer(weights * is_case, weights * ~is_case)
        auc = (pairs * (risk[:, None] > risk)).sum() / pairs.sum()
        assert_allclose(row, [np.mean(weights * (is_case - risk) ** 2), auc, len(ends)])
    with pytest.raises(DataError, match="shorter horizon"):
        res.score_survival(new, 2, 20)
    with pytest.raises(OptionError, match="count it twice"):
        samem.from_formula(FORMULA, data, event=SURV).fit(n_subgroups=2).compare(SURV)


@pytest.mark.parametrize("causes", [1, 2])
def test_with_given_labels_the_comparison_is_of_kaplan_meier_or_aalen_johansen(causes):
    data = joint.dropout(600, 0, causes=causes)
    first = data.groupby("id").first()
    table = (
        samem.from_formula(FORMULA, data).fit(memberships=first["g"].rename("time")).compare(SURV)
    )
    time = float(table.index[-1].split()[-1][:-1])
    for g, ends in first.groupby("g"):
        if causes == 1:
            curve = SurvfuncRight(ends["followup"], ends["status"])
            k, values = (
                curve.surv_times.searchsorted(time) - 1,
                (curve.surv_prob, curve.surv_prob_se),
            )
        else:
            curve = CumIncidenceRight(ends["followup"], ends["status"])
            k, values = curve.times.searchsorted(time) - 1, (curve.cinc[1], curve.cinc_se[1])
        assert table[f"mean_{g}"].iloc[-1] == pytest.approx(values[0][k])
        assert table[f"se_{g}"].iloc[-1] == pytest.approx(values[1][k], rel=0.06)
    assert table["p_overall"].max() < 1e-6


def test_uncertain_labels_do_not_draw_the_subgroups_survival_together():
    data = joint.dropout(4000, 0)
    res = samem.from_formula(FORMULA, data).fit(n_subgroups=2, n_starts=1)
    first, row = data.groupby("id").first(), res.compare(SURV).iloc[0]
    time, fast = (
        float(row.name.split()[-1][:-1]),
        res.curves().groupby("subgroup")["fit"].last().idxmax(),
    )
    lasted = first["followup"] > time
    truth, naive = lasted[first["g"] == 1].mean(), lasted[res.memberships.iloc[:, 0] == fast].mean()
    assert abs(row[f"mean_{fast}"] - truth) < 2.5 * row[f"se_{fast}"] < abs(naive - truth)

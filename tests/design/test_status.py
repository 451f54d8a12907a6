"""Who had the event, however the status or a yes/no response is kept."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import samem
from samem.design.events import CAUSE
from samem.exceptions import DataError, DataWarning, OptionError
from tests import joint

FORMULA = "y ~ s(time, df=2) + (1|id)"
DATA = joint.dropout(60, 0, gap=1.0)
DIED = DATA["status"] == 1
TRUTH = DATA.groupby("id")["status"].first().to_numpy()
SUBGROUPS = DATA.groupby("id")["g"].first().rename("s(time)")


def build(data, status="status", **options):
    return samem.from_formula(FORMULA, data, event=f"Surv(followup, {status})", **options)


def causes(data, status="status"):
    return build(data, status)._data.design.events[:, CAUSE]


def labelled(censored, event):
    return np.where(DIED, event, censored)


def follow_advice(error, data):
    """Run the statement that a message advises."""
    names = {"data": data.copy(), "pd": pd}
    exec(re.search(r"data\[.*?'\)+(?=\.$|\. |, )", str(error.value)).group(), names)
    return names["data"]


@pytest.mark.parametrize(
    ("censored", "event"),
    [
        ("Survivor", "Non-survivor"),
        ("survived", "did not survive"),
        ("Survivor", "NonSurvivor"),
        ("censored", "Non-relapse death"),
        ("Censored", "Not censored"),
        ("right-censored", "Uncensored"),
        ("Event-free", "Event"),
        ("no event", "MI"),
        ("not dead", "Dead"),
        ("0:LIVING", "1:DECEASED"),
        ("0 = well", "1 = ill"),
        ("Alive at last contact", "Dead"),
        ("Survival", "Non-survival"),
        ("No relapse or death", "Relapse or death"),
        ("No", "Nosocomial infection"),
        ("no", "Yes"),
        (b"alive", b"DEAD"),
    ],
)
def test_the_words_of_text_say_who_is_censored(censored, event):
    data = DATA.assign(status=labelled(censored, event).astype(object))
    assert_array_equal(causes(data), TRUTH)
    assert_array_equal(causes(data, "C(status)"), TRUTH)


def test_spellings_of_a_cause_and_kinds_of_censoring_are_joined():
    odd = DATA["id"] % 2 == 1
    data = DATA.assign(
        status=np.where(odd, labelled("Alive", "Dead"), labelled("censored", "dead "))
    )
    res = pickle.loads(pickle.dumps(build(data).fit(n_subgroups=1)))
    counts = f"{TRUTH.sum()} events (Dead), {60 - TRUTH.sum()} censored (Alive, censored)"
    assert counts in str(res.summary())


@pytest.mark.parametrize(
    "labels", [("A", "D"), ("Discharged", "Dead"), ("Completer", "Non-completer")]
)
def test_text_that_does_not_say_is_asked_about(labels):
    with pytest.raises(DataError, match="in status is censoring") as error:
        build(DATA.assign(status=labelled(*labels)))
    assert "C(status, levels=[" in str(error.value)
    advised = f"C(status, levels={list(labels)})"
    assert_array_equal(causes(DATA.assign(status=labelled(*labels)), advised), TRUTH)


@pytest.mark.parametrize(
    ("censored", "event"), [("Alive", "Dead"), ("Waiting", "Died"), ("No", "Yes"), (0, 1)]
)
def test_a_first_category_that_reads_as_the_event_is_questioned(censored, event):
    data = DATA.assign(status=pd.Categorical(labelled(censored, event), [event, censored]))
    with pytest.warns(DataWarning, match="was taken for censoring") as said:
        assert_array_equal(causes(data), 1 - TRUTH)
    advised = re.search(r"C\(.*\)", str(said[0].message)).group()
    assert_array_equal(causes(data, advised), TRUTH)


def test_a_first_level_that_only_the_alphabet_chose_is_questioned():
    for status in (pd.Categorical(labelled("A", "D")), labelled("Non-responder", "Responder")):
        with pytest.warns(DataWarning, match="was taken for censoring"):
            assert_array_equal(causes(DATA.assign(status=status)), TRUTH)
    twice = pd.Categorical(
        np.where(DATA["id"] % 2, labelled("Alive", "Dead"), labelled("Censored", "Dead"))
    )
    with pytest.warns(DataWarning, match=r"If 'Censored' is too.*status.astype\(str\)"):
        build(DATA.assign(status=twice))
    assert_array_equal(causes(DATA.assign(status=twice), "status.astype(str)"), TRUTH)
    for labels in (["Waiting", "Relisted"], ["Active", "Dead"]):
        assert_array_equal(
            causes(DATA.assign(status=pd.Categorical(labelled(*labels), labels))), TRUTH
        )


@pytest.mark.parametrize(
    "name", ["CNSR", "os_cnsr", "censored", "is_alive", "Survived", "alive5y", "survived_1yr"]
)
@pytest.mark.parametrize("values", [(1, 0), (True, False), ("Y", "N")])
def test_a_flag_of_the_survivors_is_questioned(name, values):
    data = DATA.assign(**{name: labelled(*values)})
    with pytest.warns(DataWarning, match=f"{name} is named like a flag") as said:
        build(data, name)
    advised = re.search(r"the status as (.*);", str(said[0].message))[1]
    assert_array_equal(causes(data, advised), TRUTH)


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "survival_status", "died"])
def test_a_flag_of_the_events_is_not(name):
    assert_array_equal(causes(DATA.assign(**{name: DIED}), name), TRUTH)


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["No evidence of disease", "Alive with disease", "Dead"], "was taken for censoring"),
        (["Alive without transplant", "Alive with transplant", "Dead"], "was taken for censoring"),
        (["Censored", "Alive at study end", "Dead"], "'Alive at study end' for an event"),
        (["alive", "lost to follow-up", "dead"], "'lost to follow-up' for an event"),
    ],
)
def test_two_labels_that_may_mean_censoring_are_questioned(labels, words):
    with pytest.warns(DataWarning, match=words):
        build(DATA.assign(status=np.array(labels)[DATA["id"] % 3]))


def test_a_denial_of_survival_is_not_censoring():
    with pytest.raises(DataError, match="if it is 'Graft survival'"):
        build(DATA.assign(status=labelled("Graft survival", "No graft survival")))


def test_codes_may_be_wrapped_or_negated():
    data = DATA.assign(gone=~DIED, cause=DIED * (1 + DATA["id"] % 2))
    assert_array_equal(causes(data, "C(cause)"), TRUTH * (1 + np.arange(60) % 2))
    model = samem.from_formula(FORMULA, data, event="Surv(followup, ~gone) ~ age")
    assert_array_equal(model._data.design.events[:, CAUSE], TRUTH)
    with pytest.raises(DataError, match="negates only booleans"):
        build(data, "~status")
    with pytest.warns(DataWarning, match="write status - 1"):
        build(DATA.assign(status=1 + DIED), "C(status)")


@pytest.mark.parametrize("is_measured", [True, False])
@pytest.mark.parametrize("formula", [FORMULA, [FORMULA, "I(y**2) ~ time + (1|id)"]])
def test_a_status_on_the_last_row_is_never_lost(is_measured, formula):
    is_death = DIED & ~DATA["id"].duplicated(keep="last")
    data = DATA.assign(status=1 * is_death, y=DATA["y"].mask(is_death & (not is_measured)))
    with pytest.raises(DataError, match="changes on the last row") as error:
        samem.from_formula(formula, data[::-1], event="Surv(followup, status)")
    assert_array_equal(follow_advice(error, data[::-1])["status"][::-1], DATA["status"])


def test_blanks_for_the_survivors_are_not_dropped_in_silence():
    with pytest.raises(DataError, match=f"'followup' is blank for {60 - TRUTH.sum()} subjects"):
        build(DATA.assign(followup=DATA["followup"].where(DIED)))
    with pytest.warns(DataWarning, match="'status' is blank.*overstates the risk"):
        build(DATA.assign(status=DATA["status"].where(DIED)))
    lost = build(DATA.assign(followup=DATA["followup"].mask(DATA["id"] == 3)))
    assert lost.dropped_subjects.tolist() == [3]


@pytest.mark.parametrize(("term", "membership"), [("", "age"), (" + age", None)])
def test_a_covariate_on_the_first_row_is_to_be_carried(term, membership):
    data = DATA.assign(age=DATA["age"].where(DATA["time"] == 0))
    with pytest.raises(DataError, match="arry it to every visit") as error:
        samem.from_formula(FORMULA + term, data, membership=membership)
    pd.testing.assert_frame_equal(follow_advice(error, data), DATA)


def test_an_exit_called_time_changes_no_risk():
    def risks(exit):
        data = DATA.rename(columns={"time": "years", "followup": exit})
        model = samem.from_formula(
            "y ~ s(years, df=2) + (1|id)", data, event=f"Surv({exit}, status)"
        )
        res = model.fit(memberships=SUBGROUPS.rename("s(years)"))
        return res.predict_survival(data.query("years < 2").drop(columns=exit), 2)

    assert_allclose(risks("time"), risks("end"))


def test_durations_count_as_days_where_the_model_has_them():
    days = DATA.assign(time=100 * DATA["time"], followup=100 * DATA["followup"])
    spans = days.assign(**{n: pd.to_timedelta(days[n], unit="D") for n in ("time", "followup")})
    plain, res = (build(frame).fit(memberships=SUBGROUPS) for frame in (days, spans))
    year = pd.Timedelta(days=365)
    assert_allclose(res.survival(at=[year])["fit"], plain.survival(at=[365])["fit"], atol=1e-5)
    assert_allclose(
        res.predict_survival(spans.head(2), year), plain.predict_survival(days.head(2), 365), 1e-4
    )
    with pytest.raises(OptionError, match="Give numbers in the unit of followup"):
        plain.survival(at=year)


def test_the_follow_up_is_compared_with_the_visits():
    with pytest.warns(DataWarning, match="If their units differ"):
        build(DATA.assign(followup=7 * DATA["followup"]))
    data = DATA.assign(time=DATA["time"] + 0.1)
    build(data.assign(followup=data.groupby("id")["time"].transform("max").astype("float32")))


def test_whole_weights_place_the_hazards_knots_as_repeats_do():
    data = DATA.query("id < 30").assign(w=lambda frame: 1 + 2 * (frame["followup"] > 3))
    copies = [data[data["w"] > k].assign(id=data["id"] + 100 * k) for k in range(3)]
    weighted, repeated = (
        samem.from_formula(FORMULA, frame, event=joint.EVENT, weights=w).fit(n_subgroups=1)
        for frame, w in ((data, "w"), (pd.concat(copies), None))
    )
    assert_allclose(weighted.event_params["coef"], repeated.event_params["coef"], atol=2e-3)
    assert_allclose(*(res.survival(at=[2, 5])["fit"] for res in (weighted, repeated)), atol=2e-3)


def test_a_band_of_survival_only_falls_and_is_the_same_at_any_times():
    res = build(DATA.query("id < 25")).fit(memberships=SUBGROUPS[:25])
    table = res.survival()
    assert table.groupby("subgroup")[["lower", "upper"]].diff().max().max() <= 0
    some, columns = table.iloc[[40, 2]], ["x", "fit", "lower", "upper"]
    assert_allclose(res.survival(at=some["x"])[columns][:2], some[columns], atol=1e-6)


def binary(values):
    return samem.from_formula(FORMULA, DATA.assign(y=values), family="binomial")


@pytest.mark.parametrize(
    ("no", "yes"),
    [("no", "Yes"), ("negative", "Positive"), ("absent", "Present"), ("Alive", "Dead")],
)
def test_yes_is_the_event_of_a_text_response(no, yes):
    is_high = DATA["y"] > 1
    assert_array_equal(binary(np.where(is_high, yes, no)).endog, is_high)


@pytest.mark.parametrize("kind", [str, "category"])
@pytest.mark.parametrize(("yes", "no"), [("Infected", "Uninfected"), ("Ill", "Well"), ("A", "B")])
def test_a_response_that_only_the_alphabet_orders_is_questioned(yes, no, kind):
    values = pd.Series(np.where(DATA["y"] > 1, yes, no), DATA.index).astype(kind)
    with pytest.warns(DataWarning, match=f"probability that y is '{no}'"):
        binary(values)


def test_signs_as_a_response_are_questioned():
    with pytest.warns(DataWarning) as said:
        binary(np.where(DATA["y"] > 1, "+", "-"))
    assert any("probability that y is '-'" in str(warning.message) for warning in said)


def test_a_response_whose_last_level_is_no_event_is_questioned():
    is_high = DATA["y"] > 1
    with pytest.warns(DataWarning, match=r"that y is 'No'.*I\(y == 'Yes'\)"):
        model = binary(pd.Categorical(np.where(is_high, "Yes", "No"), ["Yes", "No"]))
    assert_array_equal(model.endog, ~is_high)
    with pytest.warns(DataWarning, match="that y is 'Survived'"):
        binary(np.where(is_high, "Died", "Survived"))
    with pytest.raises(DataError, match=r"if 2 is the event, write I\(y == 2\)"):
        binary(1 + is_high)

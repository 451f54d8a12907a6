"""A trajectory is the average of the predictions, and so is its error."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from samem.results.predictions import predict
from tests.catalogue import ENTRIES, cohort, fitted, terms_of
from tests.laws.cases import entries

# A model with no smooth term has no trajectory.
with_terms = entries(lambda entry: "s(" in entry.text)
both_models = pytest.mark.parametrize(
    "model", ["written", pytest.param("recommended", marks=pytest.mark.slow)]
)


class Path:
    """One term of a fit: its trajectories, and the predictions that they stand for."""

    def __init__(self, entry, res, term):
        self.entry, self.res, self.term = entry, res, term
        self.response, self.column, self.by = re.fullmatch(
            r"(?:(.*): )?\w+\((\w+).*\)(?::(\w+))?", term
        ).groups()
        left = self.response or entry.text.split("~")[0]
        # Predictions are of the formula's left side, whose transform scale="response" would undo.
        self.is_bent = res._fitted.family.transform is not None
        self.scale = "linear" if "(" in left or self.is_bent else "response"
        used = res.fittedvalues[self.response].dropna() if self.response else res.fittedvalues
        self.rows = cohort().loc[used.index]
        self.at = self.rows[self.column].quantile([0.15, 0.8]).tolist()
        prefix = f"{self.response}: " if self.response else ""
        used = [name.removeprefix(prefix) for name in res.params.index if name.startswith(prefix)]
        used += [entry.options.get(k) for k in ("offset", "exposure", "limits")]
        if (res.n_subgroups > 1).sum() > 1:  # the predictors set the shares of the other term
            used.append(entry.options.get("membership"))
        words = set(re.findall(r"\w+", str(used))) - {self.column}
        self.covariates = [name for name in self.rows if name in words]

    def points(self, given=None):
        table = self.res.trajectories(self.term, self.at, given, self.scale)
        assert len(table) == len(self.at) * self.res.posterior(self.term).shape[1]
        return table.itertuples()

    def predicted(self, rows, point):
        rows, named = rows.assign(**{self.column: point.x}), {self.term: point.subgroup}
        frame = self.res.get_prediction(rows, "population", subgroups=named).summary_frame()
        if self.is_bent:  # its paths are medians, so the law holds on the transformed scale
            asked = self.res._fitted, rows, "population", None, True, self.res._named(named)
            frame = predict(*asked, "linear").summary_frame()
        frame = frame.loc[self.response] if self.response else frame
        weights = rows["w"] if "weights" in self.entry.options else None
        return np.average(frame[["mean", "mean_se"]], axis=0, weights=weights)


def paths(name, model):
    res = fitted(name) if model == "written" else fitted(name).recommended
    return [Path(ENTRIES[name], res, term) for term in terms_of(res)]


@with_terms
@both_models
def test_a_trajectory_is_the_average_of_the_predictions(name, model):
    for path in paths(name, model):
        # The path of a term with by= is that of the rows on which the term has an effect.
        is_difference = path.by == "arm" and path.entry.text.count(f"s({path.column}") > 1
        rows = path.rows[path.rows["arm"] == "drug"] if is_difference else path.rows
        for given in [{}, *({c: rows[c].iloc[-1]} for c in path.covariates if c != path.by)]:
            for point in path.points(given):
                mean, se = path.predicted(rows.assign(**given), point)
                assert_allclose(point.fit, mean, rtol=1e-6, err_msg=f"{path.term}, {given}")
                # An average's error is at most the average of the errors.
                assert 0 < point.se <= se * (1 + 1e-6), f"{path.term}, {given}"


@with_terms
@both_models
def test_with_every_covariate_given_its_error_is_that_of_the_prediction(name, model):
    for path in paths(name, model):
        row = path.rows[path.rows["arm"] == "drug"].tail(1)
        for point in path.points({c: row[c].item() for c in path.covariates}):
            assert_allclose([point.fit, point.se], path.predicted(row, point), rtol=1e-6)


# Only where the mean is linear in age is the average prediction the one at the average age.
@entries(lambda entry: entry.is_gaussian and "s(" in entry.text and " age +" in entry.text)
def test_averaged_over_age_its_error_is_that_of_the_prediction_at_the_mean_age(name):
    for path in paths(name, "written"):
        rows = path.rows[path.rows["arm"] == "drug"] if path.by == "arm" else path.rows
        age = np.average(
            rows["age"], weights=rows["w"] if "weights" in path.entry.options else None
        )
        row = rows.tail(1).assign(age=age)
        given = {c: row[c].item() for c in path.covariates if c not in ("age", path.by)}
        for point in path.points(given):
            assert_allclose([point.fit, point.se], path.predicted(row, point), rtol=1e-6)

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from samem.exceptions import FormulaError, SAMEMError
from samem.formula.parser import parse
from samem.support import limits
from tests.building import build

PIECES = [
    *"yx012~+-*/:|(),=[]'\".^#\\ \n",
    *["time", "id", "1.5", "1e999", "**", "||", "df=", "knots=", "(1|id)", "s(time)", "'''"],
    *["s(", "C(", "Q(", "I(", "log(", "center("],
]
NAMES = st.sampled_from(["x", "time", "sex", "stage", "flag", "id", "y", "1", "0", "nothing"])
CALLS = ["s({})", "C({})", "log({})", "I({})", "center({})", "({}|id)", "({}||id)", "({})", "-{}"]
GRAMMAR = st.recursive(
    NAMES,
    lambda inner: (
        st.builds(str.format, st.sampled_from(CALLS), inner)
        | st.builds("{} {} {}".format, inner, st.sampled_from([*"+++-*:/", "**"]), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from(PIECES)).map("".join), st.sampled_from(["", "y ~ "]))
def test_any_string_parses_or_raises_our_error(text, start):
    try:
        parts = parse(start + text)
    except FormulaError as error:
        assert len(str(error)) > 20
    else:
        assert parts.response


@settings(max_examples=200)
@given(GRAMMAR)
@pytest.mark.filterwarnings("ignore::samem.exceptions.DataWarning")
def test_any_formula_builds_or_raises_our_error(make_frame, right):
    frame = make_frame()
    try:
        blueprint, dataset = build(f"y ~ {right}", frame, groups="id")
    except SAMEMError as error:
        assert len(str(error)) > 20
    else:
        assert dataset.design.linear.shape == (len(frame), len(blueprint.linear_names))


@pytest.mark.parametrize(
    ("random", "names", "blocks"),
    [
        ("(1|id)", ["Intercept"], [0]),
        ("(time|id)", ["Intercept", "time"], [0, 0]),
        ("(0 + time|id)", ["time"], [0]),
        ("(time - 1|id)", ["time"], [0]),
        ("(1 + time||id)", ["Intercept", "time"], [0, 1]),
        ('(1 + time|id) + (0 + x|Q("id"))', ["Intercept", "time", "x"], [0, 0, 1]),
    ],
)
def test_random_terms(frame, random, names, blocks):
    blueprint, dataset = build(f"y ~ x + {random}", frame)
    assert list(blueprint.random_names) == names
    assert blueprint.random_blocks.tolist() == blocks
    assert (dataset.design.random == frame.assign(Intercept=1.0)[names].to_numpy()).all()


def test_smooth_options_and_names(frame):
    formula = "y ~ s( time , df=n + 1, degree=2, subgroups=3, shape_only=True, penalty='auto')"
    blueprint, _ = build(f"{formula} + s(log(age), df=3) + (1|id)", frame, env={"n": 6})
    first, second = blueprint.smooths
    assert (first.name, first.basis.df, first.basis.degree) == ("s(time)", 7, 2)
    assert (first.subgroups, first.shape_only, first.penalty) == (3, True, "auto")
    assert (second.name, second.covariate, second.basis.degree) == ("s(log(age))", "log(age)", 2)
    assert [blueprint.term_index(n) for n in ("time", "s( log(age) )", "log(age)")] == [0, 1, 1]
    with pytest.raises(SAMEMError, match="Did you mean 'time'"):
        blueprint.term_index("tme")


def test_a_bar_inside_a_call_is_python():
    assert parse("y ~ I((a > 1) | b) + (1|id)").linear == ((), ("I((a > 1) | b)",))


def test_a_sum_as_long_as_the_limit_parses():
    formula = "y ~ " + " + ".join(f"x{i}" for i in range(limits.MAX_TERMS))
    assert len(parse(formula).linear) == limits.MAX_TERMS + 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + s(time)", "one response"),
        ("y + x ~ time", "one response"),
        ("s(y) ~ x", "part of the response"),
        ("y ~ x + 1|id", "parentheses"),
        ("y ~ x:(1|id)", "interaction"),
        ("y ~ I(2 * s(time))", "cannot be part"),
        ("y ~ (log(s(time))|id)", "part of a random term"),
        ("y ~ (1|id) + (1|sex)", "more than one grouping factor"),
        ("y ~ (1|sex/id)", "more than one grouping factor"),
        ("y ~ (1|sex)", "one grouping factor"),
        ("y ~ (0|id)", "no effects"),
        ("y ~ (1|id) + (time|id)", "Intercept appears twice"),
        ("y ~ s(time) + s(time, df=4)", "appears twice"),
        ("y ~ s(time, x, y)", "one covariate"),
        ("y ~ s(time, k=5)", "Use df="),
        ("y ~ s(time, bs='cr')", "always B-splines"),
        ("y ~ s(time, subgroup=2)", "Did you mean 'subgroups'"),
        ("y ~ s(time, df=3, degree=3)", "needs df=4"),
        ("y ~ s(time, df=4.5)", "whole number"),
        ("y ~ s(time, df=10**9)", "limit of 100"),
        ("y ~ s(time, subgroups=10**9)", "limit of 50"),
        ("y ~ s(time, knots='unifrom')", "Did you mean 'uniform'"),
        ("y ~ s(time, knots=[2, 5], df=9)", "give df=6"),
        ("y ~ s(time, penalty=-1)", "penalty must be"),
        ("y ~ s(time, penalty=auto)", "in quotes"),
        ("y ~ s(time, shape_only='no')", "True or False"),
        ("y ~ 0 + x + s(time)", "needs an intercept"),
        ("y ~ I(stage^2)", "not a power"),
        ("y ~ serum bili", r"Q\("),
        ("y ~ lgo(x)", "not a known function"),
        ("y ~ C(sex, Treatment('x'))", "reference level"),
        ("y ~ (" + "+".join(f"x{i}" for i in range(40)) + ")**20", "500 terms"),
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "500 terms"),
        ("y ~ " + "+".join(f"s(x{i})" for i in range(201)), "limit is 200"),
        ("y ~ " + "x + " * 5000, "characters"),
        ("y ~ C(x):C(time)", "limit is 1,000"),
        (None, "must be a string"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_errors(frame, formula, message):
    with pytest.raises(FormulaError, match=message):
        build(formula, frame, groups="id")

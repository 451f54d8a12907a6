"""Reads a formula into its response, linear terms, smooth terms and random terms.

This is the one module that uses patsy's parser and evaluator, which patsy does not document.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from patsy import PatsyError, Term
from patsy.desc import Evaluator, IntermediateExpr
from patsy.infix_parser import Operator, ParseNode
from patsy.parse_formula import parse_formula
from patsy.tokens import python_tokenize

from samem.exceptions import FormulaError
from samem.formula.expressions import QUOTING, is_call, syntax_tree
from samem.support import limits
from samem.support.messages import quietly

# A term is the code of each variable that it multiplies; the intercept is the empty term.
Terms = tuple[tuple[str, ...], ...]

_BARS = [Operator("|", 2, 50), Operator("|", 1, 60)]
_EXAMPLE = "'y ~ x + s(time) + (1|id)'"


@dataclass(frozen=True)
class RandomTerm:
    """``(terms | group)``, or ``(terms || group)`` when not ``correlated``.

    ``group`` holds the columns that together name a subject, as in ``site:id``, and ``curves``
    the code of each ``s()`` before the bar.
    """

    terms: Terms
    group: tuple[str, ...]
    correlated: bool
    curves: tuple[str, ...] = ()


_Term = tuple[str | RandomTerm, ...]  # before smooth and random terms are set apart


@dataclass(frozen=True)
class SmoothCall:
    """A call of ``s`` or ``varying``, with its options not yet evaluated.

    ``by`` is the code of ``by``, of a surface's second covariate, or of the varying terms,
    and ``terms`` are those that it stands for.
    """

    covariate: str
    call: ast.Call
    kind: str = "curve"
    by: str = ""
    terms: Terms = ()

    @property
    def name(self) -> str:
        """The call without its options."""
        if self.kind == "varying":
            return f"varying({self.by})"
        if self.kind == "surface":
            return f"s({self.covariate}, {self.by})"
        return f"s({self.covariate})" + f":{self.by}" * (self.kind == "by")

    @property
    def quantities(self) -> list[str]:
        """The codes of its covariates."""
        return [self.covariate, self.by][: {"varying": 0, "surface": 2}.get(self.kind, 1)]


@dataclass(frozen=True)
class Formula:
    """The parts of a model formula. ``successes + failures ~`` gives two ``responses``."""

    responses: tuple[str, ...]
    linear: Terms
    smooths: tuple[SmoothCall, ...]
    random: tuple[RandomTerm, ...]

    @property
    def response(self) -> str:
        """The first, and usually the only, variable on the left."""
        return self.responses[0]

    def require_one_response(self) -> None:
        """Refuse a sum on the left."""
        if len(self.responses) > 1:
            raise _left_arithmetic(" + ".join(self.responses))


def parse(formula: str) -> Formula:
    """Read a model formula, or raise :class:`FormulaError`."""
    left, right = _sides(formula)
    if not left:
        raise FormulaError(f"A formula needs one response to the left of '~', as in {_EXAMPLE}.")
    responses = tuple(code for (code,) in _require_plain(left, "the response"))
    right = tuple(map(_with_by, right))
    special = [term for term in right if any(map(_is_special, term))]
    linear = _require_plain([term for term in right if term not in special], "another function")
    smooths = tuple(smooth_call(code) for (code,) in special if isinstance(code, str))
    random = tuple(bar for (bar,) in special if isinstance(bar, RandomTerm))
    if sum(bool(bar.curves) for bar in random) > 1:
        raise FormulaError(
            "Each random curve includes the subject's level, so put them in one term, as in "
            "(s(x) + s(z)|id)."
        )
    # A random curve holds a random intercept already.
    taken = [bar.group for bar in random if bar.curves]
    random = tuple(
        bar for bar in random if bar.curves or bar.terms != ((),) or bar.group not in taken
    )
    names = [smooth.name for smooth in smooths]
    if len(names) > limits.MAX_CANDIDATES:
        raise FormulaError(
            f"The formula has {len(names)} smooth terms; the limit is {limits.MAX_CANDIDATES}."
        )
    for name in names:
        if names.count(name) > 1:
            raise FormulaError(f"{name} appears twice. Keep one smooth term for each covariate.")
    return Formula(responses, linear, smooths, random)


def parse_predictors(formula: str, option: str = "membership") -> Terms:
    """Read an option's formula: a right-hand side of linear terms with an intercept."""
    left, right = _sides(formula)
    if left:
        raise FormulaError(
            f"The {option} formula {formula!r} has a response. "
            "Give only the predictors, as in 'gender + age'."
        )
    terms = _require_plain(right, f"the {option} formula")
    if () not in right:
        raise FormulaError(
            f"The {option} formula {formula!r} needs its intercept. Remove the '0 +' or '- 1'."
        )
    return terms


def codes_in(*termlists: Terms) -> list[str]:
    """Return the variables of some terms."""
    return [code for terms in termlists for term in terms for code in term]


class _Evaluator(Evaluator):
    """patsy's term algebra, with bars, and with a limit on how far it expands."""

    def __init__(self, restore: dict[int, int]) -> None:
        super().__init__()
        self.restore = restore
        self.done: dict[int, IntermediateExpr] = {}

    def eval(self, tree: ParseNode, require_evalexpr: bool = True) -> IntermediateExpr:
        # A long sum is a deep tree: working from its far end keeps the recursion shallow.
        chain = [tree]
        while chain[-1].type in ("+", "-") and id(chain[-1]) not in self.done:
            chain.append(chain[-1].args[0])
        for node in reversed(chain):
            if id(node) not in self.done:
                self.done[id(node)] = self._evaluate(node, require_evalexpr)
        return self.done[id(tree)]

    def _evaluate(self, tree: ParseNode, require_evalexpr: bool) -> IntermediateExpr:
        if tree.type == "PYTHON_EXPR":
            return _single(tree.token.extra.translate(self.restore))
        if tree.type == "|":
            return _single(self._bar(tree))
        if tree.type == "**" and tree.args[1].type == "NUMBER":
            size, power = len(self.eval(tree.args[0]).terms), float(tree.args[1].token.extra)
            if size == 1 and power > 1:
                base = ":".join(map(str, self.eval(tree.args[0]).terms[0].factors))
                raise FormulaError(
                    f"In a formula '**' crosses terms, so {base}**{power:g} is just {base}. "
                    f"Write I({base}**{power:g}) for the power."
                )
            _limit_terms(sum(math.comb(size, k) for k in range(1, size + 1) if k <= power))
        if tree.type in ("*", ":"):
            _limit_terms(math.prod(len(self.eval(side).terms) for side in tree.args))
        result = super().eval(tree, require_evalexpr)
        _limit_terms(len(getattr(result, "terms", ())))
        return result

    def _bar(self, tree: ParseNode) -> RandomTerm:
        if len(tree.args) != 2:
            raise PatsyError("a random term needs effects before the bar, as in (1|id)", tree)
        effects, group = self.eval(tree.args[0]), tree.args[1]
        correlated = not (group.type == "|" and len(group.args) == 1)
        group = group if correlated else group.args[0]
        columns = self._subject(group)
        terms = tuple(map(_with_by, _codes(effects.terms)))
        curves = tuple(c for t in terms for c in t if isinstance(c, str) and _is_special(c))
        if any(smooth_call(code).kind not in ("curve", "by") for code in curves):
            raise FormulaError("A random term takes linear terms, and curves s(x) or s(x):z.")
        if curves and not correlated:
            raise FormulaError(
                "The B-splines of a random curve overlap, so they cannot be uncorrelated. Write "
                "one bar, and give s() a rank= for fewer parameters."
            )
        has_level = curves or not effects.intercept_removed
        terms = ((),) * bool(has_level) + tuple(
            term for term in terms if not set(term) & set(curves)
        )
        if not terms:
            raise PatsyError("this random term has no effects; write (1|id) or remove it", tree)
        return RandomTerm(_require_plain(terms, "a random term"), columns, correlated, curves)

    def _subject(self, tree: ParseNode) -> tuple[str, ...]:
        if tree.type == ":":
            return self._subject(tree.args[0]) + self._subject(tree.args[1])
        if tree.type in ("/", "+", "*", "|"):
            raise second_group(tree.origin.relevant_code().translate(self.restore))
        if tree.type != "PYTHON_EXPR":
            raise PatsyError("the subject column must follow the bar, as in (1|id)", tree)
        return (tree.token.extra.translate(self.restore),)


def _sides(formula: str) -> tuple[tuple[_Term, ...], tuple[_Term, ...]]:
    if not isinstance(formula, str):
        raise FormulaError(
            f"A formula must be a string such as {_EXAMPLE}, not {type(formula).__name__}."
        )
    if len(formula) > limits.MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters; the limit is "
            f"{limits.MAX_FORMULA_LENGTH:,}. Compute long expressions as columns."
        )
    disguise = _disguise_marks(formula)
    restore = {letter: mark for mark, letter in disguise.items()}
    text = re.sub(r"[\r\n\f\xa0]", " ", formula.translate(disguise)).strip()
    try:
        with quietly():
            _require_enclosed_bars(text)
            tree = parse_formula(text, _BARS)
            if len(tree.args) == 2 and not _is_response(tree.args[0]):
                raise _left_arithmetic(text[: tree.token.origin.start].strip().translate(restore))
            model = _Evaluator(restore).eval(tree, require_evalexpr=False)
    except FormulaError:
        raise
    except PatsyError as error:
        message = str(error).translate(restore)
        hint = f"\n{QUOTING}" if "tokeniz" in message else ""
        raise FormulaError(f"Cannot read the formula: {message}{hint}") from None
    except (RecursionError, MemoryError):
        raise FormulaError("The formula is nested too deeply. Simplify it.") from None
    except Exception:  # what tokenize and patsy raise on broken text varies with their versions
        raise FormulaError(
            f"Cannot read the formula {formula!r}. Check its brackets and quotes. {QUOTING}"
        ) from None
    return _codes(model.lhs_termlist), _codes(model.rhs_termlist)


def _is_response(tree: ParseNode) -> bool:
    """Accept one variable or a sum of two; patsy would read other operators as term algebra."""
    parts = tree.args if tree.type == "+" and len(tree.args) == 2 else [tree]
    codes = {part.token.extra for part in parts if part.type == "PYTHON_EXPR"}
    return len(codes) == len(parts)


def _left_arithmetic(left: str) -> FormulaError:
    return FormulaError(
        f"A formula needs one response to the left of '~', and does no arithmetic there. To model "
        f"{left}, write I({left})."
        + " For several responses, pass a list with a formula for each."
        * ("+" in left)
    )


def _disguise_marks(text: str) -> dict[int, int]:
    """Swap combining marks for unused letters: before Python 3.12, tokenize splits names there."""
    marks = sorted(c for c in set(text) if f"a{c}".isidentifier() and not re.match(r"\w", c))
    spare = (letter for letter in range(0x20000, 0x2A6D0) if chr(letter) not in text)
    return dict(zip(map(ord, marks), spare, strict=False))


def _require_enclosed_bars(text: str) -> None:
    depth = 0
    for _, token, origin in python_tokenize(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "|" and depth == 0:
            raise PatsyError("put each random term in parentheses, as in x + (1|id)", origin)


def _single(factor: str | RandomTerm) -> IntermediateExpr:
    return IntermediateExpr(False, None, False, [Term([factor])])


def _codes(terms: list[Term]) -> tuple[_Term, ...]:
    if any(len(term.factors) > limits.MAX_INTERACTION_ORDER for term in terms):
        raise FormulaError(
            f"An interaction has more than {limits.MAX_INTERACTION_ORDER} variables, "
            "which is the limit."
        )
    return tuple(term.factors for term in terms)


def _limit_terms(number: int) -> None:
    if number > limits.MAX_TERMS:
        raise FormulaError(
            f"The formula expands to more than {limits.MAX_TERMS} terms, which is the limit. "
            "List the terms that you need."
        )


def _is_special(factor: str | RandomTerm) -> bool:
    return isinstance(factor, RandomTerm) or _is_smooth(syntax_tree(factor))


def _is_smooth(node: ast.AST) -> bool:
    return is_call(node, "s") or is_call(node, "varying")


def _require_plain(terms: Sequence[_Term], place: str) -> Terms:
    """Return terms that hold only variables, and refuse any others."""
    for factor in dict.fromkeys(factor for term in terms for factor in term):
        if isinstance(factor, RandomTerm):
            raise FormulaError(f"A random term cannot be part of {place}. Add it on its own.")
        if any(map(_is_smooth, ast.walk(syntax_tree(factor)))):
            raise FormulaError(
                f"{'varying' if 'varying(' in factor else 's'}() cannot be part of {place}, as it "
                f"is in {factor}. A smooth term stands on its own to the right of '~'; bs(x, df=4) "
                "gives a fixed spline elsewhere."
            )
    return tuple(tuple(map(str, term)) for term in terms)


def _with_by(term: _Term) -> _Term:
    """Rewrite s(x):z as s(x, by=z), and refuse other interactions with special terms."""
    if len(term) == 1 or not any(map(_is_special, term)):
        return term
    codes = [factor for factor in term if isinstance(factor, str)]
    if len(codes) < len(term):
        raise FormulaError(
            "A random term cannot be part of an interaction. Write a random slope as (1 + x|id)."
        )
    special = [code for code in codes if _is_special(code)]
    if len(term) > 2 or len(special) > 1 or smooth_call(special[0]).kind != "curve":
        raise FormulaError(
            f"{':'.join(codes)} is an interaction that samem does not fit. A smooth term can be "
            "multiplied by one variable, as in s(x):z, and s(x, z) is a surface."
        )
    (other,) = (factor for factor in term if factor not in special)
    return (f"{special[0].rstrip()[:-1].rstrip(', ')}, by={other})",)


def second_group(groups: str) -> FormulaError:
    """Make the error for nested or crossed random effects."""
    return FormulaError(
        f"The random terms have more than one grouping factor ({groups}); samem has one, the "
        "subject. To allow for sites that hold whole subjects, pass cluster='site'; to adjust for "
        "them, add C(site). If ids are numbered within sites, name the subject by both, as in "
        "(1|site:id)."
    )


def smooth_call(code: str) -> SmoothCall:
    """Read the code of one smooth term."""
    call = syntax_tree(code)
    assert isinstance(call, ast.Call)
    codes = [ast.get_source_segment(code, node) or "" for node in call.args]
    by = [ast.get_source_segment(code, k.value) or "" for k in call.keywords if k.arg == "by"]
    by = [name for name in by if name != "None"]
    is_varying = is_call(call, "varying")
    if not 0 < len(codes) <= 2 - is_varying or any(isinstance(a, ast.Starred) for a in call.args):
        example = "varying(a + b)" if is_varying else "s(time, df=5), or s(x, z) for a surface"
        raise FormulaError(
            f"{code} must have one covariate, with any options given by name, as in {example}."
        )
    if is_varying:
        terms = _require_plain([term for term in _sides(codes[0])[1] if term], "varying()")
        if not terms:
            raise FormulaError(f"{code} has no terms. Name some, as in varying(a + b).")
        return SmoothCall("", call, "varying", codes[0], terms)
    _require_plain([(*codes, *by)], "another smooth term")
    if len(codes) == 1 and by:
        return SmoothCall(codes[0], call, "by", by[0], (tuple(by),))
    if len(codes) == 1:
        return SmoothCall(codes[0], call)
    if by or isinstance(call.args[1], ast.Constant):
        raise FormulaError(
            f"In {code}, a second argument makes a surface, which takes no by=. Give options by "
            "name, as in s(time, df=5)."
        )
    return SmoothCall(codes[0], call, "surface", codes[1])

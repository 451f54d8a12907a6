"""Which value of an event's status, or of a yes/no response, means that nothing happened.

The rule is one for both. Among numbers it is 0, among booleans False, and among categories the
first. Text has no order, so its words decide. The words of the values, and of the column's name,
never overrule a number or an order. Where they contradict it, or where only the alphabet would
decide, there is a warning or an error.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

from samem.exceptions import DataError
from samem.formula.expressions import Expression
from samem.frames.text import as_text, spelling
from samem.support.messages import Notes, listing

_NO = "no|n|false|none|neg|negative|absent|never"
_YES = "yes|y|true|pos|positive|present"
_CENSORED = r"cens|censor\w*|(?!un)\w*cnsr"
_ALIVE = r"alive|living|lived|surviv\w*"
_STILL_ALIVE = r"\b(alive|living|lived|survived|survivors?)\b"
_DEAD = "dead|deaths?|died|deceased|expired"
_ILL = r"events?|relapse\w*|recurr\w*|progress\w*|failed|diseased?"
_NOT = "(no|not|non|un|without) ?"
_LIKELY = r"(alive|no|normal|healthy|control|free)\b|.* free$"
_LEFT = r"\b(lost|ltfu?|withdr\w+|complete[dr]?|end of|study end|emigrat\w+|moved)\b"
_FILLERS = frozenset(["is", "was", "has", "still", "flag", "ind", "indicator"])
_NON_ANSWER = re.compile(
    r"(don t|do not|doesn t) know.*|dk|(un|not )known|missing.*|refus(ed|al).*|no (answer|response "
    r"given)|not (applicable|assessed|answered|asked|done|evaluable|recorded|stated|sure)|"
    r"inapplicable|prefer not.*"
)


def _words(label: Hashable) -> str:
    """Write ``"1:NonSurvivor"`` as ``"non survivor"``."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", as_text(label)).casefold()
    return " ".join(word for word in re.findall(r"[^\W\d_]+", text) if word not in _FILLERS)


def _happened(label: Hashable) -> bool | None:
    """Say whether a label plainly means an event, or plainly none. Most labels mean neither."""
    if not (words := _words(label)):
        return False if spelling(label) == "0" else None
    if re.fullmatch(rf"{_NO}|{_ALIVE}|{_NOT}({_DEAD}|{_ILL})|({_DEAD}|{_ILL}) ?free", words):
        return False
    if re.fullmatch(rf"{_YES}|{_ILL}|(did )?{_NOT}((\w+ )?({_ALIVE})|{_CENSORED})", words):
        return True
    if re.search(rf"\b({_CENSORED})\b", words):
        return bool(re.search(rf"\b{_NOT}({_CENSORED})", words))
    # "Non-relapse death" is a death, but "no relapse or death" is not.
    is_death = re.search(rf"\b({_DEAD})\b", words) and not re.match(r"(no|not|alive|free)\b", words)
    return True if is_death else None


def _seems_uneventful(label: Hashable) -> bool:
    begins = re.match(_LIKELY, _words(label)) or re.match(r"0(?![\d.])", as_text(label))
    return bool(begins) and not _happened(label)


def _may_be_censoring(label: Hashable) -> bool:
    """Leaving a study is usually censoring, but it may be the very event that is modelled."""
    return _seems_uneventful(label) or bool(
        re.search(_LEFT, _words(label)) and not _happened(label)
    )


def _names_survivors(column: Hashable) -> bool:
    """Say whether a column's name, such as ``alive_at_end``, is that of those without an event."""
    happened = _happened(column)
    return bool(re.search(_STILL_ALIVE, _words(column))) if happened is None else not happened


def _is_alphabetical(labels: Sequence[Hashable]) -> bool:
    """pandas sorts categories that were given no order, so their first was nobody's choice."""
    return bool(_words(labels[0])) and list(labels) == sorted(labels, key=str)


def _without_event(labels: Sequence[Hashable]) -> list[Hashable]:
    """Return the labels that plainly mean no event, or else the only one that begins as if so."""
    plain = [label for label in labels if _happened(label) is False]
    likely = list(filter(_seems_uneventful, labels))
    return plain or likely * (len(set(map(spelling, likely))) == 1)


def censoring(
    labels: Sequence[Hashable], expression: Expression, is_text: bool, notes: Notes
) -> list[Hashable]:
    """Return the labels of a status that mean censoring. Unless it is text, that is the first."""
    name, found = bare(expression), _without_event(labels)
    if is_text and all(map(_happened, labels)):
        notes.add(f"No value of {name} means censoring, so each is a cause.")
        return []
    if not (is_text and found):
        _question_first(labels, found, name, is_text, notes)
        found = [labels[0]]
    elif doubted := [label for label in labels if label not in found and _may_be_censoring(label)]:
        notes.add(
            f"In {name}, {listing(found)} was taken for censoring, and {listing(doubted)} for an "
            f"event. If that is censoring too, replace it with {found[0]!r}."
        )
    is_flag = all(re.fullmatch(f"{_NO}|{_YES}|", _words(label)) for label in labels)
    if is_flag and expression.is_column and _names_survivors(expression.columns[0]):
        notes.add(
            f"{name} is named like a flag of those without an event, but {found[0]!r} was taken "
            f"for censoring, as in any status. If {found[0]!r} marks the events, write the status "
            f"as {name} == {found[0]!r}; if not, as {name} != {found[0]!r}."
        )
    return found


def _question_first(
    labels: Sequence[Hashable], found: list[Hashable], name: str, is_text: bool, notes: Notes
) -> None:
    """Speak up unless the first label may be taken for censoring; ``found`` read as if they are."""
    first = labels[0]
    if first in found:
        if others := [label for label in found if spelling(label) != spelling(first)]:
            notes.add(
                f"Only the first level of {name}, {first!r}, was taken for censoring. If "
                f"{listing(others)} is too, write the status as {name}.astype(str)."
            )
        return
    unknown = [label for label in labels if not _happened(label)]
    likeliest = [*found, *(x for x in unknown if _words(x).startswith("not ")), *unknown, first][0]
    order = [likeliest, *(label for label in labels if label != likeliest)]
    remedy = (
        f"List the level of censoring first: if it is {likeliest!r}, C({name}, levels={order})."
    )
    # Text that sorts a label such as "Non-responder" first is accepted, as in earlier releases.
    if is_text and (likeliest != first or not _words(first).startswith(("alive", "no"))):
        raise DataError(f"Which of {listing(labels)} in {name} is censoring? {remedy}")
    if likeliest != first or (len(unknown) > 1 and (is_text or _is_alphabetical(labels))):
        notes.add(
            f"The first level of {name}, {first!r}, was taken for censoring, and "
            f"{listing(labels[1:])} for events. {remedy}"
        )


def no_then_yes(
    labels: Sequence[Hashable], expression: Expression, is_text: bool, notes: Notes
) -> tuple[Hashable, Hashable]:
    """Order a response's two labels so that the model gives the probability of the second."""
    (first, second), name = labels, bare(expression)
    # Either of "died" and "survived" may be meant, so only a plain no reorders text.
    if is_text and re.fullmatch(_NO, _words(second)) and _happened(first) is not False:
        return second, first
    found, is_denial = _without_event(labels), re.match(r"no[nt]\b", _words(second))
    is_unchosen = is_text or (not expression.labels and _is_alphabetical(labels))
    is_doubtful = not _happened(second) and (is_denial or (is_unchosen and found != [first]))
    if found == [second] or is_doubtful:
        notes.add(
            f"The model gives the probability that {name} is {second!r}, its last level. Write "
            f"the response as I({name} == {first!r}) for that of {first!r}, or as "
            f"I({name} == {second!r}) to confirm."
        )
    return first, second


def bare(expression: Expression) -> str:
    """Return the code without any ``C()`` around a column."""
    if not (expression.labels and expression.is_column):
        return expression.code
    name = expression.columns[0]
    return name if name.isidentifier() else f"Q({name!r})"


def check_answers(labels: Sequence[Hashable], code: str, notes: Notes) -> None:
    """Warn of a label such as "Don't know", which would count as a grade or as a cause."""
    if found := [label for label in labels if _NON_ANSWER.fullmatch(_words(label))]:
        notes.add(
            f"{code} has the level {listing(found)}, which was used like any other. If it means "
            "missing, replace it with NaN."
        )

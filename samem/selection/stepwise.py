"""The stepwise search that chooses covariance structures and terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Protocol, TypeVar


class Scored(Protocol):
    """A fitted model that a search can compare with others."""

    @property
    def score(self) -> float:
        """Its information criterion; lower is better."""


_Model = TypeVar("_Model", bound=Scored)
_Move = TypeVar("_Move", bound=Hashable)


def stepwise(
    model: _Model,
    moves: Callable[[_Model], Iterable[_Move]],
    refit: Callable[[_Model, _Move], _Model | None],
    *,
    margin: float = 0.0,
    take_best: bool = False,
    retry_within: float = -math.inf,
    tried: Iterable[_Move] = (),
    most_steps: int = 1000,
) -> _Model:
    """Change a model one move at a time, for as long as that lowers its score by ``margin``.

    Parameters
    ----------
    moves : yields the changes to try on a model, the most promising first.
    refit : fits a model under one change, starting from its estimates; None if it cannot.
    take_best : whether a step fits every move and takes the best, or takes the first that gains.
    retry_within : a move that loses by less than this may be tried again on a later model.
    tried : moves never to make.
    """
    spent = set(tried)
    for _ in range(most_steps):
        better = []
        for move in (move for move in moves(model) if move not in spent):
            trial = refit(model, move)
            if trial is None or not trial.score - model.score < retry_within:
                spent.add(move)
            if trial is not None and trial.score <= model.score - margin:
                better.append(trial)
                if not take_best:
                    break
        if not better:
            break
        model = min(better, key=lambda other: other.score)
    return model

"""Warns of rows that a merge or a stack repeated. They are never removed."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from samem.frames.columns import Column
from samem.frames.frame import Frame
from samem.frames.rows import Rows
from samem.support.messages import count

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, with the golden ratio's bits: Fibonacci hashing
_HALF_WORD = np.uint64(32)
_SAMPLE_ROWS = 10_000  # enough to see what kind of repeats these are
# A response that stays the same between more visits than this share ties too easily to tell.
_MOST_TIES = 0.1
_CHANCE = 0.01  # repeats that are less likely than this are not a coincidence


def check_duplicates(frame: Frame, rows: Rows, starts: np.ndarray, response: Iterable[str]) -> None:
    """Warn if rows of a subject agree in every column of the model, other than by chance.

    ``response`` names the columns that the response is made from.
    """
    measured = list(response)
    subject = np.repeat(np.arange(len(starts) - 1, dtype=np.uint64), np.diff(starts))
    value = _hash(np.zeros_like(subject), (rows.columns[name] for name in measured))
    if not _count_repeats(value + subject):
        return
    others = (column for name, column in rows.columns.items() if name not in measured)
    visit = _hash(subject * _MIXER, others)
    whole = visit * _MIXER + value
    if not (n_copies := _count_repeats(whole)):
        return
    is_copy = pd.Series(whole).duplicated().to_numpy()
    # If most rows that share their covariates differ in the response, they are replicates.
    visits_differ = 2 * n_copies >= _count_repeats(visit)
    if (n_copies > 1 and not _count_repeats(value[~is_copy])) or (
        visits_differ
        and (_is_unlikely(subject, visit, value, n_copies) or _repeats_whole(frame, rows, whole))
    ):
        rows.notes.add(
            f"The data have {count(n_copies, 'duplicate row')}, identical to another of the same "
            "subject in every column of the model. They were kept, and count as further visits, "
            "which understates the noise. If a merge or a stack repeated them, remove them with "
            f"data.drop_duplicates({list(rows.columns)!r}).",
            rows.describe(is_copy),
        )


def _hash(start: np.ndarray, columns: Iterable[Column]) -> np.ndarray:
    """Return (N,) 64-bit digests, so that whole rows are compared by sorting one array."""
    digest = start
    for column in columns:
        key = column.values.codes if column.categorical else column.sort_key()
        digest = digest ^ (key.view(np.uint64) if key.dtype.kind == "f" else key.astype(np.uint64))
        digest ^= digest >> _HALF_WORD
        digest *= _MIXER
        digest ^= digest >> _HALF_WORD
    return digest


def _count_repeats(digests: np.ndarray) -> int:
    ordered = np.sort(digests)
    return int((ordered[1:] == ordered[:-1]).sum())


def _is_unlikely(subject: np.ndarray, visit: np.ndarray, value: np.ndarray, n_copies: int) -> bool:
    """Judge the copies by how often the response ties between a subject's different visits."""
    pairs = (subject[1:] == subject[:-1]) & (visit[1:] != visit[:-1])
    ties = ((value[1:] == value[:-1]) & pairs).sum()
    rate = (ties + 1) / (pairs.sum() + 1)
    return bool(rate < _MOST_TIES and n_copies * np.log(rate) < np.log(_CHANCE))


def _repeats_whole(frame: Frame, rows: Rows, digests: np.ndarray) -> bool:
    """Tell whether any copies agree in the frame's other columns too."""
    involved = np.flatnonzero(pd.Series(digests).duplicated(keep=False))[:_SAMPLE_ROWS]
    texts = frame.data.iloc[rows.positions[involved]].astype(str).to_numpy()
    return bool(pd.DataFrame(texts).assign(digest=digests[involved]).duplicated().any())

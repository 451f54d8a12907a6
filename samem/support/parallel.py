"""Run independent tasks through joblib, with a progress bar and one BLAS thread each."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

from samem.support.messages import quietly

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_T = TypeVar("_T")
_PATIENCE = 2.0  # seconds before a bar appears unasked

Tick = Callable[[str], None]


def silent(stage: str) -> None:
    """Report progress to nobody."""


@cache
def _thread_pools() -> ThreadpoolController:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """The limit is the whole process's, so the first thread in sets it and the last lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.restore: Callable[[], None] = lambda: None

    def __enter__(self) -> None:
        with self.lock:
            if self.holders == 0:
                self.restore = (
                    _thread_pools().limit(limits=1, user_api="blas").restore_original_limits
                )
            self.holders += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders == 0:
                self.restore()


_BLAS_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):  # a child inherits no thread that could release the lock
    os.register_at_fork(after_in_child=lambda: setattr(_BLAS_LIMIT, "lock", threading.Lock()))


def one_blas_thread() -> AbstractContextManager[None]:
    """Limit BLAS to one thread.

    The matrices are too small to gain from more, workers would fight over cores, and sums would
    round differently with the number of threads.
    """
    return _BLAS_LIMIT


def _is_watched() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError, OSError):  # a logger's stand-in, or a closed stream
        return False


@contextmanager
def progress_bar(
    progress: bool | None, unit: str, total: int | None = None, stage: str = "", waits: bool = False
) -> Iterator[Tick]:
    """Yield a function to call with each piece of work, with the name of the stage.

    With ``progress=None`` the bar appears only in a terminal or notebook, once the run is slow.
    With ``waits`` it is as late even if asked for. Its clock runs on during a long piece, under
    the name of the latest ``stage``.
    """
    if sys.stderr is None or not (_is_watched() if progress is None else progress):
        yield silent
        return

    with quietly():  # without ipywidgets tqdm falls back to a text bar, which needs no apology
        from tqdm.auto import tqdm

    delay = _PATIENCE if progress is None or waits else 0.0
    options = {"delay": delay, "leave": not delay, "miniters": 0, "postfix": stage}
    options |= {} if unit else {"bar_format": "{desc}: {elapsed}{postfix}"}
    with tqdm(total=total, unit=f" {unit}", desc="samem", **options) as bar:
        is_over, lock = threading.Event(), threading.Lock()

        def tick(stage: str) -> None:
            with lock:
                bar.set_postfix_str(stage, refresh=False)
                bar.update()

        def keep_time() -> None:
            while not is_over.wait(_PATIENCE / 4):
                with lock:
                    bar.update(0)

        # A notebook shows a thread's output in the cell that started it.
        (clock := threading.Thread(target=keep_time, daemon=True)).start()
        try:
            yield tick
        finally:
            is_over.set()
            clock.join()


def _run(function: Callable[..., _T], arguments: tuple[Any, ...]) -> _T:
    with one_blas_thread():
        return function(*arguments)


def run_all(
    function: Callable[..., _T],
    tasks: Iterable[tuple[Any, ...]],
    n_jobs: int | None,
    tick: Tick = silent,
    stage: str = "",
) -> list[_T]:
    """Call ``function`` on each tuple of arguments, and return the results in order."""
    results: Iterable[_T]
    if n_jobs == 1:
        results = (function(*task) for task in tasks)
    else:
        from joblib import Parallel, delayed

        try:
            parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # some backends can only return all results at once
            parallel = Parallel(n_jobs=n_jobs)
        results = parallel(delayed(_run)(function, task) for task in tasks)
    finished = []
    for result in results:
        finished.append(result)
        tick(stage)
    return finished

"""Write and read the pickle that holds a saved fit, and replace files safely."""

from __future__ import annotations

import io
import os
import pickle
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from samem.exceptions import LoadError
from samem.persistence.migrations import State

# The functions that pickles of results, of any version, call on their state.
_RESTORERS = {("samem.model", "_restore"), ("samem.results", "_unpickle")}
_PROTOCOL = 4  # fixed, so that the file does not change with Python's default


File = str | os.PathLike[str] | BinaryIO


class Restorable:
    """Pickles as ``restore(state)``, so that any unpickler, such as statsmodels', gives results."""

    def __init__(self, restore: Callable[[State], object], state: State) -> None:
        self.restore, self.state = restore, state

    def __reduce__(self) -> tuple[Callable[[State], object], tuple[State]]:
        return self.restore, (self.state,)


def write(state: Restorable, path: File) -> None:
    """Pickle to a file object, or to a path."""
    with nullcontext(path) if hasattr(path, "write") else replacing(path) as file:
        pickle.dump(state, cast(BinaryIO, file), protocol=_PROTOCOL)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a new file, which takes the place of any at ``path`` only once it is whole."""
    given = Path(path).expanduser()
    if given.exists() and not given.is_file():  # a pipe or a device must stay what it is
        with given.open("wb") as file:
            yield file
        return
    target = given.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    partial = target.with_name(f".samem-{uuid.uuid4().hex}")
    try:
        with partial.open("wb") as file:
            if target.exists():  # patients' data must not become more widely readable
                partial.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


class _Unpickler(pickle.Unpickler):
    """Stops at the state of results, so that the caller can supply functions to restore it with.

    It also finds the function that rebuilds arrays, which numpy moves between its versions.
    """

    def find_class(self, module: str, name: str) -> object:
        if (module, name) in _RESTORERS:
            return lambda state, *options: state
        if module.startswith("numpy.") and name == "_reconstruct":
            return np.empty(0).__reduce__()[0]
        return super().find_class(module, name)


def read(path: File) -> object:
    """Return the state in a path or a file object, whether saved or plainly pickled."""
    data = path.read() if hasattr(path, "read") else Path(path).expanduser().read_bytes()
    try:
        return _Unpickler(io.BytesIO(data)).load()
    except LoadError:
        raise
    except Exception as error:  # a damaged pickle can raise almost anything
        raise LoadError(damaged(f"{type(error).__name__}: {error}")) from None


def damaged(cause: str) -> str:
    return (
        f"The saved results are damaged, or are not samem's ({cause}). Restore the file from a "
        "copy, or fit and save again."
    )

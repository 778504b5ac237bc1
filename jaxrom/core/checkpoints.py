"""Finished chunks of a long job, kept on disk so that it can resume."""

import contextlib
import functools
import hashlib
import os
import re
import signal
import stat
import tempfile
import threading
import uuid
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import PyTree

from jaxrom.core.hints import AnyArray, FilePath

# NumPy parses a file's header with `ast`, which Python 3.11 cannot run in two threads at once.
_READING = threading.Lock()


@contextlib.contextmanager
def _removed_on_sigterm(path: Path) -> Iterator[None]:
    """A batch system's signal ends Python with no clean-up, unless the caller has seen to that."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return

    def end(number: int, _: object) -> None:
        path.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    signal.signal(signal.SIGTERM, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def require_writable(folder: FilePath, what: FilePath) -> None:
    """Refuse a folder in which no file can be made, by trying."""
    try:
        tempfile.TemporaryFile(dir=Path(folder)).close()
    except OSError as error:
        raise PermissionError(
            f"Cannot write {what}: {error.strerror}. Choose another folder."
        ) from None


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only once it is whole and on disk.

    A symbolic link is followed, and a file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist; create it first.")
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; give the name of a file.")
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
        # Created no more open than the old file, so that nobody else can read it meanwhile.
        creator = functools.partial(os.open, mode=0o666 if mode is None else mode)
        with _removed_on_sigterm(partial), open(partial, "w+b", opener=creator) as file:
            if mode is not None:
                partial.chmod(mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def calls_python(program: str) -> bool:
    """Whether a lowered program holds a callback, whose code is no part of its text."""
    return re.search(r"custom_call @\w*python\w*callback", program) is not None


def constants_of(traced: jax.stages.Traced) -> Iterator[AnyArray]:
    """The arrays that a program closes over. JAX may keep them out of its text."""

    def within(part: object) -> Iterator[AnyArray]:
        if isinstance(part, tuple | list):
            yield from (found for entry in part for found in within(entry))
        elif isinstance(part, Literal):
            yield from [part.val] * bool(np.ndim(part.val))
        elif isinstance(part, ClosedJaxpr | Jaxpr):
            yield from getattr(part, "consts", ())
            steps = [(step.invars, [*step.params.values()]) for step in part.eqns]
            yield from within([steps, getattr(part, "jaxpr", part).outvars])

    return within(traced.jaxpr)


def digest(tree: PyTree) -> np.ndarray:
    """A hash of some arrays, and of the `repr` of other leaves."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, jax.Array | np.ndarray):
            found.update(f"{leaf.dtype} {leaf.shape}".encode())
            found.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
        else:
            found.update(repr(leaf).encode())
    return np.frombuffer(found.digest(), np.uint8)


class Checkpoints:
    """One file per chunk, named by a hash of the program, its arrays and the chunk's points.

    Another model, output or point therefore never finds a stale result.
    """

    def __init__(self, folder: FilePath, program: str, arrays: Sequence[AnyArray | None]) -> None:
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        if calls_python(program):
            warnings.warn(
                "This job calls back into Python, and a checkpoint cannot tell whether that code "
                "has changed, so it will not resume. Write it with jax.numpy to let it.",
                stacklevel=2,
            )
            program += uuid.uuid4().hex
        self._job = hashlib.sha256(program.encode() + digest(arrays).tobytes())

    def _path(self, points: np.ndarray) -> Path:
        digest = self._job.copy()
        digest.update(points.tobytes())
        return self._folder / f"{digest.hexdigest()[:32]}.npz"

    def load(self, points: np.ndarray) -> list[np.ndarray] | None:
        """The results for these points; None if they are missing or damaged."""
        try:
            with _READING, self._path(points).open("rb") as file, np.load(file) as archive:
                return [archive[f"arr_{index}"] for index in range(len(archive.files))]
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
            return None

    def save(self, points: np.ndarray, results: Sequence[np.ndarray]) -> None:
        """Keep the results for these points."""
        with atomic_write(self._path(points)) as file:
            np.savez(file, *results)

"""Meshes as readers make them: once for all the files that hold the same one, and from pieces."""

import functools
import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

Made = TypeVar("Made")


def digest(parts: Iterable[bytes | np.ndarray]) -> bytes:
    """A key for some data, and for the precision in which a mesh of it would be held."""
    found = hashlib.sha256(str(jnp.result_type(float)).encode())
    for part in parts:
        found.update(str(np.shape(part) or len(part)).encode())
        found.update(np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else part)
    return found.digest()


_LAST: dict[str, tuple[bytes, object]] = {}


def reused(kind: str, key: bytes, make: Callable[[], Made]) -> Made:
    """What `make` gave the last time, if that was for the same key. Runs mostly share a mesh."""
    if (last := _LAST.get(kind)) is None or last[0] != key:
        last = _LAST[kind] = key, make()
    return last[1]  # type: ignore[return-value]


def forget_meshes() -> None:
    """Let go of what `reused` holds."""
    _LAST.clear()


def once_for_equal_files(read: Callable[[Path], Made]) -> Callable[[Path], Made]:
    """A reader that parses a copy of the last file no second time."""

    @functools.wraps(read)
    def cached(path: Path) -> Made:
        with path.open("rb") as file:
            key = digest([hashlib.file_digest(file, "sha256").digest()])
        return reused(read.__name__, key, lambda: read(path))

    return cached


def welded(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first node at each place, and the new number of every node. Pieces repeat their rims."""
    _, first, group = np.unique(nodes + 0.0, axis=0, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[group.ravel()]

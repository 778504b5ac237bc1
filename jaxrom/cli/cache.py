"""The command line's cache: XLA's own, and programs that were traced by an earlier command."""

import contextlib
import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
from jaxtyping import Array, PyTree

from jaxrom.core.checkpoints import atomic_write


def cache_folder() -> Path | None:
    """With no home to write to, everything still works; it only compiles each time."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(home or Path.home() / ".cache") / "jaxrom"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def _sources() -> list[tuple[int, int]]:
    """They change with any edit of the library, which its version does not."""
    found = (path.stat() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return [(own.st_size, own.st_mtime_ns) for own in found]


def traced_once(function: Callable, arguments: Sequence[Array | None], key: object) -> PyTree:
    """`function(*arguments)`, which gives dicts of arrays. The `key`'s text must identify it."""
    if (folder := cache_folder()) is None:
        return jax.jit(function)(*arguments)
    setting = jax.__version__, jax.default_backend(), jax.config.read("jax_enable_x64"), _sources()
    shapes = jax.tree.map(lambda x: (x.shape, str(x.dtype)), arguments)
    path = folder / f"{hashlib.sha256(repr((key, setting, shapes)).encode()).hexdigest()}.program"
    data = b""
    with contextlib.suppress(OSError):
        data = path.read_bytes()
    if hashlib.sha256(data[32:]).digest() != data[:32]:
        program = jax.export.export(jax.jit(function))(*arguments).serialize()
        data = hashlib.sha256(program).digest() + program
        with contextlib.suppress(OSError), atomic_write(path) as file:
            file.write(data)
    return jax.jit(jax.export.deserialize(bytearray(data[32:])).call)(*arguments)

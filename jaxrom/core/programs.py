"""Small programs for training, which take longer to compile than to run."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrom.core.parallel import in_threads


@functools.cache
def _options(level: int) -> dict:
    """XLA's older code generator takes 40% less time, for as long as XLA has it."""
    plain = {"xla_backend_optimization_level": level}
    older = plain | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(older)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return plain
    return older


def quick_jit(function: Callable, level: int = 0) -> Callable:
    """`equinox.filter_jit` with little optimising: level 0 for none, or 1."""

    @functools.cache
    def compiled() -> Callable:  # Not before the first call: importing must not start a backend.
        options: dict = {"compiler_options": _options(level)}
        return eqx.filter_jit(function, **options)

    return functools.wraps(function)(lambda *arguments: compiled()(*arguments))


def in_batches(function: Callable, size: int, *rows: np.ndarray) -> Any:
    """`function(*rows)` on `size` rows at a time, so that any number of rows compiles once."""
    count = len(rows[0])

    def batch(index: np.ndarray) -> Any:
        return jax.tree.map(np.asarray, function(*(np.asarray(each)[index] for each in rows)))

    first, *others = np.resize(np.arange(count), (-(-count // size), size))
    found = [batch(first), *in_threads(batch, others)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)

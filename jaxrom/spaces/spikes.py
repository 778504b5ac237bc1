"""Remove the overshoots that negative weights leave at shocks.

Aligned members still differ within the few cells of a shock, and a high-order blend turns that
into spikes. A running median of five finds them and leaves monotone profiles alone. A peak is
kept as far as a positive blend of the members has it too, so the members stay exact.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_OFFSETS = (-2, -1, 1, 2)


def _ordered(a: Any, b: Any) -> tuple[Array, Array]:
    """Faster than `minimum` and `maximum`, which look out for NaN."""
    return jnp.where(a < b, a, b), jnp.where(a < b, b, a)


def _beyond(value: Array, one: Any, other: Any) -> Array:
    low, high = _ordered(one, other)
    return jnp.where(value < low, value - low, jnp.where(value > high, value - high, 0))


def _peak(value: Array, four: list[Array]) -> Array:
    """How far a value lies from the median of itself and four others."""
    left, right = _ordered(*four[:2]), _ordered(*four[2:])
    return _beyond(value, _ordered(left[0], right[0])[1], _ordered(left[1], right[1])[0])


def without_spikes(
    blends: Callable[[Array | None], Array],
    cells: Array | None,
    shape: tuple[int, ...],
    periodic: tuple[bool, ...],
) -> Array:
    """The state at `cells`, from `blends(cells)`: that state plus 1j times the positive blend."""
    beside = []
    if cells is None:
        both = blends(None)
        for axis, (count, wraps) in enumerate(zip(shape, periodic, strict=True), start=1):
            margins = [(2, 2) if other == axis else (0, 0) for other in range(both.ndim)]
            padded = jnp.pad(both, margins, "wrap" if wraps else "edge")
            beside += [
                jax.lax.slice_in_dim(padded, 2 + by, 2 + by + count, 1, axis) for by in _OFFSETS
            ]
    else:
        around = [cells]
        for axis, here in enumerate(jnp.unravel_index(cells, shape)):
            for by in _OFFSETS:
                there = here + by
                there = (
                    there % shape[axis] if periodic[axis] else jnp.clip(there, 0, shape[axis] - 1)
                )
                around.append(cells + (there - here) * math.prod(shape[axis + 1 :]))
        both, *beside = jnp.moveaxis(blends(jnp.stack(around)), 1, 0)

    spike = jnp.zeros_like(both.real)
    for axis in range(len(shape)):
        four = beside[4 * axis : 4 * axis + 4]
        peak, true_peak = (
            _peak(part(both), list(map(part, four))) for part in (jnp.real, jnp.imag)
        )
        excess = _beyond(peak, 2 * true_peak, 0)
        spike = jnp.where(jnp.abs(excess) > jnp.abs(spike), excess, spike)
    return both.real - spike

"""Remove the overshoots from the shocks of an aligned blend."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.spaces.maps import Cells

_OFFSETS = (-2, -1, 1, 2)


def ordered(a: Array, b: Array | float) -> tuple[Array, Array]:
    """Faster than `minimum` and `maximum`, which look out for NaN."""
    return jnp.where(a < b, a, b), jnp.where(a < b, b, a)


def beyond(value: Array, one: Array, other: Array | float) -> Array:
    low, high = ordered(one, other)
    return jnp.where(value < low, value - low, jnp.where(value > high, value - high, 0))


def _peak(value: Array, four: list[Array]) -> Array:
    """How far a value lies from the median of itself and four others."""
    left, right = ordered(*four[:2]), ordered(*four[2:])
    return beyond(value, ordered(left[0], right[0])[1], ordered(left[1], right[1])[0])


def with_neighbours(
    read: Callable[[Cells], Array],
    cells: Array | None,
    shape: tuple[int, ...],
    periodic: tuple[bool, ...],
) -> tuple[Array, list[Array]]:
    """`read(cells)`, and the same two and one cells before and after, along each axis."""

    def inside(index: Any, axis: int) -> Any:
        return index % shape[axis] if periodic[axis] else index.clip(0, shape[axis] - 1)

    if cells is None:  # Reading a margin as well costs less than joining one on.
        wide = read([inside(np.arange(-2, count + 2), axis) for axis, count in enumerate(shape)])

        def shifted(axis: int, by: int) -> Array:
            starts = [2 + by * (other == axis) for other in range(len(shape))]
            return wide[:, *(slice(a, a + n) for a, n in zip(starts, shape, strict=True))]

        return shifted(0, 0), [shifted(axis, by) for axis in range(len(shape)) for by in _OFFSETS]
    around = [cells]
    for axis, here in enumerate(jnp.unravel_index(cells, shape)):
        stride = math.prod(shape[axis + 1 :])
        around += [cells + (inside(here + by, axis) - here) * stride for by in _OFFSETS]
    both, *beside = jnp.moveaxis(read(jnp.stack(around)), 1, 0)
    return both, beside


def without_spikes(both: Array, beside: list[Array]) -> Array:
    """The real part of a blend, whose imaginary part has positive weights only.

    Aligned runs still differ within the few cells of a shock, and negative weights turn that
    into spikes. A running median of five finds them and leaves monotone profiles alone. A peak is
    kept as far as the positive blend has it too, so the runs stay exact.
    """
    spike = jnp.zeros_like(both.real)
    for axis in range(len(beside) // 4):
        four = beside[4 * axis : 4 * axis + 4]
        peak, true_peak = (
            _peak(part(both), list(map(part, four))) for part in (jnp.real, jnp.imag)
        )
        excess = beyond(peak, 2 * true_peak, 0)
        spike = jnp.where(jnp.abs(excess) > jnp.abs(spike), excess, spike)
    return both.real - spike

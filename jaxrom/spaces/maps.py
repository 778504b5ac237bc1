"""Maps from a reference coordinate, in which the runs' features coincide, to each run.

Positions are in cells. Each keyframe holds the knots at its own instant and, carried along with
each run's flow, at the next keyframe; in between they move at constant speed.
"""

import abc
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import added

Locate = Callable[[Array], list[Array]]  # One array of positions per axis.
# Flat indices of any shape, or a list of indices for each axis, taken in all combinations.
Cells = Array | list[np.ndarray]


def _at_most(x: Array, limit: int) -> Array:
    return jnp.where(x > limit, limit, x)


def _as_index(whole: Array) -> Array:
    """A whole number as an index, read off its bits: `astype` costs a dozen instructions."""
    if whole.dtype != jnp.float64:
        return whole.astype(jnp.uint32)
    return jax.lax.bitcast_convert_type(whole + 2.0**52, jnp.uint64).astype(jnp.uint32)


def brackets(
    positions: list[Array], shape: tuple[int, ...], periodic: tuple[bool, ...]
) -> list[tuple[Array, Array, Array]]:
    """Along each axis, the cells before and after fractional positions, and the share between."""
    found = []
    for position, count, wraps in zip(positions, shape, periodic, strict=True):
        if wraps:
            position = position - count * jnp.floor(position / count)
        # Round-off can leave even a wrapped position just below zero.
        position = _at_most(jnp.where(position < 0, 0, position), count - (0 if wraps else 1))
        last = max(count - (1 if wraps else 2), 0)
        whole = _at_most(jnp.floor(jax.lax.stop_gradient(position)), last)
        # The integer limit makes a NaN position a harmless index.
        low = jnp.minimum(_as_index(whole), last)
        high = jnp.where(low == count - 1, 0, low + 1) if wraps else low + (count > 1)
        found.append((low, high, position - whole))
    return found


def corners(
    positions: list[Array], shape: tuple[int, ...], periodic: tuple[bool, ...]
) -> list[tuple[Array, Any]]:
    """The flat indices and weights that interpolate linearly at fractional positions."""
    sides = [[(low, 1 - t), (high, t)] for low, high, t in brackets(positions, shape, periodic)]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return [
        (
            added(index * stride for (index, _), stride in zip(corner, strides, strict=True)),
            math.prod(weight for _, weight in corner),
        )
        for corner in itertools.product(*sides)
    ]


class AbstractMaps(eqx.Module):
    """One map per run and keyframe."""

    knots: eqx.AbstractVar[Float[Array, "frames 2 members ..."]]
    shape: eqx.AbstractVar[tuple[int, ...]]
    periodic: eqx.AbstractVar[tuple[bool, ...]]

    @abc.abstractmethod
    def pull_back(self, q: Array, now: Array, cells: Cells) -> Locate:
        """A function from a run's knots to where it holds what the trial state has at `cells`.

        The trial state is laid out by the knots `now` of all runs.
        """

    @abc.abstractmethod
    def push_forward(self, q: Array, now: Array, cells: Array) -> list[Array]:
        """Where the trial state has what the runs' mean has at `cells`."""

    def resample(
        self, read: Callable[[Array], Array], positions: list[Array]
    ) -> Float[Array, "*index fields"]:
        """`read(flat indices)`, which has the fields last, between the cells."""
        around = corners(positions, self.shape, self.periodic)
        return added(share[..., None] * read(at) for at, share in around)

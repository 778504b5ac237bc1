"""Maps of a 1D grid: piecewise linear between knots, and monotone for any coefficients."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import take
from jaxrom.core.loops import scan
from jaxrom.spaces.maps import AbstractMaps, Cells, Locate
from jaxrom.spaces.space import combine


def _bracket(knots: Array, x: Array) -> tuple[Array, Array]:
    """The interval that holds each x, and the fraction along it.

    Bisection is monotone in x and ends on a rising interval even if the knots have crossed, so
    the inverse map is monotone for any coefficients: a fold is simply stepped over.
    """
    last = len(knots) - 1

    def halve(index: Array, stride: Array) -> tuple[Array, None]:
        probe = jnp.minimum(index + stride, last - 1)
        return jnp.where(take(jax.lax.stop_gradient(knots), probe) <= x, probe, index), None

    strides = 2 ** np.arange((last - 1).bit_length(), dtype=np.uint32)[::-1]
    index, _ = scan(halve, jnp.zeros(x.shape, jnp.uint32), jnp.asarray(strides))
    low, high = take(knots, index), take(knots, index + 1)
    return index, (x - low) / jnp.where(high > low, high - low, 1)


def _between(knots: Array, index: Array, share: Array) -> Array:
    low = take(knots, index)
    return low + share * (take(knots, index + 1) - low)


class LineMaps(AbstractMaps):
    """Piecewise linear, monotone maps of a 1D grid. Periodic knots span one period."""

    knots: Float[Array, "frames 2 members knots"]
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def _invert(self, knots: Array, cells: Array) -> tuple[Array, Array]:
        x = cells.astype(knots.dtype)
        if self.periodic[0]:
            x -= self.shape[0] * jnp.floor((x - knots[0]) / self.shape[0])
        return _bracket(knots, x)

    def pull_back(self, q: Array, now: Array, cells: Cells) -> Locate:
        found = self._invert(
            combine(q, now), jnp.asarray(cells[0]) if isinstance(cells, list) else cells
        )
        return lambda knots: [_between(knots, *found)]

    def push_forward(self, q: Array, now: Array, cells: Array) -> list[Array]:
        return [_between(combine(q, now), *self._invert(jnp.mean(now, axis=0), cells))]

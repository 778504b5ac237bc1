"""Cell averages of a polyline, whose knots may have crossed. Positions are in cells.

The polyline is taken as a sum of ramps, one for each segment: its rise, spread evenly between its
two knots. That needs no search and no order. It conserves the integral exactly, and where a front
has folded over it gives the front of the equal-area rule.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import dot, magnitude
from jaxrom.core.sums import BLOCK, summed_twice

# In cells. It bounds the ramps' slopes, and blurs 1/16 as much as the averaging itself.
_NARROWEST = 0.25
_MARGIN = 2  # Cells beyond an open end that a ramp may reach.
# By power of a corner's place in its cell: the spline in three cells, at a ramp's start and end.
_SPLINE = np.multiply.outer(np.array([[1, 1, 0], [-2, 2, 0], [1, -2, 1]]) / 2, [[1], [-1]])


class Polyline(NamedTuple):
    """Values that are linear between knots."""

    knots: Float[Array, "*batch knots"]
    values: Float[Array, "fields *batch knots"]


def _ramps(path: Polyline, cells: int, periodic: bool) -> tuple:
    """Each ramp's start, width and rise."""
    # Beyond an open end only a ramp's side matters.
    x = path.knots if periodic else jnp.clip(path.knots, -1, cells + 1)
    width = jnp.maximum(magnitude(jnp.diff(x)), _NARROWEST)
    return (x[:-1] + x[1:] - width) / 2, width, jnp.diff(path.values)


def integral(path: Polyline) -> Float[Array, "fields *batch"]:
    """The integral from the first knot to the last."""
    pieces = (path.values[..., :-1] + path.values[..., 1:]) * jnp.diff(path.knots)[None]
    return jnp.sum(pieces, axis=-1) / 2


def averages(path: Polyline, cells: int, periodic: bool) -> Array:
    """The average in every cell, (fields, cells), in time linear in the knots plus the cells."""
    start, width, rise = _ramps(path, cells, periodic)
    corners = jnp.stack([start, start + width])
    whole = jnp.floor(corners)
    # The second difference of the averages is a quadratic B-spline at each corner.
    constant, linear, square = _SPLINE.astype(start.dtype)
    spline = constant + (corners - whole) * (linear + (corners - whole) * square)
    index = whole.astype(jnp.int32) % cells if periodic else whole.astype(jnp.int32) + _MARGIN
    second = jax.lax.scatter_add(
        jnp.zeros((len(rise), -(-(cells + 3 * _MARGIN) // BLOCK) * BLOCK), start.dtype),
        index[..., None],
        spline[None] * (rise / width)[:, None, None],
        jax.lax.ScatterDimensionNumbers((0, 1), (), (1,)),
        mode="clip",
    )
    if not periodic:
        return path.values[:, :1] + summed_twice(second)[:, _MARGIN : _MARGIN + cells]
    found = summed_twice(second[:, :cells].at[:, :2].add(second[:, cells : cells + 2]))
    found -= found[:, -1:] * (jnp.arange(1, cells + 1, dtype=found.dtype) / cells)
    return found - jnp.mean(found, axis=1, keepdims=True) + integral(path)[:, None] / cells


def averages_at(
    path: Polyline, cells: int, periodic: bool, index: Int[Array, " n"]
) -> Float[Array, "fields n"]:
    """The same averages in some cells, at a cost that does not depend on the grid."""
    start, width, rise = _ramps(path, cells, periodic)

    def climbed(face: Array) -> Array:
        """How much of each ramp lies behind the cells with these low faces, on average."""
        low, high = (jnp.clip(x, 0, width[:, None]) for x in (face, face + 1))
        beyond = jnp.clip(face + 1 - width[:, None], 0, 1)
        return (high - low) * (high + low) / (2 * width[:, None]) + beyond

    face = index.astype(start.dtype) - start[:, None]
    if not periodic:
        return path.values[:, :1] + dot(rise, climbed(face))
    face %= cells  # Round a ring, each ramp is a sawtooth of mean zero.
    teeth = climbed(face) + climbed(face - cells) - (face + 0.5 - width[:, None] / 2) / cells
    return integral(path)[:, None] / cells + dot(rise, teeth)


def samples_at(path: Polyline, cells: int, periodic: bool, index: Int[Array, "*n"]) -> Array:
    """The values at some cells' centres, (fields, *n)."""
    knots = (jax.lax.cummax(path.knots) + jax.lax.cummin(path.knots, reverse=True)) / 2
    x = index.astype(knots.dtype) + 0.5
    x = knots[0] + (x - knots[0]) % cells if periodic else x
    after = jnp.searchsorted(knots, x, method="scan_unrolled").clip(1, len(knots) - 1)
    width = knots[after] - knots[after - 1]
    gone = jnp.clip((x - knots[after - 1]) / jnp.where(width > 0, width, 1), 0, 1)
    return path.values[:, after - 1] + gone[None] * jnp.diff(path.values)[:, after - 1]

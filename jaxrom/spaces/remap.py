"""Cell averages of a polyline, whose knots may have crossed. Positions are in cells.

The polyline is taken as a sum of ramps, one for each segment: its rise, spread evenly between its
two knots. That needs no search and no order. It conserves the integral exactly, and where a front
has folded over it gives the front of the equal-area rule.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import dot, magnitude

# In cells. It bounds the ramps' slopes, and blurs 1/16 as much as the averaging itself.
_NARROWEST = 0.25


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
    corners = jnp.concatenate([start, start + width])
    bends = jnp.concatenate([rise / width, -rise / width], axis=1).T
    # The second difference of the averages is a quadratic B-spline at each corner.
    whole = jnp.floor(corners)
    inside = corners - whole
    spline = jnp.stack([(1 - inside) ** 2 / 2, 0.5 + inside * (1 - inside), inside**2 / 2], axis=1)
    margin = 0 if periodic else 2
    index = whole.astype(jnp.int32)[:, None] + jnp.arange(margin, margin + 3, dtype=jnp.int32)
    second = jnp.zeros((cells + 3 * margin, len(rise)), start.dtype)
    second = second.at[index % cells if periodic else index].add(spline[..., None] * bends[:, None])
    first = jnp.cumsum(second.T, axis=1)
    if not periodic:
        return path.values[:, :1] + jnp.cumsum(first, axis=1)[:, margin : margin + cells]
    found = jnp.cumsum(first - jnp.mean(first, axis=1, keepdims=True), axis=1)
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

"""A direct solver for five-point operators on a 2D grid, to precondition with.

Whole grid lines are the blocks of a block tridiagonal matrix. A periodic axis is folded in half,
so that its two ends lie in one block.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import dot
from jaxrom.core.implicit import Operator
from jaxrom.core.linalg import dominant_inverse
from jaxrom.core.loops import scan

_STENCIL = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))
_PRECISION = jnp.float32  # Enough for a preconditioner, and its solves are bound by memory.


class _Layout(NamedTuple):
    """Flat cell indices by (block, slot), and for each point of the stencil what it reads."""

    cells: np.ndarray
    real: np.ndarray  # False for the filling of a fold of odd length.
    colours: np.ndarray
    neighbour_colours: np.ndarray
    slots: np.ndarray
    reaches: np.ndarray  # Whether that lies in the block before, the same, or the one after.


def _colours(count: int, wraps: bool) -> np.ndarray:
    """Labels that differ within any three cells in a row."""
    if not wraps:
        return np.arange(count) % 3
    fours = 4 * (count % 3)
    return (
        np.arange(count)
        if fours > count
        else np.r_[np.arange(fours) % 4, np.arange(count - fours) % 3]
    )


def _line_cells(shape: tuple[int, ...], periodic: tuple[bool, ...], axis: int) -> int:
    return shape[1 - axis] * (1 + periodic[axis])


def factor_bytes(fields: int, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> float:
    """The memory that a factorisation takes."""
    line = min(_line_cells(shape, periodic, axis) for axis in range(2))
    return float(np.dtype(_PRECISION).itemsize * fields**2 * line * np.prod(shape, dtype=float))


@functools.cache
def _layout(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> _Layout:
    axis = min(range(2), key=lambda axis: _line_cells(shape, periodic, axis))
    cells = np.moveaxis(np.arange(np.prod(shape)).reshape(shape), axis, 0)
    real = np.ones(cells.shape, bool)
    if periodic[axis]:
        half = -(-len(cells) // 2)
        cells = np.hstack([cells[:half], cells[::-1][:half]])
        real = np.ones(cells.shape, bool)
        real[-1, shape[1 - axis] :] = shape[axis] % 2 == 0
    block, slot = np.empty((2, np.prod(shape)), int)
    block[cells[real]], slot[cells[real]] = np.nonzero(real)
    along = np.ix_(*map(_colours, shape, periodic))
    colours = along[0] * (along[1].max() + 1) + along[1]

    at = np.array(np.unravel_index(cells, shape))[:, None] + np.transpose(_STENCIL)[..., None, None]
    inside = np.all(
        [w | ((i >= 0) & (i < n)) for i, n, w in zip(at, shape, periodic, strict=True)], 0
    )
    read = np.ravel_multi_index(tuple(at), shape, mode="wrap")
    ahead, level = block[read] - block[cells], slot[read] == slot[cells]
    reaches = np.stack([(ahead == -1) & level, ahead == 0, (ahead == 1) & level]) & inside & real
    slots = np.where(real, slot[read], np.arange(cells.shape[1]))
    return _Layout(cells, real, colours, colours.ravel()[read], slots, reaches)


def _each_times(blocks: Float[Array, "slots fields fields"], rows: Array) -> Array:
    """A block diagonal matrix times a vector or a matrix."""
    parts = rows.reshape(*blocks.shape[:2], -1)
    total = sum(blocks[:, :, f, None] * parts[:, None, f] for f in range(blocks.shape[2]))
    return jnp.reshape(total, rows.shape)


def line_solver(
    operator: Operator, like: Float[Array, "fields ni nj"], periodic: tuple
) -> Operator:
    """The inverse of a five-point operator whose entries are of order one, found by probing it."""
    fields, layout = len(like), _layout(like.shape[1:], periodic)
    slots = layout.cells.shape[1]
    marks = (layout.colours == np.arange(layout.colours.max() + 1)[:, None, None]).astype(
        like.dtype
    )
    units = jnp.eye(fields, dtype=like.dtype)[..., None, None]
    images = jax.lax.map(lambda mark: jax.vmap(operator)(units * mark), jnp.asarray(marks))
    images = images.reshape(len(marks), fields, fields, -1).astype(_PRECISION)
    entries = images[layout.neighbour_colours, :, :, layout.cells].swapaxes(-1, -2)
    before, within, after = (
        jnp.where(mask[..., None, None], entries, 0) for mask in layout.reaches
    )
    within = within.at[0].add(
        jnp.where(layout.real[..., None, None], 0, units[..., 0, 0].astype(_PRECISION))
    )
    lower, upper = before.sum(axis=0), after.sum(axis=0)

    def eliminate(passed: Array, block: tuple) -> tuple[Array, Array]:
        lower, within, columns, upper = block
        matrix = -_each_times(lower, passed).reshape(slots, fields, slots, fields)
        matrix = matrix.at[jnp.arange(slots), :, columns].add(within)
        inverse = dominant_inverse(matrix.reshape(passed.shape), fields)
        return _each_times(upper.swapaxes(1, 2), inverse.T).T, inverse

    blocks = lower, within.swapaxes(0, 1), jnp.asarray(layout.slots.swapaxes(0, 1)), upper
    _, inverses = scan(eliminate, jnp.zeros((slots * fields,) * 2, _PRECISION), blocks)
    back = np.argsort(np.where(layout.real, layout.cells, layout.cells.size), axis=None)[
        : like[0].size
    ]

    def forward(last: Array, block: tuple) -> tuple[Array, Array]:
        inverse, lower, rhs = block
        return (dot(inverse, rhs - _each_times(lower, last)),) * 2

    def backward(last: Array, block: tuple) -> tuple[Array, Array]:
        inverse, upper, known = block
        return (known - dot(inverse, _each_times(upper, last)),) * 2

    def solve(rhs: Array) -> Array:
        rows = rhs.reshape(fields, -1).T.astype(_PRECISION)[layout.cells].reshape(len(lower), -1)
        rows = scan(forward, jnp.zeros_like(rows[0]), (inverses, lower, rows))[1]
        rows = scan(backward, jnp.zeros_like(rows[0]), (inverses, upper, rows), reverse=True)[1]
        return rows.reshape(-1, fields)[back].T.reshape(rhs.shape).astype(rhs.dtype)

    return solve


class LineSolver(eqx.Module):
    """`line_solver` for one grid."""

    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, operator: Operator, like: Array) -> Operator:
        return line_solver(operator, like, self.periodic)

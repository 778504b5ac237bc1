"""Cells, faces and ghost cells in any dimension, on the whole grid or on stencils.

A batch of stencils is an array (fields, *box, n): n small grids, each centred on one cell. The
two cases differ only in how ghost cells are filled.
"""

import itertools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import take, trim
from jaxrom.core.modules import replace
from jaxrom.geometry.grid import Grid
from jaxrom.models.boundaries import Sides, along_axis
from jaxrom.models.model import Reader
from jaxrom.models.pointwise import over_points
from jaxrom.models.scheme import AbstractScheme

Index = Sequence[Array] | None  # Of cells along each axis; None stands for the whole grid.


class Stencils(AbstractScheme):
    """Where a scheme reads its states, up to `reach` cells away and beyond the boundaries."""

    sides: eqx.AbstractVar[tuple[Sides | None, ...]]
    area: eqx.AbstractVar[Callable | None]

    def _along(self, values: Array, axis: int) -> Array:
        return values.reshape(-1, *[1] * (len(self.sides) - 1 - axis))

    def _fold(self, index: Array, axis: int) -> Array:
        """The real cell whose state feeds each index, which may lie beyond the grid."""
        count = self.grid.shape[axis]
        if (sides := self.sides[axis]) is None:
            return index % count
        inside = jnp.where(index < 0, sides[0].donor(-1 - index), index)
        inside = jnp.where(index >= count, count - 1 - sides[1].donor(index - count), inside)
        return jnp.clip(inside, 0, count - 1)

    def _box(self, cells: Array, radius: int) -> list[Array]:
        """For each axis, the indices of boxes around the cells; they broadcast to (*box, n)."""
        offsets = jnp.arange(-radius, radius + 1, dtype=cells.dtype)
        centres = jnp.unravel_index(cells, self.grid.shape)
        return [self._along(offsets, a)[..., None] + centre for a, centre in enumerate(centres)]

    def _faces(self, mu: Array, index: Index) -> list[tuple[Array, Array]]:
        """The low and high face of each cell, for each axis."""
        faces = []
        for axis, edges in enumerate(self.grid.edges):
            if index is None:
                pair = self._along(edges[:-1], axis), self._along(edges[1:], axis)
            else:
                cell = self._fold(index[axis], axis)
                pair = take(edges, cell), take(edges, cell + 1)
            faces.append(pair)
        if self.mapping is not None:
            low, high = (self._at(self.mapping, x, mu) for x in faces[0])
            faces = [(low, high)]
        return faces

    @staticmethod
    def _at(function: Callable, x: Array, mu: Array) -> Array:
        return over_points(
            lambda _, x: jnp.asarray(function(x, mu), x.dtype).reshape(()), None, [x]
        )

    def centres(self, mu: Array, index: Index = None) -> list[Array]:
        """The cell centres along each axis, shaped to broadcast."""
        return [(low + high) / 2 for low, high in self._faces(mu, index)]

    def line_geometry(self, mu: Array) -> tuple[Array, Array | None]:
        """The faces of a 1D grid, and a duct's area at them."""
        (edges,) = self.grid.edges
        edges = edges if self.mapping is None else self._at(self.mapping, edges, mu)
        return edges, None if self.area is None else self._at(self.area, edges, mu)

    def grid_at(self, mu: Array) -> Grid:
        """The grid, moved by the mapping."""
        if self.mapping is None:
            return self.grid
        return replace(self.grid, edges=self.line_geometry(mu)[:1])

    def _ghost(self, w: Array, index: Index, t: Array, mu: Array, axis: int, side: int) -> Array:
        sides, edge = self.sides[axis], self.grid.edges[axis][-side]
        assert sides is not None
        edge = edge if self.mapping is None else self._at(self.mapping, edge, mu)
        at = [edge if a == axis else along for a, along in enumerate(self.centres(mu, index))]
        return sides[side].ghost(self.equation, w, at, t, mu, along_axis(axis, side, len(at)))

    def pad(self, w: Array, t: Array, mu: Array, axis: int) -> Array:
        """The whole grid with ghost cells at both ends of an axis."""
        count, depth = self.grid.shape[axis], np.arange(self.reach)

        def layers(cells: np.ndarray) -> Array:
            parts = [jax.lax.slice_in_dim(w, i, i + 1, axis=1 + axis) for i in cells.tolist()]
            return jnp.concatenate(parts, 1 + axis)

        if (sides := self.sides[axis]) is None:
            low, high = layers(count - 1 - depth[::-1]), layers(depth)
        else:
            low = self._ghost(layers(sides[0].donor(depth[::-1])), None, t, mu, axis, 0)
            high = self._ghost(layers(count - 1 - sides[1].donor(depth)), None, t, mu, axis, 1)
        return jnp.concatenate([low, w, high], 1 + axis)

    def gather(self, read: Reader, cells: Array, stages: int) -> Array:
        """The stencils of some cells. Corners that no stage reaches are not read."""
        radius, dimensions = stages * self.reach, len(self.sides)
        box = np.array(list(itertools.product(range(-radius, radius + 1), repeat=dimensions)))
        used = np.sum(-(-np.abs(box) // self.reach), axis=1) <= stages
        centres = jnp.unravel_index(cells, self.grid.shape)
        flat = jnp.zeros((), cells.dtype)
        for axis, centre in enumerate(centres):
            index = jnp.asarray(box[used, axis, None], cells.dtype) + centre
            flat = flat * self.grid.shape[axis] + self._fold(index, axis)
        values = read(flat)
        if not used.all():
            values = values[:, np.maximum(np.cumsum(used) - 1, 0)]
        return values.reshape(len(values), *[2 * radius + 1] * dimensions, -1)

    def _fill_stencils(self, w: Array, cells: Array, t: Array, mu: Array, axis: int) -> Array:
        """Stencils that keep their ghost layers along one axis only, with the ghosts filled."""
        radius = w.shape[1] // 2
        for other in range(len(self.sides)):
            w = w if other == axis else trim(w, 1 + other, self.reach, self.reach)
        if self.sides[axis] is None:
            return w
        index = self._box(cells, radius)[axis]
        donors = jnp.clip(self._fold(index, axis) - index[:1], 0, 2 * radius)
        donated = w
        for place in range(2 * radius + 1):
            donated = jnp.where(
                donors == place, trim(w, 1 + axis, place, 2 * radius - place), donated
            )
        inner = self._box(cells, radius - self.reach)
        low, high = (self._ghost(donated, inner, t, mu, axis, side) for side in (0, 1))
        return jnp.where(index < 0, low, jnp.where(index >= self.grid.shape[axis], high, w))

    def _inner_box(self, w: Array, cells: Array | None) -> list[Array] | None:
        """The indices of the part of some stencils at which the rate is known."""
        return None if cells is None else self._box(cells, w.shape[1] // 2 - self.reach)

    def _padded(self, w: Array, t: Array, mu: Array, axis: int, cells: Array | None) -> Array:
        padded = (
            self.pad(w, t, mu, axis)
            if cells is None
            else self._fill_stencils(w, cells, t, mu, axis)
        )
        # Without the barrier XLA undoes the padding, and joins the ghosts on in every reader.
        return jax.lax.optimization_barrier(padded)

    def _widened(self, index: Index, axis: int, by: int) -> list[Array]:
        """The indices of some cells, and of `by` more at both ends of an axis."""
        counts = enumerate(self.grid.shape)
        found = list(index or [self._along(jnp.arange(n, dtype=jnp.int32), a) for a, n in counts])
        own, more = found[axis], range(1, by + 1)
        found[axis] = jnp.concatenate(
            [*(own[:1] - n for n in more[::-1]), own, *(own[-1:] + n for n in more)]
        )
        return found

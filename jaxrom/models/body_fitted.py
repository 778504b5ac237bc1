"""The finite-volume rate of change on a curvilinear grid, whole or on stencils."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.core.arrays import computed_once, middle, take, trim
from jaxrom.core.modules import replace
from jaxrom.geometry.grid import CurvilinearGrid, Grid
from jaxrom.geometry.metrics import Corners, FaceMetrics, cell_centres, face_metrics, signed_areas
from jaxrom.models.boundaries import Wall
from jaxrom.models.discretisation import Discretisation
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.limiters import smooth_half_slope
from jaxrom.models.oriented import Oriented, normal_flux
from jaxrom.models.pointwise import as_fields, over_points
from jaxrom.models.reconstructions import windows
from jaxrom.models.stencils import Index

# The smooth limiter lets jumps pass that are below (this / cells) ** 1.5 of the state. They shrink
# more slowly than those at a smooth extremum, and faster than all others (Venkatakrishnan, 1995).
_SMOOTH_CELLS = 4.0


class BodyFitted(Discretisation):
    """Fluxes along the faces' normals. `mapping` moves the corners.

    Attributes:
        smooth: limit the slopes so that Newton's method converges, and extrapolate to walls.
    """

    grid: CurvilinearGrid
    smooth: bool = eqx.field(static=True)

    def _moved(self, corners: Corners, mu: Array) -> Corners:
        if (mapping := self.mapping) is None:
            return corners
        return over_points(
            lambda x: as_fields(mapping(tuple(x), mu), 2, x.dtype, "mapping"), corners
        )

    def _corners(self, mu: Array, index: Index, edge: tuple[int, int] | None = None) -> Corners:
        """The corners of some cells; or, given (axis, side), of their shadow on that boundary."""
        corners = self.grid.corners
        if index is None:
            if edge is not None:
                line = edge[1] * self.grid.shape[edge[0]]
                corners = jax.lax.slice_in_dim(corners, line, line + 1, axis=1 + edge[0])
            return self._moved(corners, mu)
        flat, shift = jnp.zeros((), index[0].dtype), jnp.zeros((), corners.dtype)
        for axis, (cells, count) in enumerate(zip(index, self.grid.shape, strict=True)):
            lines = jnp.concatenate([cells, cells[-1:] + 1])
            if edge is not None and edge[0] == axis:
                lines = jnp.full_like(cells[:1], edge[1] * count)
            elif self.grid.periodic[axis]:
                period = corners[:, -(axis == 0), -(axis == 1)] - corners[:, 0, 0]
                turns, lines = jnp.divmod(lines, count)
                shift += period[:, None, None, None] * turns.astype(corners.dtype)
            flat = flat * (count + 1) + jnp.clip(lines, 0, count)
        return self._moved(take(corners.reshape(2, -1), flat) + shift, mu)

    def grid_at(self, mu: Array) -> Grid:
        if self.mapping is None:
            return self.grid
        return replace(self.grid, corners=self._corners(mu, None))

    def centres(self, mu: Array, index: Index = None) -> list[Array]:
        if index is None or index[0].ndim > index[1].ndim:
            return list(cell_centres(self._corners(mu, index)))
        alone = [index[0].reshape(1, 1, -1), index[1].reshape(1, -1)]  # Each a box of one cell.
        return [x.reshape(index[0].shape) for x in self.centres(mu, alone)]

    def boundary(self, mu: Array, index: Index, axis: int, side: int) -> FaceMetrics:
        """The faces of one side, with outward normals."""
        corners = self._corners(mu, index, (axis, side))
        return face_metrics(corners, axis, self.grid.handedness * (2 * side - 1))

    def _ghost(self, w: Array, index: Index, t: Array, mu: Array, axis: int, side: int) -> Array:
        sides, faces = self.sides[axis], self.boundary(mu, index, axis, side)
        assert sides is not None
        return sides[side].ghost(self.equation, w, list(faces.centre), t, mu, list(faces.normal))

    def _walls(self, axis: int) -> list[int]:
        return [side for side, rule in enumerate(self.sides[axis] or ()) if isinstance(rule, Wall)]

    def _face_states(
        self, law: AbstractEquation, padded: Array, faces: Array, axis: int
    ) -> tuple[Array, Array]:
        """Primitive states on both sides of the faces with these indices."""
        v, along = computed_once(law.to_primitive(padded)), 1 + axis
        if not self.smooth or self.reach == 1:
            left, right = self.reconstruction.sides(v, along)
            if self.reach <= 2:  # A limited line stays between the neighbours.
                return left, right
            cells = windows(v, along, 2 * self.reach)[self.reach - 1 :]
            return law.kept_positive(left, cells[0]), law.kept_positive(right, cells[1])
        jumps, centre = trim(v, along, 1, 0) - trim(v, along, 0, 1), trim(v, along, 1, 1)
        before, after = trim(jumps, along, 0, 1), trim(jumps, along, 1, 0)
        # A mirror image has no slope, and the pressure beside a curved wall has.
        indices, walls = jnp.concatenate([faces[:1] - 1, faces]), self._walls(axis)
        if 0 in walls:
            before = jnp.where(indices == 0, jnp.roll(after, -1, along), before)
        if 1 in walls:
            last = indices == self.grid.shape[axis] - 1
            after = jnp.where(last, jnp.roll(before, 1, along), after)
        small = (_SMOOTH_CELLS / max(self.grid.shape)) ** 1.5 * law.magnitudes(centre)
        left = law.kept_positive(centre + smooth_half_slope(before, after, small), centre)
        right = law.kept_positive(centre - smooth_half_slope(after, before, small), centre)
        return trim(left, along, 0, 1), trim(right, along, 1, 0)

    def face_fluxes(
        self, w: Array, t: Array, mu: Array, axis: int, cells: Array | None = None
    ) -> Array:
        """The flux through each face across an axis, times its length."""
        index, count = self._inner_box(w, cells), self.grid.shape[axis]
        metrics = face_metrics(self._corners(mu, index), axis, self.grid.handedness)
        if index is None:
            faces = self._along(jnp.arange(count + 1), axis)
        else:
            faces = jnp.concatenate([index[axis], index[axis][-1:] + 1])
        law = self.equation.at(mu).located(list(metrics.centre), t)
        states = list(self._face_states(law, self._padded(w, t, mu, axis, cells), faces, axis))
        # Limiting does not commute with a mirror at an angle, and a wall must let nothing through.
        for side in self._walls(axis):
            image = Wall().ghost(self.equation, states[1 - side], (), t, mu, list(metrics.normal))
            states[side] = jnp.where(faces == side * count, image, states[side])
        left, right = map(computed_once, states)
        flux = normal_flux(self.flux, law, left, right, metrics.normal, mu)
        return computed_once(flux * metrics.length)

    def _areas(self, mu: Array, index: Index) -> Array:
        areas = self.grid.handedness * signed_areas(self._corners(mu, index))
        # A mapping that folds a cell fails the solve. A stencil's cells beyond the grid are empty.
        return jnp.where(areas > 0, areas, jnp.nan if index is None else 1)

    def rate(self, w: Array, t: Array, mu: Array, cells: Array | None = None) -> Array:
        index, total = self._inner_box(w, cells), jnp.zeros((), w.dtype)
        for axis in range(2):
            flux = self.face_fluxes(w, t, mu, axis, cells)
            total += trim(flux, 1 + axis, 0, 1) - trim(flux, 1 + axis, 1, 0)
        total *= 1 / self._areas(mu, index)
        if self.source is not None:
            total += self.source_term(middle(w, total), self.centres(mu, index), t, mu)
        return total

    def wave_rate(self, w: Array, t: Array, mu: Array) -> Array:
        corners, total = self._corners(mu, None), jnp.zeros((), w.dtype)
        for axis in range(2):
            metrics = face_metrics(corners, axis, self.grid.handedness)
            law = Oriented(self.equation.located(list(metrics.centre), t), metrics.normal)
            left, right = windows(self._beside_faces(w, t, mu, axis), 1 + axis, 2)
            speed = jnp.maximum(law.speed(left, mu, 0), law.speed(right, mu, 0))
            if (between := law.speed_between(left, right, mu, 0)) is not None:
                speed = jnp.maximum(speed, between)
            swept = speed * metrics.length
            total += jnp.maximum(trim(swept, axis, 0, 1), trim(swept, axis, 1, 0))
        return total / self._areas(mu, None)

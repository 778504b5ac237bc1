"""Shallow water on any mesh, by the hydrostatic reconstruction of `well_balanced`."""

import functools
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.core.arrays import added, computed_once, take
from jaxrom.core.modules import replace
from jaxrom.models.mesh_scheme import Geometry, MeshScheme
from jaxrom.models.oriented import normal_flux
from jaxrom.models.shallow_water import ShallowWater


class MeshWater(MeshScheme):
    """Each cell has a plane for its depth, its velocities and its water's level."""

    equation: ShallowWater
    dt: Array | float = 0.0

    def stepping(self, dt: Array | float) -> Self:
        return replace(self, dt=dt)

    def _at_faces(self, v: Array, geometry: Geometry) -> tuple[Array, Array, Array | float]:
        """The values on both sides of the faces, and the force of the planes' own slopes over g."""
        if self.reconstruction.reach == 1:
            return take(v, self.table.owner), take(v, self.table.neighbour), 0.0
        rises = self._rises(self.equation, v, geometry)
        # The level of dry land says nothing about the water's, so beside it there is no slope.
        least = functools.reduce(jnp.minimum, take(v[0], self.stencils), v[0])
        rises = computed_once(jnp.where(least[None, None] > self.equation.dry_depth, rises, 0))
        push = (v[:1] + rises[0] / 2) * rises[-1] * self.table.signs
        areas = take(geometry.metrics.areas, self.table.around)
        return *self._by_face(v[:, None] + rises), added((areas * push[None]).swapaxes(0, 1))

    def rate(self, w: Array, t: Array, mu: Array) -> Array:
        water, table, geometry = self.equation, self.table, self.geometry_at(mu)
        centres = list(geometry.metrics.centres)
        level = w[0] + water.heights(centres, mu)
        v = computed_once(jnp.concatenate([water.to_primitive(w), level[None]]))
        left, right, inner_push = self._at_faces(v, geometry)
        beds = left[-1] - left[0], right[-1] - right[0]
        step = jnp.pad(beds[1] - beds[0][table.inner], (0, len(beds[0]) - len(beds[1])))
        _, *sides = self._with_ghosts(left[:-1], right[:-1], t, mu, geometry)
        passing = [
            side.at[0].set(jnp.maximum(side[0] - jnp.maximum(rise, 0), 0))
            for side, rise in zip(sides, (step, -step), strict=True)
        ]
        left, right = map(computed_once, passing)
        flux = normal_flux(self.flux, water, left, right, geometry.normals, mu)
        flux, areas = computed_once(flux * geometry.sizes[None]), geometry.metrics.areas
        # Each side takes off the pressure of its own passing water, so a lake has no force at all.
        pushes = [water.gravity / 2 * side[:1] ** 2 * areas for side in passing]
        lost = table.net_of_sides(*(flux.at[1:].add(-push) for push in pushes))
        found = lost.at[1:].add(water.gravity * inner_push) * (-1 / geometry.metrics.volumes)[None]
        if self.source is not None:
            found += self.source_term(w, centres, t, mu)
        if water.manning is None:
            return found
        return water.braked(w, computed_once(found), water.roughness(centres, mu), self.dt)

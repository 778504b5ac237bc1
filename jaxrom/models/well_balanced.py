"""The hydrostatic reconstruction of Audusse, Bouchut, Bristeau, Klein and Perthame (2004).

Only the water above the higher of two beds passes a face, and the rest presses on the step. In a
lake at rest these forces cancel exactly, and no cell gives more water than it has.
"""

import functools
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.core.arrays import computed_once, middle, trim
from jaxrom.core.modules import replace
from jaxrom.models.discretisation import Discretisation
from jaxrom.models.equations import Change
from jaxrom.models.reconstructions import Faces, windows
from jaxrom.models.shallow_water import ShallowWater
from jaxrom.models.stencils import Index


class WellBalanced(Discretisation):
    """Shallow water on a Cartesian grid."""

    equation: ShallowWater
    dt: Array | float = 0.0

    def stepping(self, dt: Array | float) -> Self:
        return replace(self, dt=dt)

    def _picker(self, index: Index) -> Change:
        if index is None:
            return jnp.asarray
        return lambda values: values[*(self._fold(along, a) for a, along in enumerate(index))]

    def rate(self, w: Array, t: Array, mu: Array, cells: Array | None = None) -> Array:
        found, water = super().rate(w, t, mu, cells), self.equation
        if water.manning is None:
            return found
        index = self._inner_box(w, cells)
        roughness = water.roughness(self.centres(mu, index), mu, self._picker(index))
        return water.braked(middle(w, found), found, roughness, self.dt)

    def _face_states(self, padded: Array, bed: Array, along: int) -> list[Array]:
        """Depth, velocities and bed, left and right of each face."""
        v = computed_once(self.equation.to_primitive(padded))
        spare = self.reach - 1
        cells = jnp.concatenate([v, jnp.broadcast_to(bed, v[0].shape)[None]])
        owns = windows(trim(cells, along, spare, spare), along, 2)
        if not spare:
            return owns
        # The water's level is reconstructed, as that is what is flat in a lake.
        sides = self.reconstruction.sides(cells.at[-1].add(v[0]), along)
        least = functools.reduce(jnp.minimum, windows(v[0], along, 2 * spare + 1))
        states = []
        for side, own, near in zip(sides, owns, windows(least, along, 2), strict=True):
            depth = jnp.clip(side[0], 0, 2 * own[0])
            state = jnp.stack([depth, *side[1:-1], side[-1] - depth])
            # The level of dry land says nothing about the water's, so beside it there is no slope.
            states.append(computed_once(jnp.where(near > self.equation.dry_depth, state, own)))
        return states

    def _in_and_out(
        self, padded: Array, t: Array, mu: Array, axis: int, index: Index
    ) -> tuple[Array, Array]:
        water, along = self.equation, 1 + axis - padded.ndim
        wider = self._widened(index, axis, self.reach)
        bed = water.heights(self.centres(mu, wider), mu, self._picker(wider))
        left, right = self._face_states(padded, bed, along)
        step = right[-1] - left[-1]
        depths = [
            jnp.maximum(side[0] - jnp.maximum(rise, 0), 0)
            for side, rise in ((left, step), (right, -step))
        ]
        passing = (
            water.to_conserved([depth, *side[1:-1]])
            for depth, side in zip(depths, (left, right), strict=True)
        )
        flux = self.flux(water, Faces(next(passing), next(passing), along), mu, axis)
        inflow, outflow = windows(self._with_diffusion(flux, padded, mu, axis, index), along, 2)
        # Each cell's own states at its low and its high face.
        low, high = trim(right, along, 0, 1), trim(left, along, 1, 0)
        push_low = low[0] ** 2 - trim(depths[1], along, 0, 1) ** 2
        push_high = high[0] ** 2 - trim(depths[0], along, 1, 0) ** 2
        push_high += (low[0] + high[0]) * (high[-1] - low[-1])
        return (
            inflow.at[1 + axis].add(water.gravity / 2 * push_low),
            outflow.at[1 + axis].add(water.gravity / 2 * push_high),
        )

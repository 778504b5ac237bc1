"""The balance by which another solver's runs are measured, round nodes or in cells.

The flux is central, with the dissipation of Jameson, Schmidt and Turkel (1981). Its two
coefficients are fitted to the runs, so that little of their own scheme is left in their defects.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrom.core.arrays import added, indices, real, take, tiny
from jaxrom.core.implicit import Operator
from jaxrom.geometry.face_table import Areas, FaceTable, sizes_and_normals
from jaxrom.geometry.graphs import neighbour_table
from jaxrom.models.boundaries import Wall
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.euler import Euler
from jaxrom.models.fluxes import Hll, Hllc
from jaxrom.models.oriented import Oriented, normal_flux

State = Float[Array, "fields n"]
UPWIND = 0.5  # The dissipation of Rusanov's flux.


class Setting(NamedTuple):
    """What is given at one parameter point.

    Attributes:
        pinned: projects the momentum onto what the runs' walls prescribe of it.
        viscosity: the laminar and the eddy viscosity together, if the runs have them.
    """

    mu: Float[Array, " d"]
    areas: Areas
    points: Float[Array, "axes n"]
    pinned: Float[Array, "axes axes n"] | None = None
    viscosity: Float[Array, " n"] | None = None


def sensed(equation: AbstractEquation, w: Array, mu: Array) -> Array:
    """The pressure, or else the first field."""
    return w[0] if (pressure := equation.at(mu).pressure(w)) is None else pressure


class CentralScheme(eqx.Module):
    """An equation on the volumes of a `FaceTable`.

    Attributes:
        walls: among the faces of the boundary.
        others: the neighbours in each volume's second differences, padded with itself.
        damping: the coefficients of the second and of the fourth differences.
    """

    equation: AbstractEquation
    table: FaceTable
    walls: Bool[Array, " rim"]
    others: Int[Array, "width n"]
    damping: Float[Array, " 2"]

    @classmethod
    def of(cls, equation: AbstractEquation, table: FaceTable, nodal: bool) -> "CentralScheme":
        """With no walls and no dissipation. A node on the boundary looks only along it."""
        others, rim = neighbour_table(table.links())[0].T, np.asarray(table.owner)[table.rim]
        outer = np.isin(others, rim) & nodal
        others = np.where(outer[0] & ~outer, others[0], others)[1:]
        return cls(equation, table, jnp.zeros(len(rim), bool), indices(others), real(np.zeros(2)))

    def _law(self, at: Setting, points: Array) -> AbstractEquation:
        return self.equation.at(at.mu).located(list(points), jnp.zeros((), points.dtype))

    def _sides(self, values: Array) -> tuple[Array, Array]:
        return take(values, self.table.owner[self.table.inner]), take(values, self.table.neighbour)

    def central(self, w: State, at: Setting) -> list[Float[Array, "fields inner"]]:
        """What the flux along each axis takes through the inner faces."""
        law, areas = self._law(at, at.points), at.areas[:, self.table.inner]
        means = (added(self._sides(law.flux(w, at.mu, a))) / 2 for a in range(len(areas)))
        return [mean * area[None] for mean, area in zip(means, areas, strict=True)]

    def _through_the_rim(self, w: State, outside: State, at: Setting) -> Array:
        """A wall passes the flux of the flow along it. Elsewhere waves enter from `outside`."""
        rim = self.table.owner[self.table.rim]
        law, inside = self._law(at, take(at.points, rim)), take(w, rim)
        sizes, normals = sizes_and_normals(at.areas[:, self.table.rim])
        flux, states = Hllc() if isinstance(law, Euler) else Hll(), (inside, outside)
        found = normal_flux(flux, law, *map(law.to_primitive, states), normals, at.mu)  # type: ignore[call-arg]
        if law.normal_momentum(0) is not None:
            along = (inside + Wall().ghost(law, inside, (), at.mu, at.mu, list(normals))) / 2
            found = jnp.where(self.walls[None], Oriented(law, normals).flux(along, at.mu, 0), found)
        return found * sizes[None]

    def _swept(self, w: State, at: Setting) -> Float[Array, " inner"]:
        """The fastest wave's speed, times the face's size."""
        sizes, normals = sizes_and_normals(at.areas[:, self.table.inner])
        law, mean = self._law(at, added(self._sides(at.points)) / 2), added(self._sides(w)) / 2
        return sizes * law.speed_along(mean, at.mu, normals)

    def _differences(self, values: Array) -> Array:
        return jnp.sum(take(values, self.others) - values[..., None, :], axis=-2)

    def _sensor(self, w: State, at: Setting) -> Float[Array, " inner"]:
        """The pressure's second differences, over their terms."""
        values = sensed(self.equation, w, at.mu)
        terms = jnp.abs(take(values, self.others)) + jnp.abs(values)[None]
        terms = jnp.where(self.others == jnp.arange(len(values))[None], 0, terms).sum(axis=0)
        return added(self._sides(jnp.abs(self._differences(values)) / (terms + tiny(w)))) / 2

    def _damped(self, w: State, at: Setting) -> State:
        """A gas's enthalpy stands for its energy, so that it stays uniform."""
        gas = isinstance(self.equation, Euler)
        return w.at[-1].add(sensed(self.equation, w, at.mu)) if gas else w

    def _friction(self, w: State, at: Setting) -> Array | float:
        """That of a thin layer along each face, with heat conducted at a Prandtl number of 1."""
        if at.viscosity is None:
            return 0.0
        gaps, areas = jnp.subtract(*self._sides(at.points)), at.areas[:, self.table.inner]
        conductance = jnp.abs(jnp.sum(gaps * areas, axis=0)) / jnp.sum(gaps**2, axis=0)
        conductance *= added(self._sides(at.viscosity)) / 2
        return conductance[None] * jnp.subtract(*self._sides(self._damped(w, at) / w[:1]))

    def _net(self, w: State, given: State, at: Setting, dissipation: Array) -> State:
        inner = added(self.central(w, at)) + dissipation + self._friction(w, at)
        outside = take(given, self.table.owner[self.table.rim])
        found = self.table.net(jnp.concatenate([inner, self._through_the_rim(w, outside, at)], 1))
        if at.pinned is None:
            return found
        momenta = np.array([*map(self.equation.normal_momentum, range(len(at.pinned)))])
        rates = self.table.total(jnp.pad(self._swept(given, at), (0, len(self.walls))))
        wanted = rates[None] * (w - given)[momenta] - found[momenta]
        return found.at[momenta].add(jnp.sum(at.pinned * wanted[None], axis=1))

    def residual(self, w: State, given: State, at: Setting) -> State:
        """What each volume loses. `given` is read on the boundary, for what enters or is pinned."""
        counts = jnp.sum(jnp.abs(self.table.signs) * (self.table.around < self.table.starts[0]), 0)
        spread, damped = 3 * added(self._sides(1 / counts)), self._damped(w, at)
        second = self.damping[0] * self._sensor(w, at) * spread
        fourth = jnp.maximum(self.damping[1] - second, 0) * spread**2 / 4
        jumps, bends = (jnp.subtract(*self._sides(x)) for x in (damped, self._differences(damped)))
        dissipation = 2 * self._swept(w, at)[None] * (second[None] * jumps - fourth[None] * bends)
        return self._net(w, given, at, dissipation)

    def compact(self, about: State, at: Setting, least: Array) -> Operator:
        """A residual that reads only across each face, with its dissipation frozen at a state.

        That is `least` away from shocks, and at most `UPWIND`.
        """
        amounts = jnp.minimum(least + 2 * self._sensor(about, at), UPWIND) * self._swept(about, at)
        return lambda w: self._net(w, about, at, amounts[None] * jnp.subtract(*self._sides(w)))

"""The balance by which another solver's runs are measured, round nodes or in cells.

The flux is central, with the dissipation of Jameson, Schmidt and Turkel (1981). Its three
coefficients are fitted to the runs, so that little of their own scheme is left in their defects.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrom.core.arrays import added, extended, indices, real, roomy, take, tiny
from jaxrom.core.hints import AnyArray
from jaxrom.core.implicit import Operator
from jaxrom.core.modules import replace
from jaxrom.geometry.face_table import Areas, FaceTable, sizes_and_normals
from jaxrom.geometry.faces import sums
from jaxrom.geometry.graphs import neighbour_table
from jaxrom.geometry.triangulation import unit
from jaxrom.models.boundaries import Wall
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.euler import Euler
from jaxrom.models.fluxes import Hll, Hllc
from jaxrom.models.inverse_jacobian import UPWIND, Posed
from jaxrom.models.oriented import Oriented, normal_flux

State = Float[Array, "fields n"]


class Setting(NamedTuple):
    """What is given at one parameter point.

    Attributes:
        pinned: projects the momentum onto the part that walls hold at zero.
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
        damping: the coefficients of the second and of the fourth differences, and the power by
            which Martinelli's scaling shares them out among a stretched volume's faces.
    """

    equation: AbstractEquation
    table: FaceTable
    walls: Bool[Array, " rim"]
    others: Int[Array, "width n"]
    damping: Float[Array, " 3"]

    @classmethod
    def of(cls, equation: AbstractEquation, table: FaceTable, nodal: bool) -> "CentralScheme":
        """With no walls and no dissipation. A node on the boundary looks only along it."""
        others, rim = neighbour_table(table.links())[0].T, np.asarray(table.owner)[table.rim]
        outer = np.isin(others, rim) & nodal
        others = np.where(outer[0] & ~outer, others[0], others)[1:]
        return cls(equation, table, jnp.zeros(len(rim), bool), indices(others), real(np.zeros(3)))

    def pinned(self, areas: np.ndarray, no_slip: np.ndarray) -> np.ndarray | None:
        """`Setting.pinned` for values at nodes; `no_slip` marks some of the walls."""
        if not (walls := np.asarray(self.walls)).any():
            return None
        rim, outward = np.asarray(self.table.owner)[self.table.rim], areas[:, self.table.rim].T
        normals = unit(sums(rim[walls], outward[walls], self.others.shape[1])).T
        found = normals[:, None] * normals
        found[..., rim[no_slip]] = np.eye(len(areas))[..., None]
        return found

    def _law(self, at: Setting, points: Array) -> AbstractEquation:
        return self.equation.at(at.mu).located(list(points), jnp.zeros((), points.dtype))

    def _sides(self, values: Array) -> tuple[Array, Array]:
        return take(values, self.table.owner[self.table.inner]), take(values, self.table.neighbour)

    def central(self, w: State, at: Setting) -> list[Float[Array, "fields inner"]]:
        """What the flux along each axis takes through the inner faces.

        A gas has that of its mean state, which keeps the kinetic energy (Pirozzoli, 2010).
        """
        law, areas = self._law(at, at.points), at.areas[:, self.table.inner]
        if isinstance(law, Euler):
            v = law.to_primitive(w)
            mean = added(self._sides(jnp.concatenate([v, (w[-1:] + v[-1:]) / w[:1]]))) / 2
            carried = mean[:1] * jnp.stack([jnp.ones_like(mean[0]), *mean[1:-2], mean[-1]])
            fluxes = ((carried * mean[None, a]).at[a].add(mean[-2]) for a in range(1, len(w) - 1))
            return [flux * area[None] for flux, area in zip(fluxes, areas, strict=True)]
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

    def _stretched(self, w: State, at: Setting) -> Float[Array, " inner"]:
        """Twice `_swept`, and more on a volume's short faces."""
        swept, rim = self._swept(w, at), self.table.owner[self.table.rim]
        sizes, normals = sizes_and_normals(at.areas[:, self.table.rim])
        outer = sizes * self._law(at, take(at.points, rim)).speed_along(
            take(w, rim), at.mu, normals
        )
        totals = self._sides(self.table.total(jnp.concatenate([swept, outer])))
        one, other = ((total / (4 * swept + tiny(w))) ** -self.damping[2] for total in totals)
        return 4 * swept / (one + other + tiny(w))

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
        wanted = rates[None] * w[momenta] - found[momenta]
        return found.at[momenta].add(jnp.sum(at.pinned * wanted[None], axis=1))

    def residual(self, w: State, given: State, at: Setting) -> State:
        """What each volume loses. `given` is read on the boundary, for what enters."""
        counts = jnp.sum(jnp.abs(self.table.signs) * (self.table.around < self.table.starts[0]), 0)
        spread, damped = 3 * added(self._sides(1 / counts)), self._damped(w, at)
        second = self.damping[0] * self._sensor(w, at) * spread
        fourth = jnp.maximum(self.damping[1] - second, 0) * spread**2 / 4
        jumps, bends = (jnp.subtract(*self._sides(x)) for x in (damped, self._differences(damped)))
        dissipation = self._stretched(w, at)[None] * (second[None] * jumps - fourth[None] * bends)
        return self._net(w, given, at, dissipation)

    def compact(self, about: State, at: Setting, least: Array) -> Operator:
        """A residual that reads only across each face, with its dissipation frozen at a state.

        That is `least` away from shocks, and at most `UPWIND`.
        """
        amounts = jnp.minimum(least + 2 * self._sensor(about, at), UPWIND) * self._swept(about, at)
        return lambda w: self._net(w, about, at, amounts[None] * jnp.subtract(*self._sides(w)))


class PosedCentral(Posed):
    """The scheme in one setting."""

    scheme: CentralScheme
    setting: Setting

    def residual(self, w: Array, blend: Array) -> Array:
        return self.scheme.residual(w, blend, self.setting)

    def compact(self, about: Array, least: Array) -> Operator:
        return self.scheme.compact(about, self.setting, least)

    def padded(self) -> "PosedCentral":
        """With `roomy` sizes. The further volumes copy the last, and none has the further faces."""
        table, (mu, areas, *at_points) = self.scheme.table, self.setting
        width, count = map(roomy, table.around.shape)
        inner, rim = roomy(table.starts[0]), roomy(len(self.scheme.walls))

        def faces(values: AnyArray) -> np.ndarray:
            within, outer = np.split(np.asarray(values), table.starts[:1], axis=-1)
            return np.concatenate([extended(within, inner), extended(outer, rim)], axis=-1)

        around = extended(table.around, width, count)
        around += (around >= table.starts[0]) * (inner - table.starts[0])
        signs = extended(extended(table.signs, count), width, count, fill=0)
        others = extended(self.scheme.others, count)
        others = np.r_[others, np.tile(np.arange(count), (width - len(others), 1))]
        parts = (
            indices(faces(table.owner)),
            indices(extended(table.neighbour, inner)),
            indices(around),
        )
        larger = FaceTable(*parts, real(signs), indices(np.zeros(0)), (inner, inner + rim))
        walls = jnp.asarray(extended(self.scheme.walls, rim))
        at_points = jax.tree.map(lambda x: real(extended(x, count)), at_points)
        return PosedCentral(
            replace(self.scheme, table=larger, walls=walls, others=indices(others)),
            Setting(real(mu), real(faces(areas)), *at_points),
        )

"""A second-order scheme that limits along the line through each face, as many solvers do.

It follows Greenshields, Weller, Gasparini and Reese (2010): Gauss's gradients, van Leer's limiter,
one limiter for all components of the momentum, and walls that pass their pressure alone.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrom.core.arrays import added, computed_once, take, tiny
from jaxrom.geometry.face_table import FaceTable, Metrics
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.euler import Euler
from jaxrom.models.mesh_scheme import Geometry, MeshScheme


def across_faces(table: FaceTable) -> np.ndarray:
    """The volume beyond each face in `around`; at the rim, the same one."""
    owner, around, signs = map(np.asarray, (table.owner, table.around, table.signs))
    beyond = np.r_[np.asarray(table.neighbour), owner[table.rim]]
    other = np.where(signs > 0, beyond[around], owner[around])
    return np.where(signs == 0, np.arange(around.shape[1]), other)


class EdgeScheme(MeshScheme):
    """For a gas. Its `stencils` are `across_faces`.

    Attributes:
        walls: which faces are.
    """

    walls: Bool[Array, " faces"] | None = None

    def geometry_of(self, found: Metrics) -> Geometry:
        """The spokes are the normals of the walls."""
        plain, table = super().geometry_of(found), self.table
        assert self.walls is not None
        gauss = take(found.areas, table.around) * (table.signs / (2 * found.volumes[None]))[None]
        outward = take(plain.normals * self.walls[None], table.around) * jnp.abs(table.signs)[None]
        return plain._replace(weights=gauss, spokes=outward)

    def _at_faces(self, rows: list[Array], geometry: Geometry, mirrored: bool) -> list[Array]:
        """The components of one quantity, extrapolated to the faces."""
        jumps = seen = [computed_once(take(row, self.stencils) - row[None]) for row in rows]
        if mirrored:
            through = 2 * added(n * row[None] for n, row in zip(geometry.spokes, rows, strict=True))
            seen = [jump - n * through for jump, n in zip(jumps, geometry.spokes, strict=True)]

        def along_gaps(own: Array) -> Array:
            slopes = (computed_once(added(own * weights)) for weights in geometry.weights)
            return added(
                slope[None] * gap for slope, gap in zip(slopes, geometry.gaps, strict=True)
            )

        square = added(jump**2 for jump in jumps)
        behind = 2 * added(a * along_gaps(b) for a, b in zip(jumps, seen, strict=True)) - square
        share = jnp.maximum(behind, 0) / (jnp.abs(behind) + square + tiny(square))
        return [row[None] + share * jump for row, jump in zip(rows, jumps, strict=True)]

    def _sides(self, law: AbstractEquation, v: Array, geometry: Geometry) -> tuple[Array, Array]:
        assert isinstance(law, Euler) and self.walls is not None
        (density,), (heat,) = (self._at_faces([x], geometry, False) for x in (v[0], v[-1] / v[0]))
        momenta = self._at_faces([v[0] * u for u in v[1:-1]], geometry, True)
        through = added(n * row for n, row in zip(geometry.spokes, momenta, strict=True))
        pairs = zip(momenta, geometry.spokes, strict=True)
        velocities = ((row - n * through) / density for row, n in pairs)
        return self._by_face(jnp.stack([density, *velocities, density * heat]))

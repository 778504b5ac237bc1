"""The finite-volume rate of change in the cells of any mesh, face by face."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import added, computed_once, indices, take
from jaxrom.core.linalg import inverted
from jaxrom.core.modules import replace
from jaxrom.core.tolerances import SAME
from jaxrom.geometry.face_table import (
    FaceTable,
    Metrics,
    cell_faces,
    cell_metrics,
    sizes_and_normals,
)
from jaxrom.geometry.graphs import neighbour_table
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.boundaries import AbstractBoundary, ZeroGradient
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.fluxes import AbstractFlux
from jaxrom.models.limiters import share_within, smooth_share
from jaxrom.models.multigrid import Multigrid
from jaxrom.models.oriented import normal_flux
from jaxrom.models.pointwise import as_fields, over_points
from jaxrom.models.reconstructions import AbstractReconstruction
from jaxrom.models.scheme import AbstractScheme

# A steady flow's limiter lets jumps pass that are below (this / cells across) ** 1.5 of the state,
# as on a curvilinear grid.
_SMOOTH_CELLS = 4.0


class Geometry(NamedTuple):
    """The metrics, and what the scheme derives from them.

    Attributes:
        spokes: from each cell's centroid to its faces'.
        gaps: from there to the centroids of its stencil.
        weights: on the jumps to those; they give its gradient.
    """

    metrics: Metrics
    sizes: Float[Array, " faces"]
    normals: Float[Array, "d faces"]
    spokes: Float[Array, "d sides cells"]
    gaps: Float[Array, "d width cells"]
    weights: Float[Array, "d width cells"]


def rules_by_patch(boundaries: object, mesh: Mesh) -> tuple[AbstractBoundary, ...]:
    """One for each named boundary, and one for the faces that have no name."""
    if boundaries is None or isinstance(boundaries, AbstractBoundary):
        return (boundaries or ZeroGradient(),) * (len(mesh.patches) + 1)
    if not isinstance(boundaries, Mapping) or not all(
        isinstance(rule, AbstractBoundary) for rule in boundaries.values()
    ):
        raise ValueError(
            'On a Mesh, boundaries must be like {"airfoil": jaxrom.Wall()}, with the brackets, or '
            "one condition for all."
        )
    given = {mesh.boundary(name).name: rule for name, rule in boundaries.items()}
    if missing := [name for name in mesh.boundaries if name not in given]:
        raise ValueError(
            f"boundaries has no condition for {', '.join(missing)}. Give each Wall(), "
            "FarField(...), Prescribed(...) or ZeroGradient()."
        )
    return *(given[name] for name in mesh.boundaries), ZeroGradient()


def _stencils(table: FaceTable, axes: int) -> np.ndarray:
    """Face neighbours. With fewer than a box has, the scheme is stable only with theirs too."""
    links = table.links().sign()
    few = scipy.sparse.diags_array(1.0 * (links.sum(axis=1) < 2 * axes))
    return neighbour_table(links + few @ links @ links)[0][:, 1:].T


def _gradient_weights(gaps: Array) -> Array:
    """By least squares. Padding is no distance away, and gets no weight."""
    squares = jnp.sum(gaps**2, axis=0, keepdims=True)
    scaled = gaps / jnp.where(squares > 0, squares, 1)
    moments = jnp.sum(gaps[:, None] * scaled[None], axis=2)
    # In a single layer of cells nothing tells the slope across it, which this makes zero.
    floor = (SAME**2 + jnp.finfo(gaps.dtype).eps) * jnp.eye(len(gaps), dtype=gaps.dtype)
    inverses = inverted(moments + floor[..., None])
    return jnp.sum(inverses[:, :, None] * scaled[None], axis=1)


class MeshScheme(AbstractScheme):
    """At second order, a limited plane in each cell. `mapping` moves the nodes.

    Attributes:
        rules: for each of the table's patches.
        corners: the nodes of each face.
        stencils: the cells from which each cell's gradient is found.
        multigrid: for a steady problem; None otherwise.
        geometry: once it is `placed`.
        steepness: the share of the jump to a neighbour that a plane may rise by, in time.
    """

    equation: AbstractEquation
    grid: Mesh
    rules: tuple[AbstractBoundary, ...]
    source: Callable | None
    mapping: Callable | None
    flux: AbstractFlux
    reconstruction: AbstractReconstruction
    table: FaceTable
    corners: Int[Array, "faces width"]
    stencils: Int[Array, "width cells"]
    multigrid: Multigrid | None
    geometry: Geometry | None = None
    steepness: Array | float = 1.0

    @classmethod
    def of(cls, equation: AbstractEquation, mesh: Mesh, *parts: object, steady: bool) -> Self:
        """`parts` are the attributes from `rules` to `reconstruction`."""
        still = jax.lax.stop_gradient(mesh)
        table, corners = cell_faces(still)
        multigrid = None
        if steady:
            found = _cell_metrics(table, indices(corners), still.nodes)
            multigrid = Multigrid.of(table.links(np.linalg.norm(found.areas, axis=0)))
        tables = table, indices(corners), indices(_stencils(table, mesh.dimension))
        return cls(equation, replace(still.in_cells(), xyz=mesh.xyz), *parts, *tables, multigrid)  # type: ignore[arg-type, call-arg]

    def _nodes(self, mu: Array) -> Float[Array, "nodes d"]:
        if (mapping := self.mapping) is None:
            return self.grid.nodes
        return over_points(
            lambda x: as_fields(mapping(tuple(x), mu), len(x), x.dtype, "mapping"),
            self.grid.nodes.T,
        ).T

    def grid_at(self, mu: Array) -> Mesh:
        return self.grid if self.mapping is None else self.grid.moved(self._nodes(mu))

    def geometry_at(self, mu: Array) -> Geometry:
        """A mapping that folds a cell gives it no volume, which fails the solve."""
        if self.geometry is not None:
            return self.geometry
        found = cell_metrics(self.table, self.corners, self._nodes(mu))
        sizes = jnp.where(found.volumes > 0, found.volumes, jnp.nan)
        return self.geometry_of(found._replace(volumes=sizes))

    def geometry_of(self, found: Metrics) -> Geometry:
        """For any volumes that have this scheme's faces."""
        gaps = take(found.centres, self.stencils) - found.centres[:, None]
        spokes = take(found.middles, self.table.around) - found.centres[:, None]
        return Geometry(
            found, *sizes_and_normals(found.areas), spokes, gaps, _gradient_weights(gaps)
        )

    def placed(self, mu: Array) -> Self:
        return replace(self, geometry=self.geometry_at(mu))

    def _centres_of(self, mu: Array, cells: Array | None) -> list[Array]:
        centres = self.geometry_at(mu).metrics.centres
        return list(centres if cells is None else take(centres, cells))

    def widths(self, mu: Array) -> Array:
        return self.geometry_at(mu).metrics.volumes ** (1 / self.grid.dimension)

    def _rises(
        self, law: AbstractEquation, v: Array, geometry: Geometry
    ) -> Float[Array, "fields width cells"]:
        """From each cell's values to those at its faces, along its limited plane."""
        # Each gather is kept apart, since XLA does not vectorise the arithmetic that it fuses in.
        jumps = computed_once(take(v, self.stencils) - v[:, None]).swapaxes(0, 1)
        slopes = [
            computed_once(
                added(jump * weight[None] for jump, weight in zip(jumps, own, strict=True))
            )
            for own in geometry.weights
        ]
        rises = added(s[:, None] * x[None] for s, x in zip(slopes, geometry.spokes, strict=True))
        if self.multigrid is None:
            share = share_within(list(rises.swapaxes(0, 1)), list(jumps), self.steepness)
        else:
            small = (_SMOOTH_CELLS / v.shape[1] ** (1 / len(slopes))) ** 1.5 * law.magnitudes(v)
            gaps = geometry.gaps.swapaxes(0, 1)
            planes = [added(s * x[None] for s, x in zip(slopes, y, strict=True)) for y in gaps]
            share = smooth_share(planes, list(jumps), small)
        return computed_once(share)[:, None] * rises

    def _by_face(self, values: Float[Array, "fields width cells"]) -> tuple[Array, Array]:
        sides = take(computed_once(values).reshape(len(values), -1), self.table.slots)
        return sides[:, : len(self.table.owner)], sides[:, len(self.table.owner) :]

    def _sides(self, law: AbstractEquation, v: Array, geometry: Geometry) -> tuple[Array, Array]:
        """Primitive values on the owner's side of every face, and on the neighbour's."""
        if self.reconstruction.reach == 1:
            return take(v, self.table.owner), take(v, self.table.neighbour)
        own = v[:, None]
        return self._by_face(law.kept_positive(own + self._rises(law, v, geometry), own))

    def _with_ghosts(
        self, left: Array, right: Array, t: Array, mu: Array, geometry: Geometry
    ) -> tuple[AbstractEquation, Array, Array]:
        """The law at the faces, and primitive states on both sides of all."""
        law, middles, parts = self.equation.at(mu), geometry.metrics.middles, [right]
        for rule, faces in zip(self.rules, self.table.patches, strict=True):
            if faces.stop > faces.start:
                inside, x = law.to_conserved(left[:, faces]), list(middles[:, faces])
                ghost = rule.ghost(
                    self.equation, inside, x, t, mu, list(geometry.normals[:, faces])
                )
                parts.append(law.to_primitive(ghost))
        right = jnp.concatenate(parts, axis=1)
        return law.located(list(middles), t), computed_once(left), computed_once(right)

    def face_fluxes(self, w: Array, t: Array, mu: Array) -> Float[Array, "fields faces"]:
        """What each face's owner loses through it."""
        geometry, law = self.geometry_at(mu), self.equation.at(mu)
        sides = self._sides(law, computed_once(law.to_primitive(w)), geometry)
        states = self._with_ghosts(*sides, t, mu, geometry)
        flux = normal_flux(self.flux, *states, geometry.normals, mu)
        return computed_once(flux * geometry.sizes[None])

    def rate(self, w: Array, t: Array, mu: Array) -> Array:
        metrics = (scheme := self.placed(mu)).geometry_at(mu).metrics
        found = self.table.net(scheme.face_fluxes(w, t, mu)) * (-1 / metrics.volumes)[None]
        if self.source is not None:
            found += self.source_term(w, list(metrics.centres), t, mu)
        return found

    def wave_rate(self, w: Array, t: Array, mu: Array) -> Array:
        geometry, table, v = self.geometry_at(mu), self.table, self.equation.at(mu).to_primitive(w)
        sides = take(v, table.owner), take(v, table.neighbour)
        law, *states = self._with_ghosts(*sides, t, mu, geometry)
        left, right = map(law.to_conserved, states)
        every = [left, right, *law.states_between(left, right)]
        speed = jnp.max(jnp.stack([law.speed_along(x, mu, geometry.normals) for x in every]), 0)
        return table.total(speed * geometry.sizes) / (2 * geometry.metrics.volumes)


_cell_metrics = eqx.filter_jit(cell_metrics)

"""Control volumes by their faces: a mesh's cells, or the median dual cells round its nodes."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import added, computed_once, dot, indices, real, safe_sqrt, take
from jaxrom.geometry.elements import Points, Sparse
from jaxrom.geometry.faces import Faces, facet_normals, sums
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tables import Rows, means, padded, row_means, rows_in

Areas = Float[Array, "d faces"]


class FaceTable(eqx.Module):
    """The inner faces come first, then those of each named boundary, then the rest of the rim.

    Attributes:
        around: each volume's faces. `signs` is 1 where it is their owner, -1, or 0 for padding.
        slots: where each face stands in `around`, flattened: for the owners, then the neighbours.
        starts: the first face of each of those boundaries, and the number of faces.
    """

    owner: Int[Array, " faces"]
    neighbour: Int[Array, " inner"]
    around: Int[Array, "width volumes"]
    signs: Float[Array, "width volumes"]
    slots: Int[Array, " sides"]
    starts: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, owner: np.ndarray, neighbour: np.ndarray, patch: np.ndarray, named: int
    ) -> "FaceTable":
        """The rim's faces must be sorted by `patch`, which is `named` for those without one."""
        sides = np.r_[owner, neighbour]
        counts = np.bincount(sides)
        table = padded(np.argsort(sides, kind="stable"), counts).T
        signs = np.where(table < len(owner), 1.0, -1) * (np.arange(len(table))[:, None] < counts)
        starts = len(neighbour) + np.searchsorted(patch, np.arange(named + 2))
        slots = np.unique(table, return_index=True)[1]
        ends, around = (indices(owner), indices(neighbour)), indices(table % len(owner))
        return cls(*ends, around, real(signs), indices(slots), tuple(starts.tolist()))

    @property
    def inner(self) -> slice:
        """The faces between two volumes."""
        return slice(self.starts[0])

    @property
    def rim(self) -> slice:
        """The faces of the boundary."""
        return slice(self.starts[0], None)

    @property
    def patches(self) -> list[slice]:
        """The faces of each boundary."""
        return [slice(*ends) for ends in itertools.pairwise(self.starts)]

    def links(self, strengths: np.ndarray | None = None) -> Sparse:
        """Between volumes that share a face: ones, or the sum of those faces' `strengths`."""
        ends = np.asarray(self.owner)[self.inner], np.asarray(self.neighbour)
        values = np.ones(len(ends[0])) if strengths is None else strengths[self.inner]
        found = scipy.sparse.csr_array((values, ends), (self.around.shape[1],) * 2)
        return Sparse(found + found.T)

    def _gathered(self, values: Array, signs: Array) -> Array:
        terms = take(values, self.around) * signs.reshape(*[1] * (values.ndim - 1), *signs.shape)
        return added(jnp.moveaxis(terms, -2, 0))

    def net(self, flux: Float[Array, "*fields faces"]) -> Float[Array, "*fields volumes"]:
        """What each volume loses, given what each face's owner does."""
        return self._gathered(flux, self.signs)

    def net_of_sides(self, lost: Array, gained: Array) -> Float[Array, "fields volumes"]:
        """As `net`, where a face's neighbour gains other than its owner has lost."""
        both = computed_once(jnp.concatenate([lost, gained], axis=1))
        terms = take(both, self.around + jnp.where(self.signs < 0, len(self.owner), 0))
        return added((terms * self.signs[None]).swapaxes(0, 1))

    def total(self, values: Float[Array, "*fields faces"]) -> Float[Array, "*fields volumes"]:
        """The sum over each volume's faces."""
        return self._gathered(values, jnp.abs(self.signs))


def sizes_and_normals(areas: Areas) -> tuple[Float[Array, " faces"], Areas]:
    """A face without a size gets the normal of the first axis."""
    sizes = safe_sqrt(jnp.sum(areas**2, axis=0))
    first = jnp.eye(len(areas), 1, dtype=areas.dtype)
    return sizes, jnp.where(sizes[None] > 0, areas / jnp.where(sizes > 0, sizes, 1)[None], first)


def _sorted_faces(mesh: Mesh) -> tuple[Faces, np.ndarray]:
    """The faces in the order of a `FaceTable`, and the patch of each on the boundary."""
    faces = mesh.faces
    patch, rim = np.where(faces.neighbour < 0, len(mesh.patches), -1), faces.neighbour < 0
    for number, own in enumerate(mesh.patches):
        found = rows_in(np.asarray(own.facets), faces.corners[rim])
        patch[np.flatnonzero(rim)[found[found >= 0]]] = number
    order = np.lexsort([faces.owner, patch])
    return Faces(*(x[order] for x in faces)), np.sort(patch[rim])


def cell_faces(mesh: Mesh) -> tuple[FaceTable, Rows]:
    """The table of the cells, and the corners of its faces."""
    faces, patch = _sorted_faces(mesh)
    inner = faces.neighbour[faces.neighbour >= 0]
    return FaceTable.of(faces.owner, inner, patch, len(mesh.patches)), faces.corners


def dual_faces(mesh: Mesh) -> tuple[FaceTable, Callable[[Points], np.ndarray]]:
    """The table of the nodes' dual cells, and its area vectors for any places of the nodes."""
    (faces, patch), cells, count = _sorted_faces(mesh), np.asarray(mesh.cells), len(mesh.nodes)
    flat, ahead = mesh.dimension == 2, np.roll(faces.corners, -1, axis=1)
    face, place = np.nonzero((faces.corners != ahead)[:, : 1 if flat else None])
    start, end = (x[face, place].astype(np.int64) for x in (faces.corners, ahead))
    pairs, edge = np.unique(
        np.minimum(start, end) * count + np.maximum(start, end), return_inverse=True
    )
    rim = faces.neighbour[face] < 0
    names = patch[face[rim] - (len(faces.owner) - len(patch))]
    pieces, piece = np.unique(
        np.r_[start[rim], end[rim]] + np.tile(names, 2) * count, return_inverse=True
    )

    def areas(nodes: Points) -> np.ndarray:
        middles, hubs = means(nodes, cells), means(nodes, faces.corners)[face]
        across = np.where(rim[:, None], hubs, middles[faces.neighbour[face]])
        across -= middles[faces.owner[face]]
        a, b = nodes[start], nodes[end]
        if flat:
            inner, outer = across @ [[0, 1], [-1, 0]], (b - a)[rim] @ [[0, -1], [1, 0]]
        else:
            inner = np.cross(hubs - (a + b) / 2, across) / 2
            outer = np.cross((b - a)[rim], (hubs - a)[rim]) / 2
        inner *= np.sign(end - start)[:, None]
        halves = np.tile(outer / 2, (2, 1))
        return np.r_[sums(edge, inner, len(pairs)), sums(piece, halves, len(pieces))].T

    owner = np.r_[pairs // count, pieces % count]
    return FaceTable.of(owner, pairs % count, pieces // count, len(mesh.patches)), areas


def control_faces(mesh: Mesh) -> tuple[FaceTable, Callable[[Points], np.ndarray]]:
    """As `dual_faces`, for the volumes round wherever the mesh's values lie."""
    if mesh.at_nodes:
        return dual_faces(mesh)
    table, corners = cell_faces(mesh)
    return table, lambda nodes: facet_normals(nodes, corners).T


class Metrics(NamedTuple):
    """The faces' area vectors and centroids, and the cells' sizes and centroids."""

    areas: Areas
    middles: Float[Array, "d faces"]
    volumes: Float[Array, " cells"]
    centres: Float[Array, "d cells"]


def cell_metrics(table: FaceTable, corners: Array, nodes: Float[Array, "nodes d"]) -> Metrics:
    """They are differentiable. A cell is the sum of the cones from its middle to its faces."""
    areas, middles, axes = facet_normals(nodes, corners), row_means(nodes, corners), nodes.shape[1]
    if axes == 3 and corners.shape[1] > 3:
        spokes = nodes[corners] - middles[:, None]
        ahead = jnp.roll(spokes, -1, axis=1)
        shares = dot(jnp.cross(spokes, ahead), areas[..., None])
        whole = shares.sum(axis=1)
        middles += jnp.sum(shares * (spokes + ahead), axis=1) / jnp.where(whole > 0, 3 * whole, 1)
    areas, middles = areas.T, middles.T
    hubs = table.total(middles) / jnp.abs(table.signs).sum(axis=0, keepdims=True)
    spokes = take(middles, table.around) - hubs[:, None]
    cones = table.signs * jnp.sum(spokes * take(areas, table.around), axis=0) / axes
    volumes = cones.sum(axis=0)
    centres = hubs + jnp.sum(cones[None] * spokes, axis=1) / volumes[None] * (axes / (axes + 1))
    return Metrics(areas, middles, volumes, centres)

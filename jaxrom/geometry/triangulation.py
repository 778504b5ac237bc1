"""A mesh as simplices that know their neighbours, and the ways in which each vertex may slide."""

import functools

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxrom.geometry.connectivity import Cells
from jaxrom.geometry.elements import Elements, Points, Sparse, slopes_of
from jaxrom.geometry.faces import sides_of
from jaxrom.geometry.kinds import LINE, POLYGON, POLYHEDRON, TETRA, TRIANGLE, VERTEX
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.simplices import Simplices, averaging
from jaxrom.geometry.tables import Rows, lengths, means, set_labels

_SHARP = np.cos(np.radians(40))  # Facets that turn by more meet at an edge, as in most meshers.
_LAYERED = 8  # A cell on a boundary that is this much longer than high is in a boundary layer.


def _fans(polygons: Rows, cell: np.ndarray) -> tuple[Rows, np.ndarray]:
    """Triangles from each polygon's lowest node, so that both its cells cut it alike."""
    count = lengths(polygons)[:, None]
    order = (polygons.argmin(axis=1)[:, None] + np.arange(polygons.shape[1])) % count
    polygons = np.take_along_axis(polygons, order, 1)
    face, last = np.nonzero(np.arange(2, polygons.shape[1]) < count)
    return np.c_[polygons[face, 0], polygons[face, last + 1], polygons[face, last + 2]], cell[face]


def _cut(mesh: Mesh) -> tuple[Points, Rows]:
    """Each cell as a cone: from its middle if it holds a value or may be concave, else a corner."""
    cells, xyz = mesh._geometry()
    sides, cell = sides_of(cells, xyz)
    if cells.dimension == 3:
        sides, cell = _fans(sides, cell)
    central = np.isin(cells.kinds, [POLYGON, POLYHEDRON]) | (not mesh.at_nodes)
    apex = np.where(central, len(xyz) + central.cumsum() - 1, cells.outlines.min(axis=1))[cell]
    middles = means(xyz, cells.outlines[central])[:, mesh.axes] if mesh.at_nodes else mesh.points
    vertices = np.r_[xyz[:, mesh.axes], np.asarray(middles, float)]
    return vertices, np.c_[sides, apex][np.all(sides != apex[:, None], axis=1)]


def triangulated_size(mesh: object) -> tuple[int, int] | None:
    """Vertices and simplices, if the cells are polygons or solids whose nodes all are corners."""
    if not isinstance(mesh, Mesh) or mesh.dimension < 2:
        return None
    vertices, corners = _cut(mesh)
    used = np.bincount(corners.ravel(), minlength=len(vertices)).all()
    return (len(vertices), len(corners)) if used else None


def can_triangulate(mesh: object) -> bool:
    """Whether this is a mesh that has a `triangulated_size`."""
    return triangulated_size(mesh) is not None


def _opposite(corners: Rows) -> Rows:
    """The side that faces each corner."""
    count = corners.shape[1]
    others = [[other for other in range(count) if other != own] for own in range(count)]
    return corners[:, others].reshape(-1, count - 1)


def _partners(sides: Rows) -> Int[np.ndarray, " sides"]:
    """The one other copy of each side; -1 if it has none, or several."""
    labels = set_labels(sides)
    order = np.argsort(labels, kind="stable")
    pairs = order[np.bincount(labels)[labels[order]] == 2].reshape(-1, 2)
    found = np.full(len(sides), -1)
    found[pairs] = pairs[:, ::-1]
    return found


def unit(vectors: np.ndarray) -> np.ndarray:
    """Vectors of length 1 along the last axis; zero stays zero."""
    size = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(size > 0, size, 1)


def located_in(vertices: Points, corners: Rows, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The simplex that holds each point or is nearest to it, and the point's coordinates there."""
    kinds = np.full(len(corners), (VERTEX, LINE, TRIANGLE, TETRA)[corners.shape[1] - 1])
    axes = tuple(range(vertices.shape[1]))
    return Simplices(Cells(kinds, corners), vertices, axes).locate(points)[:2]


class Triangulation(Elements):
    """The simplices of a mesh for which `can_triangulate` holds.

    A curved wall's facets cut corners by far more than its first cells are high. So a mesh with a
    boundary layer gets one more coordinate, the logarithm of the distance from the wall. There the
    layer is a surface of stout cells, and what slides along it keeps its height.

    Attributes:
        physical: the nodes, and then the middles of some cells.
        vertices: the same about their centre, with that coordinate if it is needed.
        points: the vertices at which the mesh's values lie.
        neighbours: of each simplex, opposite each corner; -1 at a boundary or a surface's crease.
        strata: the simplices, the boundary's facets, its sharp edges and its corners.
        names: the patch of each of those facets; -1 if it has none.
        rank: the last of the strata that each vertex is in.
        distance: from the walls that have a boundary layer; None if none has.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, (self.physical, self.corners) = mesh, _cut(mesh)
        self.count, self.dimension = len(self.physical), self.corners.shape[1] - 1
        first = 0 if mesh.at_nodes else self.count - mesh.shape[0]
        self.points = slice(first, first + mesh.shape[0])
        sides, inward = _opposite(self.corners), self._inward(self.corners)
        partners = _partners(sides)
        if self.dimension < self.physical.shape[1]:
            partners[self._creased(unit(inward), partners)] = -1
        self.neighbours = (partners // (self.dimension + 1)).reshape(self.corners.shape)
        facets = sides[partners < 0]
        self.names = self._names(facets)
        self.strata = [self.corners, *self._edges(facets, self.names)]
        self.rank = np.zeros(self.count, np.int32)
        for rank, stratum in enumerate(self.strata):
            self.rank[stratum] = rank
        self.centre = np.median(self.physical, axis=0)
        self.distance: np.ndarray | None = None
        heights = 1 / np.linalg.norm(inward[partners < 0], axis=1).clip(np.finfo(float).tiny)
        spans = np.linalg.norm(np.ptp(self.physical[facets], axis=1), axis=1)
        if (layered := spans > _LAYERED * heights).any():
            self._layer = heights[layered].min(), np.median(spans[layered])
            facet, shares = located_in(self.physical, facets[layered], self.physical)
            feet = np.einsum("nc,ncd->nd", shares, self.physical[facets[layered][facet]])
            self.distance = np.linalg.norm(self.physical - feet, axis=1)
        # At the working precision, so that tables which are rebuilt from a file are the same.
        vertices = self.lifted(self.physical, self.distance).astype(
            jax.dtypes.canonicalize_dtype(float)
        )
        super().__init__(vertices.astype(float), self.corners)

    def lifted(self, points: Points, distance: np.ndarray | None) -> Points:
        """Points in the coordinates of `vertices`, given their distance from the wall."""
        if self.distance is None or distance is None:
            return points - self.centre
        height, span = self._layer
        return np.c_[points - self.centre, span * np.log((distance + height) / (distance + span))]

    def folded(self, nodes: Points) -> int:
        """How many simplices turn over if the mesh's nodes move to these places."""
        ends = self.physical, _cut(self.mesh.moved(nodes))[0]
        before, after = (x[self.corners[:, 1:]] - x[self.corners[:, :1]] for x in ends)
        return int(np.sum(np.linalg.det(before @ after.swapaxes(1, 2)) < 0))

    def _inward(self, corners: Rows) -> np.ndarray:
        return slopes_of(self.physical, corners).reshape(corners.size, -1)

    @staticmethod
    def _creased(inward: np.ndarray, partners: np.ndarray) -> np.ndarray:
        return (partners < 0) | (np.sum(inward * inward[partners], axis=1) > -_SHARP)

    def _names(self, facets: Rows) -> np.ndarray:
        names = np.full(len(facets), -1)
        for number, patch in enumerate(self.mesh.patches if len(facets) else ()):
            own, named = (averaging(np.asarray(x), self.count) for x in (facets, patch.facets))
            shared = (own.sign() @ named.sign().T).tocoo()
            names[shared.row[shared.data == self.dimension]] = number
        return names

    def _edges(self, stratum: Rows, names: np.ndarray) -> list[Rows]:
        """These simplices, then where they turn sharply, end or change name, and so on."""
        if not len(stratum) or stratum.shape[1] == 1:
            return [stratum] * bool(len(stratum))
        sides, names = _opposite(stratum), np.repeat(names, stratum.shape[1])
        partners = _partners(sides)
        sharp = self._creased(unit(self._inward(stratum)), partners) | (names != names[partners])
        edges = np.unique(np.sort(sides[sharp], axis=1), axis=0)
        return [stratum, *self._edges(edges, np.zeros(len(edges)))]

    def tangents(self, rank: int) -> Float[np.ndarray, "vertices d directions"]:
        """At each vertex of a stratum, orthonormal directions along it; the rest are zero."""
        return self.along(self.strata[rank])

    def freedoms(self) -> Float[np.ndarray, "vertices d directions"]:
        """The directions in which each vertex may slide."""
        every = np.stack([self.tangents(rank) for rank in range(len(self.strata))])
        return every[self.rank, np.arange(self.count)]

    @functools.cached_property
    def from_points(self) -> Sparse:
        """From the mesh's values to those at all vertices, by inverse distance."""
        own = scipy.sparse.eye_array(self.count, format="csr")[:, self.points]
        start, end = self.links.nonzero()
        gaps = np.linalg.norm(self.vertices[end] - self.vertices[start], axis=1)
        weights = (1 - own.sum(axis=1))[start] / gaps.clip(np.finfo(np.float32).tiny)
        found = own + Sparse((weights, (start, end)), self.links.shape) @ own
        return Sparse(scipy.sparse.diags_array(1 / found.sum(axis=1)) @ found)

    @functools.cached_property
    def sharply_from_points(self) -> Sparse:
        """The same with half of each point's slope, which is exact for a parabola."""
        means, (count, axes) = self.from_points.tocoo(), self.vertices.shape
        origin = means.col + self.points.start
        levers = means.data[:, None] * (self.vertices[means.row] - self.vertices[origin]) / 2
        ends = np.repeat(means.row, axes), (origin[:, None] * axes + np.arange(axes)).ravel()
        tilts = Sparse((levers.ravel(), ends), (count, count * axes))
        tilts.eliminate_zeros()
        return self.from_points + tilts @ self.gradient @ self.from_points

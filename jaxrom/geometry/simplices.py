"""A mesh cut into simplices, in which points are located and values are linear."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxrom.geometry.connectivity import Cells
from jaxrom.geometry.faces import Nodes, sides_of
from jaxrom.geometry.kinds import DIMENSION, LINEAR, TETRA, TRIANGLE
from jaxrom.geometry.tables import Rows, lengths, set_labels, unpadded

Points = Float[np.ndarray, "n d"]
_LEAF = 4  # Simplices in the smallest box.
_AT_ONCE = 2**14  # Points that go down the tree together.
_ON_AN_EDGE = 1e-9  # A barycentric coordinate that is this far below zero is round-off.
_OFF_A_SHEET = 0.1  # Of a cell's width: a chord lies this far from an arc of 45 degrees.
_NEARBY = 4  # Vertices whose simplices are tried for a point outside the mesh.


class Located(NamedTuple):
    """For each point, its simplex or the nearest one, and its barycentric coordinates there."""

    simplex: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, "n corners"]
    inside: Bool[np.ndarray, " n"]


def averaging(rows: Rows, nodes: int) -> scipy.sparse.csr_array:
    """The matrix from values at the nodes to their mean over each row."""
    entries, counts = unpadded(rows)
    parts = np.repeat(1 / counts, counts), entries, np.r_[0, counts.cumsum()]
    return scipy.sparse.csr_array(parts, (len(rows), nodes))


def _cut(cells: Cells, xyz: Nodes) -> tuple[Rows, np.ndarray, list[Rows]]:
    """Simplices, their cells, and the rows of nodes whose means are further vertices."""
    dimension, outlines = cells.dimension, cells.outlines
    top = np.flatnonzero(DIMENSION[cells.kinds] == dimension)
    if dimension == 1:
        pairs = np.stack([outlines[top, :-1], outlines[top, 1:]], axis=2)
        real = pairs[..., 0] != pairs[..., 1]
        return pairs[real], np.repeat(top, real.sum(axis=1)), []
    whole = LINEAR[cells.kinds] == (TRIANGLE if dimension == 2 else TETRA)
    own, rest = top[whole[top]], top[~whole[top]]
    found, parents = [outlines[own, : dimension + 1]], [own]
    if not len(rest):
        return found[0], own, []
    corners, cell = sides_of(cells.select(np.isin(np.arange(len(whole)), rest)), xyz)
    further, middle = [outlines[rest]], len(xyz) + cell
    if dimension == 2:
        return np.r_[found[0], np.c_[corners, middle]], np.r_[own, rest[cell]], further
    three = lengths(corners) == 3
    found.append(np.c_[corners[three, :3], middle[three]])
    parents.append(rest[cell[three]])
    if not three.all():
        corners, cell, middle = corners[~three], cell[~three], middle[~three]
        _, first, face = np.unique(set_labels(corners), return_index=True, return_inverse=True)
        further.append(corners[first])
        for a, b in zip(corners.T, np.roll(corners, -1, axis=1).T, strict=True):
            found.append(np.c_[a, b, len(xyz) + len(rest) + face, middle][a != b])
            parents.append(rest[cell[a != b]])
    return np.concatenate(found), np.concatenate(parents), further


def _projected(corners: Float[np.ndarray, "n corners d"], points: Points) -> np.ndarray:
    """The barycentric coordinates of the nearest points in the planes of some simplices."""
    edges, rest = corners[:, 1:] - corners[:, :1], (points - corners[:, 0])[..., None]
    matrix = edges.swapaxes(1, 2)
    if edges.shape[1] < edges.shape[2]:
        matrix, rest = edges @ matrix, edges @ rest
    flat = np.linalg.det(matrix) == 0
    matrix = np.where(flat[:, None, None], np.eye(edges.shape[1]), matrix)
    along = np.linalg.solve(matrix, rest)[..., 0]
    return np.where(flat[:, None], -np.inf, np.c_[1 - along.sum(axis=1), along])


def nearest_in(
    corners: Float[np.ndarray, "n corners d"], points: Points
) -> tuple[np.ndarray, np.ndarray]:
    """The barycentric coordinates of the nearest point of each simplex, and its distance."""
    count = corners.shape[1]
    best, least = np.zeros((len(points), count)), np.full(len(points), np.inf)
    for size in range(1, count + 1):
        for part in map(list, itertools.combinations(range(count), size)):
            own = _projected(corners[:, part], points) if size > 1 else np.ones((len(points), 1))
            at = np.einsum("nc,ncd->nd", own.clip(0, 1), corners[:, part])
            gaps = np.linalg.norm(at - points, axis=1)
            better = np.flatnonzero((own.min(axis=1) >= 0) & (gaps < least))
            best[better], least[better] = 0, gaps[better]
            best[better[:, None], part] = own[better]
    return best, least


def _least_of_each(point: np.ndarray, score: np.ndarray) -> np.ndarray:
    order = np.lexsort([score, point])
    return order[np.diff(point[order], prepend=-1) > 0]


class Simplices:
    """Triangles and tetrahedra stay whole. Other cells are cut about their middles.

    Attributes:
        vertices: the nodes, and then the middles of cells and of faces.
        from_nodes: the matrix from values at the nodes to those at the vertices.
        corners: the vertices of each simplex.
        cell: the cell that each is a part of.
    """

    def __init__(self, cells: Cells, xyz: Nodes, axes: tuple[int, ...]) -> None:
        if not cells.dimension:
            raise ValueError("These cells are lone points, so nothing lies inside them.")
        self.corners, self.cell, further = _cut(cells, xyz)
        parts = [scipy.sparse.eye_array(len(xyz)), *(averaging(x, len(xyz)) for x in further)]
        self.from_nodes = scipy.sparse.vstack(parts, format="csr")
        self.vertices = self.from_nodes @ xyz[:, axes]
        self.fills = cells.dimension == len(axes)

    @functools.cached_property
    def _tree(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The simplices of each leaf, and for each level of a binary tree its boxes."""
        spans = self.vertices[self.corners.T]
        low, high = spans.min(axis=0), spans.max(axis=0)
        margin = (high - low).max(axis=1, keepdims=True) * _ON_AN_EDGE
        depth = max(int(np.ceil(np.log2(len(low) / _LEAF))), 0)
        order = np.linspace(0, len(low) - 1, _LEAF << depth).round().astype(int)
        middles = (low + high).T
        for level in range(depth):
            groups = order.reshape(1 << level, -1)
            places = middles[:, groups]
            along = places[np.ptp(places, axis=2).argmax(axis=0), np.arange(len(groups))]
            halves = np.argpartition(along, groups.shape[1] // 2, axis=1)
            order = np.take_along_axis(groups, halves, 1).ravel()
        levels = [np.c_[low - margin, -high - margin][order]]
        while len(levels[0]) > 1:
            levels.insert(0, np.minimum(levels[0][::2], levels[0][1::2]))
        return order, levels

    def _boxed(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a point and a simplex whose box holds it."""
        (order, levels), both = self._tree, np.c_[points, -points]
        point, box = np.arange(len(points)), np.zeros(len(points), int)
        for boxes in levels[1:]:
            point, box = np.repeat(point, 2), (2 * box[:, None] + np.arange(2)).ravel()
            held = np.all(both[point] >= boxes[box], axis=1)
            point, box = point[held], box[held]
        return point, order[box]

    @functools.cached_property
    def _around(self) -> tuple[KDTree, scipy.sparse.csr_array]:
        """A tree of the vertices in use, and the simplices round each."""
        used = np.unique(self.corners)
        return KDTree(self.vertices[used]), averaging(self.corners, len(self.vertices)).T.tocsr()[
            used
        ]

    def _nearest(self, points: Points) -> Located:
        tree, around = self._around
        near = tree.query(points, range(1, min(_NEARBY, tree.n) + 1))[1]
        pairs = (averaging(near, tree.n) @ around).tocoo()
        point, simplex = np.c_[np.stack([pairs.row, pairs.col]), np.stack(self._boxed(points))]
        corners = self.vertices[self.corners[simplex]]
        weights, gaps = nearest_in(corners, points[point])
        best = _least_of_each(point, gaps)
        width = np.linalg.norm(np.ptp(corners[best], axis=1), axis=1)
        inside = gaps[best] <= (_ON_AN_EDGE if self.fills else _OFF_A_SHEET) * width
        return Located(simplex[best], weights[best], inside)

    def _locate(self, points: Points) -> Located:
        count = len(points)
        found = Located(
            np.zeros(count, int), np.zeros((count, self.corners.shape[1])), np.zeros(count, bool)
        )
        if self.fills:
            point, simplex = self._boxed(points)
            weights = _projected(self.vertices[self.corners[simplex]], points[point])
            best = _least_of_each(point, -weights.min(axis=1))
            best = best[weights[best].min(axis=1) >= -_ON_AN_EDGE]
            for whole, part in zip(found, (simplex[best], weights[best], True), strict=True):
                whole[point[best]] = part
        if len(lost := np.flatnonzero(~found.inside)):
            for whole, part in zip(found, self._nearest(points[lost]), strict=True):
                whole[lost] = part
        return found

    def locate(self, points: Points) -> Located:
        """Where some points lie. One that is outside gets the nearest point of the mesh."""
        starts = range(0, max(len(points), 1), _AT_ONCE)
        parts = [self._locate(points[start : start + _AT_ONCE]) for start in starts]
        return Located(*map(np.concatenate, zip(*parts, strict=True)))

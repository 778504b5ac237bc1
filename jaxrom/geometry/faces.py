"""Faces, neighbours, volumes and centroids. Nodes have three coordinates here."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrom.core.hints import AnyArray
from jaxrom.geometry.connectivity import Cells
from jaxrom.geometry.kinds import DIMENSION, FACES, LINEAR
from jaxrom.geometry.tables import Rows, lengths, means, set_labels, shortened, stacked

Nodes = Float[np.ndarray, "nodes 3"]
Either = TypeVar("Either", np.ndarray, jax.Array)
ROUND_OFF = 1e-6  # Of a coordinate's range, in a file in float32.
_AT_ONCE = 2**16  # Faces whose coordinates are held together.
_CLOSED = 1e-6  # Of its surface: the area vectors of a closed cell cancel better than this.


class Faces(NamedTuple):
    """The faces between cells and on the boundary: polygons in 3D, edges in 2D, nodes in 1D.

    Attributes:
        corners: node numbers, in the order whose normal points out of the owner. In 2D the normal
            is to the right of an edge. A short row repeats its last node.
        owner: the cell on the inner side.
        neighbour: the cell on the other side; -1 on the boundary.
    """

    corners: Int[np.ndarray, "faces width"]
    owner: Int[np.ndarray, " faces"]
    neighbour: Int[np.ndarray, " faces"]


class Sides(NamedTuple):
    """Each cell's own copy of its faces, all turned the same way within a cell."""

    corners: Rows
    cell: Int[np.ndarray, " sides"]


class Measures(NamedTuple):
    """The cells' sizes and centroids, and the size of each node's median dual cell."""

    volumes: Float[np.ndarray, " cells"]
    centroids: Float[np.ndarray, "cells 3"]
    duals: Float[np.ndarray, " nodes"]


def area_vectors(nodes: Nodes, polygons: Rows) -> Float[np.ndarray, "polygons 3"]:
    """The normal of each polygon, times its area."""
    parts = np.array_split(polygons, len(polygons) // _AT_ONCE + 1)
    return np.concatenate([facet_normals(nodes, part) for part in parts])


def facet_normals(nodes: Either, facets: AnyArray) -> Either:
    """Normals times sizes, for edges in a plane or polygons in space; in NumPy or in JAX."""
    xp, corners = jnp if isinstance(nodes, jax.Array) else np, nodes[facets]
    spokes = corners - corners[:, :1]
    if nodes.shape[1] == 2:
        return xp.stack([spokes[:, 1, 1], -spokes[:, 1, 0]], axis=1)
    return xp.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1) / 2


def sums(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the rows of `values` that have each index."""
    return np.stack([np.bincount(index, column, count) for column in values.T], axis=1)


def turned(rows: Rows, which: np.ndarray) -> Rows:
    """With some rows in reverse order."""
    found, last = rows.copy(), lengths(rows[which])[:, None] - 1
    found[which] = np.take_along_axis(rows[which], (last - np.arange(rows.shape[1])).clip(0), 1)
    return found


def _of_polyhedra(cells: Cells, nodes: Nodes) -> Sides:
    """Where a polyhedron's faces are not turned alike, each is turned away from its middle."""
    areas, count = area_vectors(nodes, cells.faces), len(cells.kinds)
    gap = np.linalg.norm(sums(cells.owners, areas, count), axis=1)
    unlike = gap > _CLOSED * np.bincount(cells.owners, np.linalg.norm(areas, axis=1), count)
    if not unlike.any():
        return Sides(cells.faces, cells.owners)
    spokes = means(nodes, cells.faces) - means(nodes, cells.corners)[cells.owners]
    inward = unlike[cells.owners] & (np.sum(areas * spokes, axis=1) < 0)
    return Sides(turned(cells.faces, inward), cells.owners)


def sides_of(cells: Cells, nodes: Nodes) -> Sides:
    """The sides of the cells of the highest dimension."""
    dimension, outlines = cells.dimension, cells.outlines
    top = np.flatnonzero(DIMENSION[cells.kinds] == dimension)
    if dimension < 2:
        return Sides(outlines[top][:, [0, -1]].reshape(-1, 1), np.repeat(top, 2))
    if dimension == 2:
        edges = np.stack([outlines[top], np.roll(outlines[top], -1, axis=1)], axis=2)
        real = edges[..., 0] != edges[..., 1]
        return Sides(edges[real], np.repeat(top, real.sum(axis=1)))
    parts = [_of_polyhedra(cells, nodes)] if len(cells.owners) else []
    for kind, faces in FACES.items():
        if len(own := np.flatnonzero(LINEAR[cells.kinds] == kind)):
            parts += [Sides(outlines[own[:, None], face], own) for face in faces]
    corners = shortened(stacked([part.corners for part in parts]))
    real = lengths(corners) > 2
    return Sides(corners[real], np.concatenate([part.cell for part in parts])[real])


def _pieces(
    cells: Cells, nodes: Nodes, sides: Sides, middles: Nodes
) -> Iterator[tuple[np.ndarray, ...]]:
    """Simplices that fill the cells: cell, two nodes, signed size, centroid from the middle."""
    if cells.dimension == 1:
        top = sides.cell[::2]
        outlines = cells.outlines[top]
        for a, b in zip(outlines.T[:-1], outlines.T[1:], strict=True):
            size = np.linalg.norm(nodes[b] - nodes[a], axis=1)
            yield top, a, b, size, (nodes[a] + nodes[b]) / 2 - middles[top]
        return
    if cells.dimension == 2:
        normals = area_vectors(nodes, cells.outlines)
        normals /= np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)[:, None]
    for start in range(0, len(sides.cell), _AT_ONCE):
        corners, cell = (x[start : start + _AT_ONCE] for x in sides)
        spokes = nodes[corners.T] - middles[cell]
        if cells.dimension == 2:
            size = np.sum(np.cross(*spokes) * normals[cell], axis=1) / 2
            yield cell, *corners.T, size, spokes.sum(axis=0) / 3
            continue
        hub = means(nodes, corners) - middles[cell]
        for k in range(corners.shape[1]):
            size = np.sum(np.cross(spokes[k - 1], spokes[k]) * hub, axis=1) / 6
            yield (
                cell,
                corners[:, k - 1],
                corners[:, k],
                size,
                (spokes[k - 1] + spokes[k] + hub) / 4,
            )


def signed_measures(cells: Cells, nodes: Nodes, sides: Sides) -> Measures:
    """A solid whose sides are turned inwards has a negative volume."""
    middles, count = means(nodes, cells.outlines), len(cells.kinds)
    volumes, moments, duals = np.zeros(count), np.zeros((3, count)), np.zeros(len(nodes))
    if not cells.dimension:
        return Measures(volumes + 1, middles, duals + 1)
    shares = []
    for cell, a, b, size, centroid in _pieces(cells, nodes, sides, middles):
        np.add.at(volumes, cell, size)
        for moment, along in zip(moments, centroid.T, strict=True):
            np.add.at(moment, cell, size * along)
        shares.append((cell, a, b, size))
    for cell, *ends, size in shares:
        for end in ends:
            np.add.at(duals, end, size * np.sign(volumes[cell]) / 2)
    return Measures(volumes, middles + (moments / np.where(volumes, volumes, 1)).T, duals)


def measures_of(cells: Cells, nodes: Nodes) -> Measures:
    """Lengths, areas or volumes. Cells below the highest dimension have none."""
    found = signed_measures(cells, nodes, sides_of(cells, nodes))
    return found._replace(volumes=np.abs(found.volumes))


def varying_axes(points: Float[np.ndarray, "n axes"]) -> np.ndarray:
    """Which coordinates are not the same at all points."""
    spans = np.ptp(points, axis=0)
    return spans > ROUND_OFF * spans.max()


def faces_of(cells: Cells, nodes: Nodes) -> tuple[Faces, np.ndarray]:
    """The faces, and those at which cells overlap."""
    sides, plane = sides_of(cells, nodes), np.flatnonzero(varying_axes(nodes))
    corners, fills = sides.corners, cells.dimension == len(plane) > 1
    if cells.dimension == 3:
        corners = turned(corners, (signed_measures(cells, nodes, sides).volumes < 0)[sides.cell])
    elif fills:
        flat = np.pad(nodes[:, plane], [(0, 0), (0, 1)])
        corners = turned(corners, (area_vectors(flat, cells.outlines)[:, 2] < 0)[sides.cell])
    labels = set_labels(corners)
    order, counts = np.lexsort([sides.cell, labels]), np.bincount(labels)
    starts = np.cumsum(counts) - counts
    paired = counts == 2
    # Where three sheets of a surface meet, each ends.
    lone = order[np.repeat(~paired, counts)]
    one, other = order[starts[paired]], order[starts[paired] + 1]
    kept = np.r_[one, lone]
    neighbours = np.r_[sides.cell[other], np.full(len(lone), -1)]
    overlaps = np.zeros(len(kept), bool)
    if fills:
        # Two cells on opposite sides of a face go round it in opposite directions.
        a, b = corners[one], corners[other]
        after = (np.argmax(b == a[:, :1], axis=1) + 1) % lengths(b)
        alike = a[:, 0] == b[:, 0] if len(plane) == 2 else b[np.arange(len(b)), after] == a[:, 1]
        overlaps = np.r_[alike, counts[labels[lone]] > 2]
    return Faces(corners[kept], sides.cell[kept], neighbours), np.flatnonzero(overlaps)

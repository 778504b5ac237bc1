"""Which nodes make up each cell."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Int

from jaxrom.core.checks import require_choice
from jaxrom.geometry import kinds
from jaxrom.geometry.kinds import CORNERS, DIMENSION, LINEAR, POLYGON, POLYHEDRON
from jaxrom.geometry.tables import (
    Rows,
    firsts,
    lengths,
    padded,
    shortened,
    stacked,
    table_of,
    unpadded,
    widened,
)

_LOOKED_AT = 64  # Cells whose neighbours tell a solid from a surface.
_FLAT = 1e-6  # Of the widest spread: less is round-off.


class Cells(NamedTuple):
    """Cells on the host.

    Attributes:
        kinds: VTK's number for each.
        faces: those of the polyhedra, in the order of their `owners`.
    """

    kinds: Int[np.ndarray, " cells"]
    corners: Rows
    faces: Rows = np.zeros((0, 1), np.int32)
    owners: Int[np.ndarray, " faces"] = np.zeros(0, np.int32)

    @property
    def dimension(self) -> int:
        """That of the highest cells. Lower ones hold values, and are no part of the geometry."""
        return int(DIMENSION[self.kinds].max())

    @property
    def counts(self) -> Int[np.ndarray, " cells"]:
        """The nodes of each cell."""
        return np.maximum(lengths(self.corners), CORNERS[self.kinds])

    @property
    def outlines(self) -> Rows:
        """The corners without the further nodes of cells of higher order."""
        higher = LINEAR[self.kinds] != self.kinds
        if not higher.any():
            return self.corners
        return padded(*unpadded(self.corners, np.where(higher, CORNERS[self.kinds], self.counts)))

    def select(self, kept: np.ndarray) -> "Cells":
        """The cells that a mask keeps."""
        own, number = kept[self.owners], np.cumsum(kept) - 1
        corners = padded(*unpadded(self.corners[kept], self.counts[kept]))
        return Cells(self.kinds[kept], corners, self.faces[own], number[self.owners[own]])

    def renumbered(self, new: Int[np.ndarray, " nodes"]) -> "Cells":
        """With a new number for each node."""
        return self._replace(corners=new[self.corners], faces=new[self.faces])


def joined_cells(parts: list[Cells]) -> Cells:
    """Cells on the same nodes, one part after another."""
    starts = np.cumsum([0, *(len(part.kinds) for part in parts[:-1])])
    return Cells(
        np.concatenate([part.kinds for part in parts]),
        stacked([part.corners for part in parts]),
        stacked([part.faces for part in parts]),
        np.concatenate([part.owners + start for part, start in zip(parts, starts, strict=True)]),
    )


def _by_corners(counts: np.ndarray, named: Mapping[int, int], other: int) -> np.ndarray:
    return np.array([named.get(count, other) for count in range(counts.max() + 1)])[counts]


def plain(cells: Cells) -> Cells:
    """With repeated corners dropped, and pixels, voxels and strips as the cells that they are."""
    kind, corners = cells.kinds.astype(np.uint8), cells.corners.astype(np.int32)
    if np.any(unknown := DIMENSION[kind] < 0):
        raise ValueError(f"Cells of VTK's type {kind[unknown][0]} are not known; convert them.")
    corners = widened(corners, max(corners.shape[1], CORNERS[kind].max()))
    for old, new in ((kinds.PIXEL, kinds.QUAD), (kinds.VOXEL, kinds.HEXAHEDRON)):
        if (own := kind == old).any():
            turned = corners[own][:, [0, 1, 3, 2, 4, 5, 7, 6][: CORNERS[old]]]
            corners[own], kind[own] = widened(turned, corners.shape[1]), new
    for cell in np.flatnonzero(kind == kinds.STRIP):
        row = unpadded(corners[cell, None])[0]
        corners[cell] = widened(np.r_[row[1::2], row[::2][::-1]][None], corners.shape[1])[0]
        kind[cell] = POLYGON
    once = firsts(corners)
    counts = once.sum(axis=1)
    flat = np.isin(kind, (kinds.QUAD, POLYGON)) & (counts == 3)
    # A brick collapses to a wedge along an edge of its base; along any other it stays a brick.
    in_order = once.cumprod(axis=1).sum(axis=1) == counts
    along_base = (counts == 6) & (once[:, :4].sum(axis=1) == 3)
    solid = np.isin(kind, list(kinds.SOLID_BY_CORNERS.values())) & np.isin(counts, (4, 5, 6))
    solid &= in_order | along_base | (counts == 4)
    own = flat | solid | (kind == POLYGON)
    if own.any():
        corners[own] = widened(shortened(corners[own], once[own]), corners.shape[1])
    kind[flat & (kind == kinds.QUAD)] = kinds.TRIANGLE
    kind[solid] = _by_corners(counts, kinds.SOLID_BY_CORNERS, 0)[solid]
    found = cells._replace(kinds=kind, corners=corners)
    return found._replace(corners=corners[:, : found.counts.max()])


def polyhedra(faces: Rows, owners: np.ndarray) -> Cells:
    """Cells from their faces, which are in the order of their owners."""
    entries, counts = unpadded(faces)
    size = int(faces.max()) + 1
    cell, node = np.divmod(
        np.unique(np.repeat(owners, counts).astype(np.int64) * size + entries), size
    )
    corners = padded(node.astype(np.int32), np.bincount(cell))
    return Cells(np.full(len(corners), POLYHEDRON, np.uint8), corners, faces, owners)


def recognised(cells: Cells) -> Cells:
    """Polyhedra whose faces are turned outwards, as standard solids where they are such."""
    count, sizes = np.bincount(cells.owners), lengths(cells.faces)
    starts, nodes = np.cumsum(count) - count, lengths(cells.corners)
    small = np.maximum.reduceat(sizes, starts) <= 4
    triangles = np.bincount(cells.owners, sizes == 3)
    kind, corners = cells.kinds.copy(), cells.corners.copy()
    for solid in kinds.SOLID_BY_CORNERS.values():
        shapes = list(map(len, kinds.FACES[solid]))
        alike = (count == len(shapes)) & (triangles == shapes.count(3)) & (nodes == CORNERS[solid])
        if not len(own := np.flatnonzero(alike & small)):
            continue
        index = starts[own, None] + np.arange(len(shapes))
        faces, first = widened(cells.faces, 4)[index], np.argmax(sizes[index] == shapes[0], axis=1)
        base = faces[np.arange(len(own)), first, : shapes[0]][:, ::-1]
        # From each corner of the base, one edge leads away from it.
        tails, heads = (x.reshape(len(own), -1) for x in (faces, np.roll(faces, -1, axis=2)))
        away = np.all(heads[..., None] != base[:, None], axis=2)
        tops = [np.max(np.where(away & (tails == x[:, None]), heads, -1), axis=1) for x in base.T]
        found = np.column_stack([base, *tops])[:, : CORNERS[solid]]
        whole = np.all(np.sort(found, axis=1) == cells.corners[own, : CORNERS[solid]], axis=1)
        kind[own[whole]], corners[own[whole]] = solid, widened(found[whole], corners.shape[1])
    left = kind[cells.owners] == POLYHEDRON
    return Cells(kind, corners, cells.faces[left], cells.owners[left])


def _is_solid(table: Rows, nodes: np.ndarray) -> bool:
    """Solids meet in faces, and polygons in edges. Lone cells are solids unless they are flat."""
    if nodes.shape[1] < 3 or lengths(table).min() < 4:
        return False
    entries, counts = unpadded(table)
    touched = scipy.sparse.csr_array((np.ones(len(entries)), entries, np.r_[0, counts.cumsum()]))
    shared = (touched[:_LOOKED_AT] @ touched.T).tocoo()
    if (most := shared.data[shared.row != shared.col].max(initial=0)) == 2:
        return False
    some = nodes[table[:_LOOKED_AT]]
    some = some.reshape(1, -1, 3) if most > 2 else some
    spreads = np.linalg.svd(some - some[:, :1], compute_uv=False)
    return bool(np.all(spreads[:, 2] > _FLAT * spreads[:, 0]))


def _listed_polyhedra(given: object, nodes: int) -> Cells:
    listed = list(given)  # type: ignore[call-overload]
    faces = table_of([face for cell in listed for face in cell], "A polyhedron's faces", nodes)
    if min(counts := [len(cell) for cell in listed]) < 4:
        raise ValueError("A polyhedron is a list of at least four faces, each a list of nodes.")
    return polyhedra(faces, np.repeat(np.arange(len(listed), dtype=np.int32), counts))


def _named(name: str, given: object, nodes: int) -> Cells:
    if name.rstrip("0123456789") in ("polygon", "polyhedron"):
        name = name.rstrip("0123456789")
    require_choice("A kind of cell", name, kinds.BY_NAME)
    if (kind := kinds.BY_NAME[name]) == POLYHEDRON:
        return _listed_polyhedra(given, nodes)
    table = table_of(given, f"The {name} cells", nodes)
    if table.shape[1] < CORNERS[kind] or (
        LINEAR[kind] == kind and 0 < CORNERS[kind] < table.shape[1]
    ):
        raise ValueError(f"A {name} has {CORNERS[kind]} corners; got rows of {table.shape[1]}.")
    return Cells(np.full(len(table), kind), table)


def _lists_faces(given: object) -> bool:
    try:
        return np.ndim(given[0][0]) > 0  # type: ignore[index]
    except (TypeError, IndexError, KeyError):
        return False


def cells_from(given: object, nodes: np.ndarray) -> Cells:
    """From the argument of `Mesh`."""
    if isinstance(given, Mapping) and given:
        return plain(joined_cells([_named(str(k), own, len(nodes)) for k, own in given.items()]))
    if _lists_faces(given):
        return _listed_polyhedra(given, len(nodes))
    table = table_of(given, "cells", len(nodes))
    counts = lengths(short := shortened(table))
    if not _is_solid(short, nodes):
        return Cells(_by_corners(counts, kinds.FLAT_BY_CORNERS, POLYGON).astype(np.uint8), short)
    if table.shape[1] not in kinds.SOLID_BY_CORNERS:
        raise ValueError(
            f"No solid has {table.shape[1]} corners. Name the kind, as in {{'tetra10': ...}}, or "
            "give each polyhedron as a list of its faces."
        )
    return plain(Cells(np.full(len(table), kinds.SOLID_BY_CORNERS[table.shape[1]]), table))


class Connectivity(eqx.Module):
    """`Cells` as a part of a pytree."""

    kinds: Int[Array, " cells"]
    corners: Int[Array, "cells width"]
    faces: Int[Array, "faces width"]
    owners: Int[Array, " faces"]
    dimension: int = eqx.field(static=True)

    def __init__(self, cells: Cells) -> None:
        self.kinds, self.dimension = jax.device_put(cells.kinds.astype(np.uint8)), cells.dimension
        self.corners, self.faces, self.owners = (
            jax.device_put(np.asarray(x, np.int32)) for x in cells[1:]
        )

    @property
    def cells(self) -> Cells:
        """The same arrays, on the host."""
        return Cells(*map(np.asarray, (self.kinds, self.corners, self.faces, self.owners)))

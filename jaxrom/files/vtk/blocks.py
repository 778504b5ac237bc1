"""VTK's data sets as arrays: ghosts removed, pieces joined, and lower blocks as boundaries."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxrom.files.sources.meshes import welded
from jaxrom.files.vtk.library import Data, strictly, to_numpy, vtk_class
from jaxrom.geometry.connectivity import Cells, joined_cells, plain
from jaxrom.geometry.kinds import POLYHEDRON, VERTEX
from jaxrom.geometry.tables import Rows, padded, set_labels, stacked

Arrays = dict[str, np.ndarray]
GHOSTS, VALID = "vtkGhostType", "vtkValidPointMask"
_CELL_FLAGS, _HIDDEN_POINT = 1 | 8 | 32, 2  # Duplicate, refined or hidden cells.
_SAME_NODE = 1e-6  # Of the mesh's size: blocks may be written in float32.


class Block(NamedTuple):
    """One data set."""

    name: str
    nodes: np.ndarray
    cells: Cells
    at_nodes: Arrays
    in_cells: Arrays


def arrays_of(data: Data) -> Arrays:
    """The arrays of numbers among some point, cell or field data."""
    found = (data.GetArray(index) for index in range(data.GetNumberOfArrays()))
    return {x.GetName() or "": to_numpy(x) for x in found if x and not x.IsA("vtkBitArray")}


def _rows(array: Data) -> tuple[np.ndarray, np.ndarray]:
    entries, counts = (
        to_numpy(array.GetConnectivityArray()),
        np.diff(to_numpy(array.GetOffsetsArray())),
    )
    if counts.min(initial=0) < 0 or counts.sum() > len(entries):
        raise ValueError("its cells are damaged")
    return entries[: counts.sum()], counts


def _cells(grid: Data) -> tuple[Cells, np.ndarray]:
    """The cells, and which of the grid's they are: it may list empty ones."""
    entries, counts = _rows(grid.GetCells())
    if entries.min(initial=0) < 0 or entries.max(initial=0) >= grid.GetNumberOfPoints():
        raise ValueError("its cells use points that it lacks")
    kinds = np.fromiter(map(grid.GetCellType, range(len(counts))), np.uint8, len(counts))
    real = counts > 0
    cells = Cells(kinds[real], padded(entries, counts[real]))
    if POLYHEDRON in kinds:
        index, each = _rows(grid.GetPolyhedronFaceLocations())
        faces = padded(*_rows(grid.GetPolyhedronFaces()))[index]
        cells = cells._replace(faces=faces, owners=np.repeat(np.cumsum(real) - 1, each))
    return plain(cells), real


def _unstructured(data: Data) -> Data:
    if data.IsA("vtkUnstructuredGrid"):
        return data
    append = vtk_class("FiltersCore", "AppendFilter")()
    append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
    append.AddInputData(data)
    with strictly("its cells cannot be listed", "Save it as a .vtu file"):
        append.Update()
    return append.GetOutput()


def _block(name: str, data: Data) -> Block | None:
    """Without the cells and points that the file hides, or that belong to another piece."""
    grid = _unstructured(data)
    nodes = to_numpy(grid.GetPoints().GetData()).astype(float)
    at_nodes, in_cells = arrays_of(grid.GetPointData()), arrays_of(grid.GetCellData())
    if grid.GetNumberOfCells():
        cells, real = _cells(grid)
    else:
        cells, real = Cells(np.full(len(nodes), VERTEX), np.arange(len(nodes))[:, None]), None
    for arrays, count in ((at_nodes, len(nodes)), (in_cells, grid.GetNumberOfCells())):
        if short := [key for key, values in arrays.items() if len(values) != count]:
            raise ValueError(f"its array {short[0]} is cut short")
    in_cells = {key: values[real] for key, values in in_cells.items()}
    shown = np.ones(len(nodes), bool) & (at_nodes.pop(VALID, np.ones(1)) != 0)
    shown &= at_nodes.pop(GHOSTS, np.zeros(1)).astype(int) & _HIDDEN_POINT == 0
    kept = shown[cells.corners].all(axis=1)
    kept &= in_cells.pop(GHOSTS, np.zeros(1)).astype(int) & _CELL_FLAGS == 0
    if kept.all():
        return Block(name, nodes, cells, at_nodes, in_cells)
    if not kept.any():
        return None
    used = np.isin(np.arange(len(nodes)), cells.corners[kept])
    return Block(
        name,
        nodes[used],
        cells.select(kept).renumbered(np.cumsum(used) - 1),
        {key: values[used] for key, values in at_nodes.items()},
        {key: values[kept] for key, values in in_cells.items()},
    )


def blocks_of(data: Data, name: str = "") -> Iterator[Block]:
    """The leaves of a tree of data sets that hold anything."""
    if data is None:
        return
    if not data.IsA("vtkCompositeDataSet"):
        if data.GetNumberOfPoints() and (block := _block(name, data)):
            yield block
        return
    if not data.IsA("vtkDataObjectTree"):
        raise ValueError(f"it holds a {data.GetClassName()}, which cannot be read")
    children = data.NewTreeIterator()
    children.VisitOnlyLeavesOff()
    children.TraverseSubTreeOff()
    children.InitTraversal()
    while not children.IsDoneWithTraversal():
        own = children.HasCurrentMetaData() and children.GetCurrentMetaData().Get(data.NAME())
        yield from blocks_of(children.GetCurrentDataObject(), own or name)
        children.GoToNextItem()


def joined_blocks(blocks: list[Block]) -> Block:
    """Pieces of one mesh, with each node that they share once."""
    for block in blocks:
        for own, usual in zip(block[3:], blocks[0][3:], strict=True):
            if odd := [k for k in {*own} ^ {*usual} if (own | usual)[k].dtype.kind == "f"]:
                raise ValueError(f"only some of its pieces hold {odd[0]}")
    first, number = welded(nodes := np.concatenate([block.nodes for block in blocks]))
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    cells = joined_cells(
        [b.cells.renumbered(number[start:]) for b, start in zip(blocks, starts, strict=False)]
    )
    if cells.dimension and set_labels(cells.corners).max() + 1 < len(cells.kinds):
        raise ValueError(
            "its pieces hold the same cells, so they are either instants or unmarked ghosts. Give "
            "each instant its time, or write the ghosts with their flags"
        )

    def whole(parts: list[Arrays]) -> Arrays:
        shared = [key for key in parts[0] if all(key in part for part in parts)]
        return {key: np.concatenate([part[key] for part in parts]) for key in shared}

    at_nodes = {key: x[first] for key, x in whole([block.at_nodes for block in blocks]).items()}
    return Block("", nodes[first], cells, at_nodes, whole([block.in_cells for block in blocks]))


def boundaries_among(blocks: list[Block], volume: Block) -> tuple[dict[str, Rows], list[str]]:
    """The lower blocks whose nodes are the volume's, and the names of the others."""
    found: dict[str, list[Rows]] = {}
    others, tree = [], KDTree(volume.nodes) if blocks else None
    for index, block in enumerate(blocks):
        assert tree is not None
        gaps, number = tree.query(block.nodes)
        on_it = gaps.max() <= _SAME_NODE * np.abs(volume.nodes).max()
        if on_it and block.cells.dimension == volume.cells.dimension - 1:
            found.setdefault(block.name or f"block_{index}", []).append(
                number[block.cells.outlines]
            )
        else:
            others.append(block.name or f"block_{index}")
    return {name: stacked(parts) for name, parts in found.items()}, others

"""A structured grid's cells, as those of a mesh."""

import math

import numpy as np
import scipy.sparse

from jaxrom.geometry import kinds
from jaxrom.geometry.connectivity import Cells
from jaxrom.geometry.elements import Sparse
from jaxrom.geometry.grid import CurvilinearGrid, Grid
from jaxrom.geometry.mesh import Mesh

# The corners of a line, a quadrilateral and a hexahedron, in VTK's order.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CELLS: dict[int, tuple[int, list]] = {
    1: (kinds.LINE, [(0,), (1,)]),
    2: (kinds.QUAD, _SQUARE),
    3: (kinds.HEXAHEDRON, [(*corner, k) for k in (0, 1) for corner in _SQUARE]),
}


def _numbered(shape: tuple[int, ...] | np.ndarray) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _cells(numbers: np.ndarray) -> Cells:
    (kind, corners), shape = _CELLS[numbers.ndim], np.subtract(numbers.shape, 1)
    cells = [numbers[*map(slice, c, np.add(c, shape))].ravel() for c in corners]
    return Cells(np.full(len(cells[0]), kind), np.stack(cells, axis=1))


def nodes_and_cells(grid: Grid) -> tuple[np.ndarray, Cells]:
    """The cells are in the order of the grid's values, flattened."""
    lines = grid.corners if isinstance(grid, CurvilinearGrid) else None
    nodes = np.array(np.meshgrid(*grid.edges, indexing="ij") if lines is None else lines)
    return nodes.reshape(len(nodes), -1).T, _cells(_numbered(nodes.shape[1:]))


def as_mesh(grid: Grid) -> Mesh:
    """In 2D or 3D, with the boundaries x_low, x_high, y_low and so on, also where it wraps."""
    (nodes, cells), numbers = nodes_and_cells(grid), _numbered(np.add(grid.shape, 1))
    sides = {
        f"{'xyz'[axis]}_{name}": _cells(numbers.take(end, axis))[1]
        for axis in range(numbers.ndim)
        for name, end in (("low", 0), ("high", -1))
    }
    return Mesh(nodes, cells[1], sides).in_cells()


def grid_links(grid: Grid) -> Sparse:
    """Ones between the cells that share a face."""
    numbers, pairs = _numbered(grid.shape), []
    for axis, wraps in enumerate(grid.periodic):
        along = np.moveaxis(numbers, axis, 0)
        pairs.append(np.stack([along, np.roll(along, 1, 0)])[:, 1 - wraps :].reshape(2, -1))
    ends = np.concatenate(pairs, axis=1)
    found = scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (numbers.size,) * 2)
    return Sparse(found + found.T).sign()

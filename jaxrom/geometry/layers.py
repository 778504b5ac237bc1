"""Meshes that are one cell thick, as solvers in 3D use for flows in 2D and 1D."""

import numpy as np

from jaxrom.core.modules import replace
from jaxrom.geometry.connectivity import Cells, plain
from jaxrom.geometry.faces import sides_of
from jaxrom.geometry.kinds import DIMENSION, LINE, POLYGON, QUAD, TRIANGLE
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tables import lengths, shortened

_ON_A_SIDE = 1e-4  # Of the thickness: coordinates are often written with six digits.


def _one_side(mesh: Mesh, axis: int, low: np.ndarray) -> Mesh | None:
    """The mesh of the sides whose nodes are all `low`, if each cell has one."""
    assert mesh.connectivity is not None
    cells, xyz = mesh.connectivity.cells, np.array(mesh.xyz, float)
    corners, cell = sides_of(cells, xyz)
    own = np.flatnonzero(low[corners].all(axis=1))
    own = own[np.argsort(cell[own])]
    if not np.array_equal(cell[own], np.arange(len(cells.kinds))):
        return None
    counts, number = lengths(corners[own]), np.cumsum(low) - 1
    kinds = np.select([counts == 2, counts == 3, counts == 4], [LINE, TRIANGLE, QUAD], POLYGON)
    boundaries = {}
    for name, facets in mesh.boundaries.items():
        kept = low[np.asarray(facets)]
        if np.any(across := kept.any(axis=1) & ~kept.all(axis=1)):
            rims = shortened(np.asarray(facets)[across], kept[across])
            boundaries[name] = number[shortened(rims)]
    xyz[:, axis] = xyz[:, axis].mean()
    return Mesh(xyz[low], plain(Cells(kinds, number[corners[own]])), boundaries)


def flattened(mesh: Mesh, wedge_axis: int | None = None) -> Mesh:
    """For values in cells, without the axes across which there is one cell.

    The two sides of a wedge, which stands for a body of revolution, face along `wedge_axis`.
    """
    flat = mesh
    for axis in mesh.axes[::-1]:
        assert flat.connectivity is not None
        x, kinds = np.asarray(flat.xyz, float)[:, axis], np.asarray(flat.connectivity.kinds)
        slack = _ON_A_SIDE * np.ptp(x)
        low = x <= (x.min() + x.max()) / 2 + slack
        two_sides = np.all(np.minimum(x - x.min(), x.max() - x) <= slack)
        fills = DIMENSION[kinds].min() == len(flat.axes) > 1
        if fills and (two_sides or axis == wedge_axis) and len(kinds) > 1:
            flat = _one_side(flat, axis, low) or flat
    return mesh.in_cells() if flat is mesh else replace(flat.in_cells(), layer=mesh)

"""The surfaces on which a field is shown: a flat mesh itself, or a solid's walls and a slice."""

import numpy as np

from jaxrom.core.modules import replace
from jaxrom.files.sources.run import extra
from jaxrom.files.vtk.library import Data
from jaxrom.files.vtk.write import as_vtk, geometry_of
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tables import lengths, stacked, unpadded
from jaxrom.models.walls import reported_walls
from jaxrom.plots._meshes import telling_axis, window_of
from jaxrom.rom.rom import Rom

_IDS = {True: "vtkOriginalPointIds", False: "vtkOriginalCellIds"}


class Scene:
    """The `guide` is a field that says where the flow varies. Only that part is shown at first."""

    def __init__(self, rom: Rom, guide: np.ndarray) -> None:
        self.pyvista = extra("pyvista", "view", "The viewer")
        grid = replace(rom.grid, layer=None) if isinstance(rom.grid, Mesh) else rom.grid
        assert grid is not None
        nodes, cells, self.nodal = geometry_of(grid)
        self.whole, self.solid = self.pyvista.wrap(as_vtk(nodes, cells)), cells.dimension == 3
        self.near, self.axis = np.ones(len(cells.kinds), bool), 2
        self.window = np.reshape(self.whole.bounds, (3, 2)).T
        self.walls: tuple[Data, np.ndarray] | None = None
        if isinstance(grid, Mesh):
            self.window[:, grid.axes] = window = window_of(grid, guide)
            inside = np.all((window[0] <= grid.nodes) & (grid.nodes <= window[1]), axis=1)
            self.near = np.asarray(inside)[cells.corners].any(axis=1)
            if self.solid:
                self.axis, self.walls = telling_axis(grid, guide, window), self._walls(rom, grid)
        self.show(zoomed=True)

    def _walls(self, rom: Rom, mesh: Mesh) -> tuple[Data, np.ndarray] | None:
        """Their surface, and the point whose value each of its points or faces has."""
        if not (patches := [*map(mesh.boundary, reported_walls(rom))]):
            return None
        self.wall_nodes, facets = np.unique(
            stacked([np.asarray(x.facets) for x in patches]), return_inverse=True
        )
        counts = lengths(facets)
        faces = np.insert(unpadded(facets)[0], np.cumsum(counts) - counts, counts)
        rows = self.wall_nodes if self.nodal else np.concatenate([x.cells for x in patches])
        return self.pyvista.PolyData(np.asarray(mesh.xyz)[self.wall_nodes], faces), rows

    def show(self, zoomed: bool) -> None:
        """Choose between the part where the flow varies and the whole."""
        self.zoomed = zoomed
        self.part = self.whole.extract_cells(np.flatnonzero(self.near | (not zoomed)))
        self.ids = {nodal: np.array(self.part[name]) for nodal, name in _IDS.items()}
        self.part.clear_data()

    def surfaces(
        self, values: np.ndarray, nodes: np.ndarray | None, axis: int, share: float
    ) -> tuple[Data, Data]:
        """With an array "values": the mesh or its slice, and a solid's surface."""
        part, values = self.part, values.ravel().astype(np.float32)
        if nodes is not None:
            part.points = nodes[self.ids[True]]
        (part.point_data if self.nodal else part.cell_data)["values"] = values[self.ids[self.nodal]]
        if not self.solid:
            return self._trimmed(self._surface(part)), self.pyvista.PolyData()
        low, high = np.reshape(part.bounds, (3, 2)).T
        cut = part.slice(np.eye(3)[axis], origin=low + np.clip(share, 0.001, 0.999) * (high - low))
        if self.walls is None:
            return self._trimmed(cut), self._surface(part)
        walls, rows = self.walls[0].copy(), self.walls[1]
        if nodes is not None:
            walls.points = nodes[self.wall_nodes]
        (walls.point_data if self.nodal else walls.cell_data)["values"] = values[rows]
        return self._trimmed(cut), walls

    def _trimmed(self, surface: Data) -> Data:
        """Without what large cells have beyond the window."""
        whole = np.reshape(self.whole.bounds, (3, 2)).T
        for side, axis in np.argwhere((self.window != whole) & self.zoomed & (not self.near.all())):
            if surface.n_cells:
                surface = surface.clip(np.eye(3)[axis], origin=self.window[side], invert=bool(side))
        return surface

    @staticmethod
    def _surface(part: Data) -> Data:
        return part.extract_surface(
            pass_pointid=False, pass_cellid=False, algorithm="dataset_surface"
        )

"""VTK output: one state as .vtu, .vtm or legacy .vtk, and a series as .pvd."""

import shutil
import string
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import escape

import numpy as np

from jaxrom.core.checkpoints import atomic_write
from jaxrom.files.vtk.library import Data, from_numpy, strictly, vtk_class
from jaxrom.files.vtk.runs import BOUNDARY
from jaxrom.geometry import kinds
from jaxrom.geometry.connectivity import Cells
from jaxrom.geometry.grid import CurvilinearGrid, Grid
from jaxrom.geometry.grid_cells import nodes_and_cells
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tables import lengths, unpadded

Fields = Mapping[str, np.ndarray]
_PRINTABLE = string.punctuation.replace("%", "").replace('"', "")  # Legacy files quote the rest.
_IN_XML = {'"': "&quot;", "\n": "&#10;", "\t": "&#9;", "\r": "&#13;"}


def geometry_of(grid: Grid) -> tuple[np.ndarray, Cells, bool]:
    """The nodes, the cells, and whether values belong to the nodes."""
    if isinstance(grid, Mesh):
        if (mesh := grid.layer or grid).connectivity is not None:
            return np.asarray(mesh.xyz), mesh.connectivity.cells, grid.at_nodes
        alone = np.arange(len(grid.points))[:, None]
        return np.asarray(grid.points), Cells(np.full(len(alone), kinds.VERTEX), alone), True
    return *nodes_and_cells(grid), False


def _with_vectors(fields: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """U_x, U_y and U_z as the one array U."""
    left, arrays = {name: values.ravel() for name, values in fields.items()}, {}
    for name in fields:
        parts = [key for axis in "xyz" if (key := f"{name[:-2]}_{axis}") in left]
        if name.endswith("_x") and f"{name[:-2]}_y" in parts and name[:-2] not in fields:
            arrays[name[:-2]] = np.stack([left.pop(key) for key in parts], axis=1)
        elif name in left:
            arrays[name] = left.pop(name)
    return arrays


def _write_structured(path: Path, grid: Grid, fields: Mapping[str, np.ndarray]) -> None:
    """This needs no extra. The first index is fastest."""
    edges = [*map(np.asarray, grid.edges), np.zeros(1), np.zeros(1)][:3]
    curved = isinstance(grid, CurvilinearGrid)
    lines = ["# vtk DataFile Version 3.0", "jaxrom", "ASCII"]
    lines.append(f"DATASET {'STRUCTURED' if curved else 'RECTILINEAR'}_GRID")
    lines.append("DIMENSIONS " + " ".join(str(len(x)) for x in edges))
    if isinstance(grid, CurvilinearGrid):
        x, y = (along.ravel(order="F").tolist() for along in np.asarray(grid.corners))
        lines += [f"POINTS {len(x)} double", *(f"{a!r} {b!r} 0" for a, b in zip(x, y, strict=True))]
    else:
        for axis, along in zip("XYZ", edges, strict=True):
            lines += [f"{axis}_COORDINATES {len(along)} double", *map(repr, along.tolist())]
    lines.append(f"CELL_DATA {np.prod(grid.shape)}")
    for name, values in fields.items():
        lines += [f"SCALARS {quote(name, _PRINTABLE)} double 1", "LOOKUP_TABLE default"]
        lines += map(repr, values.ravel(order="F").tolist())
    with atomic_write(path) as file:
        file.write("\n".join([*lines, ""]).encode())


def _cell_array(entries: np.ndarray, counts: np.ndarray) -> Data:
    array = vtk_class("CommonDataModel", "CellArray")()
    parts = np.r_[0, np.cumsum(counts)], entries
    array.SetData(*(from_numpy(part.astype(np.int64)) for part in parts))
    return array


def as_vtk(nodes: np.ndarray, cells: Cells) -> Data:
    """An unstructured grid with no arrays."""
    grid, points = (
        vtk_class("CommonDataModel", "UnstructuredGrid")(),
        vtk_class("CommonCore", "Points")(),
    )
    points.SetData(from_numpy(np.pad(nodes, [(0, 0), (0, 3 - nodes.shape[1])])))
    grid.SetPoints(points)
    listed = (
        from_numpy(cells.kinds.astype(np.uint8)),
        _cell_array(*unpadded(cells.corners, cells.counts)),
    )
    if len(cells.owners):
        each = np.bincount(cells.owners, minlength=len(cells.kinds))
        faces = _cell_array(np.arange(len(cells.owners)), each), _cell_array(*unpadded(cells.faces))
        grid.SetPolyhedralCells(*listed, *faces)
    else:
        grid.SetCells(*listed)
    return grid


def _write_unstructured(
    path: Path, geometry: tuple[np.ndarray, Cells, bool], arrays: Fields, field_data: Fields
) -> None:
    grid, at_nodes, legacy = as_vtk(*geometry[:2]), geometry[2], path.suffix.lower() == ".vtk"
    holder = grid.GetPointData() if at_nodes else grid.GetCellData()
    for data, own in ((holder, arrays), (grid.GetFieldData(), field_data)):
        for name, values in own.items():  # VTK's XML writer takes a name as it stands.
            data.AddArray(from_numpy(values, name if legacy else escape(name, _IN_XML)))
    if legacy:
        writer = vtk_class("IOLegacy", "UnstructuredGridWriter")()
        writer.SetFileTypeToBinary()
    else:
        writer = vtk_class("IOXML", "XMLUnstructuredGridWriter")()
        writer.SetDataModeToBinary()
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / "draft"
        with strictly(f"Cannot write {path}", "Check the space on the disk."):
            writer.SetFileName(str(draft))
            writer.SetInputData(grid)
            writer.Write()
        with draft.open("rb") as source, atomic_write(path) as file:
            shutil.copyfileobj(source, file)


def _write_xml(path: Path, root: ET.Element) -> None:
    ET.indent(root)
    with atomic_write(path) as file:
        ET.ElementTree(root).write(file, "utf-8", xml_declaration=True)


def _write_blocks(path: Path, grid: Grid, fields: Fields) -> None:
    """The volume and each boundary as blocks, whose files go into a folder of the same name."""
    (folder := path.with_suffix("")).mkdir(exist_ok=True)
    root = ET.Element("VTKFile", type="vtkMultiBlockDataSet", version="1.0")
    tree = ET.SubElement(root, "vtkMultiBlockDataSet")
    (nodes, _, at_nodes), arrays = (whole := geometry_of(grid)), _with_vectors(fields)
    blocks = [("internal", whole, arrays)]
    for patch in (grid.layer or grid).patches if isinstance(grid, Mesh) else ():
        used, facets = np.unique(patch.facets, return_inverse=True)
        counts = lengths(facets := facets.reshape(patch.facets.shape))
        own = np.array([kinds.FLAT_BY_CORNERS.get(n, kinds.POLYGON) for n in counts.tolist()])
        rows = used if at_nodes else np.asarray(patch.cells)
        values = {name: x[rows] for name, x in arrays.items()}
        blocks.append((patch.name, (nodes[used], Cells(own, facets), at_nodes), values))
    for index, (name, geometry, values) in enumerate(blocks):
        _write_unstructured(folder / f"{index}.vtu", geometry, values, {})
        ET.SubElement(
            tree, "DataSet", index=str(index), name=name, file=f"{folder.name}/{index}.vtu"
        )
    _write_xml(path, root)


def write_vtk(path: Path, grid: Grid, fields: Fields) -> None:
    """One state, on the runs' own cells."""
    if path.suffix.lower() == ".vtm":
        return _write_blocks(path, grid, fields)
    if path.suffix.lower() == ".vtk" and not isinstance(grid, Mesh):
        return _write_structured(path, grid, fields)
    patches = (grid.layer or grid).boundaries if isinstance(grid, Mesh) else {}
    boundaries = {BOUNDARY + name: np.asarray(facets) for name, facets in patches.items()}
    _write_unstructured(path, geometry_of(grid), _with_vectors(fields), boundaries)


def write_pvd(path: Path, grid: Grid, fields: Mapping[str, np.ndarray], times: np.ndarray) -> None:
    """A .vtu file for each instant, and their list."""
    root = ET.Element("VTKFile", type="Collection", version="0.1")
    collection = ET.SubElement(root, "Collection")
    for index, time in enumerate(times.tolist()):
        name = f"{path.stem}_{index:04d}.vtu"
        write_vtk(path.with_name(name), grid, {key: own[index] for key, own in fields.items()})
        ET.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=name)
    _write_xml(path, root)

"""`read_mesh`: a mesh with its named boundaries, from any format that holds one."""

from pathlib import Path

from jaxrom.core.checks import require_choice
from jaxrom.core.hints import FilePath
from jaxrom.files.openfoam.poly_mesh import case_mesh, is_case
from jaxrom.files.sources.anuga import read_sww
from jaxrom.files.sources.gmsh import read_gmsh
from jaxrom.files.sources.meshes import forget_meshes
from jaxrom.files.sources.run import Request
from jaxrom.files.su2.mesh import read_su2_mesh
from jaxrom.files.vtk.library import READERS
from jaxrom.files.vtk.runs import vtk_mesh
from jaxrom.geometry.mesh import Mesh


def mesh_in(path: Path) -> Mesh:
    """The mesh as its file states it."""
    kind = path.suffix.lower()
    if is_case(path) or (kind == ".foam" and is_case(path.parent)):
        return case_mesh(path if path.is_dir() else path.parent)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file or OpenFOAM case {path}. Check its name.")
    require_choice("A mesh's ending", kind, [".su2", ".msh", ".sww", *READERS])
    if kind == ".sww":
        return read_sww(path, Request())[0].mesh  # type: ignore[return-value]
    return {".su2": read_su2_mesh, ".msh": read_gmsh}.get(kind, vtk_mesh)(path)


def read_mesh(path: FilePath) -> Mesh:
    """Read a `Mesh` with its named boundaries.

    Args:
        path: an OpenFOAM case; or a file of SU2 (.su2), gmsh (.msh), ANUGA (.sww), VTK, CGNS or
            Tecplot (.dat, .tec).
    """
    try:
        mesh = mesh_in(Path(path).expanduser())
    finally:
        forget_meshes()
    try:
        mesh.require_unfolded()
    except ValueError as error:
        raise ValueError(f"Cannot use {path}: {error}") from None
    return mesh.holding(len(mesh.nodes))

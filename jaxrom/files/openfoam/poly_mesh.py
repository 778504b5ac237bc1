"""OpenFOAM's polyMesh, whole or decomposed."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrom.files.openfoam.dictionary import FoamFile, branch, contents, existing, word
from jaxrom.files.sources.meshes import digest, reused, welded
from jaxrom.geometry.connectivity import polyhedra, recognised
from jaxrom.geometry.faces import area_vectors, turned
from jaxrom.geometry.layers import flattened
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tables import Rows, padded, stacked

_FILES = ("points", "faces", "owner", "neighbour", "boundary")


class Patch(NamedTuple):
    """A patch's type, its faces, and the cell behind each."""

    kind: str
    facets: Rows
    cells: np.ndarray


class PolyMesh(NamedTuple):
    """Points, each cell's own copy of its faces, and the patches."""

    points: np.ndarray
    faces: Rows
    owners: np.ndarray
    patches: dict[str, Patch]

    @property
    def size(self) -> int:
        """The number of cells."""
        return int(self.owners.max()) + 1


class Piece(NamedTuple):
    """A folder of time folders, and where its cells and its patches' faces lie in the whole."""

    folder: Path
    cells: np.ndarray
    faces: dict[str, np.ndarray]


class Layout(NamedTuple):
    """A case's mesh, and the pieces in which its fields come."""

    mesh: Mesh
    patches: dict[str, Patch]
    pieces: list[Piece]


def is_case(folder: Path) -> bool:
    """Whether a folder is an OpenFOAM case with a mesh."""
    return any(
        existing(x / "constant" / "polyMesh" / "faces") for x in (folder, folder / "processor0")
    )


def processors(case: Path) -> list[Path]:
    """The folders of a decomposed case, in order."""
    found = {int(p.name[9:]): p for p in case.iterdir() if re.fullmatch(r"processor\d+", p.name)}
    if missing := set(range(len(found))) - set(found):
        raise ValueError(f"{case} lacks the folder processor{min(missing)}. Copy the case again.")
    return [found[number] for number in range(len(found))]


def _faces(path: Path) -> Rows:
    file = FoamFile(path)
    if word(file.header, "class") == "faceCompactList":
        counts, entries = np.diff(file.array("label")[:, 0]), file.array("label")[:, 0]
    else:
        count = file.count()
        file.expect("(")
        end = file.rows_end()
        counts = np.array(re.findall(rb"(\d+)\s*\(", file.data[file.place : end]), int)
        numbers = file.numbers_to(end, int)
        if len(counts) != count or len(numbers) != counts.sum() + count:
            raise file.damaged(f"it does not hold {count} faces")
        entries = np.delete(numbers, np.cumsum(counts + 1) - counts - 1)
    if counts.min(initial=3) < 3 or not 0 < counts.sum() == len(entries):
        raise file.damaged("its faces are not whole")
    return padded(entries, counts)


def _labels(path: Path) -> np.ndarray:
    return FoamFile(path).array("label")[:, 0]


def _poly_mesh(files: list[Path]) -> tuple[PolyMesh, dict[str, int]]:
    """The mesh, and the first face of each patch."""
    points, faces = FoamFile(files[0]).array("vector"), _faces(files[1])
    owner, neighbour, listed = _labels(files[2]), _labels(files[3]), FoamFile(files[4])
    neighbour = neighbour[neighbour >= 0]
    sound = len(neighbour) <= len(owner) == len(faces) and min(faces.min(), owner.min()) >= 0
    if (
        not sound
        or faces.max() >= len(points)
        or max(owner.max(), neighbour.max(initial=0)) >= len(faces)
    ):
        raise ValueError(f"The files in {files[1].parent} do not make one mesh; mesh it again.")
    listed.count()
    listed.expect("(")
    entries, patches, starts = listed.tree([], ")"), {}, {}
    for name in entries:
        kind, *span = (word(branch(entries, name), k) for k in ("type", "startFace", "nFaces"))
        if not all(map(str.isdecimal, span)) or sum(map(int, span)) > len(faces):
            raise listed.damaged(f"the patch {name} has no faces of this mesh")
        if not kind.startswith("processor"):
            own = slice(int(span[0]), sum(map(int, span)))
            patches[name], starts[name] = Patch(kind, faces[own], owner[own]), own.start
    inner = turned(faces[: len(neighbour)], np.ones(len(neighbour), bool))
    return PolyMesh(points, np.r_[faces, inner], np.r_[owner, neighbour], patches), starts


def _as_mesh(whole: PolyMesh) -> Mesh:
    order = np.argsort(whole.owners, kind="stable")
    cells = recognised(polyhedra(whole.faces[order], whole.owners[order]))
    patches = {name: patch for name, patch in whole.patches.items() if len(patch.cells)}
    mesh = Mesh(whole.points, cells, {name: patch.facets for name, patch in patches.items()})
    for patch in patches.values():
        if patch.kind == "wedge":
            return flattened(
                mesh, int(np.abs(area_vectors(whole.points, patch.facets[:1])).argmax())
            )
    thin = any(patch.kind == "empty" for patch in patches.values())
    return flattened(mesh) if thin else mesh.in_cells()


def _joined(parts: list[PolyMesh]) -> tuple[PolyMesh, list[np.ndarray]]:
    """For a case that was meshed in parallel: its pieces, one after another."""
    first, number = welded(points := np.concatenate([part.points for part in parts]))
    nodes = np.split(number, np.cumsum([len(part.points) for part in parts]))
    cells = np.split(np.arange(sum(p.size for p in parts)), np.cumsum([p.size for p in parts]))
    rows = list(zip(parts, nodes, cells, strict=False))
    patches = {
        name: Patch(
            patch.kind,
            stacked([n[part.patches[name].facets] for part, n, _ in rows]),
            np.concatenate([c[part.patches[name].cells] for part, _, c in rows]),
        )
        for name, patch in parts[0].patches.items()
    }
    faces = stacked([n[part.faces] for part, n, _ in rows])
    owners = np.concatenate([c[part.owners] for part, _, c in rows])
    return PolyMesh(points[first], faces, owners, patches), cells


def mesh_files(folder: Path, times: list[str]) -> list[Path]:
    """Each file of the mesh, from the last of some time folders that has it, or from constant."""
    places = [folder / name / "polyMesh" for name in [*times[::-1], "constant"]]
    return [next((p / x for p in places if existing(p / x)), places[-1] / x) for x in _FILES]


def _whole(files: list[Path]) -> tuple[Mesh, PolyMesh, dict[str, int]]:
    def make() -> tuple[Mesh, PolyMesh, dict[str, int]]:
        whole, starts = _poly_mesh(files)
        return _as_mesh(whole), whole, starts

    return reused("foam", digest(map(contents, files)), make)


def layout_of(case: Path, folders: list[Path], times: list[str]) -> Layout:
    """The mesh after some time folders. `folders` hold those: the case, or its processors."""
    if folders == [case]:
        mesh, whole, _ = _whole(mesh_files(case, times))
        faces = {name: np.arange(len(patch.cells)) for name, patch in whole.patches.items()}
        return Layout(mesh, whole.patches, [Piece(case, np.arange(whole.size), faces)])
    files = [mesh_files(folder, times) for folder in folders]
    parts, homes = [_poly_mesh(own) for own in files], [own[1].parent for own in files]
    unmoved = all(x.parent.parent.name == "constant" for own in files for x in own)
    tables = [home / f"{kind}ProcAddressing" for home in homes for kind in ("cell", "face")]
    if unmoved and all(map(existing, [*tables, *mesh_files(case, [])])):
        mesh, whole, starts = _whole(mesh_files(case, []))
        cells = list(map(_labels, tables[::2]))
        if np.array_equal(np.sort(np.concatenate(cells)), np.arange(whole.size)):
            pieces = []
            for folder, (part, own), index, table in zip(
                folders, parts, cells, tables[1::2], strict=True
            ):
                numbers = np.abs(_labels(table)) - 1  # A sign tells that a face is turned.
                faces = {
                    name: numbers[own[name] :][: len(patch.cells)] - starts[name]
                    for name, patch in part.patches.items()
                }
                pieces.append(Piece(folder, index, faces))
            return Layout(mesh, whole.patches, pieces)
    (whole, cells), pieces = _joined([part for part, _ in parts]), []
    for folder, index in zip(folders, cells, strict=False):
        faces = {k: np.flatnonzero(np.isin(p.cells, index)) for k, p in whole.patches.items()}
        pieces.append(Piece(folder, index, faces))
    return Layout(_as_mesh(whole), whole.patches, pieces)


def case_mesh(case: Path) -> Mesh:
    """The mesh in a case's constant folder."""
    whole = existing(case / "constant" / "polyMesh" / "faces")
    return layout_of(case, [case] if whole else processors(case), []).mesh

"""SU2's own mesh format."""

from pathlib import Path

import numpy as np

from jaxrom.files.sources.meshes import once_for_equal_files
from jaxrom.files.text import Line, read_lines
from jaxrom.geometry.connectivity import Cells, plain
from jaxrom.geometry.kinds import CORNERS, DIMENSION
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tables import padded

_KINDS = (3, 5, 9, 10, 12, 13, 14)  # VTK's numbers.
_BLOCKS = ("NELEM", "NPOIN", "MARKER_ELEMS")


def _whole(path: Path, line: Line, text: str, most: int) -> int:
    first = (text.split() or [""])[0]
    if not (first.isascii() and first.isdecimal() and len(first) < 12 and int(first) <= most):
        raise ValueError(
            f"{path}, line {line[0]}: expected a count of at most {most} in {line[1]!r:.40}. The "
            "file is cut short or damaged; write it again."
        )
    return int(first)


def _points(path: Path, lines: list[Line], dimension: int) -> np.ndarray:
    points = np.empty((len(lines), dimension))
    for row, (number, line) in zip(points, lines, strict=True):
        try:
            row[:] = words = line.split()[:dimension]
        except ValueError:
            words = []
        if len(words) < dimension:
            raise ValueError(
                f"{path}, line {number}: expected {dimension} coordinates; got {line!r:.40}."
            )
    return points


def _elements(path: Path, lines: list[Line], dimension: int, nodes: int) -> Cells:
    sizes = {str(kind): int(CORNERS[kind]) for kind in _KINDS if DIMENSION[kind] == dimension}
    kinds, entries = np.empty(len(lines), np.uint8), []
    for index, (number, line) in enumerate(lines):
        kind, *words = line.split()
        try:
            corners = list(map(int, words[: sizes[kind]]))
        except (KeyError, ValueError):
            corners = []
        if len(corners) != sizes.get(kind) or min(corners) < 0 or max(corners) >= nodes:
            raise ValueError(
                f"{path}, line {number}: expected a {dimension}D element: its type "
                f"({', '.join(sizes)}) and its nodes, from 0 to {nodes - 1}; got {line!r:.40}."
            )
        kinds[index] = int(kind)
        entries += corners
    return Cells(kinds, padded(np.array(entries, np.int32), CORNERS[kinds]))


def _sections(path: Path) -> tuple[dict[str, int], dict[str, list[Line]], dict[str, list[Line]]]:
    """The counts, the rows of points and of elements, and each marker's rows."""
    lines = [(n, line) for n, line in read_lines(path) if not line.lstrip().startswith("%")]
    counts: dict[str, int] = {}
    blocks: dict[str, list[Line]] = {}
    markers: dict[str, list[Line]] = {}
    place, tag = 0, None
    while place < len(lines):
        line, place = lines[place], place + 1
        key, equals, value = (part.strip() for part in line[1].partition("="))
        if key.startswith("FFD_") or key == "NPERIODIC":  # These follow the mesh itself.
            break
        if not equals or key in blocks or (key == "MARKER_ELEMS" and tag in (None, *markers)):
            raise ValueError(
                f"{path}, line {line[0]}: did not expect {line[1]!r:.40}. Check the count above "
                "it, and that the file has one zone and names each marker once."
            )
        if key == "MARKER_TAG":
            tag = value
        elif key in _BLOCKS:
            count = _whole(path, line, value, len(lines) - place)
            own, name = (markers, tag) if key == "MARKER_ELEMS" else (blocks, key)
            own[str(name)], place = lines[place : place + count], place + count
        elif key in ("NDIME", "NMARK", "NZONE"):
            counts[key] = _whole(path, line, value, len(lines))
    return counts, blocks, markers


@once_for_equal_files
def read_su2_mesh(path: Path) -> Mesh:
    """The mesh, with a boundary for each marker."""
    counts, blocks, markers = _sections(path)
    dimension = counts.get("NDIME", 0)
    if dimension not in (2, 3) or not (blocks.get("NPOIN") and blocks.get("NELEM")):
        raise ValueError(f"{path} needs NDIME= 2 or 3, and points and elements. Write it again.")
    if counts.get("NMARK", 0) != len(markers):
        raise ValueError(
            f"{path} has {len(markers)} markers, and NMARK= {counts.get('NMARK', 0)}. It is cut "
            "short or damaged; write it again."
        )
    points = _points(path, blocks["NPOIN"], dimension)
    cells = plain(_elements(path, blocks["NELEM"], dimension, len(points)))
    boundaries = {
        name: _elements(path, rows, dimension - 1, len(points)).corners
        for name, rows in markers.items()
        if rows
    }
    try:
        return Mesh(points, cells, boundaries)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None

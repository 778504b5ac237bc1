"""Runs and meshes from the files that VTK reads, and from ParaView's lists of them."""

import json
import warnings
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrom.files.sources.containers import numeric_attributes
from jaxrom.files.sources.meshes import digest, reused
from jaxrom.files.sources.named_arrays import TIME_NAMES
from jaxrom.files.sources.run import Request, Run, components
from jaxrom.files.sources.tecplot import zone_times
from jaxrom.files.vtk.blocks import (
    Arrays,
    Block,
    arrays_of,
    blocks_of,
    boundaries_among,
    joined_blocks,
)
from jaxrom.files.vtk.library import READERS, instants_in
from jaxrom.geometry.layers import flattened
from jaxrom.geometry.mesh import Mesh

SERIES = (".series", ".pvd")
BOUNDARY = "boundary:"  # A file of one block lists a boundary's facets as field data, so named.


class _Instant(NamedTuple):
    time: float | None
    blocks: list[Block]
    field_data: Arrays
    in_pieces: bool = False


def _listed(path: Path) -> dict[float, list[Path]]:
    """The files of each instant of a series."""
    try:
        if path.suffix.lower() == ".pvd":
            sets = ET.parse(path).iter("DataSet")
            pairs = [(float(x.get("timestep") or 0), path.parent / x.attrib["file"]) for x in sets]
        else:
            files = json.loads(path.read_bytes())["files"]
            pairs = [(float(x["time"]), path.parent / x["name"]) for x in files]
    except (ET.ParseError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged or no list of files ({error}); save it again."
        ) from None
    if not pairs:
        raise ValueError(f"{path} lists no files; save it again.")
    found: dict[float, list[Path]] = {}
    for time, file in pairs:
        if file.suffix.lower() not in READERS or not file.is_file():
            raise ValueError(f"{path} lists {file}, which is missing or not one of VTK's files.")
        if file not in found.setdefault(time, []):
            found[time].append(file)
    return found


def _instants(path: Path) -> Iterator[_Instant]:
    if path.suffix.lower() in SERIES:
        for time, files in _listed(path).items():
            parts = [part for file in files for part in _instants(file)]
            blocks = [block for part in parts for block in part.blocks]
            yield _Instant(time, blocks, parts[0].field_data, parts[0].in_pieces)
        return
    for stated, data, pieces in instants_in(path):
        try:
            blocks = list(blocks_of(data))
        except ValueError as error:
            raise ValueError(f"Cannot read {path}: {error}. Save it again.") from None
        if not blocks:
            raise ValueError(f"Cannot read {path}: it holds no cells or points. Save it again.")
        times = zone_times(path, len(blocks)) or [stated] * len(blocks)
        for own in dict.fromkeys(times):
            now = [block for block, t in zip(blocks, times, strict=True) if t == own]
            yield _Instant(own, now, arrays_of(data.GetFieldData()), pieces > 1)


def _volume(path: Path, instant: _Instant) -> tuple[Block, dict[str, np.ndarray], list[str]]:
    """The blocks of the highest dimension as one, its boundaries, and the blocks left over."""
    top = max(block.cells.dimension for block in instant.blocks)
    own = [block for block in instant.blocks if block.cells.dimension == top]
    try:
        volume = joined_blocks(own) if len(own) > 1 or instant.in_pieces else own[0]
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None
    lower = [block for block in instant.blocks if block.cells.dimension < top]
    boundaries, others = boundaries_among(lower, volume)
    for name, facets in instant.field_data.items():
        if name.startswith(BOUNDARY) and volume is own[0]:
            boundaries[name.removeprefix(BOUNDARY)] = facets.reshape(len(facets), -1)
    return volume, boundaries, others


def _mesh(path: Path, volume: Block, boundaries: dict[str, np.ndarray], nodal: bool) -> Mesh:
    def make() -> Mesh:
        try:
            mesh = Mesh(volume.nodes, volume.cells, boundaries)
        except ValueError as error:
            raise ValueError(f"Cannot read {path}: {error}") from None
        return mesh if nodal else flattened(mesh)

    names = repr([nodal, *boundaries]).encode()
    return reused("vtk", digest([volume.nodes, *volume.cells, *boundaries.values(), names]), make)


def _fields(arrays: Arrays, asked: list[str]) -> Arrays:
    """Whole numbers label cells, and are left out unless they are asked for."""
    found: Arrays = {}
    for name, values in arrays.items():
        if values.dtype.kind == "f" or name in asked:
            columns = values.reshape(len(values), -1).T
            found.update(zip(components(name, len(columns)), columns[:, None], strict=True))
    return found


def _run(path: Path, instant: _Instant, request: Request) -> Run:
    (volume, boundaries, others), asked = _volume(path, instant), request.asked
    fields, at_nodes = _fields(volume.in_cells, asked), _fields(volume.at_nodes, asked)

    def has(found: Arrays, raw: Arrays) -> int:
        return sum(name in found or name in raw for name in asked) if asked else bool(found)

    if nodal := has(at_nodes, volume.at_nodes) > has(fields, volume.in_cells) or not fields:
        fields = at_nodes
    elif not asked and (lost := [name for name in at_nodes if name not in fields]):
        warnings.warn(
            f"The files have values in cells ({', '.join(fields):.100}), which are read, and at "
            f"nodes ({', '.join(lost):.100}), which are not. To read those, name them in fields=.",
            stacklevel=2,
        )
    if not fields:
        raise ValueError(f"{path} has no cell or point data of floating type. Name it in fields=.")
    labels = [k for k, x in (volume.in_cells | volume.at_nodes).items() if x.dtype.kind != "f"]
    notes = [f"Left out the blocks {', '.join(others)}, which are no boundaries."] * bool(others)
    notes += [f"Left out the whole numbers {', '.join(labels)}."] * bool(labels and not asked)
    scalars = numeric_attributes(instant.field_data)
    clock = [name for name in scalars if TIME_NAMES.fullmatch(name) or name == request.times]
    stated = [scalars.pop(name) for name in clock]
    time = next(iter(stated), None) if instant.time is None else instant.time
    mesh = _mesh(path, volume, boundaries, nodal)
    times = None if time is None else np.array([time])
    points = np.asarray(mesh.points, float)
    return Run(str(path), fields, times, points, scalars, {}, mesh, tuple(notes))


def read_vtk(path: Path, request: Request) -> list[Run]:
    """Each instant. The cell data is read, unless only the point data has what is wanted."""
    return [_run(path, instant, request) for instant in _instants(path)]


def vtk_mesh(path: Path) -> Mesh:
    """The mesh of the first instant."""
    volume, boundaries, _ = _volume(path, next(_instants(path)))
    return _mesh(path, volume, boundaries, not _fields(volume.in_cells, []))

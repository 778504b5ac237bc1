"""One run of OpenFOAM, from its case."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrom.files.arrays import require_array_room
from jaxrom.files.openfoam.dictionary import Tree, branch, class_of, field_values, read_tree
from jaxrom.files.openfoam.log import last_residual
from jaxrom.files.openfoam.poly_mesh import Layout, layout_of, mesh_files, processors
from jaxrom.files.openfoam.settings import case_settings, gas_law, is_steady, walls_and_stream
from jaxrom.files.openfoam.time_folder import template_of
from jaxrom.files.sources.run import Request, Run, components
from jaxrom.models.case import Case

_TIME = re.compile(r"-?\d+\.?\d*(e[-+]?\d+)?")
_LEADING = ("rho", "p", "U", "T")  # The first field is the one whose error is reported.
_ON_WALLS = "wallShearStress"  # It is zero in the cells, so those at a wall get the wall's value.


class _Field(NamedTuple):
    values: np.ndarray
    conditions: Tree
    dimensions: str


def time_folders(folder: Path) -> list[str]:
    """The names of a folder's time folders, in order."""
    return sorted(
        (p.name for p in folder.iterdir() if _TIME.fullmatch(p.name) and p.is_dir()), key=float
    )


def _holders(case: Path) -> list[Path]:
    """The case itself, unless its processors' folders have more to tell."""
    if any(case.glob("processors*")) and len(time_folders(case)) < 2:
        raise ValueError(f"{case} is in the collated format. Run reconstructPar in it first.")
    pieces = processors(case)
    return pieces if pieces and set(time_folders(pieces[0])) - set(time_folders(case)) else [case]


def has_results(case: Path) -> bool:
    """Whether a solver has written to a case."""
    return any(float(name) for name in time_folders(_holders(case)[0]))


def _classes(folder: Path) -> dict[str, str]:
    files = (p for p in sorted(folder.iterdir()) if p.is_file() and p.suffix != ".orig")
    found = {path.name.removesuffix(".gz"): class_of(path) for path in files}
    return {name: kind for name, kind in found.items() if kind.endswith("Field")}


def _conditions(trees: list[Tree], layout: Layout) -> Tree:
    """The boundary conditions of the whole case, with a value for each face wherever one may be."""
    found: Tree = {}
    for name, patch in layout.patches.items():
        parts = [
            (branch(branch(tree, "boundaryField"), name), piece.faces[name])
            for tree, piece in zip(trees, layout.pieces, strict=True)
        ]
        parts = [part for part in parts if len(part[1])] or parts[:1]
        own = found[name] = dict(parts[0][0])
        for key in own:
            values = [field_values(entries.get(key), len(faces)) for entries, faces in parts]
            if any(
                x is None or len(x) != len(faces)
                for x, (_, faces) in zip(values, parts, strict=True)
            ):
                continue
            own[key] = [whole := np.empty((len(patch.cells), values[0].shape[1]))]  # type: ignore[union-attr]
            for x, (_, faces) in zip(values, parts, strict=True):
                whole[faces] = x
    return found


def _field(layout: Layout, time: str, name: str) -> _Field | None:
    """None if its values are an expression, as they may be at the start."""
    trees = [read_tree(piece.folder / time / name) for piece in layout.pieces]
    values = None
    for tree, piece in zip(trees, layout.pieces, strict=True):
        if (own := field_values(tree.get("internalField"), len(piece.cells))) is None:
            return None
        if len(own) != len(piece.cells):
            raise ValueError(
                f"{piece.folder / time / name} has {len(own)} values, and the mesh "
                f"{len(piece.cells)} cells. Delete the time folders that an older mesh left."
            )
        values = np.empty((*layout.mesh.shape, own.shape[1])) if values is None else values
        values[piece.cells] = own
    assert values is not None
    conditions = _conditions(trees, layout)
    for key, patch in layout.patches.items() if name == _ON_WALLS else ():
        if patch.kind == "wall" and (entry := branch(conditions, key).get("value")):
            values[patch.cells] = np.asarray(entry)[0]
    return _Field(values, conditions, " ".join(map(str, trees[0].get("dimensions", []))))


def _chosen(held: dict[str, dict[str, str]], asked: list[str]) -> tuple[list[str], list[str]]:
    """The fields to read and the times that have them all. A solver adds fields after the start."""
    in_cells = {
        t: {k for k, kind in own.items() if kind.startswith("vol")} for t, own in held.items()
    }
    later = list(in_cells.values())[len(held) > 1 :]
    wanted = {
        name
        for name in set.union(*later)
        if {name, f"{name}_x", f"{name}_y", f"{name}_z"} & {*asked}
    }
    wanted = wanted or set.intersection(*later)
    names = sorted(wanted, key=lambda name: ((*_LEADING, name).index(name), name))
    return names, [time for time, own in in_cells.items() if own >= wanted]


def read_case(name: str, case: Path, request: Request) -> Run:
    """The cells' values: at every time that has all fields, or at the last of a steady run."""
    folders = _holders(case)
    every = time_folders(folders[0])
    steady = is_steady(case) if request.steady is None else request.steady
    held = {time: _classes(folders[0] / time) for time in (every[-1:] if steady else every)}
    for time, key in itertools.product(held, set().union(*held.values())):
        if key not in held[time] and (path := folders[0] / time / key).is_file():
            raise ValueError(f"{path} has no header, unlike at other times. Write it again.")
    held = {time: own for time, own in held.items() if own}
    names, times = _chosen(held, request.asked) if held else ([], [])
    if not names or not times:
        raise ValueError(f"The time folders of {case} share no fields. If it failed, leave it out.")
    upto = {time: every[: every.index(time) + 1] for time in (times[0], times[-1])}
    if mesh_files(folders[0], upto[times[0]]) != mesh_files(folders[0], upto[times[-1]]):
        raise ValueError(f"The mesh of {case} moves in time. Read its last state with steady=True.")
    layout = layout_of(case, folders, upto[times[-1]])
    require_array_room((len(times), len(names), *layout.mesh.shape), 8, f"Reading {case}")
    frames, kept = [], []
    for time in times:
        read = {key: found for key in names if (found := _field(layout, time, key))}
        if len(read) == len(names):
            frames.append([own.values for own in read.values()])
            kept.append(time)
        elif float(time) or time == times[-1]:
            raise ValueError(f"A field in {folders[0] / time} has no values; write it again.")
    fields: dict[str, np.ndarray] = {}
    for key, history in zip(names, zip(*frames, strict=True), strict=True):
        values = np.moveaxis(np.stack(history), 2, 0)
        fields.update(zip(components(key, len(values)), values, strict=True))
    thin = any(patch.kind == "empty" for patch in layout.patches.values())
    idle = [
        f"{k}_{x}" for k in names for i, x in enumerate("xyz") if thin and i not in layout.mesh.axes
    ]
    idle = [key for key in idle if fields.pop(key, None) is not None]
    others = sorted({key for own in held.values() for key in own} - set(names))
    notes = [f"Read the cells of OpenFOAM's {'last time folder' if steady else 'time folders'}."]
    for what, lost in (
        ("the times {}, which lack some of the fields", [t for t in held if t not in set(kept)]),
        ("{}, along the empty direction", idle),
        ("{}, which are not in the cells at every time", [] if request.asked else others),
    ):
        notes += [f"Left out {what.format(', '.join(lost))}."] * bool(lost)
    templates = tuple(
        template_of(key, held[times[-1]][key], own.values.shape[1], own.dimensions, own.conditions)
        for key, own in read.items()
    )
    walls, stream = walls_and_stream(
        case, layout, {k: x.conditions for k, x in read.items()}, fields
    )
    return Run(
        name,
        fields,
        None if steady else np.array(kept, float),
        np.asarray(layout.mesh.points, float),
        mesh=layout.mesh,
        notes=tuple(notes),
        settings=case_settings(case),
        case=Case("OpenFOAM", walls=walls, stream=stream, templates=templates),
        residuals=last_residual(case) if steady else None,
        law=gas_law(case, layout),
    )

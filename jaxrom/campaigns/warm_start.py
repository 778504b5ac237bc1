"""Make a steady case of SU2 or OpenFOAM start from a prediction."""

import re
from pathlib import Path

import numpy as np

from jaxrom.files.openfoam.dictionary import branch, class_of, read_tree
from jaxrom.files.openfoam.time_folder import template_of, write_time_folder
from jaxrom.files.results import write_solution
from jaxrom.files.su2.settings import Settings, is_settings
from jaxrom.models.solver import Solution
from jaxrom.models.tabulated import Tabulated, case_behind
from jaxrom.rom.rom import Rom

_START = "jaxrom_start"
_RESTARTING = {"RESTART_SOL": "YES", "READ_BINARY_RESTART": "YES", "SOLUTION_FILENAME": _START}
_WIDTHS = {"volScalarField": 1, "volVectorField": 3}


def _su2(folder: Path, rom: Rom, solution: Solution) -> bool:
    paths = [path for path in folder.rglob("*.cfg") if is_settings(path)]
    case = case_behind(rom)
    assert case is not None
    # A case that restarts already, or that has stages, has a start of its own.
    if len(paths) != 1 or Settings(paths[0]).word("RESTART_SOL", "NO") == "YES":
        return False
    if not {*case.restart} <= {*rom.fields}:
        return False
    write_solution(paths[0].with_name(f"{_START}.dat"), rom, solution)
    text = re.sub(
        rf"(?im)^(?=[ \t]*({'|'.join(_RESTARTING)})[ \t]*=)".encode(), b"% ", paths[0].read_bytes()
    )
    paths[0].write_bytes(
        text + "".join(f"\n{k}= {x}" for k, x in _RESTARTING.items()).encode() + b"\n"
    )
    return True


def _openfoam(folder: Path, rom: Rom, solution: Solution) -> bool:
    """The cells' values are replaced. The boundaries keep the conditions of this very run."""
    fields, started = dict(zip(rom.fields, np.asarray(solution.state), strict=True)), False
    for path in [*folder.glob("0/*"), *folder.glob("0.orig/*")]:
        known = path.is_file() and fields.keys() & {path.name, f"{path.name}_x", f"{path.name}_y"}
        # Only OpenFOAM knows what most directives stand for.
        if known and b"#" not in path.read_bytes() and (kind := class_of(path)) in _WIDTHS:
            tree, started = read_tree(path), True
            units, patches = " ".join(map(str, tree["dimensions"])), branch(tree, "boundaryField")
            own = template_of(path.name, kind, _WIDTHS[kind], units, patches)
            write_time_folder(path.parent, (own,), fields)
    return started


_WAYS = {"SU2": _su2, "OpenFOAM": _openfoam}


def takes_a_start(model: Tabulated) -> bool:
    """Whether these are steady runs of a solver whose start we can write."""
    return model.steady and model.case is not None and model.case.solver in _WAYS


def start_from(folder: Path, rom: Rom, solution: Solution) -> bool:
    """Change a filled template, and say whether that could be done."""
    case = case_behind(rom)
    assert case is not None
    return bool(np.isfinite(solution.state).all()) and _WAYS[case.solver](folder, rom, solution)

"""Write states and sweeps for other programs: CSV, .npz and VTK."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxrom.core.checkpoints import atomic_write
from jaxrom.files.tables import write_columns
from jaxrom.models.solver import AbstractSolver, Solution


def write_npz(path: str | os.PathLike, arrays: Mapping[str, Any]) -> None:
    """Write the arrays that are not None."""
    with atomic_write(path) as file:
        np.savez(file, **{name: value for name, value in arrays.items() if value is not None})


def _write_vtk(path: str | os.PathLike, solver: AbstractSolver, state: np.ndarray) -> None:
    """Legacy VTK: a rectilinear grid with one value per cell, x fastest."""
    if solver.grid is None:
        raise ValueError("VTK output needs a Cartesian grid; write .npz or .csv instead.")
    edges = [*map(np.asarray, solver.grid.edges), np.zeros(1), np.zeros(1)][:3]
    lines = ["# vtk DataFile Version 3.0", "jaxrom", "ASCII", "DATASET RECTILINEAR_GRID"]
    lines.append("DIMENSIONS " + " ".join(str(len(x)) for x in edges))
    for axis, x in zip("XYZ", edges, strict=True):
        lines += [f"{axis}_COORDINATES {len(x)} double", *map(repr, x.tolist())]
    lines.append(f"CELL_DATA {state[0].size}")
    for name, values in zip(solver.fields, state, strict=True):
        word = re.sub(r"\s", "_", name)
        lines += [f"SCALARS {word} double 1", "LOOKUP_TABLE default"]
        lines += map(repr, values.ravel(order="F").tolist())
    with atomic_write(path) as file:
        file.write("\n".join([*lines, ""]).encode())


def write_solution(path: str | os.PathLike, solver: AbstractSolver, solution: Solution) -> None:
    """Write one solution in the format that the file's ending names."""
    suffix = Path(path).suffix.lower()
    grid = solver.grid
    centres = {"cell": np.arange(np.prod(solver.shape))}
    if grid is not None:
        centres = dict(zip("xyz", map(np.asarray, grid.centres), strict=False))
    if suffix == ".npz":
        names = ("state", "states", "times", "status", "indicator", "error_estimate")
        parts = {name: getattr(solution, name) for name in names}
        write_npz(path, parts | centres | {"fields": solver.fields})
    elif suffix == ".vtk":
        if solution.states is not None:
            raise ValueError("A VTK file holds the final state only; for times write .npz or .csv.")
        _write_vtk(path, solver, np.asarray(solution.state))
    else:
        states = np.asarray(solution.state[None] if solution.states is None else solution.states)
        axes = centres if solution.times is None else {"time": solution.times} | centres
        places = [x.ravel() for x in np.meshgrid(*axes.values(), indexing="ij")]
        values = {name: states[:, index].ravel() for index, name in enumerate(solver.fields)}
        write_columns(path, dict(zip(axes, places, strict=True)) | values)

"""Write states and sweeps for other programs, in every format that can be read."""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from jaxrom.core.checkpoints import atomic_write
from jaxrom.core.checks import require_choice
from jaxrom.core.hints import FilePath
from jaxrom.files.openfoam.poly_mesh import is_case
from jaxrom.files.openfoam.time_folder import write_time_folder
from jaxrom.files.sources.anuga import write_sww
from jaxrom.files.sources.run import extra
from jaxrom.files.su2.restart import write_restart
from jaxrom.files.tables import unique_names, write_columns
from jaxrom.files.text import is_number
from jaxrom.files.vtk.write import write_pvd, write_vtk
from jaxrom.geometry.grid import CurvilinearGrid, Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.case import Case
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.models.tabulated import Tabulated, case_behind

_EVEN = 1e-4  # Of a cell's width: Clawpack's grids are uniform.


def write_npz(path: FilePath, arrays: Mapping[str, object]) -> None:
    """Write the arrays that are not None. Unlike `numpy.savez`, this takes any name."""
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in arrays.items():
            if value is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


class _Output(NamedTuple):
    """A solution as it is written: `states` has a first axis of instants, even without `times`."""

    solution: Solution
    grid: Grid | None
    states: np.ndarray
    times: np.ndarray | None
    final_time: float
    case: Case | None

    @property
    def centres(self) -> dict[str, np.ndarray]:
        if self.grid is None:
            return {"cell": np.arange(self.states[0, 0].size)}
        return dict(zip("xyz", map(np.asarray, self.grid.centres), strict=False))

    @property
    def cartesian(self) -> bool:
        return self.grid is not None and not isinstance(self.grid, CurvilinearGrid | Mesh)

    @property
    def instants(self) -> np.ndarray:
        return np.array([self.final_time]) if self.times is None else self.times

    def fields(self, beside: Mapping[str, object]) -> dict[str, np.ndarray]:
        """By names that differ from these."""
        names = unique_names([*beside, *self.solution.fields])[len(beside) :]
        return dict(zip(names, self.states.swapaxes(0, 1), strict=True))

    def arrays(self) -> dict[str, np.ndarray]:
        """The coordinates, any times, and an array for each field."""
        places = self.centres | ({} if self.times is None else {"time": self.times})
        fields = self.fields(places).items()
        return places | {name: own[0] if self.times is None else own for name, own in fields}

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each instant and cell."""
        centres = list(self.centres.values())
        centres = list(np.meshgrid(*centres, indexing="ij")) if self.cartesian else centres
        columns = [np.tile(x.ravel(), len(self.states)) for x in centres]
        places = dict(zip(self.centres, columns, strict=True))
        if self.times is not None:
            places = {"time": np.repeat(self.times, self.states[0, 0].size)} | places
        return places | {name: own.ravel() for name, own in self.fields(places).items()}


def _npz(path: Path, output: _Output) -> None:
    names = ("state", "states", "times", "status", "indicator", "error_estimate", "fields")
    write_npz(path, {name: getattr(output.solution, name) for name in names} | output.centres)


def _npy(path: Path, output: _Output) -> None:
    with atomic_write(path) as file:
        np.save(file, output.states[0] if output.times is None else output.states)


def _spaced(path: Path, output: _Output) -> None:
    columns = output.columns()
    header = " ".join(unique_names([re.sub(r"\s", "_", name) for name in columns]))
    with atomic_write(path) as file:
        table = np.stack(list(columns.values()), axis=1)
        np.savetxt(file, table, "%.17g", header=header, encoding="utf-8")


def _in_one_group(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A slash would start a group, so the sign for division stands for it."""
    names = unique_names([name.replace("/", "\u2215") for name in arrays])
    return dict(zip(names, arrays.values(), strict=True))


def _hdf5(path: Path, output: _Output) -> None:
    h5py = extra("h5py", "hdf5", f"Writing {path}")
    with atomic_write(path) as file, h5py.File(file, "w") as container:
        container.update(_in_one_group(output.arrays()))


def _matlab(path: Path, output: _Output) -> None:
    arrays = output.arrays()
    names = unique_names([re.sub(r"^(?![A-Za-z])", "v", re.sub(r"(?a)\W", "_", n)) for n in arrays])
    with atomic_write(path) as file:
        scipy.io.savemat(file, dict(zip(names, arrays.values(), strict=True)), oned_as="column")


def _netcdf(path: Path, output: _Output) -> None:
    xarray, arrays = extra("xarray", "netcdf", f"Writing {path}"), output.arrays()
    # NetCDF's names start with a letter or a digit, and end in no space.
    legal = unique_names([re.sub(r"^(?=\W)(?=[ -~])|(?<=\s)$", "_", name) for name in arrays])
    arrays = _in_one_group(dict(zip(legal, arrays.values(), strict=True)))
    cells = [f"index_{axis}" for axis in range(output.states.ndim - 2)]
    cells = list(output.centres) if output.cartesian else cells
    places = {} if output.grid is None else output.centres
    coordinates = {name: (name if output.cartesian else cells, x) for name, x in places.items()}
    if output.times is not None:
        coordinates["time"], cells = ("time", output.times), ["time", *cells]
    fields = {name: (cells, arrays[name]) for name in list(arrays)[-output.states.shape[1] :]}
    with tempfile.TemporaryDirectory() as folder:
        xarray.Dataset(fields, coordinates).to_netcdf(draft := Path(folder) / "draft.nc")
        with draft.open("rb") as source, atomic_write(path) as file:
            shutil.copyfileobj(source, file)


def _vtk(path: Path, output: _Output) -> None:
    if output.grid is None:
        raise ValueError("VTK output needs a Grid or a Mesh; write .npz or .csv instead.")
    fields = output.fields({})
    if output.case is not None and output.case.bed is not None:
        fields.setdefault("elevation", np.broadcast_to(output.case.bed, output.states[:, 0].shape))
    if path.suffix.lower() == ".pvd":
        return write_pvd(path, output.grid, fields, output.instants)
    if output.times is not None:
        raise ValueError("A VTK file holds the final state only; for times write a .pvd series.")
    write_vtk(path, output.grid, {name: own[0] for name, own in fields.items()})


def _clawpack(path: Path, output: _Output) -> None:
    edges = [np.asarray(x) for x in output.grid.edges] if output.grid is not None else []
    widths = [np.ptp(x) / (len(x) - 1) for x in edges]
    even = all(np.ptp(np.diff(x)) <= _EVEN * h for x, h in zip(edges, widths, strict=True))
    if not (output.cartesian and even):
        raise ValueError("Clawpack's frames need a uniform Cartesian grid; write .vtu instead.")
    patch = [(1, "grid_number"), (1, "AMR_level")]
    lows, shape = [float(x[0]) for x in edges], output.states.shape[2:]
    for label, values in (("m{}", shape), ("{}low", lows), ("d{}", map(float, widths))):
        patch += [(value, label.format(axis)) for value, axis in zip(values, "xyz", strict=False)]  # type: ignore[misc]
    for frame, (time, state) in enumerate(
        zip(output.instants.tolist(), output.states, strict=True)
    ):
        facts = zip(
            (time, len(state), 1, 0, len(edges), 2, "ascii"),
            ("time", "meqn", "ngrids", "naux", "ndim", "nghost", "format"),
            strict=True,
        )
        with atomic_write(path.with_suffix(f".t{frame:04d}")) as file:
            file.write("".join(f"{value}    {label}\n" for value, label in facts).encode())
        with atomic_write(path.with_suffix(f".q{frame:04d}")) as file:
            file.write("".join(f"{value}    {label}\n" for value, label in patch).encode() + b"\n")
            rows = state.T.reshape(-1, shape[0], len(state))
            for count, row in enumerate(rows, 1):  # A blank line ends each row, and each plane.
                np.savetxt(file, row, "%.16e")
                file.write(b"\n" * ((len(shape) > 1) + (len(shape) > 2 and not count % shape[1])))


WRITERS: dict[str, Callable[[Path, _Output], None]] = {
    ".csv": lambda path, output: write_columns(path, output.columns()),
    ".tsv": lambda path, output: write_columns(path, output.columns(), "\t"),
    ".npz": _npz,
    ".npy": _npy,
    ".mat": _matlab,
    ".q0000": _clawpack,
    **dict.fromkeys((".vtk", ".vtu", ".vtm", ".pvd"), _vtk),
    **dict.fromkeys((".nc", ".nc4"), _netcdf),
    **dict.fromkeys((".h5", ".hdf5"), _hdf5),
    **dict.fromkeys((".xy", ".dat", ".txt"), _spaced),
}


def _su2(path: Path, output: _Output) -> None:
    assert output.case is not None and isinstance(output.grid, Mesh)
    fields = {name: own[-1] for name, own in output.fields({}).items()}
    if missing := [name for name in output.case.restart if name not in fields]:
        raise ValueError(
            f"SU2 starts from {', '.join(output.case.restart)}, and this ROM lacks "
            f"{', '.join(missing)}. Train it on all fields, or write a .vtu or a .tsv file."
        )
    if len(output.states) > 1:
        raise ValueError("A restart holds one state; give one time, or write a .pvd series.")
    write_restart(
        path, np.asarray(output.grid.points), {k: fields[k] for k in output.case.restart} | fields
    )


def _openfoam(path: Path, output: _Output) -> None:
    """A time folder; in a case, or for several times, a folder in it for each."""
    assert output.case is not None and output.solution.mu is not None
    if not output.case.templates:
        raise ValueError(
            "The runs differ in their boundary conditions, so there are none to write. Write a "
            ".vtu file instead."
        )
    folders = [path]
    if len(output.states) > 1 or is_case(path):
        folders = [path / f"{time:.12g}" for time in output.instants]
        if taken := [folder for folder in folders if folder.exists()]:
            raise ValueError(f"{taken[0]} exists. To replace its fields, give it as the output.")
    templates = output.case.at(output.case.templates, output.solution.mu)
    for index, folder in enumerate(folders):
        write_time_folder(folder, templates, {k: x[index] for k, x in output.fields({}).items()})


def _anuga(path: Path, output: _Output) -> None:
    assert output.case is not None and isinstance(output.grid, Mesh)
    write_sww(path, output.grid, output.instants, output.fields({}), output.case.bed)


# What each solver takes, by ending. The first is the default.
_FOR_SOLVERS = {
    "SU2": {".dat": _su2, ".csv": _su2},
    "OpenFOAM": {"": _openfoam},
    "ANUGA": {".sww": _anuga},
}


def _writers(case: Case | None) -> dict[str, Callable[[Path, _Output], None]]:
    return WRITERS | _FOR_SOLVERS.get(case.solver if case else "", {})  # type: ignore[operator]


def _ending(path: Path) -> str:
    """The time folder 0.25 has none."""
    return "" if is_number(path.name) or path.is_dir() else path.suffix.lower()


def output_path(path: str, solver: AbstractSolver, series: bool) -> str:
    """A name that can be written. Without an ending, it gets that of the runs' own format."""
    case, model = case_behind(solver), getattr(solver, "model", None)
    if not _ending(Path(path)) and isinstance(model, Tabulated) and not Path(path).is_dir():
        own = next(iter(_FOR_SOLVERS[case.solver])) if case else model.ending
        with_cells = isinstance(solver.grid, Mesh) and solver.grid.dimension and not case
        if with_cells and own not in (".vtk", ".vtm", ".pvd", ".nc"):
            own = ".pvd" if own == ".series" else ".vtu"
        own = {".raw": ".dat", ".tec": ".dat"}.get(
            own, own if own in _writers(case) else ".vtu" * bool(own)
        )
        path += ".pvd" if series and own.startswith(".vt") else own
    require_choice("The output's ending", _ending(Path(path)), [*_writers(case), ".png"])
    return path


def write_solution(path: FilePath, solver: AbstractSolver, solution: Solution) -> None:
    """Write one solution in the format that the file's ending names."""
    grid = solution.grid or (solver.grid if solution.mu is None else solver.grid_at(solution.mu))
    states = np.asarray(solution.state[None] if solution.states is None else solution.states)
    times = None if solution.times is None else np.asarray(solution.times)
    output = _Output(solution, grid, states, times, solver.final_time, case_behind(solver))
    _writers(output.case)[_ending(Path(path))](Path(path), output)


def write_maps(path: FilePath, solver: AbstractSolver, maps: Solution) -> None:
    """Write fields that are no solver's state, in any of the general formats."""
    output = _Output(maps, solver.grid, np.asarray(maps.state[None]), None, 0.0, None)
    WRITERS[_ending(Path(path))](Path(path), output)

"""`read_snapshots`: from another solver's files to `Snapshots`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrom.core.checks import require_names
from jaxrom.core.hints import FilePath, Numbers
from jaxrom.core.memory import require_memory
from jaxrom.files.sources.cases import case_of, law_of, with_own_beds
from jaxrom.files.sources.columns import runs_of_table
from jaxrom.files.sources.containers import OPENERS, Contents, Entry, opened
from jaxrom.files.sources.convergence import unconverged
from jaxrom.files.sources.datasets import is_dataset, opened_netcdf, runs_of_dataset
from jaxrom.files.sources.design import Design, design_from, matched
from jaxrom.files.sources.folders import TEXT, RunFiles, ending, find_runs
from jaxrom.files.sources.matrices import read_matrix, without_labels
from jaxrom.files.sources.merging import (
    common_times,
    grid_of,
    joined,
    last_states,
    on_common_points,
    on_own_meshes,
    require_alike,
    require_no_iterations,
    require_same_units,
    require_values,
    same_points,
    stacked,
)
from jaxrom.files.sources.meshes import forget_meshes
from jaxrom.files.sources.named_arrays import places_from, runs_in
from jaxrom.files.sources.run import Request, Run
from jaxrom.files.sources.run_files import NETCDF, grouped_runs, read_run, with_fields
from jaxrom.files.tables import FrameTable, Table, TextTable, is_frame
from jaxrom.geometry.faces import varying_axes
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.training.snapshots import Origin, Snapshots, parameter_columns, rising_times


class Found(NamedTuple):
    """Runs as they were read, with what is now known of their parameters.

    Attributes:
        any_order: whether the order of their points means nothing, as in a table of all runs.
    """

    runs: list[Run]
    design: Design
    any_order: bool = False
    notes: Sequence[str] = ()


def _grid_option(grid: Any) -> Grid | tuple[str, ...] | None:
    """Coordinates that come as arrays are made a grid at once."""
    if grid is None or isinstance(grid, Grid):
        return grid
    several = isinstance(grid, tuple | list) and len(grid) <= 3
    if isinstance(grid, str) or (several and any(isinstance(name, str) for name in grid)):
        return require_names("grid", grid)
    try:
        points = next(
            places_from([np.asarray(x, float) for x in (grid if several else [grid])])
        ).points
    except (StopIteration, TypeError, ValueError):
        points = None
    if points is None:
        raise ValueError(
            "grid must be a Grid, a Mesh, the cells' centres, or the names of the coordinates; "
            f"got {grid!r:.60}."
        )
    return grid_of(points, False)[0]


def _of_arrays(contents: Contents, design: Design, request: Request, name: str) -> Found:
    """All runs in one file: in a group each, or along an axis of its arrays."""
    runs = grouped_runs(contents, request)
    if runs and not any(map(contents.path_of, design.names)):
        return Found(runs, design)
    shape: tuple[int, ...] = (design.rows or 0,)
    if design.values is None:
        if not design.names:
            raise ValueError(f"name the parameters, among {', '.join(contents.entries)}.")
        arrays = {key: np.squeeze(contents.array(key)) for key in design.names}
        shape = max((x.shape for x in arrays.values()), key=len) or (1,)
        values = parameter_columns({key: x.ravel(contents.order) for key, x in arrays.items()})
        design = design._replace(values=values)
    return Found(runs or runs_in(contents, request, name, shape, design.names), design)


def _of_table(table: Table, design: Design, request: Request) -> Found:
    if not design.names:
        raise ValueError(
            f"Name the columns with the parameters, among {', '.join(table.names):.200}. A single "
            "file must hold all runs."
        )
    return Found(
        runs_of_table(table, request, table.where, design.names), Design(design.names), True
    )


def _of_text(path: Path, design: Design, request: Request) -> Found:
    if design.values is None:
        table = TextTable(path, design.names)
        if request.fields is None and table.find("u") is not None:
            request = request._replace(fields=("u",))
        return _of_table(table, design, request)
    matrix = read_matrix(path)
    try:
        arrays = without_labels(matrix, design.values)
        entries = {key: Entry(x.shape, x.copy) for key, x in arrays.items()}
        return _of_arrays(Contents(entries), design, request._replace(variable="u"), str(path))
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def _of_dataset(dataset: Any, design: Design, request: Request, name: str) -> Found:
    return Found(runs_of_dataset(dataset, request, name, design.names, design.rows or 0), design)


def _read_within_memory(found: Sequence[RunFiles], request: Request) -> list[Run]:
    """The first runs tell what all will take."""
    runs, values = [], 0
    for files in found:
        runs.append(read_run(files, request))
        values += sum(x.size for x in runs[-1].fields.values())
        size = 8.0 * values * len(found) / len(runs)
        require_memory(size, f"Reading {len(found)} runs", "Keep fewer runs, instants or fields")
    return runs


def _of_files(source: Any, design: Design, request: Request) -> tuple[Found, str]:
    """The runs, and the files' ending."""
    many = np.iterable(source) and not isinstance(source, str | bytes | Mapping)
    given = list(source) if many else [source]
    if not given or not all(isinstance(entry, str | os.PathLike) for entry in given):
        raise TypeError(
            "The source must be a file, a list of files, a pattern, a folder, a DataFrame or a "
            f"Dataset; got {source!r:.60}. For an array, use jaxrom.Snapshots."
        )
    paths = [Path(entry).expanduser() for entry in given]
    path, kind = paths[0], ending(paths[0])
    if not many and path.is_file():
        if kind in TEXT:
            return _of_text(path, design, request), kind
        if kind in NETCDF:
            with opened_netcdf(path) as dataset:
                return _of_dataset(dataset, design, request, str(path)), kind
        if kind in OPENERS:
            with opened(path) as contents:
                return _of_arrays(contents, design, request, str(path)), kind
    if not design.names and (table := path / "parameters.csv").is_file():
        design = design_from(table)
    skipped = [design.file.resolve()] if design.file else []
    found, notes = find_runs(paths if many or path.is_file() else path, skipped, design.rows)
    try:
        runs = _read_within_memory(found, request)
    finally:
        forget_meshes()
    return Found(with_own_beds(runs), design, False, notes), ending(found[0].files[0])


def _on_mesh(run: Run, mesh: Mesh) -> Run:
    """The user's own mesh says that points correspond, unless they are its own in another order."""
    if run.points is not None and np.isfinite(run.points).all():
        own = (np.asarray(x, float) for x in (run.points, mesh.holding(len(run.points)).points))
        if (order := same_points(*(x[:, varying_axes(x)] for x in own))) is not None:  # type: ignore[arg-type]
            run = run._replace(fields={key: x[:, order] for key, x in run.fields.items()})
    return run._replace(points=None, mesh=None)


def _on_one_grid(
    runs: list[Run], given: Grid | None, any_order: bool
) -> tuple[np.ndarray, Any, Any]:
    """The states as one array, their instants and their grid."""
    runs = on_common_points(runs)
    times, first = common_times(runs), runs[0]
    states = stacked(runs, times)
    if first.points is None or (first.mesh is not None and given is None):
        return states, times, given or first.mesh
    own, index = grid_of(first.points, any_order or given is not None)
    return states[..., index], times, given or own


def _as_snapshots(found: Found, request: Request, kind: str) -> Snapshots:
    values, how, notes = matched(found.design, found.runs)
    given, runs = request.grid if isinstance(request.grid, Grid) else None, []
    for run in found.runs:
        run = with_fields(joined(run.name, [run]), request.fields or (), values)
        runs.append(_on_mesh(run, given) if isinstance(given, Mesh) else run)
    require_alike(runs)
    require_same_units(runs)
    if request.steady is None:
        require_no_iterations(runs)
    runs = last_states(runs) if request.steady else runs
    runs = [r._replace(fields={name: r.fields[name] for name in runs[0].fields}) for r in runs]
    states: Any
    grid: Any
    if on_own_meshes(runs):
        require_values(runs)
        times, grid = common_times(runs), [run.mesh for run in runs]
        states, axes = (
            [stacked([run], times)[:, 0] for run in runs],
            ["member", "time", "field", "x"],
        )
    else:
        states, times, grid = _on_one_grid(runs, given, found.any_order)
        axes = ["time", "member", "field", *"xyz"[: states.ndim - 3]]
    snapshots = Snapshots(
        states, values, axes=axes, times=times, fields=[*runs[0].fields], grid=grid
    )
    case, more = case_of(runs, snapshots.points) if isinstance(grid, Mesh | list) else (None, [])
    more += unconverged(runs)
    said = dict.fromkeys([*found.notes, *(x for run in runs for x in run.notes), *notes, *more])
    snapshots.origin = Origin(tuple(run.name for run in runs), how, kind, tuple(said), case)
    snapshots.law = law_of(runs, snapshots.points) if isinstance(grid, Mesh | list) else None
    return snapshots


def snapshots_of(
    runs: list[Run], parameters: Mapping[str, np.ndarray], request: Request, kind: str
) -> Snapshots:
    """Runs that were read one by one, from files with one ending."""
    design = Design(tuple(parameters), parameters, {"run": [run.name for run in runs]})
    return _as_snapshots(Found(with_own_beds(runs), design), request._replace(fields=()), kind)


def read_snapshots(
    source: object = None,
    parameters: object = None,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    times: Numbers | None = None,
    fields: str | Sequence[str] | None = None,
    grid: object = None,
    steady: bool | None = None,
    path: FilePath | None = None,
) -> Snapshots:
    """Read another solver's runs. Print the result to see which run got which parameters.

    Args:
        source: a folder, a pattern or a list, with a file or a folder per run, as SU2, OpenFOAM
            and ANUGA leave them; or all runs in one file, a pandas DataFrame or an xarray Dataset.
        parameters: a table with a row per run, as a CSV file or a DataFrame; or their values by
            name; or just their names, to find them in the files or in the files' names. By default
            they are whatever differs between the runs' settings.
        variable: the one array with the states.
        axes: as for `Snapshots`, for arrays whose axes have no names.
        times: the instants, or the name of the array or column with them.
        fields: the fields to read, the one that matters most first; or names for those of one
            array. `()` reads all, under their own names.
        grid: a `Grid` or a `Mesh`; the cells' centres; or the names of the coordinates. By
            default they are looked for in the files.
        steady: whether only the last state of each run counts. By default, as its settings say.
        path: another name for `source`.
    """
    source, design = path if source is None else source, design_from(parameters)
    if times is not None and not isinstance(times, str):
        times = rising_times(times)
    if not isinstance(variable, str | None):
        raise ValueError(f"variable must be one name; got {variable!r:.60}. For more, use fields=.")
    named = None if fields is None else require_names("fields", fields)
    if named and len(set(named)) < len(named):
        raise ValueError(f"fields names one twice: {named}. Name each once.")
    request, kind = Request(variable, axes, times, named, _grid_option(grid), steady), ""
    if is_frame(source):
        found = _of_table(FrameTable(source), design, request)
    elif is_dataset(source):
        found = _of_dataset(source, design, request, "The Dataset")
    else:
        found, kind = _of_files(source, design, request)
    return _as_snapshots(found, request, kind)

"""Snapshots from .npy, .npz, HDF5, MATLAB and CSV files."""

import contextlib
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxrom.core.checks import require_choice
from jaxrom.files.arrays import npy_shape, read_npy, require_array_room
from jaxrom.files.tables import read_columns, read_matrix
from jaxrom.models.grid import Grid
from jaxrom.training.snapshots import Snapshots

# The shape of each array in a file, and a function that reads one by name.
Contents = tuple[dict[str, tuple[int, ...]], Callable[[str], np.ndarray]]
_TEXT = (".csv", ".tsv", ".txt", ".dat")


@contextlib.contextmanager
def _npy(path: Path) -> Iterator[Contents]:
    with path.open("rb") as file:
        yield {path.stem: npy_shape(file)[0]}, lambda _: read_npy(file, str(path))


@contextlib.contextmanager
def _npz(path: Path) -> Iterator[Contents]:
    with zipfile.ZipFile(path) as archive:
        shapes = {name[:-4]: npy_shape(archive.open(name))[0] for name in archive.namelist()}
        yield shapes, lambda name: read_npy(archive.open(f"{name}.npy"), name)


@contextlib.contextmanager
def _hdf5(path: Path) -> Iterator[Contents]:
    try:
        import h5py
    except ImportError:
        raise ImportError(f"Reading {path} needs h5py: pip install h5py.") from None
    # MATLAB's HDF5 files list the axes backwards; users name them as MATLAB shows them.
    order = -1 if path.suffix.lower() == ".mat" else 1
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        shapes = {n: file[n].shape[::order] for n in names if getattr(file[n], "shape", None)}
        yield shapes, lambda name: file[name][()].T if order < 0 else file[name][()]


@contextlib.contextmanager
def _matlab(path: Path) -> Iterator[Contents]:
    if scipy.io.matlab.matfile_version(str(path))[0] == 2:
        with _hdf5(path) as contents:
            yield contents
    else:
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
        yield shapes, lambda name: scipy.io.loadmat(path, variable_names=[name])[name]


_READERS = {".npy": _npy, ".npz": _npz, ".h5": _hdf5, ".hdf5": _hdf5, ".mat": _matlab}


def _grid_from(centres: list[np.ndarray]) -> Grid:
    middles = [(x[1:] + x[:-1]) / 2 for x in centres]
    pairs = zip(centres, middles, strict=True)
    return Grid(*(np.r_[2 * x[0] - m[0], m, 2 * x[-1] - m[-1]] for x, m in pairs))


def _long_table(path: Path, names: list[str], fields: list[str], grid: Grid | None) -> Snapshots:
    """One row per member, time and cell, in any order."""
    table = read_columns(path, [*names, "x", *fields], ["time", "y", "z"])
    points, member = np.unique(np.stack([table[n] for n in names], 1), axis=0, return_inverse=True)
    axes = [name for name in ("time", "x", "y", "z") if name in table]
    found = {name: np.unique(table[name], return_inverse=True) for name in axes}
    shape = (len(points), *(len(ticks) for ticks, _ in found.values()))
    index = (member.ravel(), *(place for _, place in found.values()))
    if not len(member) == np.prod(shape, dtype=float) == len(np.unique(np.stack(index), axis=1).T):
        raise ValueError(
            f"{path} must have exactly one row for each combination of member, {', '.join(axes)}, "
            f"which is {shape}; it has {len(member)} rows. Look for missing or repeated rows."
        )
    values = np.empty((*shape, len(fields)))
    values[index] = np.stack([table[name] for name in fields], axis=1)
    return Snapshots(
        values,
        dict(zip(names, points.T, strict=True)),
        axes=["member", *axes, "field"],
        times=found["time"][0] if "time" in found else None,
        fields=fields,
        grid=grid or _grid_from([found[name][0] for name in axes if name != "time"]),
    )


def read_snapshots(
    path: str | os.PathLike,
    parameters: Mapping[str, Any] | Sequence[str],
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    times: Any = None,
    fields: str | Sequence[str] = "u",
    grid: Grid | None = None,
) -> Snapshots:
    """Read `Snapshots` from a .npy, .npz, .h5, .mat or .csv file.

    Args:
        path: the file. A CSV file is either a matrix, or a long table with a column for each
            parameter, for "x" (and "y", "z", "time" as needed) and for each field.
        parameters: their values by name, as for `Snapshots`; or just their names, to take the
            values from the file's arrays or columns of those names.
        variable: the array with the states, if the file has several of two or more dimensions.
        axes: as for `Snapshots`.
        times: the instants, or the name of the array that holds them.
        fields: as for `Snapshots`.
        grid: as for `Snapshots`; a long table gives one of its own.
    """
    path, suffix = Path(path), Path(path).suffix.lower()
    require_choice("The file's ending", suffix, [*_READERS, *_TEXT])
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check its name and folder.")
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    options: dict[str, Any] = {"axes": axes, "fields": fields, "grid": grid}
    if suffix in _TEXT:
        if isinstance(parameters, Mapping):
            return Snapshots(read_matrix(path), parameters, times=times, **options)
        return _long_table(path, names, [fields] if isinstance(fields, str) else list(fields), grid)

    damage = (zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError, OSError, EOFError)
    try:
        with _READERS[suffix](path) as (shapes, read):

            def array(name: Any) -> np.ndarray:
                require_choice("The array's name", name, shapes)
                require_array_room(shapes[name], 8, f"The array {name}")
                return read(name)

            large = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
            if variable is None and len(large) != 1 and len(shapes) != 1:
                raise ValueError(f"it holds {shapes}; say which are the states with variable=")
            values = array(variable or (large or list(shapes))[0])
            given = parameters if isinstance(parameters, Mapping) else {n: array(n) for n in names}
            times = array(times) if isinstance(times, str) else times
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    except (*damage, IndexError) as error:
        raise ValueError(
            f"{path} is damaged or not a {suffix} file ({error}); save it again."
        ) from None
    return Snapshots(values, given, times=times, **options)

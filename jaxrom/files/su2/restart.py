"""SU2's restart files, binary and ASCII. SU2 reads their columns by position, not by name."""

import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jaxrom.core.checkpoints import atomic_write
from jaxrom.files.arrays import require_array_room
from jaxrom.files.sources.run import Run
from jaxrom.files.tables import TextTable
from jaxrom.models.case import Case

_MAGIC, _NAME = np.int32(535532).tobytes(), 33  # The first number; bytes per name.
_HEADER = 20  # Five integers: the magic number, the columns, the points, and two unused.


def is_binary_restart(path: Path) -> bool:
    """Whether a file starts as SU2's binary restarts do."""
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def _binary(path: Path) -> tuple[list[str], np.ndarray]:
    size = path.stat().st_size
    with path.open("rb") as file:
        columns, count = np.frombuffer(file.read(_HEADER).ljust(_HEADER), np.int32)[1:3].tolist()
        if min(columns, count) < 3 or size < _HEADER + columns * (_NAME + 8 * count):
            raise ValueError(
                f"{path} states {columns} columns of {count} points, which its {size} bytes do "
                "not hold. It is cut short or damaged; let SU2 write it again."
            )
        require_array_room((count, columns), 8, f"Reading {path}")
        names = [file.read(_NAME).split(b"\0")[0].decode(errors="replace") for _ in range(columns)]
        return names, np.fromfile(file, np.float64, columns * count).reshape(count, columns)


def _ascii(path: Path) -> tuple[list[str], np.ndarray]:
    table = TextTable(path, ["PointID"])
    ids = table.index("PointID")
    others = [index for index, name in enumerate(table.names) if index != ids and name]
    values = table.numbers([ids, *others])
    order = np.argsort(values[:, 0])
    if not np.array_equal(values[order, 0], np.arange(len(values))):
        raise ValueError(
            f"{path} does not list each PointID from 0 to {len(values) - 1} once, so it is no "
            "whole restart. Let SU2 write it again."
        )
    return [table.headings[index] for index in others], values[order, 1:]


def solution_fields(names: Iterable[str]) -> tuple[str, ...]:
    """The fields that SU2 solves for. It writes them first, and then what it derives from them."""
    names = list(names)
    derived = ("Pressure",) if names[:1] == ["Density"] else ("Pressure_Coefficient", "Density")
    return tuple(itertools.takewhile(lambda name: name not in derived, names))


def restart_case(table: TextTable) -> Case | None:
    """What it takes to write a restart again, if a table is one of SU2's."""
    if table.names[:3] != ["PointID", "x", "y"]:
        return None
    whole = table.texts(0) == list(map(str, range(len(table.texts(0)))))
    names = solution_fields(name for name in table.names[3:] if name != "z")
    return Case("SU2", restart=names) if whole else None


def read_restart(path: Path) -> Run:
    """The values at the mesh's nodes, in their order."""
    names, values = _binary(path) if is_binary_restart(path) else _ascii(path)
    axes = 3 if names[:3] == ["x", "y", "z"] else 2
    if names[:2] != ["x", "y"] or not axes < len(names) == len(set(names)):
        raise ValueError(
            f"{path} must have the columns x, y, perhaps z, and then each field once; it has "
            f"{', '.join(names)!r:.100}."
        )
    fields = dict(zip(names[axes:], values.T[axes:, None], strict=True))
    case = Case("SU2", restart=solution_fields(fields))
    return Run(str(path), fields, None, values[:, :axes], case=case)


def write_restart(path: Path, points: np.ndarray, fields: Mapping[str, np.ndarray]) -> None:
    """ASCII for the ending .csv, which needs READ_BINARY_RESTART= NO; otherwise binary."""
    names, values = (
        [*"xyz"[: points.shape[1]], *fields],
        np.column_stack([points, *fields.values()]),
    )
    with atomic_write(path) as file:
        if path.suffix.lower() == ".csv":
            header = ",".join(f'"{name}"' for name in ["PointID", *names])
            rows, forms = np.c_[np.arange(len(values)), values], ["%d"] + ["%.16e"] * len(names)
            np.savetxt(file, rows, forms, ", ", header=header, comments="")
            return
        file.write(_MAGIC + np.array([len(names), len(values), 0, 0], np.int32).tobytes())
        file.write(b"".join(name.encode()[: _NAME - 1].ljust(_NAME, b"\0") for name in names))
        file.write(values.astype(np.float64).tobytes())

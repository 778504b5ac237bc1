"""Tables with a row per point: of one run, or of all runs with a column per parameter."""

import re
from collections.abc import Sequence

import numpy as np

from jaxrom.files.sources.named_arrays import AXIS_NAMES, TIME_NAMES, unusual
from jaxrom.files.sources.run import Request, Run
from jaxrom.files.tables import Table
from jaxrom.geometry.grid import ticks_of

_PARAVIEW = [re.compile(rf"Points[:_]{axis}") for axis in range(3)]
_ALONG = re.compile(r"distance|arc_length|r|s")


def _repeats(columns: np.ndarray) -> int:
    return len(columns) - len(np.unique(columns, axis=0))


def _roles(
    table: Table, request: Request, design: list[int], fields: list[int]
) -> tuple[list[int], list[int]]:
    """The columns of the coordinates, and of the time if there is one."""
    free = [i for i in range(len(table.names)) if i not in design + fields]

    def called(pattern: re.Pattern) -> list[int]:
        found = [i for i in free if pattern.fullmatch(table.names[i])]
        if len({table.names[i] for i in found}) < len(found):
            table.find(table.names[found[0]])
        return sorted(found, key=lambda i: unusual(table.names[i]))[:1]

    clock = [table.index(request.times)] if isinstance(request.times, str) else called(TIME_NAMES)
    if request.coordinates:
        return [table.index(name) for name in request.coordinates], clock
    found = [i for pattern in AXIS_NAMES + _PARAVIEW for i in called(pattern)][:3]
    axes = found or [i for i in called(_ALONG) if i == min(free)]
    # Beside x, a column Z is a quantity, unless rows differ in nothing else.
    for column in axes[:0:-1]:
        if table.names[column][0].islower() != table.names[axes[0]][0].islower():
            key = [*design, *clock, *(i for i in axes if i != column)]
            if not _repeats(table.numbers(key)):
                axes.remove(column)
    if clock and axes and request.times is None and table.names[clock[0]] == "t":
        # So is a column t, if it varies where no point comes twice.
        varies = _repeats(table.numbers(design + clock)) < _repeats(table.numbers(design))
        clock = [] if varies and not _repeats(table.numbers(design + axes)) else clock
    return axes, clock


def _one_row_each(table: Table, rows: int) -> ValueError:
    return ValueError(
        f"{table.where} must have exactly one row for each combination of member, time and point; "
        f"it has {rows} rows. Look for missing or repeated rows, or for a parameter, a time or a "
        "coordinate that was not named."
    )


def _by_instant(
    table: Table, times: np.ndarray, points: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The instants, the points of the first, and the values as (instants, points, fields)."""
    instants, which = ticks_of(times)
    if len(set(np.bincount(which).tolist())) > 1:
        raise _one_row_each(table, len(times))
    rows = np.argsort(which, kind="stable").reshape(len(instants), -1)
    if points.shape[1] and len(instants) > 1:
        ranks = np.stack([ticks_of(x)[1] for x in points.T])
        rows = np.array([own[np.lexsort(ranks[:, own])] for own in rows])
        rows = rows[:, np.argsort(rows[0])]
        if np.any(ranks[:, rows] != ranks[:, rows[:1]]):
            raise _one_row_each(table, len(times))
    return instants, points[rows[0]], values[rows]


def runs_of_table(
    table: Table, request: Request, name: str, parameters: Sequence[str] = ()
) -> list[Run]:
    """A run for each combination of the columns `parameters`, in rising order."""
    design = [table.index(parameter) for parameter in parameters]
    asked = request.asked
    # Another file may hold the other fields of a single run.
    required = design or request.variable
    chosen = {f: table.index(f) for f in asked if required or table.find(f) is not None}
    if len({*design, *chosen.values()}) < len(design) + len(chosen):
        raise ValueError(f"{table.where} needs a column for each of {[*parameters, *chosen]}.")
    axes, clock = _roles(table, request, design, list(chosen.values()))
    if design and not axes:
        raise ValueError(
            f"{table.where} has no column x; it has {', '.join(table.names):.200}. Name the "
            "coordinates with grid=."
        )
    others = [i for i in range(len(table.names)) if i not in (*design, *axes, *clock)]
    # A distance along a line stands before x, y and z in some files, and is a coordinate too.
    spare = [i for i in others if i < min(axes, default=0) and _ALONG.fullmatch(table.names[i])]
    spare += [i for i in others if table.counts(i) or not table.is_numeric(i)]
    others, named = [i for i in others if i not in spare], [table.names[i] for i in spare]
    notes: tuple[str, ...] = (
        f"Left out the columns {', '.join(filter(None, named))}, which hold no field.",
    )
    notes = notes * (any(named) and not chosen)
    if not chosen:
        chosen = {table.names[i]: table.index(table.headings[i]) for i in others}
    if not chosen:
        raise ValueError(f"{table.where} has no column of values beside its coordinates.")
    parts = design, axes, clock, list(chosen.values())
    ends = np.cumsum([len(part) for part in parts])[:-1]
    mus, points, times, values = np.split(
        table.numbers([i for part in parts for i in part]), ends, axis=1
    )
    if not len(values):
        raise ValueError(f"{table.where} has no rows of values. Add at least one.")
    distinct, member = np.unique(mus, axis=0, return_inverse=True)
    runs, order = [], np.argsort(member.ravel(), kind="stable")
    for mu, rows in zip(
        distinct, np.split(order, np.bincount(member.ravel()).cumsum()), strict=False
    ):
        instants, own, found = None, points[rows], values[None, rows]
        if clock:
            instants, own, found = _by_instant(table, times[rows, 0], own, values[rows])
        # A curve may end where it began, and a jump may be written twice; more is another axis.
        if axes and _repeats(own) > (len(own) // 4 if len(axes) > 1 or not design else 0):
            raise _one_row_each(table, len(values))
        scalars = table.notes | dict(zip(parameters, mu.tolist(), strict=True))
        if not design:
            same = [i for i in others if len(set(table.texts(i))) == 1]
            scalars |= {table.names[i]: float(table.numbers([i])[0, 0]) for i in same}
        stated = [key for key in table.notes if TIME_NAMES.fullmatch(key)]
        if stated and instants is None:
            instants = np.array([scalars.pop(stated[0])])
        fields = dict(zip(chosen, np.moveaxis(found, 2, 0), strict=True))
        label = ", ".join(f"{key} = {value:g}" for key, value in zip(parameters, mu, strict=True))
        places = own if axes else None
        runs.append(Run(label or name, fields, instants, places, scalars, table.units, None, notes))
    if design:
        _require_no_gaps(table, runs, len(values))
    return runs


def _require_no_gaps(table: Table, runs: list[Run], rows: int) -> None:
    """A run with nearly all of another's points has lost rows; it is not on a grid of its own."""
    places = [
        {tuple(point) for point in run.points.tolist()} for run in runs if run.points is not None
    ]
    most = max(places, key=len)
    if any(own < most and 3 * len(own) > 2 * len(most) for own in places):
        raise _one_row_each(table, rows)

"""The parameters of each run: from a table, the solver's settings, attributes, or names."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import scipy

from jaxrom.files.sources.folders import ENDINGS, TEXT
from jaxrom.files.sources.names import PAIR, VALUE, run_numbers, value_in
from jaxrom.files.sources.run import Run, is_counter
from jaxrom.files.tables import FrameTable, Table, TextTable, is_frame
from jaxrom.files.text import bare
from jaxrom.training.snapshots import parameter_columns


class Design(NamedTuple):
    """What the user said about the parameters: their names, and perhaps their values.

    Attributes:
        labels: the table's columns that may name the runs.
    """

    names: tuple[str, ...]
    values: Mapping[str, np.ndarray] | None = None
    labels: Mapping[str, list[str]] | None = None
    file: Path | None = None

    @property
    def rows(self) -> int | None:
        """The number of runs, if it is known."""
        return None if self.values is None else len(next(iter(self.values.values())))


def _of_table(table: Table, file: Path | None) -> Design:
    columns = range(len(table.names))
    numeric = [i for i in columns if not table.counts(i) and table.is_numeric(i)]
    if not numeric:
        raise ValueError(f"{table.where} needs a column of numbers for each parameter.")
    values = dict(zip((table.names[i] for i in numeric), table.numbers(numeric).T, strict=True))
    labels = {table.names[i]: table.texts(i) for i in columns if i not in numeric}
    return Design(tuple(values), values, labels, file)


def design_from(parameters: object) -> Design:
    """From the argument of `read_snapshots`."""
    if parameters is None:
        return Design(())
    if is_frame(parameters):
        return _of_table(FrameTable(parameters), None)
    if isinstance(parameters, Mapping):
        text = {
            k: v for k, v in parameters.items() if np.asarray(v).dtype.kind == "U" and is_counter(k)
        }
        values = parameter_columns({k: v for k, v in parameters.items() if k not in text})
        return Design(tuple(values), values, {key: list(own) for key, own in text.items()})
    if isinstance(parameters, os.PathLike) or (
        isinstance(parameters, str) and parameters.lower().endswith((*TEXT, ".xlsx"))
    ):
        return _of_table(TextTable(parameters), Path(parameters))
    names = (parameters,) if isinstance(parameters, str) else parameters
    if not isinstance(names, Sequence | np.ndarray) or not all(isinstance(n, str) for n in names):
        raise TypeError(
            'parameters must be a table\'s file, a DataFrame, names such as ["mach"], or values by '
            f'name such as {{"mach": [0.7, 0.8]}}; got {parameters!r:.60}.'
        )
    return Design(tuple(names))


def _key(label: str) -> str:
    path = PurePosixPath(bare(label).replace("\\", "/"))
    return (path.stem if path.suffix.lower() in ENDINGS else path.name).casefold()


def _rows_by_name(design: Design, names: list[str]) -> tuple[list[int] | None, str | None]:
    """The row of each run and the heading, if a column of the table names the runs."""
    for heading, labels in (design.labels or {}).items():
        keys, wanted = list(map(_key, labels)), list(map(_key, names))
        if len(set(wanted)) < len(wanted):  # Nested folders are named by their paths.
            keys, wanted = (
                [bare(x).replace("\\", "/").strip("./").casefold() for x in own]
                for own in (labels, names)
            )
        if numbered := all(key.isdecimal() for key in keys):
            keys, wanted = [str(int(key)) for key in keys], list(map(str, run_numbers(names) or ()))
        uses, rows = Counter(keys), {key: row for row, key in enumerate(keys)}
        if len(set(wanted)) < len(wanted):
            continue
        if wanted and all(uses[key] == 1 for key in wanted):
            return [rows[key] for key in wanted], heading
        # Rows that are merely counted, from 0 or from 1, are in order whatever the files' numbers.
        counted = numbered and np.all(np.diff(list(map(int, keys))) == 1)
        if not counted and (set(keys) & set(wanted) or (heading and is_counter(heading))):
            lost = [name for name, key in zip(names, wanted, strict=False) if uses[key] != 1]
            raise ValueError(
                f"The table's column {heading!r} must name each run once, and does not for "
                f"{', '.join(lost or names):.200}; it has {', '.join(labels):.200}. Mend it, or "
                "delete it to match the rows in natural order."
            )
    return None, None


def _numbers(run: Run) -> dict[str, float]:
    return {k: x for k, x in run.settings.items() if not isinstance(x, str)} | dict(run.scalars)


def _stated(run: Run, parameter: str) -> float:
    own = _numbers(run)
    alike = [value for key, value in own.items() if key.casefold() == parameter.casefold()]
    value = own.get(parameter, alike[0]) if alike else value_in(run.name, parameter)
    if value is None:
        raise ValueError(
            f"{run.name} gives {parameter} neither in its name, as {parameter}_0.5 would, nor "
            f"among its attributes ({', '.join(own) or 'none':.200}). Give a table instead."
        )
    return value


def _differing_settings(runs: list[Run]) -> tuple[list[str], list[str]]:
    """The numbers that differ and are no function of an earlier one, and notes on the others."""
    free: dict[str, np.ndarray] = {}
    notes = []
    for key in dict.fromkeys(key for run in runs for key in run.settings):
        column = [run.settings.get(key) for run in runs]
        if len(set(column)) == 1:
            continue
        if not all(isinstance(value, float) and np.isfinite(value) for value in column):
            notes.append(f"{key} differs between the runs, and is not a number in all of them.")
            continue
        ranks = scipy.stats.rankdata(column)
        ways = ranks, len(runs) + 1 - ranks
        leader = next((k for k, x in free.items() if any(np.array_equal(x, y) for y in ways)), None)
        if leader is None:
            free[key] = ranks
        else:
            notes.append(f"{key} changes in step with {leader}, and follows it.")
    return list(free), notes


def _evident(runs: list[Run]) -> list[str]:
    """The names that all runs state a value for, and not the same one."""
    in_names = [[name for name, _ in PAIR.findall(run.name)] for run in runs]
    for everyone in (in_names, [list(run.scalars) for run in runs]):
        shared = [n for n in everyone[0] if not is_counter(n) and all(n in own for own in everyone)]
        if found := [name for name in shared if len({_stated(run, name) for run in runs}) > 1]:
            return found
    raise ValueError(
        f"Neither the names of the runs ({runs[0].name}, ...) nor their settings or attributes "
        "give parameters that vary. Give a table with a row per run: parameters= or --parameters."
    )


def _require_one_kind(design: Design, rows: Sequence[int], naming: str | None) -> list[str]:
    """Refuse a column of words that sorts the runs into groups. Gives notes on other columns."""
    notes = []
    for heading, labels in (design.labels or {}).items():
        groups = Counter(labels[row] for row in rows)
        if heading == naming or is_counter(heading) or len(groups) == 1:
            continue
        if min(groups.values()) > 1 and all(groups):
            raise ValueError(
                f"The table's column {heading!r} sorts the runs into kinds "
                f"({', '.join(groups):.100}), which cannot be blended. Train a ROM on the runs of "
                "each kind, or delete the column if it does not change the flow."
            )
        notes.append(f"The table's column {heading!r} holds text, and is no parameter.")
    return notes


def matched(design: Design, runs: list[Run]) -> tuple[dict[str, np.ndarray], str, list[str]]:
    """The parameters of each run, how they were found, and notes."""
    if design.values is None:
        names, notes = (list(design.names), []) if design.names else _differing_settings(runs)
        if len(names := names or _evident(runs)) == 1:  # Then a bare number will do for a name.
            runs = [
                r._replace(name=f"{names[0]}={r.name}") if VALUE.fullmatch(r.name) else r
                for r in runs
            ]
        values = {name: np.array([_stated(run, name) for run in runs]) for name in names}
        return values, "as the runs state them", notes
    rows, heading = _rows_by_name(design, [run.name for run in runs])
    if rows is not None:
        spare = (design.rows or 0) - len(rows)
        how = "matched by name" + f", with no run for {spare} row(s) of the table" * bool(spare)
        values = {name: column[rows] for name, column in design.values.items()}
        return values, how, _require_one_kind(design, rows, heading)
    if design.rows != len(runs):
        raise ValueError(
            f"There are {len(runs)} runs ({', '.join(run.name for run in runs):.200}) and "
            f"parameters for {design.rows}. Give one row per run, or a column with their names."
        )
    for name, column in design.values.items():
        own = [_numbers(run).get(name, value_in(run.name, name, False)) for run in runs]
        if None not in own and not np.allclose(np.array(own), column, rtol=1e-3, atol=0):
            stated = np.array(own)
            if np.allclose(np.sort(stated), np.sort(column), rtol=1e-3, atol=0):
                raise ValueError(
                    f"The runs state {name} = {stated.tolist()}, and the parameters have these in "
                    f"another order. Sort them, name the runs in a column, or give just {name!r}."
                )
    return (
        dict(design.values),
        "matched in order",
        _require_one_kind(design, range(len(runs)), None),
    )

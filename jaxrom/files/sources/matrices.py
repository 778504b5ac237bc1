"""Text files that hold one matrix, perhaps with labels along its top and its left side."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrom.files.sources.named_arrays import AXIS_NAMES, TIME_NAMES
from jaxrom.files.tables import name_and_unit
from jaxrom.files.text import is_comment, is_number, numbers, read_lines, rows_of, split

_PRINTED = 1e-3  # Of their range: labels may be written with few digits.
_JUMP = 3.0  # A line of values differs from the next by less than this times the next from its own.


class Matrix(NamedTuple):
    """The numbers of a file, with the text before them.

    Attributes:
        top: the first row, if it holds numbers after a first cell that is none.
        corner: the heading of the first column.
    """

    values: np.ndarray
    top: np.ndarray | None = None
    corner: str | None = None


def read_matrix(path: Path) -> Matrix:
    """A table of numbers, below any lines of text."""
    everything = read_lines(path)
    lines = [(n, line) for n, line in everything if not is_comment(line)]
    last = lines[-1][1].strip() if lines else ""
    spaced = " " if re.search(r"\d\s+[-+.\d]", last) else ","
    delimiter = next((mark for mark in "\t;|" if mark in last), spaced)

    def is_text(line: str) -> bool:
        cells = [cell for cell in split(line, delimiter) if cell]
        return sum(map(is_number, cells)) < len(cells) / 2

    lines = lines[next((i for i, (_, line) in enumerate(lines) if not is_text(line)), len(lines)) :]
    filled = [[i for i, cell in enumerate(split(line, delimiter)) if cell] for _, line in lines]
    width = max((row[-1] + 1 for row in filled if row), default=0)
    rows, columns = rows_of(path, lines, delimiter, width), {str(i + 1): i for i in range(width)}
    first = rows[0][1][0]
    if len(rows) > 1 and width > 1 and not is_number(first):
        top = numbers(path, rows[:1], dict(list(columns.items())[1:]), delimiter)[0]
        return Matrix(numbers(path, rows[1:], columns, delimiter), top, name_and_unit(first)[0])
    above = [split(line.lstrip("# "), delimiter) for n, line in everything if n < rows[0][0]]
    headings = [cells for cells in above if width <= len(cells) <= width + 1]
    corner = name_and_unit(headings[-1][0])[0] if headings else None
    return Matrix(numbers(path, rows, columns, delimiter), None, corner)


def unlabelled(path: Path) -> np.ndarray:
    """The numbers of a file that should hold nothing else."""
    values, top, corner = read_matrix(path)
    if top is not None:
        raise ValueError(f"{path} starts with {corner!r}, which is no number. Mend that row.")
    return values


def _order_of(labels: np.ndarray, parameters: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """If the labels are a parameter's values, the label of each run."""
    for column in parameters.values():
        slack = _PRINTED * np.ptp(column)
        if len(column) == len(labels) and slack:
            order = np.argsort(labels, kind="stable")[np.argsort(np.argsort(column, kind="stable"))]
            if np.all(np.abs(labels[order] - column) <= slack):
                return order
    return None


def _counts(labels: np.ndarray) -> bool:
    return len(labels) > 2 and labels[0] in (0, 1) and bool(np.all(np.diff(labels) == 1))


def _stands_apart(lines: np.ndarray) -> bool:
    """An inflow's values may equal a parameter's, but then the cells beside it continue them."""
    gaps = np.abs(np.diff(lines[:3], axis=0)).sum(axis=1)
    return len(gaps) == 2 and bool(gaps[0] > _JUMP * gaps[1])


def without_labels(matrix: Matrix, parameters: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The states as "u", in the order of the runs, and "x" or "time" if labels give them."""
    values, top, corner = matrix
    count, found, side = len(next(iter(parameters.values()))), {}, None
    known = [name.casefold() for name in parameters]
    axis = corner and (
        "x" * bool(AXIS_NAMES[0].fullmatch(corner)) or "time" * bool(TIME_NAMES.fullmatch(corner))
    )
    named = axis or corner == "" or (corner or "?").casefold() in (*known, "index", "id")

    def is_labels(lines: np.ndarray) -> bool:
        if _order_of(lines[0], parameters) is not None:
            return _stands_apart(lines)
        return _counts(lines[0]) and (_stands_apart(lines) or len(lines[0]) > count)

    if top is None and values.shape[1] == count + 1 and is_labels(values[:, 1:]):
        top, values, axis = values[0, 1:], values[1:], "x"  # A number stands in the corner.
    if top is not None or named or is_labels(values.T):
        side, values = values[:, 0], values[:, 1:]
    elif values.shape[1] == count + 1 != len(values) + 1 and np.all(np.diff(values[:, 0]) > 0):
        side, values, axis = values[:, 0], values[:, 1:], "x"
    if top is None and is_labels(values):
        top, values, side = values[0], values[1:], None if side is None else side[1:]
    for place, labels in enumerate((side, top)):
        if labels is None:
            continue
        if (order := _order_of(labels, parameters)) is not None and not (axis and place == 0):
            values = np.take(values, order, axis=place)
        elif place == 0 and (corner or "").casefold() in known:
            raise ValueError(f"its column {corner} differs from the values in parameters=.")
        elif place == 0 and axis:
            found[axis] = labels
        elif len(labels) != count and not _counts(labels):
            found["x"] = labels
    return found | {"u": values}

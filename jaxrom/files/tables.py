"""Tables with named columns, from CSV files and DataFrames."""

import abc
import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrom.core.checkpoints import atomic_write
from jaxrom.core.hints import FilePath, Numbers
from jaxrom.files.sources.run import is_counter
from jaxrom.files.text import (
    Line,
    bare,
    is_comment,
    is_number,
    numbers,
    read_lines,
    rows_of,
    spelling,
    split,
)

if TYPE_CHECKING:
    import pandas

_DELIMITERS = ("\t", ";", ",", "|", " ")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_HEADER_WITHIN = 200  # Lines.
_WITH_UNIT = re.compile(r"(.+?)(?:\s*\[([^][]*)\]|\s+\(([^,;\t]*)\)|\((.*)\))")
_SYMBOL = r"(?:[GMkhcmu\u03bcn]?(?:m|s|g|Pa|K|J|W|N|Hz|mol|bar|L)|deg\w*|rad|°[CF]?|psi|atm|ft|in)"
_UNIT = re.compile(rf"|-+|%|1|\[.*\]|\(.*\)|(?:1/)?(?:{_SYMBOL}(?:\^?-?\d)?[*/·. ()]*)+")
_MISSPELT = re.compile(rf"[-+(]?\d[\d.,'\s]*(?:[-)%]|{_SYMBOL}\S*)?")  # 1 234,5 or 0.5 m/s
# What may stand before the names: a comment's mark, and a label such as "columns:".
_HEADER_MARK = re.compile(r"^ *[%!](?![,;\t|])|^ *#? *\w+: (?=\D)")
_NOTE = re.compile(r"([^\W\d]\w*)\s*[=:]\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)(?![\w:/-])")


def name_and_unit(heading: str) -> tuple[str, str]:
    """`u [m/s]` and `u (m/s)` as two parts. `mag(U)` is all name."""
    found = _WITH_UNIT.fullmatch(heading := bare(heading))
    if found is None or (found[4] is not None and not _UNIT.fullmatch(found[4])):
        return heading, ""
    return found[1], found[2] or found[3] or found[4] or ""


class Table(abc.ABC):
    """Columns by name. A name is matched in any letter case, unless that fits several.

    Attributes:
        where: the table, for messages.
        names: the headings without their units.
        notes: the `name = value` pairs above the header.
    """

    def __init__(self, where: str, headings: Sequence[str]) -> None:
        self.where, self.headings = where, list(map(bare, headings))
        self.names = [name_and_unit(heading)[0] for heading in headings]
        self.units = dict(map(name_and_unit, headings))
        self.notes: dict[str, float] = {}

    def find(self, name: str) -> int | None:
        """The column of this name."""
        found = _matches(name, self.headings) or _matches(name, self.names)
        if len(found) > 1:
            raise ValueError(
                f"{self.where} has more than one column {name}. Rename or delete the others."
            )
        return found[0] if found else None

    def index(self, name: str) -> int:
        """The column of this name, which must be there."""
        if (found := self.find(name)) is None:
            raise ValueError(
                f"{self.where} has no column {name}; it has {', '.join(self.names):.200}."
            )
        return found

    @abc.abstractmethod
    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Some columns, which must hold finite numbers: (rows, columns)."""

    @abc.abstractmethod
    def texts(self, column: int) -> list[str]:
        """A column as it is written."""

    def counts(self, column: int) -> bool:
        """Whether a column only numbers or names the rows: by its heading, and by its values."""
        if not is_counter(self.names[column]):
            return False
        cells = (spelling(cell).replace(",", ".") for cell in self.texts(column) if is_number(cell))
        return all(float(cell).is_integer() for cell in cells)

    def is_numeric(self, column: int) -> bool:
        """Whether a column is meant to hold numbers."""
        some = [cell for cell in self.texts(column)[:_HEADER_WITHIN] if cell]
        return 2 * sum(is_number(x) or bool(_MISSPELT.fullmatch(x)) for x in some) > len(some)


def _matches(name: str, names: Sequence[str]) -> list[int]:
    wanted = bare(name)
    exact = [i for i, own in enumerate(names) if own == wanted]
    return exact or [i for i, own in enumerate(names) if own.casefold() == wanted.casefold()]


def _headings(line: str, delimiter: str) -> list[str]:
    cells = split(_HEADER_MARK.sub("", line), delimiter)
    if delimiter != " ":
        return cells
    joined: list[str] = []
    for cell in filter(bare, cells):
        if joined and cell[0] in "[(":
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _is_units(cells: list[str]) -> bool:
    texts = [bare(cell) for cell in cells]
    return all(map(_UNIT.fullmatch, texts)) and any(x.strip("1") for x in texts)


def _header_with(path: FilePath, lines: list[Line], names: Sequence[str]) -> tuple[int, str]:
    def has_all(headings: list[str]) -> bool:
        known = [*map(bare, headings), *(name_and_unit(heading)[0] for heading in headings)]
        return all(_matches(name, known) for name in names)

    found = [
        (start, delimiter)
        for start, (_, line) in enumerate(lines[:_HEADER_WITHIN])
        for delimiter in _DELIMITERS
        if has_all(_headings(line, delimiter))
    ]
    if not found:
        first = repr(lines[0][1][:60]) if lines else "nothing"
        raise ValueError(
            f"{path} needs a header row with the column(s) {', '.join(names)}; it starts with "
            f"{first}. If a name has accents, save the file as UTF-8."
        )
    # A title may mention the names too, so the last line that has them is the header.
    start, delimiter = max(found, key=lambda match: match[0])
    if any(is_number(split(line, delimiter)[0]) for _, line in lines[found[0][0] : start]):
        raise ValueError(
            f"{path}, row {lines[start][0]}: a second header. Keep one table per file."
        )
    return start, delimiter


def any_header(lines: list[Line]) -> tuple[int, str] | None:
    """The line that names the columns of the numbers below it, and the delimiter."""
    top = lines[:_HEADER_WITHIN]
    options, widest = [], 0
    for rank, delimiter in enumerate(_DELIMITERS):
        cells = [_headings(line, delimiter) for _, line in top]
        widths = [max((i + 1 for i, cell in enumerate(row) if cell), default=0) for row in cells]
        counts = [sum(map(is_number, row)) for row in cells]
        data = [i for i, (_, line) in enumerate(top) if counts[i] and not is_comment(line)]
        if not data:
            continue
        typical = sorted(data, key=counts.__getitem__)[len(data) // 2]
        first = next(
            i
            for i in data
            if 2 * counts[i] > counts[typical]
            and widths[i] > 1 - (widths[typical] == 1)
            and not _is_units(cells[i])
        )
        above = [i for i in range(first) if not counts[i] and widths[i] >= widths[typical]]
        if len(above) > 1 and _is_units(cells[above[-1]]):
            above.pop()
        widest = max(widest, counts[typical])
        if above:
            options.append((widths[typical] == 1, rank, above[-1], delimiter))
    options = [option for option in options if widest == 1 or not option[0]]
    return min(options)[2:] if options else None


class TextTable(Table):
    """A CSV file. Its header is the line with all of `names`, or else the one above the numbers."""

    def __init__(
        self,
        path: FilePath,
        names: Sequence[str] = (),
        rows: tuple[list[str], list[Line]] | None = None,
    ) -> None:
        """`rows` are the headings and the spaced rows, of a format that states which is which."""
        if rows is not None:
            super().__init__(str(path), rows[0])
            self._delimiter, self._rows = " ", rows_of(path, rows[1], " ", len(rows[0]))
            return
        lines = read_lines(path)
        found = _header_with(path, lines, names) if names else any_header(lines)
        if found is None:
            raise ValueError(
                f"{path} needs a header row that names its columns, above its numbers."
            )
        start, self._delimiter = found
        super().__init__(str(path), _headings(lines[start][1], self._delimiter))
        below = lines[start + 1 :]
        if below and _is_units(units := _headings(below[0][1], self._delimiter)):
            self.units |= {n: u.strip("#[]() ") for n, u in zip(self.names, units, strict=False)}
            below = below[1:]
        self._rows = rows_of(path, below, self._delimiter, len(self.names))
        widest = max(len(cells) for _, cells in self._rows)
        if self._delimiter == " " and widest < len(self.names):
            raise ValueError(
                f"{path} has {len(self.names)} names ({', '.join(self.names):.100}) over {widest} "
                "columns. Give each column one name, and quote a name that has a space."
            )
        pairs = (pair for _, line in lines[:start] for pair in _NOTE.findall(line))
        self.notes = {name: float(value) for name, value in pairs if is_number(value)}

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        named = {self.names[index]: index for index in columns}
        if len(named) < len(set(columns)):
            self.find(next(n for n in named if self.names.count(n) > 1))
        values = numbers(self.where, self._rows, named, self._delimiter)
        return values[:, [list(named).index(self.names[index]) for index in columns]]

    def texts(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self._rows]


class FrameTable(Table):
    """A pandas DataFrame. An index that is more than a count of the rows is a column too."""

    def __init__(self, frame: "pandas.DataFrame") -> None:
        index = frame.index
        levels = [n for n in index.names if n not in frame.columns]
        if levels != [None] or index.dtype.kind not in "iu":
            frame = frame.reset_index(None if None in levels else levels)
        self._frame = frame
        super().__init__("The DataFrame", [str(name) for name in frame.columns])

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        values = np.empty((len(self._frame), len(columns)))
        for place, index in enumerate(columns):
            try:
                values[:, place] = self._frame.iloc[:, index].to_numpy(float, na_value=np.nan)
            except (TypeError, ValueError):
                values[:, place] = np.nan
            if len(bad := np.flatnonzero(~np.isfinite(values[:, place]))):
                raise ValueError(
                    f"The DataFrame's column {self.names[index]} must hold finite numbers; look "
                    f"at row {bad[0]} and after, counted from 0."
                )
        return values

    def texts(self, column: int) -> list[str]:
        return [str(cell) for cell in self._frame.iloc[:, column]]

    def is_numeric(self, column: int) -> bool:
        return bool(self._frame.dtypes.iloc[column].kind in "fiu")


def is_frame(value: object) -> bool:
    """Whether this is a DataFrame, without importing pandas."""
    return hasattr(value, "columns") and hasattr(value, "iloc")


def read_columns(path: FilePath, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The named columns, in any order and letter case. Other columns are ignored."""
    table = TextTable(path, names)
    columns = [table.index(name) for name in names]
    if len(set(columns)) < len(set(names)):
        raise ValueError(f"{path} needs a column for each of {', '.join(names)}, in that case.")
    return dict(zip(names, table.numbers(columns).T, strict=True))


def unique_names(names: Sequence[str]) -> list[str]:
    """The names, each with underscores added until it differs from those before it."""
    found: list[str] = []
    for name in names:
        while name in found:
            name += "_"
        found.append(name)
    return found


def write_columns(path: FilePath, columns: Mapping[str, Numbers], delimiter: str = ",") -> None:
    """Write columns of equal length. Text is marked so that no spreadsheet runs it."""

    def cell(value: object) -> object:
        return (
            f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
        )

    # Excel reads UTF-8 only after a byte-order mark, which other tools stumble on.
    encoding = "utf-8" if all(name.isascii() for name in columns) else "utf-8-sig"
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding, newline="")
        writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
        writer.writerow(map(cell, columns))
        rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
        writer.writerows(map(cell, row) for row in rows)
        text.detach()

"""Numeric CSV files, as people and spreadsheets save them."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrom.core.checkpoints import atomic_write
from jaxrom.core.memory import require_memory

_DELIMITERS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_QUOTED_CELL = re.compile(r'(?:^|(?<=[,;\t|]))"(?:[^"]|""){0,4096}"(?=[,;\t|]|$)', re.MULTILINE)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

Line = tuple[int, str]  # Its number in the file, and its text.
Row = tuple[int, list[str]]


def _lines(path: str | os.PathLike) -> list[Line]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check its name and folder.")
    require_memory(40.0 * Path(path).stat().st_size, f"Reading {path}", "Use a binary format")
    data = Path(path).read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:64]:
        encoding = "utf-16-le" if data[1:64:2].count(0) > data[:64:2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # Digits are the same in every legacy code page.
        text = data.decode("cp1252", errors="replace")
    text = re.sub(r"\r\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    # A quoted cell may hold a line break; the row is still one row.
    text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), text)
    lines = enumerate(text.split("\n"), 1)
    return [(n, line) for n, line in lines if line.strip(' \t;,|"\xa0') and line[:3] != "```"]


def _split(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"\s+", " ", line.strip()) if delimiter == " " else line
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _is_comment(line: str) -> bool:
    return bool(re.match(r'[\s"]*#(?!N/A|DIV/0|VALUE|NUM|REF|NAME|#+\s*($|[,;\t]))', line))


def _name(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().lstrip("#'").strip().casefold()


def _spelling(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip().lower()
    # Fortran writes 1.0D-3, and drops the letter from a three-digit exponent.
    return re.sub(r"(?<=\d)([+-]\d{3})$", r"e\1", text.replace("d", "e"))


def _numbers(path: Any, rows: list[Row], columns: Mapping[str, int], delimiter: str) -> np.ndarray:
    """The chosen columns, with one decimal mark throughout."""
    values = np.empty((len(rows), len(columns)))
    marks: dict[str, str] = {}
    doubt, certain = None, False
    for row, (number, cells) in enumerate(rows):
        for column, (name, index) in enumerate(columns.items()):
            cell = cells[index] if index < len(cells) else ""
            text, where = _spelling(cell), f"{path}, row {number}, column {name}"
            if not text:
                raise ValueError(f"{where}: the value is missing. Fill it in, or delete the row.")
            if not _NUMBER.fullmatch(text) or np.isinf(value := float(text.replace(",", "."))):
                raise ValueError(
                    f"{where}: {cell!r:.40} is not a finite number. Write it like 1234.5, with no "
                    "unit or thousands separator."
                )
            values[row, column] = value
            for mark in ".,":
                if mark in text:
                    marks.setdefault(mark, f"{cell!r} in row {number}")
            if _MAYBE_THOUSANDS.fullmatch(text):
                doubt = doubt or f"{where}: {cell!r}"
            else:
                certain |= "," in text
    if len(marks) > 1:
        raise ValueError(
            f"{path} has both decimal points ({marks['.']}) and commas ({marks[',']}). Use one "
            "decimal mark, and no thousands separators."
        )
    if doubt and not certain and delimiter != ";":
        raise ValueError(
            f"{doubt} has a decimal comma or a thousands separator. Use a decimal point."
        )
    return values


def _rows(path: Any, lines: list[Line], delimiter: str, width: int) -> list[Row]:
    rows = [(n, _split(line, delimiter)) for n, line in lines if not _is_comment(line)]
    if not rows:
        raise ValueError(f"{path} has no rows of values. Add at least one.")
    for number, cells in rows:
        if any(_name(cell).rstrip(":") in ("total", "totals", "sum") for cell in cells):
            raise ValueError(f"{path}, row {number} is a row of totals, not of data. Delete it.")
        if any(cells[width:]):
            raise ValueError(
                f"{path}, row {number}: more than {width} value(s). If commas both separate values "
                "and mark decimals, save the file with semicolons or with decimal points."
            )
    return rows


def read_columns(
    path: str | os.PathLike, names: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """The named columns, in any order and letter case. Other columns are ignored."""
    lines = _lines(path)
    found = [
        (start, delimiter, header)
        for start, (_, line) in enumerate(lines[:200])
        for delimiter in _DELIMITERS
        if all(
            _name(name) in (header := list(map(_name, _split(line, delimiter)))) for name in names
        )
    ]
    if not found:
        first = repr(lines[0][1][:60]) if lines else "nothing"
        raise ValueError(
            f"{path} needs a header row with the column(s) {', '.join(names)}; it starts with "
            f"{first}. If a name has accents, save the file as UTF-8."
        )
    # A title may mention the names too, so the last line that has them is the header.
    start, delimiter, header = max(found, key=lambda match: match[0])
    if any(
        _NUMBER.fullmatch(_spelling(_split(line, delimiter)[0]))
        for _, line in lines[found[0][0] : start]
    ):
        raise ValueError(
            f"{path}, row {lines[start][0]}: a second header. Keep one table per file."
        )
    header = header[1:] if delimiter == " " and not header[0] else header
    wanted = [*names, *(name for name in optional if _name(name) in header)]
    for name in wanted:
        if header.count(_name(name)) > 1:
            raise ValueError(
                f"{path} has more than one column {name}. Rename or delete the others."
            )
    columns = {name: header.index(_name(name)) for name in wanted}
    values = _numbers(
        path, _rows(path, lines[start + 1 :], delimiter, len(header)), columns, delimiter
    )
    return dict(zip(wanted, values.T, strict=True))


def read_matrix(path: str | os.PathLike) -> np.ndarray:
    """A table of numbers, below any lines of text."""
    lines = [(n, line) for n, line in _lines(path) if not _is_comment(line)]
    last = lines[-1][1].strip() if lines else ""
    spaced = " " if re.search(r"\d\s+[-+.\d]", last) else ","
    delimiter = next((mark for mark in "\t;|" if mark in last), spaced)

    def is_text(line: str) -> bool:
        cells = [_spelling(cell) for cell in _split(line, delimiter) if cell]
        numeric = [
            bool(_NUMBER.fullmatch(cell)) or cell in ("nan", "inf", "-inf") for cell in cells
        ]
        return sum(numeric) < len(cells) / 2

    lines = lines[next((i for i, (_, line) in enumerate(lines) if not is_text(line)), len(lines)) :]
    filled = [[i for i, cell in enumerate(_split(line, delimiter)) if cell] for _, line in lines]
    width = max((row[-1] + 1 for row in filled if row), default=0)
    columns = {str(index + 1): index for index in range(width)}
    return _numbers(path, _rows(path, lines, delimiter, width), columns, delimiter)


def write_columns(path: str | os.PathLike, columns: Mapping[str, Any]) -> None:
    """Write columns of equal length. Text is marked so that no spreadsheet runs it."""

    def cell(value: Any) -> Any:
        return (
            f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
        )

    # Excel reads UTF-8 only after a byte-order mark, which other tools stumble on.
    encoding = "utf-8" if all(name.isascii() for name in columns) else "utf-8-sig"
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding, newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(cell, columns))
        rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
        writer.writerows(map(cell, row) for row in rows)
        text.detach()

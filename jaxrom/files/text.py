"""Lines, cells and numbers of text files, as people and spreadsheets save them."""

import codecs
import contextlib
import csv
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxrom.core.hints import FilePath
from jaxrom.core.memory import require_memory

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_QUOTED_CELL = re.compile(r'(?:^|(?<=[,;\t|]))"(?:[^"]|""){0,4096}"(?=[,;\t|]|$)', re.MULTILINE)

Line = tuple[int, str]  # Its number in the file, and its text.
Row = tuple[int, list[str]]


def read_lines(path: FilePath) -> list[Line]:
    """The lines that hold anything, in whatever encoding."""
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


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line."""
    if '"' not in line:
        return line.split() if delimiter == " " else [x.strip() for x in line.split(delimiter)]
    line = re.sub(r"\s+", " ", line.strip()) if delimiter == " " else line
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def is_comment(line: str) -> bool:
    """Whether a line starts with #, % or !, and not with a spreadsheet's error."""
    return bool(re.match(r'\s*[%!]|[\s"]*#(?!N/A|DIV/0|VALUE|NUM|REF|NAME|#+\s*($|[,;\t]))', line))


def bare(text: str) -> str:
    """A heading without the marks of a comment or of text."""
    return unicodedata.normalize("NFKC", text).strip().lstrip("#'").strip()


def spelling(cell: str) -> str:
    """A cell as Python would write it, if it is a number."""
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip().lower()
    # Fortran writes 1.0D-3, and drops the letter from a three-digit exponent.
    return re.sub(r"(?<=\d)([+-]\d{3})$", r"e\1", text.replace("d", "e"))


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some spelling, finite or not."""
    text = spelling(cell)
    return bool(_NUMBER.fullmatch(text)) or text.lstrip("+-") in ("nan", "inf")


def numbers(
    path: FilePath, rows: list[Row], columns: Mapping[str, int], delimiter: str
) -> np.ndarray:
    """The chosen columns, with one decimal mark throughout."""
    with contextlib.suppress(ValueError, IndexError):  # Most files need none of the care below.
        plain = [cells[index] for _, cells in rows for index in columns.values()]
        values = np.array(plain, float).reshape(len(rows), len(columns))
        if np.isfinite(values).all() and "_" not in "".join(plain):
            return values
    values = np.empty((len(rows), len(columns)))
    marks: dict[str, str] = {}
    doubt, certain = None, False
    for row, (number, cells) in enumerate(rows):
        for column, (name, index) in enumerate(columns.items()):
            cell = cells[index] if index < len(cells) else ""
            text, where = spelling(cell), f"{path}, row {number}, column {name}"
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


def rows_of(path: FilePath, lines: list[Line], delimiter: str, width: int) -> list[Row]:
    """The rows of values among some lines."""
    rows = [(n, split(line, delimiter)) for n, line in lines if not is_comment(line)]
    if not rows:
        raise ValueError(f"{path} has no rows of values. Add at least one.")
    for number, cells in rows:
        if any(cell.casefold().rstrip(":") in ("total", "totals", "sum") for cell in cells):
            raise ValueError(f"{path}, row {number} is a row of totals, not of data. Delete it.")
        if any(cells[width:]):
            raise ValueError(
                f"{path}, row {number}: more than {width} value(s). If commas both separate values "
                "and mark decimals, save the file with semicolons or with decimal points."
            )
    return rows

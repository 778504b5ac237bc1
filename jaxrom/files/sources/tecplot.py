"""Tecplot's ASCII files. VTK reads their volumes; it takes no curves, so those are read here."""

import re
from pathlib import Path

import numpy as np

from jaxrom.files.sources.columns import runs_of_table
from jaxrom.files.sources.run import Request, Run
from jaxrom.files.tables import TextTable
from jaxrom.files.text import is_comment, is_number, read_lines

_START = re.compile(rb"^\s*VARIABLES\s*=", re.IGNORECASE | re.MULTILINE)
_ZONE = re.compile(r"^\s*ZONE\b", re.IGNORECASE | re.MULTILINE)
_SNIFFED = 4096  # Bytes, which hold any title.


def is_tecplot(path: Path) -> bool:
    """Whether a text file lists its columns as Tecplot's do."""
    with path.open("rb") as file:
        return _START.search(file.read(_SNIFFED)) is not None


def _option(header: str, names: str) -> str | None:
    found = re.search(rf"\b(?:{names})\s*=\s*([^\s,]+)", re.sub(r'"[^"]*"', '""', header), re.I)
    return found[1].upper() if found else None


def _zones(path: Path) -> tuple[list[str], list[tuple[str, list]]]:
    """The variables, and the header and the rows of each zone."""
    head, zones = "", []  # type: ignore[var-annotated]
    for number, line in read_lines(path):
        if is_comment(line):
            continue
        if is_number(re.split(r"[\s,]+", line.strip())[0]):
            zones = zones or [["", []]]
            zones[-1][1].append((number, line.replace(",", " ")))
        elif _ZONE.match(line):
            zones.append([line, []])
        elif zones:
            zones[-1][0] += f" {line}"
        else:
            head += f" {line}"
    listed = re.split(r"VARIABLES\s*=", head, flags=re.IGNORECASE)[-1]
    return [a or b for a, b in re.findall(r'"([^"]*)"|([^\s,"]+)', listed)], zones


def _time(path: Path, header: str) -> float | None:
    if (text := _option(header, "SOLUTIONTIME")) is not None and not is_number(text):
        raise ValueError(f"{path}: SOLUTIONTIME must be a number; got {text!r:.40}.")
    return None if text is None else float(text)


def zone_times(path: Path, count: int) -> list[float | None]:
    """The time of each of the zones that VTK found; nothing for a file of another kind."""
    if path.suffix.lower() not in (".dat", ".tec"):
        return []
    if len(zones := _zones(path)[1]) != count:
        raise ValueError(
            f"VTK reads {count} of the {len(zones)} zones of {path}. Save it as .vtu or CGNS."
        )
    return [_time(path, header) for header, _ in zones]


def read_point_zones(path: Path, request: Request) -> list[Run] | None:
    """Zones with a row per point, at a time each and with no cells but lines. Else None."""
    names, zones = _zones(path)
    times, runs = [_time(path, header) for header, _ in zones], []
    for (header, rows), time in zip(zones, times, strict=True):
        kind, packing = _option(header, "ZONETYPE|ET"), _option(header, "DATAPACKING|F")
        if kind not in (None, "ORDERED", "FELINESEG") or packing not in (None, "POINT"):
            return None
        if len(set(times)) < len(times):
            return None
        counts = (
            [_option(header, "N|NODES")]
            if kind == "FELINESEG"
            else [_option(header, x) for x in "IJK"]
        )
        if stated := [int(count) for count in counts if count and count.isdecimal()]:
            count = int(np.prod(stated, dtype=float))
            if len(rows) < count or (kind != "FELINESEG" and len(rows) > count):
                raise ValueError(
                    f"{path} has {len(rows)} rows in a zone of {count} points. Write it again, "
                    "with one row for each point."
                )
            rows = rows[:count]
        run = runs_of_table(TextTable(path, rows=(names, rows)), request, str(path))[0]
        runs.append(run if time is None else run._replace(times=np.array([time])))
    if not runs:
        raise ValueError(f"{path} has no rows of values. Add at least one.")
    return runs

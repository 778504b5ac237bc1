"""OpenFOAM's line samples in its raw format, whose file name lists the fields."""

import re
from pathlib import Path

import numpy as np

from jaxrom.files.sources.matrices import unlabelled
from jaxrom.files.sources.run import Run, components

# The components of the fields that OpenFOAM itself names.
_STANDARD = {
    1: re.compile(r"p|p_rgh|T|rho|e|h|k|epsilon|omega|nut|nuTilda|Ma|alpha.*|mag\(.*\)"),
    3: re.compile(r"U(Mean|rel|f)?(\..+)?|rhoU|wallShearStress|vorticity|D"),
    6: re.compile(r"R|sigma|UPrime2Mean"),
}
_STRAIGHT = 1e-3  # Of its length: a line's points are written with six digits.


def _width(name: str) -> int | None:
    if inner := re.fullmatch(r"grad\((.*)\)", name):
        return (width := _width(inner[1])) and 3 * width
    return next((width for width, known in _STANDARD.items() if known.fullmatch(name)), None)


def _on_a_line(points: np.ndarray) -> bool:
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(spreads[1:].max(initial=0) <= _STRAIGHT * spreads[0])


def _readings(words: list[str], columns: int) -> list[list[str]]:
    """Each way to name so many columns. The set's name comes first, and may hold underscores."""
    found = []
    for start in range(1, len(words)):
        names = words[start:]
        if all(name[:1].isalpha() for name in names):
            for other in (1, 3, 6, 9):  # Fields of one file that are not standard share a type.
                own = [part for name in names for part in components(name, _width(name) or other)]
                found += [own] * (len(own) == columns and own not in found)
        if _width(words[start]):
            break
    return found


def read_samples(path: Path) -> list[Run]:
    """`line_p_U.xy` holds the distance or x, y and z; then p, and then three components of U."""
    values, words = unlabelled(path), re.split(r"_(?!rgh|0(?:_|$))", path.stem)
    in_space, along = (_readings(words, values.shape[1] - lead) for lead in (3, 1))
    rises = abs(np.sign(np.diff(values[:, 0])).sum()) == len(values) - 1
    # A set that is given by one coordinate is straight, and that coordinate runs one way.
    found = in_space if in_space and (not (along and rises) or _on_a_line(values[:, :3])) else along
    if len(found) != 1:
        ways = " or as ".join(", ".join(names) for names in found)
        raise ValueError(
            f"{path} has {values.shape[1]} columns and no header, and its name "
            + (
                f"can be read as {ways}"
                if found
                else "lists no fields to match, as line_p_U.xy would"
            )
            + ". Add a header such as '# x p', or use setFormat csv."
        )
    lead = values.shape[1] - len(found[0])
    fields = dict(zip(found[0], values.T[lead:, None], strict=True))
    return [Run(str(path), fields, None, values[:, :lead])]

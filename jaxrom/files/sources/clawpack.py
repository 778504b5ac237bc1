"""Clawpack's ASCII frames: fort.t0001 holds the time, and fort.q0001 the patches."""

import math
import re
import warnings
from pathlib import Path

import numpy as np

from jaxrom.files.sources.run import Run
from jaxrom.files.text import numbers, read_lines
from jaxrom.geometry.grid import product_points

FRAME = re.compile(r"(.+)\.q(\d{4,})")


def _column(path: Path, rows: list[tuple[int, list[str]]], width: int) -> np.ndarray:
    return numbers(path, rows, {str(i + 1): i for i in range(width)}, " ")


def read_frame(path: Path) -> list[Run]:
    """The coarsest level, which holds the averages of any finer ones."""
    about = path.with_name(FRAME.sub(r"\1.t\2", path.name))
    facts, rows = ([(n, line.split()) for n, line in read_lines(p)] for p in (about, path))
    damaged = ValueError(
        f"{path} is cut short, or is not an ASCII frame. Run Clawpack with output_format = 'ascii'."
    )
    if len(facts) < 5:
        raise ValueError(f"{about} must list the time, meqn, ngrids, naux and ndim.")
    time, *counts = _column(about, facts[:5], 1)[:, 0]
    equations, patches, _, axes = map(int, counts)
    coarse, start = [], 0
    for _ in range(patches):
        if len(header := rows[start : (start := start + 2 + 3 * axes)]) < 2 + 3 * axes:
            raise damaged
        _, level, *rest = _column(path, header, 1)[:, 0]
        cells, lower, width = np.reshape(rest, (3, axes))
        shape = cells.astype(int)
        own, wanted = [], equations * math.prod(shape.tolist())  # type: ignore[var-annotated]
        while len(own) < wanted and start < len(rows):  # A cell's values may take several lines.
            own += [(rows[start][0], [cell]) for cell in rows[start][1]]
            start += 1
        if not 0 < len(own) == wanted:
            raise damaged
        if level == 1:
            values = _column(path, own, 1).reshape(*shape[::-1], equations).T
            coarse.append((lower, width, values))
    if start != len(rows) or not coarse:
        raise damaged
    if len(coarse) < patches:
        warnings.warn(
            "Of Clawpack's refined frames, only the coarsest level is read.", stacklevel=2
        )
    origin, width = np.min([lower for lower, _, _ in coarse], axis=0), coarse[0][1]
    firsts = [np.round((lower - origin) / width).astype(int) for lower, _, _ in coarse]
    ends = [first + patch[2].shape[1:] for first, patch in zip(firsts, coarse, strict=True)]
    whole = np.max(ends, axis=0)
    if np.prod(whole, dtype=float) != sum(patch[2][0].size for patch in coarse):
        raise ValueError(f"The coarsest patches of {path} do not tile a box.")
    state = np.full((equations, *whole), np.nan)
    for first, end, (_, _, values) in zip(firsts, ends, coarse, strict=True):
        state[:, *map(slice, first, end)] = values
    centres = (x + (np.arange(n) + 0.5) * h for x, n, h in zip(origin, whole, width, strict=True))
    fields = {f"q{index}": values.reshape(1, -1) for index, values in enumerate(state)}
    return [Run(str(path), fields, np.array([time]), product_points(centres))]

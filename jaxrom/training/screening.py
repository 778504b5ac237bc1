"""Check each run against the others, before it can spoil a ROM."""

import hashlib
import warnings
from collections.abc import Sequence

import numpy as np

from jaxrom.training.settings import SCREENING


def blown_up(ranges: np.ndarray) -> np.ndarray:
    """The few runs above a gap in range that is far wider than the spread of the others' ranges."""
    order = np.argsort(ranges)
    order = order[ranges[order] > 0]
    sizes = np.log(ranges[order])
    for sound in range(max(3, len(order) - len(order) // 3), len(order)):
        gap, spread = sizes[sound] - sizes[sound - 1], sizes[sound - 1] - sizes[0]
        if gap > np.log(SCREENING.blown_up) + spread:
            return order[sound:]
    return order[:0]


def screen(
    runs: Sequence[np.ndarray], points: np.ndarray, names: Sequence[str], fields: Sequence[str]
) -> None:
    """Refuse runs (instants, fields, *cells) that blew up or hold markers, and warn of copies."""
    for number, field in enumerate(fields):
        for name, run in zip(names, runs, strict=True):
            sizes = np.abs(run[:, number], dtype=float)
            marked = sizes == sizes.max()
            if marked.sum() > 1 and sizes.max() > SCREENING.marker * max(
                sizes[~marked].max(initial=1), 1
            ):
                raise ValueError(
                    f"{field} of {name} is {run[:, number][marked][0]:.3g} at {marked.sum()} "
                    "points, which marks missing values. Leave those points out, or fill them in."
                )
        ranges = np.array([np.ptp(run[:, number].astype(float)) for run in runs])
        if len(odd := blown_up(ranges)):
            raise ValueError(
                f"{', '.join(names[j] for j in odd)} diverged: {field} spans {ranges[odd[0]]:.3g} "
                f"there, and at most {np.delete(ranges, odd).max():.3g} in the other runs. Run it "
                "again, or leave it out."
            )
    first: dict[bytes, int] = {}
    twins = [
        first.setdefault(hashlib.sha1(np.ascontiguousarray(run).data).digest(), j)
        for j, run in enumerate(runs)
    ]
    copies = [(j, twin) for j, twin in enumerate(twins) if np.any(points[j] != points[twin])]
    # Where many runs are alike, a parameter has no effect.
    if 0 < len(copies) <= len(runs) / 4:
        warnings.warn(
            "; ".join(f"{names[j]} is an exact copy of {names[twin]}" for j, twin in copies)
            + ", at other parameters. If those matter there, run it again or leave it out.",
            stacklevel=5,
        )

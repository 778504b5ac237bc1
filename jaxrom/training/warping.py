"""Match the waves of two 1D states by dynamic time warping, to about a coarse cell."""

from typing import Any

import numpy as np
from scipy import ndimage

_COARSE_CELLS = 256
# Per coarse cell, the gap between matched points grows by these many coarse cells.
_MOVES = np.array([0, -1, 1, -2, 2])
_STRETCH_TOLL = 0.02
_DISTANCE_TOLL = 0.05
# A wave's direction counts for little, because a contact can change sign with the parameter.
_SIGN_WEIGHT = 0.17
_FAINTEST = 0.2  # Gradients well below this share of the mean are not waves.


def coarse_cell(cells: int) -> float:
    """The resolution of `match`, in cells."""
    return cells / min(cells, _COARSE_CELLS)


def blur(values: np.ndarray, width: float, periodic: bool, order: int = 0) -> np.ndarray:
    """A Gaussian blur along the last axis, or its derivative."""
    mode = "wrap" if periodic else "nearest"
    if width > 8:  # Three box filters cost the same at any width.
        for _ in range(3):
            values = ndimage.uniform_filter1d(values, 2 * round(width) - 1, mode=mode)
        width = 1.0
    return ndimage.gaussian_filter1d(values, width, mode=mode, order=order)


def wave_features(states: np.ndarray, periodic: bool) -> np.ndarray:
    """Gradients of (..., fields, cells) on the half-points of the coarse grid, then their norm.

    Each is divided by the largest gradient nearby, so a wave looks the same at any strength.
    """
    cells = states.shape[-1]
    spacing = coarse_cell(cells)
    points = np.minimum(np.arange(2 * round(cells / spacing)) * spacing / 2, cells - 1)
    low = points.astype(int)
    slopes = blur(states, spacing, periodic, order=1)
    high = (low + 1) % cells
    slopes = slopes[..., low] + (points - low) * (slopes[..., high] - slopes[..., low])
    size = np.linalg.norm(slopes, axis=-2, keepdims=True)
    mode = "wrap" if periodic else "nearest"
    nearby = blur(ndimage.maximum_filter1d(size, 9, mode=mode), 2, periodic)
    scale = nearby + _FAINTEST * size.mean(axis=-1, keepdims=True) + 1e-6 / cells
    return (np.concatenate([_SIGN_WEIGHT * slopes, size], axis=-2) / scale).astype(np.float32)


def match(
    first: np.ndarray,
    second: np.ndarray,
    cells: int,
    periodic: bool,
    reach: float,
    drift: Any = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Matching positions in each pair of feature arrays (pairs, channels, half-points).

    Returns two increasing arrays (pairs, points), in cells. Matched points are at most `reach`
    of the domain apart. Ends are pinned; periodic results overlap the period on both sides.
    Among equally good matches, the one whose gap is nearest to each pair's `drift` wins.
    """
    pairs, _, halves = first.shape
    count = halves // 2
    widest = max(round(reach * count), 2)
    gaps = np.arange(-widest, widest + 1)
    middles = np.arange(-count // 2, count + count // 2) if periodic else np.arange(count)
    first, second = (np.ascontiguousarray(f.transpose(2, 1, 0)) for f in (first, second))
    astray = gaps[:, None] / count - drift / cells
    far = ((astray + 0.5) % 1 - 0.5) ** 2 if periodic else _DISTANCE_TOLL * astray**2
    far = far.astype(np.float32)
    total = np.full((len(gaps) + 4, pairs), np.inf, np.float32)
    total[2:-2] = 0
    totals = np.empty((len(middles), *total.shape), np.float32)
    tolls = (_STRETCH_TOLL * _MOVES**2).astype(np.float32)
    for row, middle in enumerate(middles):
        left, right = 2 * middle - gaps, 2 * middle + gaps
        difference = first[left % halves] - second[right % halves]
        cost = np.einsum("gcp,gcp->gp", difference, difference) + far
        if not periodic:
            cost[np.abs(gaps) > 2 * min(middle, count - 1 - middle)] = np.inf
        best = np.minimum(total[2:-2], np.minimum(total[1:-3], total[3:-1]) + tolls[1])
        total[2:-2] = cost + np.minimum(best, np.minimum(total[:-4], total[4:]) + tolls[3])
        totals[row] = total

    each = np.arange(pairs)
    path = np.empty((pairs, len(middles)), int)
    path[:, -1] = np.argmin(total, axis=0)
    for row in range(len(middles) - 2, -1, -1):
        options = totals[row, path[:, row + 1] + _MOVES[:, None], each] + tolls[:, None]
        path[:, row] = path[:, row + 1] + _MOVES[np.argmin(options, axis=0)]
    half_gap = 0.499 * blur((path - 2 - widest).astype(float), 1.5, False)
    spacing = coarse_cell(cells)
    if not periodic:
        half_gap -= np.linspace(half_gap[:, 0], half_gap[:, -1], count, axis=1)
        middles = np.append(middles[:-1], (cells - 1) / spacing)
    return (middles - half_gap) * spacing, (middles + half_gap) * spacing

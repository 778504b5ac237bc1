"""Slabs: the runs between two keyframes, on as few knots as describe them."""

import numpy as np
from jaxtyping import Float

from jaxrom.alignment.frames import Frame, Passage
from jaxrom.alignment.settings import LINES


def _bends(paths: Float[np.ndarray, "points 1+fields paths"], points: np.ndarray) -> np.ndarray:
    """The area between the paths and their chords, in each interval between the given points."""
    index = np.round(points[:-1] + np.diff(points) * np.linspace(0, 1, 4)[:, None]).astype(int)
    first, *inner, last = paths[index]
    chord, offsets = last - first, inner - first
    cross = offsets[:, :, :1] * chord[:, 1:] - offsets[:, :, 1:] * chord[:, :1]
    return np.abs(cross).sum(axis=(0, 2, 3), dtype=float)


def slab(
    earlier: Frame, later: Frame, way: Passage, knots: int
) -> Float[np.ndarray, "members 2 1+fields knots"]:
    """Each run's positions and values at both ends of a slab.

    A chord's error grows as the cube of its length, so knots are spread by the error's cube root.
    """
    some = np.unique(np.linspace(0, len(earlier.paths) - 1, LINES.consulted).round().astype(int))
    paths = np.concatenate([earlier.at(way.earlier, some), later.at(way.later, some)])
    paths = np.ascontiguousarray(paths.transpose(1, 2, 0))
    sizes = np.abs(paths[::16]).mean(axis=(0, 2))[:, None]
    paths /= np.where(sizes > 0, sizes, 1)
    points = even = np.linspace(0, len(way.earlier) - 1, knots)
    for _ in range(LINES.placements):
        need = np.cbrt(_bends(paths, points))
        need = (
            need / max(need.sum(), np.finfo(float).tiny)
            + LINES.even_share * np.diff(points) / even[-1]
        )
        # Half steps damp the swing between intervals that looked straight and then did not.
        total = np.cumsum(np.r_[0, need + need.mean()])
        points = np.interp(even, total * (even[-1] / total[-1]), points)
    index = np.arange(len(way.earlier))
    ends = [
        frame.at(np.interp(points, index, side))
        for frame, side in zip((earlier, later), way, strict=True)
    ]
    return np.stack(ends, axis=1).swapaxes(2, 3)

"""From cell averages to a profile with structure inside the cells."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Profiles(NamedTuple):
    """Polylines with a node on each face and one inside each cell. Positions are in cells."""

    positions: Float[np.ndarray, "states nodes"]
    values: Float[np.ndarray, "states fields nodes"]


def jumps(states: np.ndarray, periodic: bool, margin: int = 0) -> np.ndarray:
    """The jump across every face, both ends included, and across `margin` more on each side."""
    widths = [(0, 0)] * (states.ndim - 1) + [(1 + margin, 1 + margin)]
    return np.diff(np.pad(states, widths, "wrap" if periodic else "edge"))


def share(part: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """part / (part + rest) for amounts that are not negative; a half if both are zero."""
    total = part + rest
    return np.divide(part, total, out=np.full_like(total, 0.5), where=total > 0)


def reconstruct(
    states: Float[np.ndarray, "states fields cells"],
    scales: Float[np.ndarray, "states fields 1"],
    periodic: bool,
) -> Profiles:
    """Profiles that have exactly these cell averages, and are as sharp as those allow.

    A face's value leans towards its flatter side. The node inside a cell lies where a monotone
    profile passes through the average, so it tells where in the cell a shock stands.
    """
    cells = states.shape[-1]
    wide = jumps(states, periodic, 1)
    slopes = np.sqrt(np.abs(wide))
    rises = wide[..., 1:-1] * share(slopes[..., :-2], slopes[..., 2:])
    faces = np.concatenate([states[..., -1:] if periodic else states[..., :1], states], -1) + rises
    low, high = faces[..., :-1], faces[..., 1:]
    before, after = (np.sum(np.abs(side - states) / scales, axis=1) for side in (low, high))
    inside = share(after, before)
    positions = np.empty((len(states), 2 * cells + 1))
    positions[:, ::2], positions[:, 1::2] = np.arange(cells + 1), np.arange(cells) + inside
    values = np.empty((*states.shape[:2], 2 * cells + 1))
    values[..., ::2] = faces
    values[..., 1::2] = states + (states - high) + inside[:, None] * (high - low)
    return Profiles(positions, values)

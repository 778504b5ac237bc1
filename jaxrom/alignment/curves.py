"""Batches of rising curves, (curves, nodes, channels), read between their nodes."""

import numpy as np
from jaxtyping import Float


def at_nodes(
    table: Float[np.ndarray, "curves nodes channels"],
    nodes: Float[np.ndarray, "curves *points"],
    period: np.ndarray | None = None,
) -> Float[np.ndarray, "curves *points channels"]:
    """Linear interpolation at fractional nodes.

    With `period`, the gain in each channel per turn, the nodes may lie beyond the ends.
    """
    count, last = len(table), table.shape[1] - 1
    column = (count, *[1] * (nodes.ndim - 1))
    turns = 0 if period is None else np.floor(nodes / last)
    nodes = nodes - last * turns
    low = np.clip(nodes.astype(int), 0, last - 1)
    rows, index = (
        table.reshape(-1, table.shape[2]),
        low + (last + 1) * np.arange(count).reshape(column),
    )
    left = rows.take(index, axis=0)
    found = left + (nodes - low)[..., None] * (rows.take(index + 1, axis=0) - left)
    return found if period is None else found + turns[..., None] * period.reshape(*column, -1)  # type: ignore[index]


def nodes_of(
    rising: Float[np.ndarray, "curves nodes"], levels: Float[np.ndarray, "#curves *points"]
) -> Float[np.ndarray, "curves *points"]:
    """The fractional nodes at which each row reaches the levels."""
    index = np.arange(rising.shape[1], dtype=float)
    levels = np.broadcast_to(levels, (len(rising), *levels.shape[1:]))
    return np.array([np.interp(at, row, index) for at, row in zip(levels, rising, strict=True)])


def progress(curves: Float[np.ndarray, "curves nodes channels"]) -> np.ndarray:
    """The share of its whole length that each curve has covered at each node."""
    length = curves @ np.ones(curves.shape[2], curves.dtype)
    length -= length[:, :1]
    return length / length[:, -1:]


def resampled(curves: Float[np.ndarray, "curves nodes channels"], pieces: int) -> np.ndarray:
    """The curves at the ends of `pieces` pieces of equal length."""
    return at_nodes(curves, nodes_of(progress(curves), np.linspace(0, 1, pieces + 1)[None]))

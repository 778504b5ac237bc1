"""Rows of node numbers that differ in length, as one table. A short row repeats its last entry."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrom.core.memory import require_memory

Rows = Int[np.ndarray, "rows width"]


def padded(entries: Int[np.ndarray, " total"], counts: Int[np.ndarray, " rows"]) -> Rows:
    """The table of rows that follow each other in `entries`."""
    width = int(counts.max(initial=1))
    require_memory(24.0 * width * len(counts), "These cells", "Use a smaller mesh")
    starts = np.cumsum(counts) - counts
    return entries[starts[:, None] + np.minimum(np.arange(width), counts[:, None] - 1)]


def table_of(rows: object, what: str, nodes: int) -> Rows:
    """A user's rows of node numbers, checked."""
    wrong = f"{what} must be rows of whole node numbers, from 0 to {nodes - 1}"
    try:
        if hasattr(rows, "shape") and getattr(rows, "dtype", object) != np.dtype(object):
            table = np.asarray(rows)
        else:
            listed = list(rows)  # type: ignore[call-overload]
            counts = np.array([len(row) for row in listed], int)
            entries = np.array(list(itertools.chain.from_iterable(listed)))
            table = padded(entries, counts) if counts.all() else entries[:0]
    except (TypeError, ValueError, IndexError):
        raise ValueError(f"{wrong}; got {rows!r:.60}.") from None
    if table.ndim != 2 or table.dtype.kind not in "iu" or not table.size:
        raise ValueError(f"{wrong}; got {table.dtype} of shape {table.shape}.")
    if table.min() < 0 or table.max() >= nodes:
        raise ValueError(
            f"{wrong}; got {table.min()} to {table.max()}. The points must be the cells' corners, "
            "counted from 0, and not their centres."
        )
    return table.astype(np.int32)


def widened(table: Rows, width: int) -> Rows:
    """The same rows in a table of this width."""
    return table[:, np.minimum(np.arange(width), table.shape[1] - 1)]


def stacked(tables: list[Rows]) -> Rows:
    """The rows of several tables."""
    width = max(table.shape[1] for table in tables)
    return np.concatenate([widened(table, width) for table in tables])


def firsts(table: Rows) -> Bool[np.ndarray, "rows width"]:
    """The entries that did not occur earlier in their row."""
    order = np.argsort(table, axis=1, kind="stable")
    ranked, found = np.take_along_axis(table, order, 1), np.ones(table.shape, bool)
    np.put_along_axis(found, order[:, 1:], ranked[:, 1:] != ranked[:, :-1], 1)
    return found


def shortened(table: Rows, kept: Bool[np.ndarray, "rows width"] | None = None) -> Rows:
    """Rows of the `kept` entries; by default, of each entry once."""
    kept = firsts(table) if kept is None else kept
    return padded(table[kept], kept.sum(axis=1))


def lengths(table: Rows) -> Int[np.ndarray, " rows"]:
    """The entries of each row, without its padding."""
    return np.max((table != table[:, -1:]) * np.arange(1, table.shape[1] + 1), axis=1) + 1


def unpadded(table: Rows, counts: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `padded`."""
    counts = lengths(table) if counts is None else counts
    return table[np.arange(table.shape[1]) < counts[:, None]], counts


def means(values: Float[np.ndarray, "nodes d"], table: Rows) -> Float[np.ndarray, "rows d"]:
    """The mean of the values at each row's nodes."""
    counts = lengths(table)[:, None]
    total = np.zeros((len(table), values.shape[1]))
    for place, column in enumerate(table.T):
        total += values[column] * (place < counts)
    return total / counts


def row_means(values: Float[Array, "nodes d"], table: Int[Array, "rows width"]) -> Array:
    """`means` in JAX."""
    counted = jnp.diff(table, axis=1, prepend=-1) != 0
    shares = counted.astype(values.dtype)[..., None]
    return jnp.sum(values[table] * shares, axis=1) / jnp.sum(shares, axis=1)


def set_labels(table: Rows) -> Int[np.ndarray, " rows"]:
    """A number for each row, the same for rows that hold the same nodes."""
    keys = np.sort(table, axis=1)
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
    keys.sort(axis=1)
    order = np.lexsort(keys.T)
    new = np.r_[False, np.any(np.diff(keys[order], axis=0), axis=1)]
    labels = np.empty(len(table), np.int64)
    labels[order] = np.cumsum(new)
    return labels


def rows_in(rows: Rows, table: Rows) -> Int[np.ndarray, " rows"]:
    """Where each row stands in a table, as a set of nodes; -1 if it does not."""
    labels = set_labels(stacked([rows, table]))
    place = np.full(labels.max() + 1, -1)
    place[labels[len(rows) :]] = np.arange(len(table))
    return place[labels[: len(rows)]]

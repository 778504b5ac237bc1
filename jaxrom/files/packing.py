"""Arrays as planes of bytes that deflate well. Nothing is lost. See docs/file-format.md."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxrom.core.arrays import empty_for_device
from jaxrom.core.memory import require_memory
from jaxrom.core.tolerances import TINY

_LEAST = 2**12  # Values. A smaller array is kept as it is.
_PIECE = 2**22  # Values. Packing holds several copies of so many.
_SAMPLE = 2**15  # Values, on which the ways are compared.
_LONGEST = 2**11  # Of an axis along which values may share an exponent.
_NO_BITS = 2**10  # The exponent of zeros.
_PREDICTORS = 24  # The slices before it from which a slice is predicted.
_PLACES = 20  # Binary ones, of their weights.

Entries = dict[str, np.ndarray]


class Way(NamedTuple):
    """Whole numbers stand for the values. What is kept is their change along the `axis`.

    Attributes:
        bits: the type whose bit patterns they are, which are differenced. Without one they count
            powers of two, and each slice is predicted from those before it.
    """

    dtype: str
    axis: int
    bits: str | None


def _exponents(rows: np.ndarray) -> np.ndarray:
    """Of the greatest power of two that divides all values of a column."""
    fractions, exponents = np.frexp(rows)
    digits = np.ldexp(fractions, 53).astype(np.int64)
    exponents += np.frexp((digits & -digits).astype(float))[1] - 54
    return np.where(digits, exponents, _NO_BITS).min(axis=0).astype(np.int16)


def _predictors(whole: np.ndarray) -> np.ndarray:
    """They give each row from earlier ones, all less the row before it. Columns count alike."""
    some = whole[:, :: max(whole.shape[1] // 2**12, 1)].astype(float)
    some /= np.abs(np.diff(some, axis=0)).max(axis=0, initial=0) + TINY**0.5 * np.abs(some[0]) + 1
    weights = np.zeros((len(some), _PREDICTORS))
    for row in range(2, len(some)):
        known = some[max(row - 1 - _PREDICTORS, 0) : row + 1] - some[row - 1]
        found = np.linalg.lstsq(known[:-2].T, known[-1], TINY**0.5)[0]
        weights[row, -len(found) :] = np.round(found * 2**_PLACES)
    return weights.astype(np.int64)


def _guess(whole: np.ndarray, weights: np.ndarray, row: int) -> np.ndarray | int:
    """In whole numbers, so that it is the same on every machine, even where it overflows."""
    if not row:
        return 0
    before = whole[max(row - 1 - weights.shape[1], 0) : row]
    own = weights[row, weights.shape[1] + 1 - len(before) :]
    change = np.einsum("k,kn->n", np.append(own, -own.sum()), before)
    return whole[row - 1] + (change >> _PLACES)


def _changes(array: np.ndarray, way: Way) -> tuple[np.ndarray, Entries] | None:
    """With the axis first, and what else it takes to undo them; None if this way loses anything."""
    rows = np.moveaxis(array, way.axis, 0)
    shape, rows = rows.shape, rows.reshape(len(rows), -1)
    if way.bits is not None:
        if (narrow := rows.astype(way.bits)).astype(way.dtype).tobytes() != rows.tobytes():
            return None
        whole = narrow.view(f"<i{narrow.itemsize}")
        return np.diff(whole, axis=0, prepend=whole.dtype.type(0)).reshape(shape), {}
    exponents = _exponents(rows.astype(float))
    whole = np.ldexp(rows.astype(float), -exponents).astype(np.int64)
    if np.ldexp(whole.astype(float), exponents).astype(way.dtype).tobytes() != rows.tobytes():
        return None
    weights = _predictors(whole)
    changes = np.array([own - _guess(whole, weights, row) for row, own in enumerate(whole)])
    return changes.reshape(shape), {"exponents": exponents, "weights": weights}


def _folded(changes: np.ndarray) -> np.ndarray:
    """0, -1, 1, -2... become 0, 1, 2, 3..."""
    folded = (changes << 1) ^ (changes >> (8 * changes.itemsize - 1))
    return np.ascontiguousarray(folded).view(f"<u{changes.itemsize}")


def _ways(array: np.ndarray) -> Iterator[Way]:
    """The best first, by the bits that they leave of some stretches of the longest axis."""
    longest, floating = int(np.argmax(array.shape)), array.dtype.kind == "f"
    kept = max(_SAMPLE * array.shape[longest] // array.size // 8, 2)
    stretches = np.array_split(np.arange(array.shape[longest]), 8)
    sample, sizes = array.take(np.concatenate([x[:kept] for x in stretches]), longest), {}
    for axis, length in enumerate(array.shape):
        counted = floating and axis != longest and 4 < length <= _LONGEST
        kinds = dict.fromkeys([array.dtype.str, *["<f4"] * floating, *[None] * counted])
        for way in (Way(array.dtype.str, axis, bits) for bits in kinds):
            if (found := _changes(sample, way)) is not None:
                sizes[way] = np.log2(1.0 + _folded(found[0])).mean() + 8 * len(found[1]) / length
    return iter(sorted(sizes, key=lambda way: sizes[way]))


@np.errstate(all="ignore")
def packed(name: str, array: np.ndarray) -> tuple[Way | None, Entries]:
    """How an array is kept, and the entries that hold it."""
    plain = array.size < _LEAST or array.dtype.kind not in "fi" or array.itemsize == 1
    for way in () if plain else _ways(array):
        if (found := _changes(array, way)) is not None:
            folded = _folded(found[0])
            used = max(-(-int(folded.max()).bit_length() // 8), 1)
            planes = np.moveaxis(folded[..., None].view(np.uint8), -1, 0)[:used]
            others = {f"{name}.{key}": entry for key, entry in found[1].items()}
            return way, {name: np.ascontiguousarray(planes)} | others
    return None, {name: array}


def unpacked(name: str, way: Way, entries: Mapping[str, np.ndarray]) -> np.ndarray:
    """The inverse of `packed`."""
    planes, size = entries[name], np.dtype(way.bits or np.int64).itemsize
    require_memory(32.0 * planes[0].size, f"Unpacking {name}", "Use a larger machine")
    folded = np.zeros((planes.shape[1], planes[0, 0].size), f"<u{size}")
    for plane in planes[:size][::-1]:
        folded <<= 8
        folded |= plane.reshape(folded.shape)
    whole, signs = folded.view(f"<i{size}"), (planes[0] & 1).astype(np.int8).reshape(folded.shape)
    folded >>= 1
    whole ^= -signs
    if way.bits is not None:
        rows = np.cumsum(whole, 0, whole.dtype).view(way.bits)
    else:
        for row in range(len(whole)):
            whole[row] += _guess(whole, entries[f"{name}.weights"], row)
        rows = np.ldexp(whole, entries[f"{name}.exponents"])
    return np.asarray(np.moveaxis(rows.reshape(planes.shape[1:]), 0, way.axis), way.dtype, "C")


def in_pieces(arrays: Entries) -> tuple[dict[str, tuple[int, int]], Entries]:
    """Large arrays, cut along their longest axis; and for each, that axis and how many pieces."""
    cuts, found = {}, {}
    for name, array in arrays.items():
        if array.size <= _PIECE:
            found[name] = array
            continue
        cuts[name] = axis, count = int(np.argmax(array.shape)), -(-array.size // _PIECE)
        found |= {f"{name}.{n}": x for n, x in enumerate(np.array_split(array, count, axis))}
    return cuts, found


def joined(pieces: list[np.ndarray], axis: int) -> np.ndarray:
    """The array that was cut into these, which are let go one by one."""
    shape = [*pieces[0].shape]
    shape[axis] = end = sum(piece.shape[axis] for piece in pieces)
    whole = empty_for_device(tuple(shape), pieces[0].dtype)
    while pieces:
        piece = pieces.pop().swapaxes(0, axis)
        whole.swapaxes(0, axis)[end - len(piece) : end], end = piece, end - len(piece)
    return whole

"""The aligned dictionary: members are moved into line before they are added."""

import itertools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import dot
from jaxrom.spaces.dictionary import AbstractView, Dictionary
from jaxrom.spaces.maps import AbstractMaps, corners


# Cells from a spike to the neighbours that it is compared with: one for narrow, one for wide.
_REACHES = (2, 5)


class AlignedDictionary(AbstractView):
    """A dictionary with a map X_j for each member. Build one with `jaxrom.align`.

    The trial state has the values sum q_j w_j(X_j(s)) at the positions sum q_j X_j(s), so it has
    one sharp shock, and it equals member j when q is the j-th unit vector. q must sum to 1.
    """

    dictionary: Dictionary
    maps: AbstractMaps
    frames: tuple[int, ...] = eqx.field(static=True)
    linear: ClassVar[bool] = False

    def select(self, members: Any) -> "AlignedDictionary":
        """The space of some members, by index, with their maps unchanged."""
        knots = self.maps.knots[:, :, np.asarray(members)]
        maps = eqx.tree_at(lambda maps: maps.knots, self.maps, knots)
        return AlignedDictionary(self.dictionary.select(members), maps, self.frames)

    def _knots(self, step: Any, moved_to: Any) -> Array:
        """The knots of the frame that holds `step`, at the step `moved_to`."""
        frames = jnp.asarray([*self.frames, self.frames[-1] + 1], jnp.int32)
        frame = jnp.sum(frames[:-1] <= step, dtype=jnp.int32) - 1
        first, last = self.maps.knots[frame]
        share = (moved_to - frames[frame]) / (frames[frame + 1] - frames[frame])
        return first + share.astype(first.dtype) * (last - first)

    def _blend(self, q: Array, weights: Array, step: Any, cells: Array | None, stored: bool) -> Array:
        """The members, laid out for the coefficients q, and summed with each row of weights."""
        locate = self.maps.pull_back(q, self._knots(step, step), cells)

        def sample(slot: Array, member: Array, knots: Array) -> Array:
            around = corners(locate(knots), self.maps.shape, self.maps.periodic)
            return sum(share * self.dictionary.read(slot, member, at) for at, share in around)  # type: ignore[return-value]

        def at_instant(slot: Array, kept: Array) -> Array:
            # One member at a time stays in cache: three times faster than all at once.
            members = jnp.arange(len(q), dtype=jnp.int32), self._knots(step, kept)
            values = jax.lax.map(lambda member: sample(slot, *member), members)
            return dot(weights, values.reshape(len(q), -1)).reshape(-1, *values.shape[1:])

        instants = self.dictionary.around(step, stored)
        return sum(weight * at_instant(slot, kept) for slot, kept, weight in instants)  # type: ignore[return-value]

    def decode(self, q: Array, step: Any, cells: Array | None = None, stored: bool = False) -> Array:
        return self._blend(q, q[None], step, cells, stored)[0]

    def present(self, q: Array, step: Any, cells: Array | None, stored: bool) -> Array:
        """The state with any overshoot at a shock cut off.

        The members' shocks differ inside their few cells, and negative weights turn that into a
        spike. A peak is kept only as far as a positive blend of the members has it too.
        """
        shape, periodic = self.maps.shape, self.maps.periodic
        weights = jnp.stack([q, q**2 / jnp.sum(q**2)])
        pairs = list(itertools.product(range(len(shape)), _REACHES))
        moves = [(axis, sign * reach) for axis, reach in pairs for sign in (-1, 1)]

        def moved(index: Any, axis: int, by: int) -> Array:
            count = shape[axis]
            return (index + by) % count if periodic[axis] else jnp.clip(index + by, 0, count - 1)

        if cells is None:
            both = self._blend(q, weights, step, None, stored)
            widest, beside = max(_REACHES), []
            for axis, by in moves:
                margins = [(widest, widest) if a == 2 + axis else (0, 0) for a in range(both.ndim)]
                padded = jnp.pad(both, margins, "wrap" if periodic[axis] else "edge")
                first = widest + by
                beside.append(jax.lax.slice_in_dim(padded, first, first + shape[axis], axis=2 + axis))
        else:
            index = jnp.unravel_index(cells, shape)
            around = [
                cells + (moved(index[axis], axis, by) - index[axis]) * math.prod(shape[axis + 1 :])
                for axis, by in moves
            ]
            found = self._blend(q, weights, step, jnp.stack([cells, *around]), stored)
            both, *beside = jnp.moveaxis(found, 2, 0)

        def outside(value: Array, one: Any, other: Any) -> Array:
            """How far a value lies beyond two others. `minimum` is slower: it looks for NaN."""
            low, high = jnp.where(one < other, one, other), jnp.where(one < other, other, one)
            return jnp.where(value < low, value - low, jnp.where(value > high, value - high, 0))

        spike = jnp.zeros_like(both[0])
        for low, high in zip(beside[::2], beside[1::2], strict=True):
            peak, true_peak = (outside(both[i], low[i], high[i]) for i in (0, 1))
            excess = outside(peak, 2 * true_peak, 0)
            spike = jnp.where(jnp.abs(excess) > jnp.abs(spike), excess, spike)
        return both[0] - spike

    def follow(self, q: Array, step: Any, cells: Array) -> Array:
        positions = self.maps.push_forward(q, self._knots(step, step), cells)
        index = [jnp.round(position).astype(cells.dtype) for position in positions]
        flat = jnp.zeros_like(cells)
        for along, count, wraps in zip(index, self.maps.shape, self.maps.periodic, strict=True):
            flat = flat * count + (along % count if wraps else jnp.clip(along, 0, count - 1))
        return flat

"""The aligned dictionary: members are moved into line before they are added."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.spaces.dictionary import AbstractView, Dictionary
from jaxrom.spaces.maps import AbstractMaps, corners
from jaxrom.spaces.space import combine


K=[2,2]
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
        now = self._knots(step, step)

        def sample(slot: Array, member: Array, positions: list[Array]) -> Array:
            around = corners(positions, self.maps.shape, self.maps.periodic)
            return sum(share * self.dictionary.read(slot, member, at) for at, share in around)  # type: ignore[return-value]

        def at_instant(slot: Array, kept: Array) -> Array:
            positions = self.maps.pull_back(q, now, self._knots(step, kept), cells)
            members = jnp.arange(len(q), dtype=jnp.int32)
            values = jax.vmap(sample, (None, 0, 0))(slot, members, positions)
            return jax.vmap(combine, (0, None))(weights, values)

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
        both = self._blend(q, weights, step, cells, stored)

        def beside(axis: int, by: int) -> Array:
            count = shape[axis]
            here = jnp.arange(count) if cells is None else jnp.unravel_index(cells, shape)[axis]
            there = (here + by) % count if periodic[axis] else jnp.clip(here + by, 0, count - 1)
            if cells is None:
                return jnp.take(both, there, axis=2 + axis, mode="clip")
            moved = cells + (there - here) * math.prod(shape[axis + 1 :])
            return self._blend(q, weights, step, moved, stored)

        spike = jnp.zeros_like(both[0])
        for axis in range(len(shape)):
            low, high = beside(axis, -K[0]), beside(axis, K[0])
            peak, true_peak = both - jnp.clip(both, jnp.minimum(low, high), jnp.maximum(low, high))
            allowed = K[1] * true_peak
            excess = peak - jnp.clip(peak, jnp.minimum(allowed, 0), jnp.maximum(allowed, 0))
            spike = jnp.where(jnp.abs(excess) > jnp.abs(spike), excess, spike)
        return both[0] - spike

    def follow(self, q: Array, step: Any, cells: Array) -> Array:
        positions = self.maps.push_forward(q, self._knots(step, step), cells)
        index = [jnp.round(position).astype(cells.dtype) for position in positions]
        flat = jnp.zeros_like(cells)
        for along, count, wraps in zip(index, self.maps.shape, self.maps.periodic, strict=True):
            flat = flat * count + (along % count if wraps else jnp.clip(along, 0, count - 1))
        return flat

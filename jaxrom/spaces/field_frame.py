"""The moving frame in two and three dimensions."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import added, dot, take
from jaxrom.core.hints import Numbers, Step
from jaxrom.core.modules import replace
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.clocks import Clocks, hats_at
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.maps import corners
from jaxrom.spaces.node_maps import NodeMaps
from jaxrom.spaces.resampling import interpolate
from jaxrom.spaces.space import combine
from jaxrom.spaces.warped import WarpedDictionary


class Staged(eqx.Module):
    """Runs that were kept at the same scaled times.

    Attributes:
        dictionary: its steps count the scaled times, in steps of a run whose rate is 1.
        times: of the ordinary dictionary's instants, in the same units.
    """

    dictionary: Dictionary
    clocks: Clocks
    times: Float[Array, " instants"]


class FieldFrame(AlignedDictionary):
    """Aligned runs whose final state costs one matrix product and one resampling.

    Attributes:
        frames: the steps, or with time scales the scaled times, of the maps.
        finals: the runs at the final time, on a finer grid of the reference coordinates. With
            time scales the final time lies between keyframes, and there are none.
        corrections: further final values, flattened, whose amounts follow the weights. They are in
            reference coordinates if they are `carried`.
    """

    dictionary: Dictionary
    maps: NodeMaps
    finals: Float[Array, "members fields *points"] | None
    staged: Staged | None
    frames: tuple[int, ...] = eqx.field(static=True)
    corrections: Float[Array, "corrections cells fields"] | None = None
    carried: bool = eqx.field(static=True, default=True)

    @property
    def _warped(self) -> WarpedDictionary:
        kept = self.dictionary if self.staged is None else self.staged.dictionary
        return WarpedDictionary(kept, self.maps, self.frames)

    @property
    def room(self) -> int:
        fine = 0 if self.finals is None else math.prod(self.finals.shape[1:])
        return fine + len(self.maps.shape) * math.prod(self.maps.shape)

    def select(self, members: Numbers) -> "FieldFrame":
        """The space of some runs, by index, with their maps unchanged."""
        index, staged = np.asarray(members), self.staged
        if staged is not None:
            staged = Staged(
                staged.dictionary.select(index), staged.clocks.select(index), staged.times
            )
        maps = NodeMaps(self.maps.knots[:, :, index], self.maps.shape, self.maps.periodic)
        finals = None if self.finals is None else self.finals[index]
        return FieldFrame(self.dictionary.select(index), maps, finals, staged, self.frames)

    def start(self, weights: Array) -> Array:
        return jnp.pad(weights, (0, 0 if self.corrections is None else len(self.corrections)))

    def uncorrected(self) -> "FieldFrame":
        return replace(self, corrections=None, carried=True)

    def _weights(self, q: Array) -> Array:
        return q[..., : len(self.parameters)]

    def rate(self, q: Array) -> Array:
        return super().rate(q) if self.staged is None else self.staged.clocks.rate(q)

    def _stage(self, q: Array, step: Step) -> Any:
        if self.staged is None:
            return step
        steps = jnp.asarray(self.dictionary.steps, q.dtype)
        time = dot(hats_at(steps, jnp.asarray(step, q.dtype)), self.staged.times)
        return jnp.minimum(self.rate(q) * time, self.frames[-1])

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        return self._warped.decode(
            self._weights(q), self._stage(q, step), cells, stored and not self.staged
        )

    def follow(self, q: Array, step: Step, cells: Array) -> Array:
        return self._warped.follow(self._weights(q), self._stage(q, step), cells)

    def _final(self, q: Array, cells: Array | None) -> Array:
        assert self.finals is not None
        (_, *shape), periodic, weights = self.shape, self.maps.periodic, self._weights(q)
        chosen = [np.arange(count) for count in shape] if cells is None else cells
        reference = self.maps.inverse(combine(weights, self.maps.knots[-1, 0]), chosen)

        def read(amounts: Array, values: Array) -> Array:
            points = values.shape[2:]
            axes = zip(reference, points, shape, strict=True)
            at = [(s + 0.5) * (m / n) - 0.5 for s, m, n in axes]
            if cells is None:
                return interpolate(combine(amounts, values), at, periodic)
            flat, around = values.reshape(*values.shape[:2], -1), corners(at, points, periodic)
            return combine(amounts, added(share * take(flat, i) for i, share in around))

        if self.corrections is None:
            return read(q, self.finals)
        modes = self.corrections.swapaxes(1, 2).reshape(-1, *self.shape)
        state, amounts = read(weights, self.finals), q[len(weights) :]
        if self.carried:
            return state + read(amounts, modes)
        own = modes if cells is None else take(self.corrections.swapaxes(1, 2), cells)
        return state + combine(amounts, own)

    def blend(self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array) -> Array:
        def warped() -> Array:
            return self._warped.reconstruct(
                self._weights(q), self._stage(q, step), cells, stored and not self.staged, mu
            )

        if self.finals is None:
            return warped()
        if isinstance(step, int):
            return self._final(q, cells) if step == self.last_step else warped()
        return jax.lax.cond(step == self.last_step, lambda: self._final(q, cells), warped)

    def reconstruct(
        self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array
    ) -> Array:
        return self.or_member(self.blend(q, step, cells, stored, mu), step, cells, mu)

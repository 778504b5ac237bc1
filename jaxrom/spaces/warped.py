"""An aligned dictionary that resamples each run through its own map, at any time step."""

import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.hints import Numbers, Step
from jaxrom.core.loops import scan
from jaxrom.core.modules import replace
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.maps import AbstractMaps, Cells
from jaxrom.spaces.shock_limiting import with_neighbours, without_spikes


class WarpedDictionary(AlignedDictionary):
    """Runs read from the dictionary itself, so that each is exact at every step that it keeps.

    A fit of the scheme's own residual needs that.
    """

    dictionary: Dictionary
    maps: AbstractMaps
    frames: tuple[int, ...] = eqx.field(static=True)

    def select(self, members: Numbers) -> Self:
        """The space of some runs, by index, with their maps unchanged."""
        knots = self.maps.knots[:, :, np.asarray(members)]
        maps = eqx.tree_at(lambda maps: maps.knots, self.maps, knots)
        return replace(self, dictionary=self.dictionary.select(members), maps=maps)

    def _frame(self, step: Step, moved_to: Step) -> tuple[Array, Array]:
        """The keyframe that holds `step`, and how far towards the next the step `moved_to` is."""
        frames = jnp.asarray([*self.frames, self.frames[-1] + 1], jnp.int32)
        frame = jnp.sum(frames[:-1] <= step, dtype=jnp.int32) - 1
        gone, length = moved_to - frames[frame], frames[frame + 1] - frames[frame]
        return frame, gone.astype(self.parameters.dtype) / length

    def _knots(self, step: Step, moved_to: Step) -> Array:
        frame, share = self._frame(step, moved_to)
        first, last = self.maps.knots[frame]
        return first + share * (last - first)

    def _blend(self, q: Array, weights: Array, step: Step, cells: Cells, stored: bool) -> Array:
        """The runs, laid out for the coefficients q, and summed with the weights."""
        locate = self.maps.pull_back(q, self._knots(step, step), cells)

        def at_instant(total: Array, instant: tuple) -> Array:
            slot, kept, share = instant

            def add(total: Array, member: tuple) -> tuple[Array, None]:
                weight, index, knots = member
                read = functools.partial(self.dictionary.read, slot, index)
                values = self.maps.resample(read, locate(knots))
                if jnp.iscomplexobj(weight):  # Half the work of a complex product.
                    return total + jax.lax.complex(weight.real * values, weight.imag * values), None
                return total + weight * values, None

            # One run at a time stays in cache: three times faster than all at once.
            members = jnp.arange(len(q), dtype=jnp.int32)
            return scan(add, total, (share * weights, members, self._knots(step, kept)))[0]

        shape = (*(map(len, cells) if isinstance(cells, list) else cells.shape), self.shape[0])
        instants = self.dictionary.around(step, stored)
        total = functools.reduce(at_instant, instants, jnp.zeros(shape, weights.dtype))
        return jnp.moveaxis(total, -1, 0)

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        every = [np.arange(count) for count in self.maps.shape]
        return self._blend(q, q, step, every if cells is None else cells, stored)

    def _limited(self, q: Array, step: Step, cells: Array | None, stored: bool) -> tuple:
        # Complex weights make two sums in one pass; XLA would read the runs once for each.
        weights = jax.lax.complex(q, q**2 / jnp.sum(q**2))
        blend = functools.partial(self._blend, q, weights, step, stored=stored)
        both, beside = with_neighbours(blend, cells, self.maps.shape, self.maps.periodic)
        return without_spikes(both, beside), beside

    def reconstruct(
        self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array
    ) -> Array:
        return self._limited(q, step, cells, stored)[0]

    def follow(self, q: Array, step: Step, cells: Array) -> Array:
        positions = self.maps.push_forward(q, self._knots(step, step), cells)
        index = [jnp.round(position).astype(cells.dtype) for position in positions]
        flat = jnp.zeros_like(cells)
        for along, count, wraps in zip(index, self.maps.shape, self.maps.periodic, strict=True):
            flat = flat * count + (along % count if wraps else jnp.clip(along, 0, count - 1))
        return flat

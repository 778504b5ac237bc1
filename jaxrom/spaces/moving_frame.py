"""The moving frame in 1D: runs are blended on shared knots, and put on the grid once."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import dot, take
from jaxrom.core.hints import Numbers, Step
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.clocks import Clocks, bracket, hats_at
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.remap import Polyline, averages, averages_at, samples_at
from jaxrom.spaces.space import combine
from jaxrom.spaces.variables import Variables

# Asking for a cell costs a pass over the knots; this many cost about as much as the whole grid.
_MOST_SINGLE_CELLS = 64


class Slabs(eqx.Module):
    """The runs as polylines whose knots move with the waves.

    Attributes:
        paths: at both ends of each slab, each run's knots: the position in cells, then the
            fields in `variables`. Within a slab the knots move at constant speed.
        stages: the ends of the slabs. With one time scale, they are shares of the final time.
    """

    paths: Float[Array, "slabs members 2 1+fields knots"]
    stages: Float[Array, " slabs+1"]
    variables: Variables
    clocks: Clocks | None

    def rate(self, q: Array) -> Array:
        """The last scaled time of a blend."""
        return jnp.ones((), q.dtype) if self.clocks is None else self.clocks.rate(q)

    def placed(self, blend: Float[Array, "1+fields *batch knots"], time: Array) -> Polyline:
        """Blended paths as they stand at a time: drifted, and in conserved variables."""
        drifted = 0 if self.clocks is None else self.clocks.drift * time[..., None]
        return Polyline(blend[0] + drifted, self.variables.to_conserved(blend[1:]))

    def at(self, q: Float[Array, " members"], time: Array) -> Polyline:
        """The blend at a share of the final time."""
        slab, gone = bracket(self.stages, self.rate(q) * time)
        first, last = dot(q, self.paths[slab].reshape(len(q), -1)).reshape(self.paths.shape[2:])
        return self.placed(first + gone * (last - first), time)

    def select(self, members: np.ndarray) -> "Slabs":
        """Some runs, by index, for fits that need no stand-ins."""
        clocks = self.clocks and self.clocks.select(members)
        return Slabs(self.paths[:, members], self.stages, self.variables, clocks)


class MovingFrame(AlignedDictionary):
    """An aligned dictionary whose query is one matrix product and one remap.

    Attributes:
        times: of the dictionary's instants, as shares of the final time.
        sampled: whether the runs are point samples, so that no cell lies inside a jump.
    """

    dictionary: Dictionary
    slabs: Slabs
    times: Float[Array, " instants"]
    periodic: bool = eqx.field(static=True)
    sampled: bool = eqx.field(static=True)

    @property
    def room(self) -> int:
        return math.prod(self.slabs.paths.shape[2:])

    def select(self, members: Numbers) -> "MovingFrame":
        """The space of some runs, by index, with their maps unchanged."""
        parts = self.dictionary.select(members), self.slabs.select(np.asarray(members))
        return MovingFrame(*parts, self.times, self.periodic, self.sampled)

    def start(self, weights: Array) -> Array:
        clocks = self.slabs.clocks
        return weights if clocks is None else dot(weights, clocks.handover(weights))

    def rate(self, q: Array) -> Array:
        return self.slabs.rate(q)

    def _path(self, q: Array, step: Step) -> Polyline:
        if isinstance(step, int) and step == self.last_step and self.slabs.clocks is None:
            last = self.slabs.paths[-1, :, 1]  # The usual query needs only this end of a slab.
            return self.slabs.placed(combine(q, last), self.times[-1])
        steps = jnp.asarray(self.dictionary.steps, self.times.dtype)
        return self.slabs.at(q, dot(hats_at(steps, jnp.asarray(step, steps.dtype)), self.times))

    def at_time(self, q: Array, time: Array) -> Float[Array, "fields cells"]:
        """The blend at a share of the final time. With time scales, that may lie past its end."""
        return self._on_grid(self.slabs.at(q, time), None)

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        return self._on_grid(self._path(q, step), cells)

    def _on_grid(self, path: Polyline, cells: Array | None) -> Array:
        count = self.shape[1]
        if self.sampled:
            index = jnp.arange(count, dtype=jnp.int32) if cells is None else cells
            return samples_at(path, count, self.periodic, index)
        if cells is not None and cells.size <= _MOST_SINGLE_CELLS:
            return averages_at(path, count, self.periodic, cells.ravel()).reshape(-1, *cells.shape)
        state = averages(path, count, self.periodic)
        return state if cells is None else take(state, cells)

    def reconstruct(
        self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array
    ) -> Array:
        """The polylines hold a run to about 1e-5. Where its state was kept, that is given."""
        return self.or_member(self.decode(q, step, cells), step, cells, mu)

    def follow(self, q: Array, step: Step, cells: Array) -> Array:
        mean = jax.lax.cummax(self._path(jnp.full_like(q, 1 / len(q)), step).knots)
        count, x = self.shape[1], cells + jnp.asarray(0.5, q.dtype)
        x = mean[0] + (x - mean[0]) % count if self.periodic else x
        moved = jnp.floor(jnp.interp(x, mean, self._path(q, step).knots)).astype(cells.dtype)
        return moved % count if self.periodic else jnp.clip(moved, 0, count - 1)

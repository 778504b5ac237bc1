"""What the members lose between frames, where waves that meet do not move at constant speed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jaxtyping import Array, Float

from jaxrom.core.arrays import real
from jaxrom.core.programs import quick_jit
from jaxrom.rom.estimate import SlabLosses
from jaxrom.spaces.moving_frame import MovingFrame, Slabs
from jaxrom.spaces.remap import averages
from jaxrom.training.frames import Framer

_MOST_STATES = 4000  # Members times instants: a fraction of a second.
_SMALLEST = 1e-3  # Of the largest: a field that is all but zero has no relative error of its own.


@functools.partial(quick_jit, level=1)
def _misses(
    slabs: Slabs, periodic: bool, volumes: Array, times: Array, states: Array
) -> Float[Array, "members instants fields"]:
    def member(own: tuple[Array, Array]) -> Array:
        def miss(time: Array, state: Array) -> Array:
            found = averages(slabs.at(own[0], time), len(volumes), periodic)
            return jnp.sum(jnp.abs(found - state) * volumes, axis=1)

        return jax.lax.map(lambda instant: miss(*instant), (times, own[1]))

    return jax.lax.map(member, (jnp.eye(len(states), dtype=times.dtype), states))


def slab_losses(space: MovingFrame, framer: Framer) -> SlabLosses:
    """Each member's polyline against its own run, at the ends and middles of the slabs."""
    runs, slabs, last = framer.runs, space.slabs, framer.slots[-1]
    count = last + 1 if slabs.clocks is None else len(runs.times)
    spread = np.linspace(0, count - 1, min(count, max(_MOST_STATES // len(framer.back), 2)))
    instants = np.union1d(spread.round().astype(int), last)
    times, states = runs.times[instants], runs.states[instants][:, framer.back].swapaxes(0, 1)
    volumes = np.asarray(framer.model.grid.volumes)  # type: ignore[union-attr]
    sizes = np.sum(np.abs(states) * volumes, axis=-1)
    sizes = np.maximum(sizes, _SMALLEST * sizes.max(axis=(0, 1)))
    misses = _misses(slabs, space.periodic, real(volumes), real(times), real(states))
    errors = np.asarray(misses) / np.where(sizes > 0, sizes, 1)

    ends = np.asarray(slabs.stages, float)
    stages = np.union1d(ends, (ends[1:] + ends[:-1]) / 2)
    rates = np.ones(len(errors))
    if (clocks := slabs.clocks) is not None:
        rates = np.exp(clocks.rates) if clocks.logarithmic else np.asarray(clocks.rates)
    table = np.zeros((len(stages), *errors.shape[::2]))
    for member, (rate, end) in enumerate(zip(rates, runs.ends[framer.back], strict=True)):
        # Past its last frame a member has no polyline.
        known = rate * times <= ends[ends <= rate * end * (1 + 1e-6)].max() * (1 + 1e-6)
        for field, own in enumerate(errors[member, known].T):
            table[:, member, field] = np.interp(stages, rate * times[known], own)
    if clocks is not None:  # A member's instants fall anywhere in a slab, not at its worst.
        table = scipy.ndimage.maximum_filter1d(table, 3, axis=0)
    return SlabLosses(real(stages), real(table))

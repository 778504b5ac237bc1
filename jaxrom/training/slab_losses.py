"""What the runs lose between keyframes, where waves that meet do not move at constant speed."""

import numpy as np
import scipy

from jaxrom.core.arrays import real
from jaxrom.core.tolerances import SAME, SMALL
from jaxrom.rom.estimate import SlabLosses
from jaxrom.rom.rom import Rom
from jaxrom.spaces.moving_frame import MovingFrame
from jaxrom.training.frames import Framer
from jaxrom.training.predictions import states_when

_MOST_STATES = 4000  # Runs times instants: a fraction of a second.


def slab_losses(rom: Rom, framer: Framer) -> SlabLosses:
    """Each run's polyline against its own states, at the ends and middles of the slabs."""
    assert isinstance(rom.space, MovingFrame)
    runs, slabs, last = framer.runs, rom.space.slabs, framer.slots[-1]
    count = last + 1 if slabs.clocks is None else len(runs.times)
    spread = np.linspace(0, count - 1, min(count, max(_MOST_STATES // len(framer.back), 2)))
    instants = np.union1d(spread.round().astype(int), last)
    times, states = runs.times[instants], runs.states[instants][:, framer.back].swapaxes(0, 1)
    sizes = np.sum(np.abs(states), axis=-1)
    sizes = np.maximum(sizes, SMALL * sizes.max(axis=(0, 1)))
    misses = [
        np.abs(states_when(rom, q[None], mu[None], times)[0] - run).sum(axis=-1)
        for q, mu, run in zip(np.eye(len(states)), framer.points, states, strict=True)
    ]
    errors = np.array(misses) / np.where(sizes > 0, sizes, 1)

    ends = np.asarray(slabs.stages, float)
    stages = np.union1d(ends, (ends[1:] + ends[:-1]) / 2)
    rates = np.ones(len(errors))
    if (clocks := slabs.clocks) is not None:
        rates = np.exp(np.asarray(clocks.rates)) if clocks.logarithmic else np.asarray(clocks.rates)
    table = np.zeros((len(stages), *errors.shape[::2]))
    for member, (rate, end) in enumerate(zip(rates, runs.ends[framer.back], strict=True)):
        # Past its last keyframe a run has no polyline.
        known = rate * times <= ends[ends <= rate * end * (1 + SAME)].max() * (1 + SAME)
        for field, own in enumerate(errors[member, known].T):
            table[:, member, field] = np.interp(stages, rate * times[known], own)
    if clocks is not None:  # A run's instants fall anywhere in a slab, not at its worst.
        table = scipy.ndimage.maximum_filter1d(table, 3, axis=0)
    return SlabLosses(real(stages), real(table))

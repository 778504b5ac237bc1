"""Where a ROM looks at its equations, for plots."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.hints import Points
from jaxrom.rom.defect import ConservationDefect
from jaxrom.rom.indicator import SampledResidual
from jaxrom.rom.rom import Rom
from jaxrom.rom.rows import Rows
from jaxrom.rom.windows import ResidualFit
from jaxrom.spaces.moving_frame import Slabs


@eqx.filter_jit
def _knots(rom: Rom, slabs: Slabs, mu: Array) -> tuple[Array, Array]:
    start = rom.start(rom.trial(mu))
    times = jnp.minimum(slabs.stages[1:] / slabs.rate(start), 1)
    return times, jax.vmap(lambda time: slabs.at(start, time).knots)(times)


@eqx.filter_jit
def _placed(rom: Rom, rows: Rows, mu: Array) -> Array:
    trial, steps = rom.trial(mu), rows.steps.ravel()
    place = functools.partial(trial.placed, rows, rom.start(trial))
    return jax.vmap(place)(steps, rows.cells.reshape(len(steps), -1))


def sample_cells(rom: Rom, mu: Points) -> tuple[np.ndarray, np.ndarray]:
    """The sampled steps, and the flat cells at each, for the fit or else for the indicator."""
    rom, mu = rom._bare(), rom.parameters.vector(mu)
    if isinstance(rom.indicator, ConservationDefect):
        times, knots = map(np.asarray, _knots(rom, rom.indicator.volumes.slabs, mu))
        times, first = np.unique(times, return_index=True)
        knots, wraps = np.floor(knots[first]).astype(int), rom.grid and rom.grid.periodic[0]
        cells = knots % rom.shape[0] if wraps else knots.clip(0, rom.shape[0] - 1)
        return np.round(times * rom.steps).astype(int), cells
    if not isinstance(rom.indicator, SampledResidual):
        raise ValueError("This ROM has no sample points; get them with jaxrom.hyper_reduce.")
    rows = (isinstance(rom.fit, ResidualFit) and rom.fit.rows) or rom.indicator.rows
    return np.ravel(rows.steps), np.asarray(_placed(rom, rows, mu))

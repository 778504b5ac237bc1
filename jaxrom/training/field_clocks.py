"""Time scales in two and three dimensions.

Keeping enough instants for any scaled time would take too much memory there. So the rates are
found from the dictionary, and each run is repeated, to be kept at its own scaled times.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.alignment.images import images_of, outlines
from jaxrom.alignment.rates import Rates, find_rates
from jaxrom.alignment.runs import Runs
from jaxrom.core.arrays import real
from jaxrom.core.parallel import map_points
from jaxrom.models.model import AbstractModel
from jaxrom.spaces.clocks import Clocks
from jaxrom.spaces.collect import has_room, solves_at_once
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.field_frame import FieldFrame, Staged
from jaxrom.spaces.weights import unit_points
from jaxrom.training.field_frames import node_maps
from jaxrom.training.members import frame_steps
from jaxrom.training.settings import FRAMING


def field_rates(
    model: AbstractModel, dictionary: Dictionary, logarithmic: np.ndarray
) -> Rates | None:
    """The rates that the fronts' outlines along the axes show, if they differ."""
    assert model.grid is not None
    if model.steady:
        return None
    periodic, states = model.grid.periodic, np.asarray(dictionary.snapshots)
    lines = np.array([outlines(images_of(instant, periodic)[:, 0]) for instant in states])
    unit = unit_points(np.asarray(dictionary.parameters), 0.0, logarithmic)[0]
    times = model.shares_of_run(np.array(dictionary.steps))
    if (rates := find_rates(Runs(lines, times, unit, all(periodic)))) is None:
        return None
    values, (closest, widest) = rates.values / rates.values.min(), FRAMING.rate_span
    if values.max() < closest:
        return None
    power = min(np.log(widest) / np.log(values.max()), 1)
    return Rates(values**power, rates.logarithmic or bool(power < 1), rates.gain)


def _at_stages(shared: tuple[AbstractModel, Array, int], point: Array) -> tuple[Array, Array]:
    """The states at some scaled times, for parameters that are followed by the run's rate."""
    model, stages, last = shared
    steps = stages / point[-1]
    before = jnp.minimum(steps.astype(jnp.int32), last - 1)
    solution = model.march(point[:-1], last, jnp.concatenate([before, before + 1]), None)
    assert solution.states is not None
    early, late = jnp.split(solution.states, 2)
    share = (steps - before).reshape(-1, *[1] * (early.ndim - 1))
    return early + share * (late - early), solution.status


def own_clocks(
    model: AbstractModel,
    dictionary: Dictionary,
    rates: Rates,
    frames: int,
    logarithmic: np.ndarray,
    options: dict,
) -> FieldFrame | None:
    """The space that blends runs at the same scaled time. None if the longer runs cannot be had."""
    assert model.grid is not None
    last, points = int(np.ceil(rates.values.max() * model.steps)), dictionary.parameters
    stages = frame_steps(last, frames)
    if not has_room(model, len(points), len(dictionary.steps) + len(stages)):
        return None
    states, status = map_points(
        _at_stages,
        (model, real(stages), last),
        np.c_[points, rates.values].astype(points.dtype),
        solves_at_once(),
        what="longer solves",
        free=1,
        **options,
    )
    if status.any():
        return None
    kept = Dictionary(states.swapaxes(0, 1), points, stages)
    maps = node_maps(kept, np.arange(len(stages)), model.grid, logarithmic=logarithmic)
    clocks = Clocks(
        real(np.log(rates.values) if rates.logarithmic else rates.values),
        jnp.asarray(rates.logarithmic),
        real(0.0),
        real([0.0, rates.values.max()]),
        real(np.tile(np.eye(len(points)), (2, 1, 1))),
    )
    staged = Staged(kept, clocks, real(dictionary.steps))
    return FieldFrame(dictionary, maps, None, staged, tuple(stages))

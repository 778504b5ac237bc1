"""Learn an aligned space from a dictionary's snapshots alone."""

from typing import Any

import numpy as np

from jaxrom.core.arrays import real
from jaxrom.core.checks import require_count, require_type
from jaxrom.models.grid import Grid
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.field_maps import FieldMaps
from jaxrom.spaces.line_maps import LineMaps
from jaxrom.spaces.weights import unit_points
from jaxrom.training.field_alignment import field_knots
from jaxrom.training.line_alignment import balance, line_knots

FRAMES = 40


def frame_steps(steps: int, frames: int) -> list[int]:
    """Evenly spaced steps, and closer ones at the start, where waves are born."""
    even = np.linspace(0, steps, min(frames, steps) + 1).round().astype(int).tolist()
    early = [steps // (frames * 2**halving) for halving in range(1, 5)]
    return sorted({*even, *early})


def align(
    dictionary: Dictionary, grid: Grid, *, frames: int = FRAMES, bend: Any = 0.0
) -> AlignedDictionary:
    """Find the maps that bring the members' waves into line.

    Args:
        dictionary: the members.
        grid: their grid, usually `model.grid`; it tells which axes are periodic.
        frames: the number of time intervals; within one the maps move at constant speed.
        bend: the maps are made smooth in u (1 + bend) / (1 + bend u), where u is a parameter
            scaled to [0, 1]. `train` chooses it, and interpolates in the same variable.
    """
    require_type(dictionary, Dictionary, "align(Dictionary.sample(model, members), model.grid)")
    if not isinstance(grid, Grid) or grid.shape != dictionary.shape[1:]:
        raise ValueError(
            f"Alignment needs the snapshots' Cartesian Grid, of shape {dictionary.shape[1:]}; "
            "pass model.grid, or on other meshes use the plain dictionary."
        )
    wanted = frame_steps(dictionary.last_step, require_count("frames", frames))
    steps = np.asarray(dictionary.steps)
    return align_at(
        dictionary, grid, np.unique(np.abs(steps[:, None] - wanted).argmin(axis=0)), bend
    )


def align_at(
    dictionary: Dictionary, grid: Grid, slots: np.ndarray, bend: Any = 0.0
) -> AlignedDictionary:
    """Align at the kept instants with these indices."""
    # Sorted, distinct members make the result independent of their order and of repeats.
    points, first, back = np.unique(
        np.asarray(dictionary.parameters), axis=0, return_index=True, return_inverse=True
    )
    values = np.asarray(dictionary.snapshots)[np.ix_(slots, first)].astype(float)
    axes = (0, 1, *range(3, values.ndim))
    spread = np.ptp(values, axis=axes, keepdims=True)
    spread += 1e-4 * np.abs(values.max(axis=axes, keepdims=True))
    values -= values.mean(axis=axes, keepdims=True)
    values /= np.where(spread > 0, spread, 1)
    unit = unit_points(points, bend)[0]
    frames = tuple(dictionary.steps[slot] for slot in slots)
    if len(grid.shape) > 1:
        shifts = real(field_knots(values, unit, grid.periodic)[:, :, back.ravel()])
        return AlignedDictionary(
            dictionary, FieldMaps(shifts, grid.shape, grid.periodic), None, frames
        )
    knots = line_knots(values, unit, *grid.periodic)[:, :, back.ravel()]
    unbend = 1 / np.prod(1 + bend * unit_points(dictionary.parameters)[0], axis=1)
    totals = balance(np.asarray(dictionary.snapshots)[slots], knots[:, 0], unbend, *grid.periodic)
    return AlignedDictionary(
        dictionary, LineMaps(real(knots), grid.shape, grid.periodic), totals, frames
    )

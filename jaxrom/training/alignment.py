"""`align`: a map for each run, for fits of the scheme's own residual."""

from typing import cast

import numpy as np

from jaxrom.core.checks import require_count, require_type
from jaxrom.core.contexts import numpy_promotion
from jaxrom.geometry.grid import Grid
from jaxrom.models.parameters import Parameters
from jaxrom.models.tabulated import Tabulated
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.weights import unit_points
from jaxrom.training.members import FRAMES, Members
from jaxrom.training.routes import route_for
from jaxrom.training.routes.route import NO_GRID


def _described(dictionary: Dictionary, grid: Grid) -> Tabulated:
    """What a dictionary says of its problem. It names neither its parameters nor its fields."""
    _, lower, size = unit_points(dictionary.parameters)
    box = Parameters({f"mu{i}": ends for i, ends in enumerate(np.c_[lower, lower + size])})
    fields = tuple(map(str, range(dictionary.shape[0])))
    return Tabulated(box, grid, fields, grid.shape, tuple(range(dictionary.last_step + 1)))


@numpy_promotion()
def align(
    dictionary: Dictionary, grid: Grid, *, frames: int = FRAMES, bend: np.ndarray | float = 0.0
) -> AlignedDictionary:
    """Find the maps that bring the runs' waves into line.

    Args:
        dictionary: the runs.
        grid: their `Grid` or `Mesh`, usually `model.grid`; it tells which axes are periodic.
        frames: the number of time intervals; within one the maps move at constant speed.
        bend: the maps are made smooth in u (1 + bend) / (1 + bend u), where u is a parameter
            scaled to [0, 1].
    """
    require_type(dictionary, Dictionary, "align(Dictionary.sample(model, members), model.grid)")
    if not isinstance(grid, Grid) or grid.shape != dictionary.shape[1:]:
        raise ValueError(NO_GRID.format(dictionary.shape[1:]))
    model, frames = _described(dictionary, grid), require_count("frames", frames)
    route = route_for(model, Members.of(dictionary), frames, np.zeros(model.parameters.size, bool))
    return cast(AlignedDictionary, route.as_given(route.warped(bend)))

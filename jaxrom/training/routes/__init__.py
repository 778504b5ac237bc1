"""What each kind of domain offers to training. Only `route_for` tells them apart."""

import math
import warnings

import numpy as np

from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.triangulation import triangulated_size
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.training.members import Members
from jaxrom.training.routes.cells import CellRoute, require_room_on_cells
from jaxrom.training.routes.grids import grid_route
from jaxrom.training.routes.large import LargeRoute
from jaxrom.training.routes.points import point_route
from jaxrom.training.routes.route import Route
from jaxrom.training.settings import LARGE


def route_for(
    model: AbstractModel, members: Members, frames: int, logarithmic: np.ndarray
) -> Route:
    """The route for a model's grid. `logarithmic` marks the parameters that are spread that way."""
    if model.grid is None:
        return Route(model, members, frames, logarithmic)
    tabulated = isinstance(model, Tabulated)
    large = tabulated and math.prod(model.shape) > LARGE.points
    if not isinstance(model.grid, Mesh):
        large &= len(model.shape) == 3 and not any(model.grid.periodic)
        return (LargeRoute if large else grid_route)(model, members, frames, logarithmic)
    why = "The mesh is too large to register on."
    if not large and (size := triangulated_size(model.grid)) is not None:
        try:
            if members.law is not None or not tabulated or size[1] <= LARGE.simplices:
                require_room_on_cells(*size, members)
                return CellRoute(model, members, frames, logarithmic)
        except MemoryError as error:
            if members.law is not None:
                raise
            why = str(error)
        large = tabulated
    elif not large:
        return point_route(model, members, frames, logarithmic)
    if model.grid.patches:
        warnings.warn(f"The runs are aligned as bare points, with no walls. {why}", stacklevel=5)
    large &= model.grid.dimension != 1 and len(model.grid.axes) > 1
    return (LargeRoute if large else point_route)(model, members, frames, logarithmic)

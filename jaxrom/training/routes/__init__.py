"""What each kind of domain offers to training. Only `route_for` tells them apart."""

import warnings

import numpy as np

from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.triangulation import triangulated_size
from jaxrom.models.model import AbstractModel
from jaxrom.training.members import Members
from jaxrom.training.routes.cells import CellRoute, require_room_on_cells
from jaxrom.training.routes.grids import grid_route
from jaxrom.training.routes.points import point_route
from jaxrom.training.routes.route import Route


def route_for(
    model: AbstractModel, members: Members, frames: int, logarithmic: np.ndarray
) -> Route:
    """The route for a model's grid. `logarithmic` marks the parameters that are spread that way."""
    if model.grid is None:
        return Route(model, members, frames, logarithmic)
    if not isinstance(model.grid, Mesh):
        return grid_route(model, members, frames, logarithmic)
    if (size := triangulated_size(model.grid)) is not None:
        try:
            require_room_on_cells(*size, members)
        except MemoryError as error:
            if members.law is not None:
                raise
            warnings.warn(
                f"The runs are aligned as bare points, with no walls. {error}", stacklevel=5
            )
        else:
            return CellRoute(model, members, frames, logarithmic)
    return point_route(model, members, frames, logarithmic)

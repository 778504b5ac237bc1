"""What each kind of domain offers to training. Only `route_for` tells them apart."""

import numpy as np

from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.triangulation import can_triangulate
from jaxrom.models.model import AbstractModel
from jaxrom.training.members import Members
from jaxrom.training.routes.cells import CellRoute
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
    kind = CellRoute if can_triangulate(model.grid) else point_route
    return kind(model, members, frames, logarithmic)

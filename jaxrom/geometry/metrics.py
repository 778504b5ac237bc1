"""Metric terms of quadrilateral cells, from their corners (2, ni + 1, nj + 1, ...).

Each face's vector comes from its two ends alone. So those of a cell sum to zero, and a uniform
flow stays uniform.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import safe_sqrt

Corners = Float[Array, "2 ni+1 nj+1 *batch"]
Values = TypeVar("Values", Array, np.ndarray)


class FaceMetrics(NamedTuple):
    """The faces across one axis. Their unit normals point towards higher indices."""

    normal: Float[Array, "2 *faces"]
    length: Float[Array, "*faces"]
    centre: Float[Array, "2 *faces"]


def signed_areas(corners: Values) -> Values:
    """Half the cross product of each cell's diagonals; negative on a left-handed grid."""
    one, other = (
        corners[:, 1:, 1:] - corners[:, :-1, :-1],
        corners[:, :-1, 1:] - corners[:, 1:, :-1],
    )
    return (one[0] * other[1] - one[1] * other[0]) / 2


def cell_centres(corners: Corners) -> Float[Array, "2 ni nj *batch"]:
    """The mean of each cell's corners."""
    rows = corners[:, 1:] + corners[:, :-1]
    return (rows[:, :, 1:] + rows[:, :, :-1]) / 4


def face_metrics(corners: Corners, axis: int, handedness: int) -> FaceMetrics:
    """The faces on the grid lines of constant index along an axis."""
    if axis == 0:
        start, end = corners[:, :, :-1], corners[:, :, 1:]
    else:
        start, end = corners[:, 1:], corners[:, :-1]
    along = handedness * (end - start)
    length = safe_sqrt(along[0] ** 2 + along[1] ** 2)
    # A face that has collapsed to a point carries no flux, whichever way it is said to look.
    scale = 1 / jnp.where(length > 0, length, 1)
    normal = jnp.stack([jnp.where(length > 0, along[1] * scale, 1), -along[0] * scale])
    return FaceMetrics(normal, length, (start + end) / 2)

"""From the stresses on a wall to its forces and their coefficients."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import added, dot, safe_sqrt
from jaxrom.models.case import FreeStream


class Surface(eqx.Module):
    """The faces of some walls, and the loads on them. Coefficients need a free stream.

    Attributes:
        x: the faces' centres.
        y: likewise.
        pressure: at each face.
        force: on the walls along each axis, from the pressure and any friction.
        pressure_coefficient: the pressure above the free stream's, over its dynamic pressure.
        lift: the coefficient of the force of that excess and of the friction, across the stream.
        drag: the same along it.
        moment: the coefficient of their pitching moment: about z in 2D, so positive nose down,
            and in 3D about the axis nearest to lift x drag, so positive nose up, as in SU2.
        friction_drag: the part of the drag that is friction; None if the runs have none.
        z: the faces' centres, in 3D.
        lift_error: for a ROM from `train`, the absolute error to expect in the lift, on the high
            side; `drag_error`, `moment_error` and `pressure_coefficient_error` likewise.
    """

    x: Float[Array, " faces"]
    y: Float[Array, " faces"]
    pressure: Float[Array, " faces"]
    force: Float[Array, " axes"]
    pressure_coefficient: Float[Array, " faces"] | None = None
    lift: Float[Array, ""] | None = None
    drag: Float[Array, ""] | None = None
    moment: Float[Array, ""] | None = None
    friction_drag: Float[Array, ""] | None = None
    z: Float[Array, " faces"] | None = None
    lift_error: Float[Array, ""] | None = None
    drag_error: Float[Array, ""] | None = None
    moment_error: Float[Array, ""] | None = None
    pressure_coefficient_error: Float[Array, " faces"] | None = None


class Wetted(NamedTuple):
    """The faces of a wall, with the stresses at some points of each.

    Attributes:
        shares: of its face, for each point.
        areas: each face's size times its normal into the wall.
        shear: the friction's force on a unit of the wall.
        axes: those of space that the mesh uses.
    """

    places: Float[Array, "faces points 3"]
    shares: Float[Array, "faces points"]
    areas: Float[Array, "faces 3"]
    pressure: Float[Array, "faces points"]
    shear: Float[Array, "faces points 3"] | None
    axes: tuple[int, ...]


def _unit(vector: Array) -> Array:
    return vector / jnp.linalg.norm(vector)


@eqx.filter_jit
def loads(wall: Wetted, stream: FreeStream | None) -> Surface:
    """The sums over a wall's faces."""
    axes = np.array(wall.axes)

    def mean(values: Array) -> Array:
        """Over each face. XLA is slow at sums over a short axis, so it is unrolled."""
        shares = wall.shares.reshape(*wall.shares.shape, *[1] * (values.ndim - 2))
        return added(shares[:, point] * values[:, point] for point in range(shares.shape[1]))

    sizes, friction = safe_sqrt(added(wall.areas.T**2)), jnp.zeros(3, wall.areas.dtype)
    if wall.shear is not None:
        friction = dot(sizes, mean(wall.shear))
    (x, y, *z), pressure = mean(wall.places).T[axes], mean(wall.pressure)
    plain = x, y, pressure, (dot(pressure, wall.areas) + friction)[axes]
    if stream is None:
        return Surface(*plain, z=z[0] if z else None)
    dynamic, drag, lift = stream.root_dynamic**2, _unit(stream.drag), _unit(stream.lift)
    excess, reference = wall.pressure - stream.pressure, dynamic * stream.area
    total = (dot(mean(excess), wall.areas) + friction) / reference
    forces = excess[..., None] * wall.areas[:, None]
    if wall.shear is not None:
        forces += sizes[:, None, None] * wall.shear
    torque = mean(jnp.cross(wall.places - stream.origin, forces)).sum(axis=0) / reference
    span = jnp.cross(lift, drag) * (1 if z else -1)
    pitch = jnp.where(jnp.arange(3) == jnp.argmax(jnp.abs(span)), jnp.sign(span), 0)
    return Surface(
        *plain,
        mean(excess) / dynamic,
        jnp.sum(total * lift),
        jnp.sum(total * drag),
        jnp.sum(torque * pitch) / stream.length,
        None if wall.shear is None else jnp.sum(friction * drag) / reference,
        z[0] if z else None,
    )

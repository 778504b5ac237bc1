"""From the stresses on a wall to its forces and their coefficients."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import safe_sqrt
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
    shares, axes = wall.shares[..., None], np.array(wall.axes)
    sizes = safe_sqrt(jnp.sum(wall.areas**2, axis=1))[:, None, None]
    friction = shares * sizes * (jnp.zeros_like(wall.places) if wall.shear is None else wall.shear)

    def forces(ambient: Array | float) -> Array:
        return shares * (wall.pressure - ambient)[..., None] * wall.areas[:, None] + friction

    x, y, *z = jnp.sum(shares * wall.places, axis=1).T[axes]
    pressure = jnp.sum(wall.shares * wall.pressure, axis=1)
    plain = x, y, pressure, forces(0).sum(axis=(0, 1))[axes]
    if stream is None:
        return Surface(*plain, z=z[0] if z else None)
    dynamic, drag, lift = stream.root_dynamic**2, _unit(stream.drag), _unit(stream.lift)
    scaled = forces(stream.pressure) / (dynamic * stream.area)
    total, span = scaled.sum(axis=(0, 1)), jnp.cross(lift, drag) * (1 if z else -1)
    pitch = jnp.where(jnp.arange(3) == jnp.argmax(jnp.abs(span)), jnp.sign(span), 0)
    torque = jnp.cross(wall.places - stream.origin, scaled).sum(axis=(0, 1))
    return Surface(
        *plain,
        (pressure - stream.pressure) / dynamic,
        jnp.sum(total * lift),
        jnp.sum(total * drag),
        jnp.sum(torque * pitch) / stream.length,
        None if wall.shear is None else jnp.sum(friction * drag) / (dynamic * stream.area),
        z[0] if z else None,
    )

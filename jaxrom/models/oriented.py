"""The fluxes of the Cartesian path, through faces that look in any direction."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.arrays import added
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.euler import Euler
from jaxrom.models.fluxes import AbstractFlux
from jaxrom.models.reconstructions import Faces
from jaxrom.models.shallow_water import ShallowWater

Normal = Float[Array, "d *faces"]


class Oriented(AbstractEquation):
    """An equation as a 1D law along each face's normal."""

    equation: AbstractEquation
    normal: Normal

    def flux(self, w: Array, mu: Array, axis: int) -> Array:
        return added(n[None] * self.equation.flux(w, mu, a) for a, n in enumerate(self.normal))

    def speed(self, w: Array, mu: Array, axis: int) -> Array:
        return self.equation.speed_along(w, mu, self.normal)

    def states_between(self, left: Array, right: Array) -> list[Array]:
        return self.equation.states_between(left, right)


def _turned(state: Array, normal: Normal) -> Array:
    """A state or a flux, mirrored so that the normal is the first axis. Twice undoes it."""
    first, vector, last = state[0], state[1 : 1 + len(normal)], state[1 + len(normal) :]
    if len(vector) == 2:
        (x, y), (cosine, sine) = vector, normal
        return jnp.stack([first, cosine * x + sine * y, sine * x - cosine * y, *last])
    sign = jnp.where(normal[0] < 0, -1, 1).astype(normal.dtype)
    mirror = [normal[0] + sign, *normal[1:]]
    along = added(m * v for m, v in zip(mirror, vector, strict=True)) / (1 + sign * normal[0])
    turned = (sign * (m * along - v) for m, v in zip(mirror, vector, strict=True))
    return jnp.stack([first, *turned, *last])


def normal_flux(
    flux: AbstractFlux,
    equation: AbstractEquation,
    left: Array,
    right: Array,
    normal: Normal,
    mu: Array,
) -> Array:
    """The numerical flux per unit of a face, between states in primitive variables."""
    if not isinstance(equation, Euler | ShallowWater):
        faces = Faces(equation.to_conserved(left), equation.to_conserved(right), -1, None)
        return flux(Oriented(equation, normal), faces, mu, 0)
    # A gas and water obey the same law in the face's own axes.
    left, right = _turned(left, normal), _turned(right, normal)
    faces = Faces(
        equation.to_conserved(left), equation.to_conserved(right), -1, None, (left, right)
    )
    return _turned(flux(equation, faces, mu, 0), normal)

"""Wave speeds from a flux's Jacobian. An eigenvalue solver is slow, and missing on GPUs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.arrays import magnitude, safe_sqrt, tiny
from jaxrom.core.loops import varying_as

State = Float[Array, "fields *points"]
Speed = Float[Array, "*points"]


def _identity(w: State) -> Float[Array, "fields fields *ones"]:
    return jnp.eye(len(w), dtype=w.dtype).reshape(len(w), len(w), *[1] * (w.ndim - 1))


def _columns(flux: Callable[[State], State], w: State) -> list[State]:
    """Of the Jacobian, one by one, so that XLA never has to store the matrix."""
    tangents = (varying_as(jnp.broadcast_to(unit, w.shape), w) for unit in _identity(w))
    return [jax.jvp(flux, (w,), (tangent,))[1] for tangent in tangents]


def _centre_and_spread(columns: list[State]) -> tuple[Speed, Speed]:
    """Of the eigenvalues of a 2 x 2 matrix."""
    (a, c), (b, d) = columns
    return (a + d) / 2, safe_sqrt(magnitude((a - d) ** 2 / 4 + b * c))


def _radius_bound(matrix: Float[Array, "fields fields *points"]) -> Speed:
    """trace(A^32)^(1/32), which is at most fields^(1/32) too large."""
    square = jnp.sum(matrix[:, :, None] * matrix, axis=1)
    scale = jnp.trace(square) + tiny(square)
    power = square / scale
    for _ in range(3):
        power = jnp.sum(power[:, :, None] * power, axis=1)
    share = jnp.maximum(jnp.sum(power * power.swapaxes(0, 1), axis=(0, 1)), tiny(square))
    for _ in range(4):
        share = jnp.sqrt(share)
    return jnp.sqrt(scale * share)


def spectral_radius(flux: Callable[[Array], Array], w: Float[Array, " fields"]) -> Speed:
    """The largest absolute speed at one point: exact up to two fields, and else a close bound."""
    if len(w) > 2:
        return _radius_bound(jax.jacfwd(flux)(w))
    if len(columns := _columns(flux, w)) == 1:
        return magnitude(columns[0][0])
    centre, spread = _centre_and_spread(columns)
    return magnitude(centre) + spread


def speed_range(flux: Callable[[State], State], w: State) -> tuple[Speed, Speed]:
    """The least and the greatest signed speed, exact or bounded in the same way."""
    if len(columns := _columns(flux, w)) == 1:
        return columns[0][0], columns[0][0]
    if len(columns) == 2:
        centre, spread = _centre_and_spread(columns)
        return centre - spread, centre + spread
    jacobian = jnp.stack(columns, axis=1)
    radius = _radius_bound(jacobian)
    # Shifted by the radius, all speeds have one sign, and the outermost is the largest.
    shift = _identity(w) * radius[None, None]
    return radius - _radius_bound(jacobian - shift), _radius_bound(jacobian + shift) - radius

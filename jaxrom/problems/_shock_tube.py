"""A shock tube between Lax's and Sod's problems."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.euler import Euler
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, even_steps, with_defaults

# Density, velocity and pressure, left and right.
_SOD = ((1.0, 0.0, 1.0), (0.125, 0.0, 0.1))
_LAX = ((0.445, 0.698, 3.528), (0.5, 0.0, 0.571))


def _initial(x: Array, mu: Array) -> Array:
    left, right = mu[0] * jnp.asarray(_SOD, x.dtype) + (1 - mu[0]) * jnp.asarray(_LAX, x.dtype)
    return Euler().to_conserved(jnp.where(x <= 0.5, left, right))


@built_in
def shock_tube(cells: int = 1000, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """The Euler equations on [0, 1] to t = 0.16, with Rusanov's flux and open ends.

    The primitive state starts as mu Sod + (1 - mu) Lax, mu in [0, 1].
    Train on: 0, 0.2, 0.4, 0.5, 0.8, 1.
    """
    return FiniteVolume(
        Euler(),
        Grid.uniform(cells, (0, 1)),
        _initial,
        {"mu": (0, 1)},
        **with_defaults(scheme, final_time=0.16, steps=even_steps(cells)),
    )

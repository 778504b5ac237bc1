"""Periodic Burgers flow in which shocks form."""

import math
from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.equations import Equation
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, even_steps, with_defaults


def _flux(u: Array, mu: Array) -> Array:
    return u * u / 2


def _speed(u: Array, mu: Array) -> Array:
    return u


def burgers_equation() -> Equation:
    """u_t + (u^2 / 2)_x = 0."""
    return Equation(_flux, wave_speed=_speed, sonic_points=[0.0])


def _initial(x: Array, mu: Array) -> Array:
    return mu[0] * jnp.abs(jnp.sin(2 * x)) + 0.1


@built_in
def burgers(cells: int = 1000, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """u_t + (u^2 / 2)_x = 0, periodic on [0, 2 pi], to t = pi, with Godunov's flux.

    It starts from mu |sin 2x| + 0.1, mu in [0, 1]. Train on: 0, 0.2, 0.4, 0.6, 1.
    """
    return FiniteVolume(
        burgers_equation(),
        Grid.uniform(cells, (0, 2 * math.pi), periodic=True),
        _initial,
        {"mu": (0, 1)},
        **with_defaults(scheme, final_time=math.pi, steps=even_steps(cells)),
    )

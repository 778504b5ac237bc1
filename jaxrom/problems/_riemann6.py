"""The Riemann problem of gas dynamics, with all six of its numbers as parameters."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.euler import Euler
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, with_defaults

_SIDE = {"rho": (0.5, 2), "u": (-0.5, 0.5), "p": (0.5, 2)}


def _initial(x: Array, mu: Array) -> Array:
    return Euler().to_conserved(jnp.where(x < 0.5, mu[:3], mu[3:]))


@built_in
def riemann6(cells: int = 400, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """The Euler equations on [0, 1] to t = 0.15, with MUSCL, the HLLC flux and open ends.

    The parameters are the density, velocity and pressure on each side of x = 0.5. Each outer wave
    is a shock in part of the box and a fan in the rest. Train on: `parameters.sample(40)`.
    """
    return FiniteVolume(
        Euler(),
        Grid.uniform(cells, (0, 1)),
        _initial,
        {f"{name}_{side}": ends for side in "lr" for name, ends in _SIDE.items()},
        **with_defaults(scheme, final_time=0.15, flux="hllc", order=2),
    )

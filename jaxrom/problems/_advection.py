"""Steady advection with a moving source."""

from typing import Unpack

import jax
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.boundaries import Prescribed, ZeroGradient
from jaxrom.models.equations import Equation
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in

_STEEPNESS = 100


def _flux(u: Array, mu: Array) -> Array:
    return u


def _source(u: Array, x: Array, t: Array, mu: Array) -> Array:
    z = 2 * _STEEPNESS * (x - mu[0])
    return 2 * _STEEPNESS * jax.nn.sigmoid(z) * jax.nn.sigmoid(-z)  # sech^2, with no overflow


def _one(*_: Array) -> float:
    return 1.0


@built_in
def advection(cells: int = 1000, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """u_x = (k/2) sech^2(k (x - mu)) with u(0) = 1, k = 100 and mu in [0.3, 0.5].

    Upwind differences on the points x_i = i / cells. The solution climbs from 1 to 2 at x = mu.
    """
    half = 0.5 / cells
    return FiniteVolume(
        Equation(_flux, sonic_points=()),
        Grid.uniform(cells, (half, 1 + half)),
        _one,
        {"mu": (0.3, 0.5)},
        boundaries=(Prescribed(_one), ZeroGradient()),
        source=_source,
        **scheme,
    )

"""The four-shock Riemann problem in two dimensions."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.euler import Euler
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, even_steps, with_defaults

_GAMMA = 1.4
_NE_DENSITY = 1.5
_SIDE_PRESSURE = 0.3


def _density_ratio(pressure_ratio: Array) -> Array:
    """Across a shock, by the Rankine-Hugoniot relations."""
    k = (_GAMMA - 1) / (_GAMMA + 1)
    return (pressure_ratio + k) / (1 + k * pressure_ratio)


def _initial(x: tuple, mu: Array) -> Array:
    side = _NE_DENSITY * _density_ratio(_SIDE_PRESSURE / mu[0])
    speed = jnp.sqrt((mu[0] - _SIDE_PRESSURE) * (1 / side - 1 / _NE_DENSITY))
    # The same velocity jump leads on to the SW state: a quadratic for its pressure ratio.
    b = speed**2 * side / _SIDE_PRESSURE * (_GAMMA + 1) / 2
    c = 1 - b * (_GAMMA - 1) / (_GAMMA + 1)
    ratio = c / (1 + b / 2 + jnp.sqrt((1 + b / 2) ** 2 - c))
    west, south = x[0] < 0.8, x[1] < 0.8

    def by_quadrant(
        north_east: Array | float, beside: Array | float, south_west: Array | float
    ) -> Array:
        return jnp.where(west & south, south_west, jnp.where(west | south, beside, north_east))

    density = by_quadrant(_NE_DENSITY, side, side * _density_ratio(ratio))
    pressure = by_quadrant(mu[0], _SIDE_PRESSURE, _SIDE_PRESSURE * ratio)
    return Euler(_GAMMA, 2).to_conserved([density, west * speed, south * speed, pressure])


@built_in
def riemann_2d(cells: int = 128, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """The Euler equations on the unit square, split at (0.8, 0.8), to t = 0.8, with open sides.

    The parameter is the NE pressure, in [1, 2]. The NE density stays 1.5 and the NW and SE
    pressure 0.3; the rest follows from the shock relations. Train on: 5, evenly spaced.
    """
    return FiniteVolume(
        Euler(_GAMMA, 2),
        Grid.uniform(cells, (0, 1), (0, 1)),
        _initial,
        {"pressure": (1, 2)},
        **with_defaults(scheme, final_time=0.8, steps=even_steps(5 * cells)),
    )

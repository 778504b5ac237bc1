"""Steady flow through a Laval nozzle, with a shock."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.boundaries import Prescribed
from jaxrom.models.euler import Euler
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, with_defaults

_GAMMA = 1.4


def _area(x: Array, mu: Array) -> Array:
    s = x - 0.5
    return jnp.where(s < 0, 1 + 6 * s**2, 1 + 0.15 * s**2 + 6 * s**3)


def _expanded(velocity: Array) -> Array:
    """The state reached at this velocity from a reservoir of unit pressure and density."""
    temperature = 1 - (_GAMMA - 1) / (2 * _GAMMA) * velocity**2
    density = temperature ** (1 / (_GAMMA - 1))
    return Euler(_GAMMA).to_conserved([density, velocity, density * temperature])


def _inlet(w: Array, x: Array, t: Array, mu: Array) -> Array:
    return _expanded(w[1] / w[0])


def _exit(w: Array, x: Array, t: Array, mu: Array) -> Array:
    """The state behind the upstream-running shock that brings w to the back pressure.

    Setting the pressure alone would let a supersonic exit ignore it: a second, false solution.
    """
    gas, back = Euler(_GAMMA), 1 / mu[0]
    density, velocity, pressure = gas.to_primitive(w)
    k = (_GAMMA - 1) / (_GAMMA + 1)
    velocity -= (back - pressure) * jnp.sqrt((1 - k) / (density * (back + k * pressure)))
    return gas.to_conserved(
        [density * (back + k * pressure) / (k * back + pressure), velocity, back]
    )


def _guess(x: Array, mu: Array) -> Array:
    """Roughly choked flow, subsonic throughout."""
    return _expanded(0.8 / _area(x, mu))


@built_in
def nozzle(cells: int = 500, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """Steady quasi-1D Euler flow on [0, 1], with the throat at 0.5 and the HLLC flux.

    The inlet's total pressure and density are 1, and the exit's pressure is 1 / mu, with mu in
    [1.2, 1.7]. The fields do not include the area. Train on: 6, evenly spaced.
    """
    return FiniteVolume(
        Euler(_GAMMA),
        Grid.uniform(cells, (0, 1)),
        _guess,
        {"mu": (1.2, 1.7)},
        boundaries=(Prescribed(_inlet), Prescribed(_exit)),
        area=_area,
        **with_defaults(scheme, flux="hllc"),
    )

"""A shallow-water dam break whose bore reflects from a wall."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.boundaries import Wall, ZeroGradient
from jaxrom.models.equations import Equation
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, even_steps, with_defaults

_GRAVITY = 9.81


def _flux(w: Array, mu: Array) -> list[Array]:
    depth, discharge = w
    return [discharge, discharge**2 / depth + _GRAVITY * depth**2 / 2]


def _speed(w: Array, mu: Array) -> Array:
    return jnp.abs(w[1] / w[0]) + jnp.sqrt(_GRAVITY * w[0])


def _depth(w: Array, mu: Array) -> Array:
    return w[0]


def _initial(x: Array, mu: Array) -> list[Array | float]:
    return [jnp.where(x < 7, mu[0], mu[1]), 0.0]


@built_in
def dam_break(cells: int = 1000, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """Shallow water on [0, 10] m to t = 1.1 s, with a dam at 7 m and a wall at 10 m.

    The parameters are the depths upstream, in [2, 3] m, and downstream, in [0.5, 1] m. The bore
    reaches the wall at 0.55 to 0.72 s. Train on: the 3 x 3 lattice.
    """
    return FiniteVolume(
        Equation(
            _flux, ("depth", "discharge"), wave_speed=_speed, positive=_depth, momentum="discharge"
        ),
        Grid.uniform(cells, (0, 10)),
        _initial,
        {"upstream": (2, 3), "downstream": (0.5, 1)},
        boundaries=(ZeroGradient(), Wall()),
        **with_defaults(scheme, final_time=1.1, steps=even_steps(cells)),
    )

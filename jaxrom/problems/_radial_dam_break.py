"""The radial dam break of PDEBench."""

import functools
from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.equations import Equation
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, with_defaults


def _flux(axis: int, w: Array, mu: Array) -> list[Array]:
    flux = [field * w[1 + axis] / w[0] for field in w]
    flux[1 + axis] += w[0] ** 2 / 2
    return flux


def _speed(axis: int, w: Array, mu: Array) -> Array:
    return jnp.abs(w[1 + axis] / w[0]) + jnp.sqrt(w[0])


def _depth(w: Array, mu: Array) -> Array:
    return w[0]


def _initial(x: tuple, mu: Array) -> list[Array | float]:
    return [jnp.where(jnp.hypot(*x) <= mu[0], 2.0, 1.0), 0.0, 0.0]


_FLUXES, _SPEEDS = ([functools.partial(f, axis) for axis in range(2)] for f in (_flux, _speed))


@built_in
def radial_dam_break(cells: int = 128, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """Shallow water on [-2.5, 2.5]^2 to t = 1, with unit gravity and open sides, at second order.

    The depth is 2 in the cells whose centres lie within "radius", in [0.3, 0.7], and 1 elsewhere.
    Train on: 10, evenly spaced.
    """
    names = "depth", "discharge_x", "discharge_y"
    return FiniteVolume(
        Equation(_FLUXES, names, wave_speed=_SPEEDS, positive=_depth, momentum=names[1:]),
        Grid.uniform(cells, (-2.5, 2.5), (-2.5, 2.5)),
        _initial,
        {"radius": (0.3, 0.7)},
        **with_defaults(scheme, final_time=1.0, steps=100 * -(-cells // 64), order=2),
    )

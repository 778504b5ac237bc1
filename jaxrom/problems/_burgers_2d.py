"""The 2D Burgers benchmark of Barnett, Farhat and Maday."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.boundaries import Prescribed, ZeroGradient
from jaxrom.models.equations import Equation
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import SchemeInSpace, built_in, with_defaults


def _flux_x(w: Array, mu: Array) -> Array:
    return w * w[0] / 2


def _flux_y(w: Array, mu: Array) -> Array:
    return w * w[1] / 2


def _speed_x(w: Array, mu: Array) -> Array:
    return w[0]


def _speed_y(w: Array, mu: Array) -> Array:
    return w[1]


def _initial(x: tuple, mu: Array) -> list[float]:
    return [1.0, 1.0]


def _inflow(w: Array, x: tuple, t: Array, mu: Array) -> list[Array | float]:
    return [mu[0], 0.0]


def _no_flux(w: Array, x: tuple, t: Array, mu: Array) -> list[float]:
    return [0.0, 0.0]


def _source(w: Array, x: tuple, t: Array, mu: Array) -> list[Array | float]:
    return [0.02 * jnp.exp(mu[1] * x[0]), 0.0]


@built_in
def burgers_2d(
    cells: int = 250, stepper: str = "trapezoidal", **scheme: Unpack[SchemeInSpace]
) -> FiniteVolume:
    """u_t + (u^2/2)_x + (uv/2)_y = 0.02 exp(mu2 x), v_t + (uv/2)_x + (v^2/2)_y = 0.

    On [0, 100]^2 to t = 25, from u = v = 1. The only flux that enters is mu1^2 / 2, for u at
    x = 0, with mu1 in [4.25, 5.5] and mu2 in [0.015, 0.03]. `stepper="forward_euler"` is the
    explicit option, at half the time step. Train on: the 3 x 3 lattice.
    """
    steps = cells * (2 if stepper in ("trapezoidal", "backward_euler") else 4)
    return FiniteVolume(
        Equation((_flux_x, _flux_y), ("u", "v"), wave_speed=(_speed_x, _speed_y)),
        Grid.uniform(cells, (0, 100), (0, 100)),
        _initial,
        {"mu1": (4.25, 5.5), "mu2": (0.015, 0.03)},
        boundaries=[(Prescribed(_inflow), ZeroGradient()), (Prescribed(_no_flux), ZeroGradient())],
        source=_source,
        **with_defaults(
            {**scheme, "stepper": stepper}, final_time=25.0, steps=steps, flux="upwind"
        ),
    )

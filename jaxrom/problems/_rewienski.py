"""Rewienski's Burgers problem with an inflow and a source."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.boundaries import Prescribed
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, even_steps, with_defaults
from jaxrom.problems._burgers import burgers_equation


def _one(*_: Array) -> float:
    return 1.0


def _inflow(u: Array, x: Array, t: Array, mu: Array) -> Array:
    return mu[0]


def _source(u: Array, x: Array, t: Array, mu: Array) -> Array:
    return 0.02 * jnp.exp(mu[1] * x)


@built_in
def rewienski(cells: int = 1000, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """u_t + (u^2 / 2)_x = 0.02 exp(mu2 x) on [0, 100] to t = 35, with u(0) = mu1.

    It starts from u = 1, with mu1 in [4.25, 5.5] and mu2 in [0.015, 0.03]. A shock enters at
    once and leaves before the end. Train on: the 3 x 3 lattice.
    """
    return FiniteVolume(
        burgers_equation(),
        Grid.uniform(cells, (0, 100)),
        _one,
        {"mu1": (4.25, 5.5), "mu2": (0.015, 0.03)},
        boundaries=(Prescribed(_inflow), Prescribed(_one)),  # The flow always leaves on the right.
        source=_source,
        **with_defaults(scheme, final_time=35.0, steps=even_steps(3 * cells)),
    )

"""Steady supersonic flow over a wedge, whose angle moves the grid."""

from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.boundaries import FarField, Wall, ZeroGradient
from jaxrom.models.euler import Euler
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, with_defaults

_GAMMA, _HEIGHT = 1.4, 1.25


def _initial(x: tuple, mu: Array) -> Array:
    return Euler(_GAMMA, 2).to_conserved([1.0, mu[0], 0.0, 1 / _GAMMA])


def _far_field(x: tuple, t: Array, mu: Array) -> Array:
    return _initial(x, mu)


def _raised(x: tuple, mu: Array) -> tuple:
    floor = jnp.maximum(x[0], 0) * jnp.tan(jnp.radians(mu[1]))
    return x[0], x[1] + floor * (1 - x[1] / _HEIGHT)


@built_in
def ramp(cells: int = 64, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """An oblique shock from a corner at the origin, up to x = 1, at second order.

    "mach" is in [2, 3] and the wedge's "angle" in [5, 15] degrees. The free stream has unit density
    and sound speed. Train on: the 3 x 3 lattice.
    """
    ahead, stream = -(-cells // 8), FarField(_far_field)
    lines = (
        np.arange(-ahead, cells - ahead + 1) / (cells - ahead),
        np.linspace(0, _HEIGHT, cells + 1),
    )
    return FiniteVolume(
        Euler(_GAMMA, 2),
        Grid.curvilinear(*np.meshgrid(*lines, indexing="ij")),
        _initial,
        {"mach": (2.0, 3.0), "angle": (5.0, 15.0)},
        boundaries=[(stream, ZeroGradient()), (Wall(), stream)],
        mapping=_raised,
        **with_defaults(scheme, flux="hllc", order=2),
    )

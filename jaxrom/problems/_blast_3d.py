"""A spherical blast in a box."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.boundaries import Wall, ZeroGradient
from jaxrom.models.euler import Euler
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, even_steps, with_defaults


def _initial(x: tuple, mu: Array) -> Array:
    inside = sum(along**2 for along in x) < 0.25**2
    return Euler(1.4, 3).to_conserved([1.0, 0.0, 0.0, 0.0, jnp.where(inside, mu[0], 1.0)])


@built_in
def blast_3d(cells: int = 48, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """One octant of a blast, on the unit cube to t = 0.2, at second order with the HLLC flux.

    The gas has unit density and pressure, but for "pressure", in [5, 25], within 0.25 of the
    origin. Train on: 5, evenly spaced.
    """
    return FiniteVolume(
        Euler(1.4, 3),
        Grid.uniform(cells, *[(0, 1)] * 3),
        _initial,
        {"pressure": (5.0, 25.0)},
        boundaries=[(Wall(), ZeroGradient())] * 3,
        **with_defaults(scheme, final_time=0.2, steps=even_steps(6 * cells), flux="hllc", order=2),
    )

"""The double Mach reflection of Woodward and Colella, at a varying angle."""

from collections.abc import Iterator
from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.boundaries import Prescribed, Wall, ZeroGradient
from jaxrom.models.euler import Euler
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, with_defaults


def _incident(w: Array | None, x: tuple, t: Array | float, mu: Array) -> Array:
    """The flow if there were no wall."""
    cosine, sine = jnp.cos(mu[0]), jnp.sin(mu[0])
    behind = (x[0] - 1 / 6) * cosine - x[1] * sine < 10 * t
    pairs: Iterator[tuple] = zip(
        (8, 8.25 * cosine, -8.25 * sine, 116.5), (1.4, 0, 0, 1), strict=True
    )
    return Euler(1.4, 2).to_conserved([jnp.where(behind, *pair) for pair in pairs])


def _initial(x: tuple, mu: Array) -> Array:
    return _incident(None, x, 0.0, mu)


@built_in
def double_mach(cells: int = 50, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """A Mach 10 shock on [0, 4] x [0, 1] to t = 0.2, with 4 * `cells` by `cells` cells.

    It leans by "angle", in [0.1, 0.675] radians, and the whole floor is a wall, as Nonino and Torlo
    pose it. Second order, with the HLLC flux. Train on: 8, evenly spaced.
    """
    given = Prescribed(_incident)
    return FiniteVolume(
        Euler(1.4, 2),
        Grid.uniform((4 * cells, cells), (0, 4), (0, 1)),
        _initial,
        {"angle": (0.1, 0.675)},
        boundaries=[(given, ZeroGradient()), (Wall(), given)],
        **with_defaults(scheme, final_time=0.2, steps=12 * cells, flux="hllc", order=2),
    )

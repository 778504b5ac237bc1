"""Steady transonic flow around a NACA 0012 airfoil."""

from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.boundaries import FarField, Wall
from jaxrom.models.euler import Euler
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.problems._built_in import Scheme, built_in, with_defaults

_GAMMA, _THICKNESS = 1.4, 0.12
_NOSE_RADIUS = 1.1019 * _THICKNESS**2
_FAR = 100.0  # Chords. The lift's error goes as the inverse of this.
# Chosen for little drag in subsonic flow, which should have none.
_NOSE_CROWDING, _WALL_HEIGHT = 0.5, 0.4


def _half_thickness(x: Any) -> Any:
    terms = 0.2969 * np.sqrt(x) - 0.1260 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1015 * x**4
    return 5 * _THICKNESS * terms


def _o_grid(cells: int) -> Float[np.ndarray, "2 cells+1 rings+1"]:
    """A polar grid round the near-circle that Karman and Trefftz's map makes of the airfoil.

    The map is conformal, so the grid is nearly orthogonal, and fine at both edges.
    """
    tail, nose = scipy.optimize.brentq(_half_thickness, 0.9, 1.1), _NOSE_RADIUS / 2
    power = 2 - 2 * np.arctan(_half_thickness(tail - 1e-6) / 1e-6) / np.pi

    def opened(x: np.ndarray) -> np.ndarray:
        z = x + 1j * np.abs(_half_thickness(x))
        ratio = ((z - tail) / (z - nose)) ** (1 / power)
        return (1 + ratio) / (1 - ratio)

    turns = np.linspace(0, np.pi, 64 * cells)
    outline = opened(tail * np.cos(turns / 2) ** 2)
    centre = (outline[0] + outline[-1]).real / 2
    upper = 2 * np.pi / cells * np.arange(cells // 2 + 1)
    angles = upper + _NOSE_CROWDING * np.sin(upper)
    wall = opened(
        tail * np.cos(np.interp(angles, np.abs(np.angle(outline - centre)), turns) / 2) ** 2
    )

    # The rings' heights grow at a steady rate, in the logarithm of the radius.
    rings, first = np.arange(max(cells // 3, 4)), _WALL_HEIGHT * upper[1]
    growth = scipy.optimize.brentq(lambda g: first * np.sum(g**rings) - np.log(4 * _FAR), 1e-3, 3)
    outwards = np.r_[0, first * np.cumsum(growth**rings)]
    circles = centre + (wall - centre)[:, None] * np.exp(outwards)
    ratio = ((circles - 1) / (circles + 1)) ** power
    z = (tail - nose * ratio) / (1 - ratio)
    z.imag[np.isclose(np.sin(upper), 0)] = 0
    z = np.concatenate([z, z[: (cells + 1) // 2][::-1].conj()])
    return np.stack([z.real, z.imag])


def _stream(mu: Array) -> Array:
    angle = jnp.radians(mu[1])
    velocity = mu[0] * jnp.cos(angle), mu[0] * jnp.sin(angle)
    return Euler(_GAMMA, 2).to_conserved([1.0, *velocity, 1 / _GAMMA])


def _initial(x: tuple, mu: Array) -> Array:
    return _stream(mu)


def _far_field(x: tuple, t: Array, mu: Array) -> Array:
    return _stream(mu)


def _thickened(x: tuple, mu: Array) -> tuple:
    return x[0], x[1] * mu[2] / _THICKNESS


def airfoil_on_triangles(cells: int) -> FiniteVolume:
    """`airfoil`, with each cell of its grid cut in two."""
    corners = _o_grid(cells)[:, :-1]
    number = np.arange(corners[0].size).reshape(corners.shape[1:])
    ahead = np.roll(number, -1, axis=0)
    quads = np.stack([number[:, :-1], ahead[:, :-1], ahead[:, 1:], number[:, 1:]], axis=-1)
    quads[cells // 2 :] = np.roll(quads[cells // 2 :], 1, axis=-1)  # Both sides are cut alike.
    rims = {"airfoil": 0, "farfield": -1}
    mesh = Mesh(
        corners.reshape(2, -1).T,
        quads[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3),
        {name: np.c_[number[:, ring], ahead[:, ring]] for name, ring in rims.items()},
    )
    rules = {"airfoil": Wall(), "farfield": FarField(_far_field)}
    box = {"mach": (0.74, 0.8), "angle": (0.5, 2.5)}
    return FiniteVolume(Euler(_GAMMA, 2), mesh, _initial, box, boundaries=rules)


@built_in
def airfoil(cells: int = 96, thickness: bool = False, **scheme: Unpack[Scheme]) -> FiniteVolume:
    """The Euler equations at second order, on an O-grid with `cells` along the surface.

    "mach" is in [0.72, 0.85] and "angle" in [0, 3] degrees. `thickness=True` adds "thickness", in
    [0.10, 0.14] chords. The profile runs on to its sharp edge at x = 1.0089. The free stream has
    unit density and sound speed. `jaxrom.surface` gives lift and drag. Train on: 4 x 4.
    """
    box = {"mach": (0.72, 0.85), "angle": (0.0, 3.0)}
    return FiniteVolume(
        Euler(_GAMMA, 2),
        Grid.curvilinear(*_o_grid(cells)),
        _initial,
        box | ({"thickness": (0.10, 0.14)} if thickness else {}),
        boundaries=[None, (Wall(), FarField(_far_field))],
        mapping=_thickened if thickness else None,
        **with_defaults(scheme, flux="hllc", order=2),
    )

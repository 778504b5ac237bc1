"""Boundary conditions, as ghost cells made from cells inside the grid."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import as_pytree
from jaxrom.geometry.grid import Grid
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.euler import Euler
from jaxrom.models.pointwise import as_fields, as_point, over_points

Depth = TypeVar("Depth", Array, np.ndarray)

# One component per axis. On a Cartesian grid they are the integers 0 and 1 or -1.
Normal = Sequence[Array | int]


def along_axis(axis: int, side: int, dimensions: int) -> Normal:
    """The outward normal of a Cartesian grid's low (0) or high (1) side."""
    return [(2 * side - 1) * (other == axis) for other in range(dimensions)]


class AbstractBoundary(eqx.Module):
    """A rule for the ghost cells beyond one side of the grid."""

    def donor(self, depth: Depth) -> Depth:
        """How far inside lies the cell that feeds the ghost at a depth; both count from 0."""
        return 0 * depth

    def ghost(
        self,
        equation: AbstractEquation,
        w: Array,
        x: Sequence[Array],
        t: Array,
        mu: Array,
        outward: Normal,
    ) -> Array:
        """Ghost states from their donors' states w, at boundary points x with unit normals."""
        return w


class ZeroGradient(AbstractBoundary):
    """Waves leave freely: the ghost cells copy the last cell."""


class Wall(AbstractBoundary):
    """A reflecting wall: the ghost cells mirror the flow."""

    def donor(self, depth: Depth) -> Depth:
        return depth

    def ghost(
        self,
        equation: AbstractEquation,
        w: Array,
        x: Sequence[Array],
        t: Array,
        mu: Array,
        outward: Normal,
    ) -> Array:
        parts = {
            equation.normal_momentum(axis): n
            for axis, n in enumerate(outward)
            if not isinstance(n, int) or n
        }
        if None in parts:
            raise ValueError('A Wall must know which field to reverse: Equation(momentum="...").')
        if len(parts) == 1:
            return jnp.stack([-row if field in parts else row for field, row in enumerate(w)])
        across = 2 * sum(parts[field] * row for field, row in enumerate(w) if field in parts)
        return jnp.stack(
            [row - across * parts[f] if f in parts else row for f, row in enumerate(w)]
        )


class Prescribed(AbstractBoundary):
    """Inflow or outflow: `state(w, x, t, mu)` gives the state just outside the boundary.

    `w` is the state in the last cell, for conditions that take some quantities from inside.
    """

    state: Callable = eqx.field(converter=as_pytree)

    def ghost(
        self,
        equation: AbstractEquation,
        w: Array,
        x: Sequence[Array],
        t: Array,
        mu: Array,
        outward: Normal,
    ) -> Array:
        def at_point(w: Array, *x: Array) -> Array:
            state = self.state(w, as_point(x), t, mu)
            return as_fields(state, len(w), w.dtype, "A Prescribed boundary")

        return over_points(at_point, w, x)


class FarField(AbstractBoundary):
    """A characteristic boundary for `Euler`: `state(x, t, mu)` is the conserved free stream.

    Each Riemann invariant comes from the side that its wave comes from, so waves leave.
    """

    state: Callable = eqx.field(converter=as_pytree)

    def stream(self, count: int, x: Sequence[Array], t: Array, mu: Array) -> Array:
        """The free stream's `count` fields at the points x."""

        def at_point(_: None, *x: Array) -> Array:
            state = self.state(as_point(x), t, mu)
            return as_fields(state, count, mu.dtype, "A FarField boundary")

        return over_points(at_point, None, x)

    def ghost(
        self,
        equation: AbstractEquation,
        w: Array,
        x: Sequence[Array],
        t: Array,
        mu: Array,
        outward: Normal,
    ) -> Array:
        if not isinstance(equation, Euler):
            raise ValueError("FarField is for jaxrom.Euler; for other equations use Prescribed.")
        equation = equation.at(mu)
        stream = self.stream(len(w), [jnp.broadcast_to(along, w.shape[1:]) for along in x], t, mu)
        inner, outer, gamma = (
            equation.to_primitive(w),
            equation.to_primitive(stream),
            equation.gamma,
        )

        def across(v: Array) -> Array:
            return functools.reduce(jnp.add, (u * n for u, n in zip(v[1:-1], outward, strict=True)))

        def invariant(sign: int) -> Array:
            leaves = across(inner) + sign * equation.sound_speed(w) > 0
            v = jnp.where(leaves, inner, outer)
            return across(v) + sign * 2 / (gamma - 1) * jnp.sqrt(gamma * v[-1] / v[0])

        fast, slow = invariant(1), invariant(-1)
        speed, sound = (fast + slow) / 2, (fast - slow) * (gamma - 1) / 4
        carried = jnp.where(speed > 0, inner, outer)  # Entropy and shear go with the flow.
        density = carried[0] * (sound**2 * carried[0] / (gamma * carried[-1])) ** (1 / (gamma - 1))
        change = speed - across(carried)
        velocities = [u + change * n for u, n in zip(carried[1:-1], outward, strict=True)]
        return equation.to_conserved([density, *velocities, density * sound**2 / gamma])


Sides = tuple[AbstractBoundary, AbstractBoundary]


def sides_per_axis(boundaries: object, grid: Grid) -> tuple[Sides | None, ...]:
    """Expand one condition, a (low, high) pair, or a list of these per axis. None is periodic."""

    def is_pair(given: object) -> bool:
        return (
            isinstance(given, Sequence)
            and len(given) == 2
            and all(isinstance(side, AbstractBoundary) for side in given)
        )

    if boundaries is None:
        boundaries = ZeroGradient()
    elif all(grid.periodic):
        raise ValueError("A periodic grid has no boundaries; leave out one of the two.")
    dimensions = len(grid.shape)
    if isinstance(boundaries, AbstractBoundary) or (dimensions == 1 and is_pair(boundaries)):
        boundaries = [boundaries] * dimensions
    if isinstance(boundaries, Sequence) and len(boundaries) == dimensions:
        pairs: Any = [(b, b) if isinstance(b, AbstractBoundary) else b for b in boundaries]
        pairs = [None if wraps else b for b, wraps in zip(pairs, grid.periodic, strict=True)]
        if all(wraps or is_pair(b) for b, wraps in zip(pairs, grid.periodic, strict=True)):
            return tuple(None if pair is None else (pair[0], pair[1]) for pair in pairs)
    raise ValueError(
        "boundaries must be one condition such as jaxrom.ZeroGradient(), with the brackets, a "
        "(low, high) pair in 1D, or a list with one of these per axis."
    )

"""Boundary conditions, as ghost cells made from cells inside the grid."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.core.arrays import as_pytree
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.grid import Grid
from jaxrom.models.pointwise import as_fields, over_points


class AbstractBoundary(eqx.Module):
    """A rule for the ghost cells beyond one side of the grid."""

    def donor(self, depth: Any) -> Any:
        """How far inside lies the cell that feeds the ghost at a depth; both count from 0."""
        return 0 * depth

    def ghost(
        self,
        equation: AbstractEquation,
        w: Array,
        x: Sequence[Array],
        t: Array,
        mu: Array,
        axis: int,
    ) -> Array:
        """Ghost states from their donors' states w, at the boundary points x."""
        return w


class ZeroGradient(AbstractBoundary):
    """Waves leave freely: the ghost cells copy the last cell."""


class Wall(AbstractBoundary):
    """A reflecting wall: the ghost cells mirror the flow."""

    def donor(self, depth: Any) -> Any:
        return depth

    def ghost(
        self,
        equation: AbstractEquation,
        w: Array,
        x: Sequence[Array],
        t: Array,
        mu: Array,
        axis: int,
    ) -> Array:
        if (normal := equation.normal_momentum(axis)) is None:
            raise ValueError('A Wall must know which field to reverse: Equation(momentum="...").')
        return jnp.stack([-row if field == normal else row for field, row in enumerate(w)])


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
        axis: int,
    ) -> Array:
        def at_point(w: Array, *x: Array) -> Array:
            state = self.state(w, x[0] if len(x) == 1 else x, t, mu)
            return as_fields(state, len(w), w.dtype, "A Prescribed boundary")

        return over_points(at_point, w, x)


Sides = tuple[AbstractBoundary, AbstractBoundary]


def sides_per_axis(boundaries: Any, grid: Grid) -> tuple[Sides | None, ...]:
    """Expand one condition, a (low, high) pair, or a list of these per axis. None is periodic."""

    def is_pair(given: Any) -> bool:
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

"""Least squares, and Galerkin projection as least squares of the projected residual."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.arrays import dot, epsilon
from jaxrom.core.linalg import factorise
from jaxrom.core.loops import while_loop
from jaxrom.minimisers.method import AbstractMethod, LinearProblem, LinearSolution


def _with_bounds(
    hessian: Array, slope: Array, matrix: Array, offset: Array
) -> tuple[Array, Array, Array]:
    """Minimise a quadratic subject to offset + y @ matrix >= 0, by a feasible active set.

    Returns the step, the rows that ended on their bound, and whether it converged.
    """
    eps = epsilon(slope)
    lengths = jnp.sqrt(jnp.sum(matrix**2, axis=0))
    lengths = jnp.where(lengths > 0, lengths, 1)
    matrix, offset = matrix / lengths, offset / lengths
    index = jnp.arange(offset.size)
    scale = jnp.max(jnp.diagonal(hessian))

    def body(carry: tuple) -> tuple:
        y, held, count, _ = carry
        normals = matrix * held
        solve_normals = factorise(dot(normals.T, normals))
        across = dot(normals, jax.vmap(solve_normals)(normals).T)
        along = jnp.eye(y.size, dtype=y.dtype) - across
        # The shift makes flat directions, as between duplicate runs, stay put.
        reduced = dot(along, dot(hessian, along)) + scale * (across + 64 * eps * along)
        dy = -dot(along, factorise(reduced)(dot(along, dot(hessian, y) + slope)))
        room, change = jnp.maximum(offset + dot(y, matrix), 0), dot(dy, matrix)
        blocks = ~held & (room + change < 0)
        ratios = jnp.where(blocks, room / jnp.where(blocks, -change, 1), 1)
        y += jnp.min(ratios) * dy
        forces = jnp.where(held, solve_normals(dot(dot(hessian, y) + slope, normals)), 0)
        release = ~jnp.any(blocks) & (jnp.min(forces) < -(eps**0.6) * jnp.max(jnp.abs(slope)))
        held |= blocks & (index == jnp.argmin(ratios))
        held &= ~(release & (index == jnp.argmin(forces)))
        return y, held, count + 1, ~jnp.any(blocks) & ~release

    carry = (jnp.zeros_like(slope), jnp.zeros(offset.size, bool), 0, jnp.asarray(False))
    y, held, _, done = while_loop(
        lambda carry: ~carry[3] & (carry[2] < 10 * offset.size), body, carry
    )
    return y, held, done


class AbstractSquares(AbstractMethod):
    """Gauss-Newton on sum r^2."""

    quadratic: ClassVar[bool] = True

    def loss(self, residual: Array, about: Array) -> Array:
        return jnp.sum(residual**2)

    def solve_linear(self, problem: LinearProblem) -> LinearSolution:
        data = problem.data
        is_data = jnp.arange(problem.offset.size) < data
        stiffness = 2 * is_data.astype(problem.offset.dtype)
        hessian = dot(problem.matrix * stiffness, problem.matrix.T) + problem.curvature
        slope = problem.gradient(jnp.zeros_like(problem.slope), stiffness * problem.offset)
        if data == problem.offset.size:
            y = -factorise(hessian)(slope)
            rows = problem.offset + dot(y, problem.matrix)
            return LinearSolution(y, 2 * rows, stiffness, jnp.asarray(True))
        bounds = problem.matrix[:, data:]
        y, held, converged = _with_bounds(hessian, slope, bounds, problem.offset[data:])
        rows = problem.offset + dot(y, problem.matrix)
        # A very stiff spring stands for each active bound in the derivative.
        spring = jnp.max(jnp.diagonal(hessian)) / epsilon(y) ** 0.6
        lengths = jnp.sum(bounds**2, axis=0)
        springs = held * spring / jnp.where(lengths > 0, lengths, 1)
        return LinearSolution(y, stiffness * rows, stiffness.at[data:].set(springs), converged)


class LeastSquares(AbstractSquares):
    """Minimise sum r^2 by Gauss-Newton, with Levenberg-Marquardt damping when it stalls.

    Convex weights are found by an active set.
    """


class Galerkin(AbstractSquares):
    """Make the residual orthogonal to the columns of `basis`.

    A `Rom` supplies its own trial space as the basis. Without one, `minimize` finds a root of
    a residual that has as many entries as q. Under a constraint the test directions are the
    differences of the columns; a convex weight that would go negative is held at zero, and
    the projected residual is then made as small as it can be.
    """

    basis: Float[Array, "n k"] | None = None

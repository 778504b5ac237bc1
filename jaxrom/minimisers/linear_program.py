"""Exact L1 minimisation by a primal-dual interior-point method on the k x k normal equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.core.arrays import dot, epsilon
from jaxrom.core.linalg import factorise
from jaxrom.minimisers.method import AbstractMethod, LinearProblem, LinearSolution

_MAX_ITERATIONS = 100
_TO_BOUNDARY = 0.9995


class _Point(NamedTuple):
    """The rows are above - below; their multipliers are 1 - upper = lower - 1."""

    y: Array
    above: Array
    below: Array
    upper: Array
    lower: Array

    def gap(self) -> Array:
        return jnp.sum(self.above * self.upper + self.below * self.lower)

    def stiffness(self) -> Array:
        return self.upper * self.lower / (self.above * self.lower + self.below * self.upper)

    def moved(self, by: "_Point", primal: Array, dual: Array) -> "_Point":
        sizes = (primal, primal, primal, dual, dual)
        return _Point(*(x + size * dx for x, dx, size in zip(self, by, sizes, strict=True)))


def _iterate(problem: LinearProblem, point: _Point) -> tuple[_Point, Array]:
    """One predictor-corrector step, and the fraction of the dual step that was taken."""
    stiffness = point.stiffness()
    solve = factorise(problem.normal_matrix(stiffness))
    multipliers = (point.lower - point.upper) / 2
    rows = problem.offset + dot(point.y, problem.matrix)
    coupled = jnp.any(problem.curvature != 0)

    def direction(above_aim: Array | float, below_aim: Array | float) -> _Point:
        shift = rows - above_aim / point.upper + below_aim / point.lower
        dy = -solve(problem.gradient(point.y, multipliers + stiffness * shift))
        change = stiffness * (dot(dy, problem.matrix) + shift)
        above = (above_aim + point.above * change) / point.upper - point.above
        below = (below_aim - point.below * change) / point.lower - point.below
        return _Point(dy, above, below, -change, change)

    def step_sizes(by: _Point, fraction: float) -> tuple[Array, Array]:
        primal = jnp.max(jnp.maximum(-by.above / point.above, -by.below / point.below))
        dual = jnp.max(jnp.maximum(-by.upper / point.upper, -by.lower / point.lower))
        both = jnp.where(coupled, jnp.maximum(primal, dual), 0)
        least = jnp.maximum(both, fraction)
        return fraction / jnp.maximum(primal, least), fraction / jnp.maximum(dual, least)

    guess = direction(0.0, 0.0)
    gap = point.gap()
    aim = (point.moved(guess, *step_sizes(guess, 1.0)).gap() / gap) ** 3 * gap / (2 * rows.size)
    final = direction(aim - guess.above * guess.upper, aim - guess.below * guess.lower)
    primal, dual = step_sizes(final, _TO_BOUNDARY)
    return point.moved(final, primal, dual), dual


def interior_point(problem: LinearProblem) -> LinearSolution:
    """Solve a `LinearProblem` whose rows all carry the loss |r|."""
    rows, eps = problem.offset, epsilon(problem.offset)
    noise = problem.noise * rows.size
    start_cost = jnp.sum(jnp.abs(rows[: problem.data])) + jnp.sum(jnp.abs(problem.slope))
    margin = jnp.mean(jnp.abs(rows)) * (start_cost > noise) + problem.noise
    ones = jnp.ones_like(rows)
    above, below = jnp.maximum(rows, 0) + margin, jnp.maximum(-rows, 0) + margin
    start = _Point(jnp.zeros_like(problem.slope), above, below, ones, ones)

    def within(point: _Point, infeasible: Array, tolerance: float) -> Array:
        cost = jnp.sum((point.above + point.below)[: problem.data])
        cost += jnp.abs(jnp.sum(problem.slope * point.y))
        return (point.gap() <= tolerance * cost + noise) & (infeasible <= tolerance**0.5)

    def body(carry: tuple) -> tuple:
        point, infeasible, count, _ = carry
        new, dual = _iterate(problem, point)
        sound = jnp.isfinite(new.gap())
        point = jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, point)
        infeasible *= jnp.where(sound, 1 - dual, 1)
        return point, infeasible, count + 1, ~sound | within(point, infeasible, eps**0.75)

    exact = start_cost <= noise
    carry = (start, jnp.any(problem.slope != 0).astype(rows.dtype), 0, exact)
    point, infeasible, _, _ = jax.lax.while_loop(
        lambda carry: ~carry[3] & (carry[2] < _MAX_ITERATIONS), body, carry
    )
    converged = exact | within(point, infeasible, eps**0.4)
    return LinearSolution(point.y, (point.lower - point.upper) / 2, point.stiffness(), converged)


class L1LinearProgram(AbstractMethod):
    """Minimise sum |r| as a linear program, or a sequence of them when r is nonlinear."""

    def solve_linear(self, problem: LinearProblem) -> LinearSolution:
        return interior_point(problem)

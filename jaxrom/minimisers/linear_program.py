"""Exact L1 minimisation by a primal-dual interior-point method on the k x k normal equations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.core.arrays import dot, epsilon, tiny
from jaxrom.core.linalg import factorise, weighted_gram
from jaxrom.core.loops import while_loop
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


def _greater(a: Array, b: Array) -> Array:
    return jnp.where(a > b, a, b)


def _largest_ratio(first: Array, second: Array) -> Array:
    """The largest entry of both, or zero. Twice as fast as `max`, which looks out for NaN."""
    return jax.lax.reduce(_greater(first, second), jnp.zeros((), first.dtype), _greater, (0,))


def _iterate(
    problem: LinearProblem, gram: Callable, shares: Array, point: _Point, gap: Array
) -> tuple[_Point, Array]:
    """One predictor-corrector step, and the fraction of the dual step that was taken."""
    y, above, below, upper, lower = point
    stiffness, rows = point.stiffness(), above - below
    tie = problem.tie_break(rows)
    solve = factorise(gram(stiffness + tie) + problem.curvature)
    multipliers = (lower - upper) / 2 + tie * rows
    per_upper, per_lower = 1 / upper, 1 / lower

    def direction(shift: Array) -> tuple[Array, Array]:
        dy = -solve(problem.gradient(y, multipliers + stiffness * shift))
        return dy, stiffness * (dot(dy, problem.matrix) + shift)

    # The predictor would cut `upper` by the fraction `up` and `above` by 1 - up; `down` alike.
    _, change = direction(rows)
    up, down = change * per_upper, -change * per_lower
    reach = _largest_ratio(_greater(up, 1 - up), _greater(down, 1 - down))
    aim = (1 - 1 / jnp.maximum(reach, 1)) ** 3 * gap * shares
    above_aim = aim * per_upper + above * up * (up - 1)
    below_aim = aim * per_lower + below * down * (down - 1)

    dy, change = direction(rows - above_aim + below_aim)
    up, down = change * per_upper, -change * per_lower
    rise, fall = above_aim + above * (up - 1), below_aim + below * (down - 1)
    primal, dual = _largest_ratio(-rise / above, -fall / below), _largest_ratio(up, down)
    both = jnp.where(jnp.any(problem.curvature != 0), jnp.maximum(primal, dual), 0)
    least = jnp.maximum(both, _TO_BOUNDARY)
    primal, dual = (_TO_BOUNDARY / jnp.maximum(ratio, least) for ratio in (primal, dual))
    moved = y + primal * dy, above + primal * rise, below + primal * fall
    return _Point(*moved, upper - dual * change, lower + dual * change), dual


def interior_point(problem: LinearProblem) -> LinearSolution:
    """Solve a `LinearProblem` whose rows all carry the loss |r|."""
    rows, eps = problem.offset, epsilon(problem.offset)
    noise, gram = problem.noise * rows.size, weighted_gram(problem.matrix)
    start_cost = jnp.sum(jnp.abs(rows[: problem.data])) + jnp.sum(jnp.abs(problem.slope))
    # Rows that a step hardly moves get a smaller share of the gap, which saves iterations.
    lengths = jnp.sqrt(jnp.sum(problem.matrix**2, axis=0))
    shares = lengths + 0.1 * jnp.mean(lengths) + tiny(rows)
    shares /= 2 * jnp.sum(shares)
    margin = jnp.sum(jnp.abs(rows)) * shares * (start_cost > noise) + problem.noise
    reaches = jnp.sum(jnp.abs(problem.matrix[:, : problem.data]), axis=1)
    ones = jnp.ones_like(rows)
    above, below = jnp.maximum(rows, 0) + margin, jnp.maximum(-rows, 0) + margin
    start = _Point(jnp.zeros_like(problem.slope), above, below, ones, ones)

    def within(point: _Point, gap: Array, infeasible: Array, tolerance: float) -> Array:
        cost = jnp.sum((point.above + point.below)[: problem.data])
        cost += jnp.abs(jnp.sum(problem.slope * point.y))
        return (gap <= tolerance * cost + noise) & (infeasible <= tolerance**0.5)

    def body(carry: tuple) -> tuple:
        point, gap, infeasible, count, _ = carry
        new, dual = _iterate(problem, gram, shares, point, gap)
        after = new, new.gap(), infeasible * (1 - dual)
        sound = jnp.isfinite(after[1])
        moved = jnp.max(jnp.abs(new.y - point.y) * reaches)
        point, gap, infeasible = jax.tree.map(lambda a, b: jnp.where(sound, a, b), after, carry[:3])
        # On a flat face the gap closes long before the tie is broken.
        sliding = (moved > 1e3 * carry[1] + noise) & (gap > 1e-4 * noise)
        done = within(point, gap, infeasible, eps**0.75) & ~sliding
        return point, gap, infeasible, count + 1, done | ~sound

    exact = start_cost <= noise
    carry = (start, start.gap(), jnp.any(problem.slope != 0).astype(rows.dtype), 0, exact)
    point, gap, infeasible, _, _ = while_loop(
        lambda carry: ~carry[4] & (carry[3] < _MAX_ITERATIONS), body, carry
    )
    converged = exact | within(point, gap, infeasible, eps**0.4)
    rows = point.above - point.below
    tie = problem.tie_break(rows)
    multipliers = (point.lower - point.upper) / 2 + tie * rows
    # Any stiffer, and round-off from the active rows would drown the tie-break's derivative.
    width = max(1e-8, 30 * eps) * jnp.max(jnp.abs(rows[: problem.data])) + problem.noise
    stiffness = jnp.minimum(point.stiffness(), 1 / width) + tie
    return LinearSolution(point.y, multipliers, stiffness, converged)


class L1LinearProgram(AbstractMethod):
    """Minimise sum |r| as a linear program, or a sequence of them when r is nonlinear.

    Each is solved by a primal-dual interior point method.
    """

    def solve_linear(self, problem: LinearProblem) -> LinearSolution:
        return interior_point(problem)

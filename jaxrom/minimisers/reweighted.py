"""L1 and Huber minimisation by iteratively reweighted least squares (IRLS)."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.core.arrays import dot, epsilon, largest, tiny
from jaxrom.core.checks import require_positive
from jaxrom.core.linalg import factorise, weighted_gram
from jaxrom.core.loops import while_loop
from jaxrom.core.sums import row_sums
from jaxrom.minimisers.method import AbstractMethod, LinearProblem, LinearSolution

_MAX_ITERATIONS, _MOST_SLIDES = 200, 40
_STEP_SIZES = (1.0, 0.5, 0.2, 0.05, 0.005)
_DUAL_FRACTION = 0.8


def _huber(rows: Array, width: Array) -> Array:
    size = jnp.abs(rows)
    return jnp.where(size <= width, size * (size / width) / 2, size - width / 2)


def reweighted_least_squares(
    problem: LinearProblem, width_of: Callable[[Array, Array], Array]
) -> LinearSolution:
    """Solve a `LinearProblem` whose loss is |r|, rounded off within a width of zero.

    The first weights are the classical 1 / max(|r|, width), which alone converge linearly at
    best. Later ones fade for rows whose multiplier has settled at +-1, so that the iteration
    turns into Newton's method and ends at the optimum itself, as its derivative requires.
    """
    eps = epsilon(problem.offset)
    sizes = jnp.asarray(_STEP_SIZES, problem.offset.dtype)
    is_data = jnp.arange(problem.offset.size) < problem.data
    one = jnp.ones((), sizes.dtype)
    faintest = jnp.where(is_data, eps**0.5 * one, eps * one)  # Penalty rows are far longer.
    gram = weighted_gram(problem.matrix)

    def sharp(rows: Array) -> Array:
        return 1e-6 * jnp.max(jnp.abs(rows[: problem.data])) + 4 * problem.noise

    def widths(rows: Array) -> Array:
        width = width_of(rows[: problem.data], problem.noise)
        return jnp.where(is_data, width, jnp.minimum(width, sharp(rows)))

    def body(carry: tuple) -> tuple:
        y, rows, dual, fade, count, _, _ = carry
        width = widths(rows)
        reach = jnp.maximum(jnp.abs(rows), width)
        slopes = rows / reach
        outer = jnp.maximum(1 - dual * jnp.sign(rows), jnp.maximum(fade, faintest))
        weights = jnp.where(reach > width, outer, 1) / reach
        tie = problem.tie_break(rows)
        gradient = problem.gradient(y, slopes + tie * rows)
        dy = -factorise(gram(weights + tie) + problem.curvature)(gradient)
        change = dot(dy, problem.matrix)

        expected, tied = -jnp.sum(gradient * dy), dot(tie * change, change)
        cost = jnp.sum(jnp.abs(rows[: problem.data])) + jnp.abs(jnp.sum(problem.slope * y))
        blur = eps * cost + problem.noise
        # Along a flat face only the tie-break pulls, so a tiny gain may still be a long step.
        sliding = (tied > eps**0.6 * expected) & (tied > eps**0.5 * blur) & (count < _MOST_SLIDES)

        gains = row_sums(_huber(rows + sizes[:, None] * change, width) - _huber(rows, width))
        linear = jnp.sum((dot(problem.curvature, y) + problem.slope) * dy) + dot(tie * rows, change)
        gains += sizes * linear + sizes**2 / 2 * (jnp.sum(dy * dot(problem.curvature, dy)) + tied)
        # The slack lets a slide enter the zone of the row that ends the face.
        slack = blur + sliding * jnp.minimum(width[0], sharp(rows))
        size = jnp.where(gains[0] <= jnp.min(gains) + slack, 1, sizes[jnp.argmin(gains)])
        dual = jnp.clip(
            slopes + weights * change,
            dual - _DUAL_FRACTION * (1 + dual),
            dual + _DUAL_FRACTION * (1 - dual),
        )
        # Weights that have not faded yet would hide such a slide: near the end, drop them at once.
        premature = (expected <= eps**0.7 * cost + 16 * blur) & (fade > eps**0.4)
        dual, fade = jnp.where(premature, slopes, dual), jnp.where(premature, eps**0.5, 0.3 * fade)
        done = ~(expected > 16 * blur) & ~sliding & ~premature
        near = expected <= eps**0.4 * cost + problem.noise * rows.size
        return y + size * dy, rows + size * change, dual, fade, count + 1, done, near

    rows = problem.offset
    exact = (jnp.max(jnp.abs(rows * is_data)) <= problem.noise) & jnp.all(problem.slope == 0)
    carry = (jnp.zeros_like(problem.slope), rows, jnp.zeros_like(rows), one, 0, exact, exact)
    y, rows, *_, near = while_loop(
        lambda carry: ~carry[5] & (carry[4] < _MAX_ITERATIONS), body, carry
    )
    width, tie = widths(rows), problem.tie_break(rows)
    # The row that ends a flat face rests on the zone's very edge, and still holds the optimum.
    held = jnp.abs(rows) <= width + jnp.minimum(width, sharp(rows)) / 1000
    stiffness = jnp.where(held, 1 / width, 0) + tie
    return LinearSolution(y, jnp.clip(rows / width, -1, 1) + tie * rows, stiffness, near)


def _relative_width(residual: Array, fraction: float, noise: Array) -> Array:
    return max(fraction, 30 * epsilon(residual)) * largest(jnp.abs(residual)) + 4 * noise


class L1IRLS(AbstractMethod):
    """Minimise sum |r| by IRLS. Weights are capped where |r| is under 1e-8 of the largest."""

    def width(self, residual: Array, noise: Array) -> Array:
        return _relative_width(residual, 1e-8, noise)

    def solve_linear(self, problem: LinearProblem) -> LinearSolution:
        return reweighted_least_squares(problem, self.width)


class Huber(AbstractMethod):
    """Minimise the Huber loss by IRLS: r^2 / 2M for |r| <= M, and |r| - M / 2 beyond.

    `threshold` is M, in the residual's units. By default it is 1e-6 of the largest |r|, which
    makes the result independent of units and close to that of L1.
    """

    threshold: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.threshold is not None:
            require_positive("threshold", self.threshold)

    def width(self, residual: Array, noise: Array) -> Array:
        if self.threshold is None:
            return _relative_width(residual, 1e-6, noise)
        return jnp.asarray(self.threshold, residual.dtype)

    def loss(self, residual: Array, about: Array) -> Array:
        return jnp.sum(_huber(residual, self.width(about, jnp.asarray(tiny(about), about.dtype))))

    def solve_linear(self, problem: LinearProblem) -> LinearSolution:
        return reweighted_least_squares(problem, self.width)

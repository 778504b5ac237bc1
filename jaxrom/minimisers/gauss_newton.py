"""A fixed number of reweighted Gauss-Newton steps, for fits that are part of every query."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.arrays import dot
from jaxrom.core.linalg import ridge_solve
from jaxrom.core.loops import scan


def fixed_step_fit(
    residual: Callable[[Array], Float[Array, " rows"]],
    start: Float[Array, " k"],
    width: Array | float,
    pull: Array | float,
    noise: float,
    steps: int,
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """Lower log(sum sqrt(r^2 + M^2)) + pull |y - start|^2 / 2, where M = width * mean |r|.

    That is the smooth form of Huber's norm, with a weak pull that holds the directions which the
    residual cannot see. The logarithm makes it free of units. With no stopping test, the cost is
    the same for every entry of a batch, the result is smooth in all that the residual closes
    over, and differentiating the steps gives its exact derivative.

    Where the residual is not finite, or is larger than at the start, the step is halved instead.
    Residuals below `noise` count as zero.

    It returns y and its stiffness: the Hessian of the last step's model of the norm itself.
    """

    def step(carry: tuple, first: Array) -> tuple[tuple, Array]:
        y, before, ceiling = carry
        slopes, rows = jax.jacfwd(lambda y: (residual(y),) * 2, has_aux=True)(y)
        typical = jnp.mean(jnp.sqrt(rows**2 + noise**2))
        roots = jax.lax.rsqrt(jnp.sqrt((rows / typical) ** 2 + width**2) * rows.size) / typical
        matrix = slopes.T * roots[None]
        moved = y - ridge_solve(matrix, rows * roots, pull, y - start)
        ceiling = jnp.where(first, typical, ceiling)
        sound = (typical <= ceiling) & jnp.all(jnp.isfinite(moved))
        carry = jnp.where(sound, moved, (y + before) / 2), jnp.where(sound, y, before), ceiling
        return carry, typical * (dot(matrix, matrix.T) + pull * jnp.eye(len(y), dtype=y.dtype))

    carry = (start, start, jnp.zeros((), start.dtype))
    (found, _, _), stiffness = scan(step, carry, jnp.arange(steps) == 0)
    return found, stiffness[-1]

"""Newton's method for steady states and implicit steps, differentiated by its adjoint."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrom.core.arrays import dot, epsilon, tiny
from jaxrom.core.implicit import Operator, implicit_root
from jaxrom.core.loops import fori_loop, settled, varying_as, while_loop
from jaxrom.core.status import Status, first_failure, flag
from jaxrom.models.linear_solvers import solve_banded, solve_krylov, solve_krylov_tangent

_LARGEST_CHANGE = 0.3  # Of a field's magnitude, in one pseudo-time step.
_SETTLED = 0.05  # The change below which the viscosity is halved.
_SWEEPS = 4  # Of Jacobi's iteration, between two looks at the residual.
_LEAST_GAIN = 8  # By those. Slower than this, Newton's method is the cheaper.


def _field_sizes(w: Array) -> Array:
    sizes = jnp.max(jnp.abs(w), axis=tuple(range(1, w.ndim)), keepdims=True)
    return sizes + epsilon(w) ** 0.25 * jnp.max(sizes) + tiny(w)


def _laplacian(w: Array) -> Array:
    total = jnp.zeros_like(w)
    for axis in range(1, w.ndim):
        total += jnp.diff(jnp.diff(w, axis=axis), axis=axis, prepend=0, append=0)
    return total


def _relaxed(residual: Operator, start: Array, diagonal: Array) -> tuple[Array, Array]:
    """Jacobi's iteration for as long as it converges fast, and its misfit: infinite if that rose.

    Up to a CFL number of about 2 that solves a time step, with no Jacobian and no inner products.
    """
    inverse = 1 / diagonal
    scales = jnp.broadcast_to(1 / (start.size * _field_sizes(start)), start.shape).ravel()

    def sweep(w: Array) -> tuple[Array, Array]:
        r = residual(w)
        misfit = dot(jnp.abs(r).ravel(), scales)
        return jax.lax.stop_gradient((w - inverse * r, misfit))

    def sweeps(carry: tuple) -> tuple:
        w, after = sweep(fori_loop(_SWEEPS - 1, lambda _, w: sweep(w)[0], carry[0]))
        return w, after, (_LEAST_GAIN * after < carry[1]) & (after > epsilon(w) ** 0.75)

    w, first = sweep(start)
    w, last, _ = while_loop(lambda carry: carry[2], sweeps, (w, first, jnp.asarray(True)))
    return w, jnp.where(last <= jnp.maximum(first, epsilon(w) ** 0.75), last, jnp.inf)


def newton(
    residual: Operator,
    start: Array,
    physical: Callable[[Array], Array],
    reach: int | None,
    rate: Callable[[Array], Array] | None = None,
    smear: bool = False,
    diagonal: Array | None = None,
) -> tuple[Array, Int[Array, ""]]:
    """Solve residual(w) = 0, with pseudo-time damping when the full step fails.

    Args:
        residual: maps (fields, *cells) to the same shape.
        start: the first guess.
        physical: whether a state is admissible.
        reach: the stencil's radius if the Jacobian is banded; None for Newton-Krylov.
        rate: for a steady problem, the inverse of a stable explicit time step. The iteration
            then starts as time marching.
        smear: start with artificial viscosity along the axes, and let it fade. A sharp shock
            moves about a cell per iteration; a smeared one crosses the grid in a few.
        diagonal: for a time step, an estimate of the Jacobian's, to precondition with.
    """
    eps, steady = epsilon(start), rate is not None
    start = settled(jax.lax.stop_gradient(start), residual)
    most = 200 + 4 * max(start.shape[1:]) if steady else 60

    def misfit(w: Array, r: Array, inverse_step: Array | float) -> Array:
        return jnp.abs(r) / (inverse_step * _field_sizes(w))

    def body(carry: tuple) -> tuple:
        w, damping, viscosity, count, _ = carry
        inverse_step = 1.0 if rate is None else rate(w)

        def smoothed(w: Array) -> Array:
            return residual(w) - viscosity * inverse_step * _laplacian(w) if smear else residual(w)

        r, product = jax.linearize(smoothed, w)

        def damped(v: Array) -> Array:
            return product(varying_as(v, w)) + damping * inverse_step * v

        if reach is None:
            scale = 1 / (inverse_step if diagonal is None else diagonal)
            step = -scale * solve_krylov(
                lambda v: damped(scale * v), r, max(1e-4, eps**0.5), steady
            )
        else:
            step = -solve_banded(damped, r, reach)
        change = jnp.max(jnp.abs(step) / _field_sizes(jnp.abs(w) + jnp.abs(w + step)))
        limited = steady & (change > _LARGEST_CHANGE / 2)
        new = w + step * jnp.where(limited, _LARGEST_CHANGE / 2 / change, 1)
        left = misfit(new, smoothed(new), inverse_step)
        before, after = jnp.minimum(jnp.mean(misfit(w, r, inverse_step)), 1 / eps), jnp.mean(left)
        accept = physical(new) & ((after <= 2 * before) | (after <= 64 * eps))
        done = (before == 0) | (accept & (after <= 64 * eps) & (after >= before / 2))
        done |= accept & (after <= (eps if steady else eps**0.75))
        if steady:  # In float32 a shock that still creeps hides in the mean over all cells.
            worst = jnp.where(damping <= 0.01, jnp.minimum(jnp.max(left), change), jnp.max(left))
            done &= (viscosity == 0) & (worst <= eps ** (2 / 3))
        viscosity *= jnp.where(accept & (change < _SETTLED), (viscosity > 0.1) / 2, 1)
        eased = damping * jnp.where(limited, 1.5, jnp.where(after < 0.7 * before, 0.2, 0.6))
        damping = jnp.where(accept, eased, jnp.maximum(8 * damping, 1e-3 if steady else 0.5))
        stop = done | ~jnp.all(jnp.isfinite(r))
        code = jnp.where(stop, flag(~done, Status.NON_FINITE), Status.NOT_CONVERGED.value)
        w = jnp.where(accept, new, w)
        return jax.lax.stop_gradient((w, damping, viscosity, count + 1, code))

    damping = jnp.asarray(0.01 if steady else 0, start.dtype)
    viscosity = jnp.asarray(max(start.shape[1:]) / 50 if smear else 0, start.dtype)
    guess, code = start, jnp.int32(Status.NOT_CONVERGED.value)
    if diagonal is not None:
        diagonal = jax.lax.stop_gradient(diagonal)
        guess, left = _relaxed(residual, start, diagonal)
        sound = physical(guess) & jnp.isfinite(left)
        guess, code = (
            jnp.where(sound, guess, start),
            jnp.where(sound & (left <= eps**0.75), 0, code),
        )
    found, *_, status = while_loop(
        lambda carry: (carry[4] == Status.NOT_CONVERGED.value) & (carry[3] < most),
        body,
        (guess, damping, viscosity, 0, code),
    )

    def tangent_solve(operator: Operator, rhs: Array) -> Array:
        if reach is None:
            return solve_krylov_tangent(operator, rhs, steady)
        return solve_banded(operator, rhs, reach)

    status = first_failure(flag(~physical(start), Status.UNPHYSICAL), status)
    return implicit_root(residual, found, tangent_solve), status

"""Steady states in 2D and on meshes, by pseudo-transient continuation (Kelley and Keyes, 1998).

Each step is one Newton iteration of backward Euler with local time steps, whose CFL number grows
until the method is Newton's own. The first-order scheme's Jacobian preconditions it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import epsilon
from jaxrom.core.implicit import Operator, implicit_root
from jaxrom.core.loops import settled, varying_as, while_loop
from jaxrom.core.status import Status, first_failure, flag
from jaxrom.models.gmres import gmres

_FIRST_CFL, _LEAST_CFL = 10.0, 1e-3
# Of a cell's state in one step. Up to about this, a linearisation still says where a shock goes.
_LARGEST_CHANGE = 0.5
# The CFL number's factor: at least, at most, and at most after a step that missed its own equation.
_SHRINK, _GROW, _WARY = 0.3, 2.0, 1.4
_LARGEST_MISS = (
    3.0  # Of that equation, over the residual. A shock that enters a cell gives about 1.
)
_FORCING, _KRYLOV_STEPS = 0.05, 30
_PROGRESS = 1e-3  # Each fall of the residual by this factor earns the full number of steps again.
_ADJOINT_STEPS, _ADJOINT_CYCLES = 120, 10


class SteadyProblem(NamedTuple):
    """What the solver needs of a model.

    Attributes:
        residual: minus the rate of change.
        first_order: the same for a scheme that reads only across each cell's faces.
        pace: the inverse of each cell's explicit time step.
        positives: the quantities that must stay above zero, or None.
        invert: `(linear operator, like) ->` about its inverse, for such a scheme. It is a pytree.
        across: the number of cells across the domain.
    """

    residual: Operator
    first_order: Operator
    pace: Operator
    positives: Callable[[Array], Array | None]
    invert: Callable[[Operator, Array], Operator]
    across: int
    unstructured: bool


def field_sizes(w: Array) -> Array:
    """Each field's magnitude. A field that is still zero borrows from the others."""
    sizes = jnp.max(jnp.abs(w), axis=tuple(range(1, w.ndim)), keepdims=True)
    sizes += epsilon(w) ** 0.25 * jnp.max(sizes)
    return jnp.where(sizes > 0, sizes, 1)


def by_differences(function: Operator, w: Array) -> tuple[Array, Operator]:
    """On a mesh, XLA's code for a tangent takes ten times as long as that for a value."""
    value, sizes = function(w), field_sizes(w)

    def product(v: Array) -> Array:
        length = jnp.max(jnp.abs(v) / sizes)
        step = epsilon(w) ** 0.5 / jnp.where(length > 0, length, 1)
        return (function(w + step * v) - value) / step

    return value, product


def _norm(x: Array) -> Array:
    return jnp.sqrt(jnp.mean(x**2))


def _changes(problem: SteadyProblem, w: Array, step: Array) -> Float[Array, "*cells"]:
    """How much a step changes each cell: its positive quantities, or else its fields."""
    now, then = problem.positives(w), problem.positives(w + step)
    if now is None or then is None:
        return (
            jnp.max(jnp.abs(step) / field_sizes(jnp.abs(w) + jnp.abs(step)), axis=0)
            * _LARGEST_CHANGE
        )
    return jnp.max(jnp.abs(then - now) / now, axis=0)


class _Trial(NamedTuple):
    """A step: the largest change that it wanted, and norms of the residual in its explicit steps.

    Attributes:
        miss: that of the step's own equation.
        left: the share of its right-hand side that the linear solve left.
    """

    state: Array
    wanted: Array
    before: Array
    after: Array
    miss: Array
    left: Array


class _Pace(NamedTuple):
    """The CFL number, and the share of the first-order scheme in the Jacobian."""

    cfl: Array
    blend: Array


def _tried(problem: SteadyProblem, w: Array, pace: _Pace) -> _Trial:
    sizes = field_sizes(w)
    rows = 1 / (problem.pace(w) * sizes)

    def damped(product: Operator) -> Operator:
        return lambda v: rows * product(varying_as(sizes * v, w)) + v / pace.cfl

    linearised = by_differences if problem.unstructured else jax.linearize
    (r, exact), simple = linearised(problem.residual, w), linearised(problem.first_order, w)[1]

    def blended(v: Array) -> Array:
        return (1 - pace.blend) * exact(v) + pace.blend * simple(v)

    product = damped(blended if problem.unstructured else exact)
    inverse = problem.invert(damped(simple), w)
    step, left = gmres(product, inverse, -rows * r, _FORCING, _KRYLOV_STEPS)
    wanted = _changes(problem, w, sizes * step)
    step *= _LARGEST_CHANGE / jnp.maximum(wanted, _LARGEST_CHANGE)
    found = rows * problem.residual(new := w + sizes * step)
    norms = map(_norm, (rows * r, found, found + step / pace.cfl))
    return _Trial(new, jnp.max(wanted), *norms, left)  # type: ignore[call-arg]


def _next_pace(problem: SteadyProblem, pace: _Pace, trial: _Trial, accept: Array) -> _Pace:
    """On a mesh, shocks hold Newton's method to short steps. The first-order Jacobian frees it."""
    if not problem.unstructured:
        most = jnp.where(trial.miss > trial.before, _WARY, _GROW)
        growth = jnp.clip(_LARGEST_CHANGE / trial.wanted, _SHRINK, most)
        return pace._replace(cfl=pace.cfl * jnp.where(accept & (trial.left < 0.5), growth, _SHRINK))
    sound, calm = accept & (trial.wanted < 2 * _LARGEST_CHANGE), trial.wanted < _LARGEST_CHANGE / 2
    growth = jnp.where(sound, _GROW, jnp.where(pace.blend < 1, 1, _SHRINK))
    blend = pace.blend * jnp.where(trial.after > trial.before, _GROW, jnp.where(calm, 1 / _GROW, 1))
    return _Pace(
        pace.cfl * jnp.where(trial.left < 0.5, growth, _SHRINK),
        jnp.where(sound, jnp.minimum(blend, 1), 1),
    )


def _continued(problem: SteadyProblem, start: Array) -> tuple[Array, Int[Array, ""]]:
    eps, most = epsilon(start), 100 + 2 * problem.across

    def body(carry: tuple) -> tuple:
        w, pace, (idle, mark), _ = carry
        trial = _tried(problem, w, pace)
        before, after, positives = trial.before, trial.after, problem.positives(trial.state)
        accept = trial.miss <= _LARGEST_MISS * before
        accept &= positives is None or jnp.all(positives > 0)
        cfl, blend = _next_pace(problem, pace, trial, accept)
        done = jnp.where(accept, after, before) <= eps**0.8
        done |= (before <= 64 * eps) & ~(after < before / 2)
        code = first_failure(
            flag(~jnp.isfinite(before), Status.NON_FINITE), flag(~done, Status.NOT_CONVERGED)
        )
        w, pace = jnp.where(accept, trial.state, w), _Pace(jnp.minimum(cfl, 1 / eps), blend)
        gained = before < _PROGRESS * mark
        patience = jnp.where(gained, 0, idle + 1), jnp.where(gained, before, mark)
        return jax.lax.stop_gradient((w, pace, patience, code))

    def going(carry: tuple) -> Array:
        _, pace, (idle, _), code = carry
        return (code == Status.NOT_CONVERGED.value) & (idle < most) & (pace.cfl > _LEAST_CFL)

    pace = _Pace(*(jnp.asarray(x, start.dtype) for x in (_FIRST_CFL, 1)))
    patience = 0, jnp.asarray(jnp.inf, start.dtype)
    first = start, pace, patience, jnp.int32(Status.NOT_CONVERGED.value)
    found, *_, status = while_loop(going, body, first)
    return found, status


def _tangent_solve(operator: Operator, rhs: Array, near: Operator, guide: tuple) -> Array:
    """An accurate, transposable solve, which gives NaN instead of a wrong derivative."""
    eps, (invert, *scales) = epsilon(rhs), guide

    def solve(near: Operator, rows: Array, sizes: Array, operator: Operator, rhs: Array) -> Array:
        def scaled(product: Operator) -> Operator:
            return lambda v: rows * product(sizes * v)

        inverse, rhs = invert(scaled(near), rhs), rows * rhs

        def cycle(carry: tuple) -> tuple:
            x, rest, count = carry
            x += gmres(scaled(operator), inverse, rest, eps**0.6, _ADJOINT_STEPS)[0]
            return x, rhs - scaled(operator)(x), count + 1

        x, rest, _ = while_loop(
            lambda c: (_norm(c[1]) > eps**0.55 * _norm(rhs)) & (c[2] < _ADJOINT_CYCLES),
            cycle,
            (jnp.zeros_like(rhs), rhs, 0),
        )
        return jnp.where(_norm(rest) <= eps**0.4 * _norm(rhs), sizes * x, jnp.nan)

    def transposed(v: Array) -> Array:
        return jax.linear_transpose(near, rhs)(v)[0]

    forward = functools.partial(solve, near, *scales)
    return jax.lax.custom_linear_solve(
        operator, rhs, forward, functools.partial(solve, transposed, *scales[::-1])
    )


def steady_state(problem: SteadyProblem, start: Array) -> tuple[Array, Int[Array, ""]]:
    """The root of the residual, differentiable by its adjoint, and a status."""
    start = settled(jax.lax.stop_gradient(start), problem.residual)
    found, status = _continued(problem, start)
    if (positives := problem.positives(start)) is not None:
        status = first_failure(flag(~jnp.all(positives > 0), Status.UNPHYSICAL), status)

    def guide(w: Array) -> tuple[Array, tuple]:
        sizes = field_sizes(w)
        return problem.first_order(w), (problem.invert, 1 / (problem.pace(w) * sizes), sizes)

    return implicit_root(problem.residual, found, _tangent_solve, guide), status

"""The front door of the minimisers."""

import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxrom.core.arrays import depends_on_first, dot, epsilon, real
from jaxrom.core.checks import require_choice
from jaxrom.core.hints import Numbers
from jaxrom.core.linalg import orthonormalise
from jaxrom.core.status import HasStatus, Status, first_failure, flag, nan_on_failure
from jaxrom.minimisers.constraints import CONSTRAINTS, Constraint, free_directions, make_feasible
from jaxrom.minimisers.derivative import with_derivative
from jaxrom.minimisers.least_squares import Galerkin
from jaxrom.minimisers.method import AbstractMethod
from jaxrom.minimisers.relinearise import Objective, find_optimum
from jaxrom.minimisers.reweighted import Huber


class Fit(HasStatus):
    """What `minimize` found: `value`, its `objective`, `status` and the linearisations taken.

    After a failure `value` and its derivatives are NaN.
    """

    value: Float[Array, "*groups k"]
    objective: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]


def check_options(method: object, constraint: str, ridge: float) -> None:
    """Refuse a method, constraint or ridge weight that `minimize` cannot take."""
    if not isinstance(method, AbstractMethod):
        raise TypeError(
            f"method must be a method object such as jaxrom.Huber(), with the brackets; got "
            f"{method!r}. The methods are Galerkin, LeastSquares, L1LinearProgram, L1IRLS, Huber."
        )
    require_choice("constraint", constraint, CONSTRAINTS)
    if not isinstance(ridge, int | float) or not 0 <= ridge < float("inf"):
        raise ValueError(f"ridge must be a finite Python number, zero or more; got {ridge!r}.")


def _test_directions(method: Galerkin, q0: Array, rows: int, constraint: str) -> Array:
    basis = jnp.eye(rows, dtype=q0.dtype) if method.basis is None else jnp.asarray(method.basis)
    if basis.shape != (rows, q0.size):
        raise ValueError(
            f"Galerkin needs a test basis of shape {(rows, q0.size)}: one row per residual entry "
            "and one column per unknown. Pass Galerkin(basis=V), or use LeastSquares()."
        )
    basis = basis.T.astype(q0.dtype)
    directions = free_directions(jnp.zeros_like(q0), constraint)
    lengths = jnp.linalg.norm(jax.lax.stop_gradient(basis), axis=1)
    return orthonormalise(dot(directions, basis), dot(jnp.abs(directions), lengths))[0]


def minimize_checked(
    residual: Callable[[Array, PyTree], Array],
    q0: Array,
    args: PyTree,
    method: AbstractMethod,
    constraint: str,
    ridge: float,
    linear: bool | None = None,
    zero: Array | float = 0.0,
) -> Fit:
    """`minimize` for checked arguments. `zero` is the round-off in r, if the caller knows it."""
    returned = jax.eval_shape(lambda q: jnp.asarray(residual(q, args)), q0)
    if returned.size == 0:
        raise ValueError("The residual is empty; it must return at least one entry.")
    q0 = make_feasible(jax.lax.stop_gradient(q0), constraint)

    def rows(q: Array) -> Array:
        return jnp.ravel(jnp.asarray(residual(q.reshape(q0.shape), args))).astype(q0.dtype)

    def projected(q: Array) -> Array:
        return dot(tests, rows(q))

    if linear is None:  # One linearisation is enough if the slope does not depend on q.
        flat = q0.ravel()
        linear = not depends_on_first(lambda q, v: jax.linearize(rows, q)[1](v), flat, flat)
    objective = Objective(rows, method, constraint, ridge, q0.shape, zero)
    if isinstance(method, Galerkin):
        tests = _test_directions(method, q0, returned.size, constraint)
        objective = objective._replace(residual=projected)
    optimum, steps = find_optimum(objective, q0.ravel(), linear)
    optimum = jax.lax.stop_gradient(optimum)
    q = with_derivative(objective, optimum)
    final = objective.residual(q)
    converged = optimum.converged
    if isinstance(method, Galerkin) and constraint != "convex" and not ridge:
        size = jnp.sum(jnp.abs(rows(q))) + optimum.noise / epsilon(q)
        converged &= jnp.sum(jnp.abs(final)) <= epsilon(q) ** 0.3 * size + zero * q.size
    status = first_failure(
        flag(~jnp.all(jnp.isfinite(q)), Status.NON_FINITE), flag(~converged, Status.NOT_CONVERGED)
    )
    value = nan_on_failure(q, status).reshape(q0.shape)
    return Fit(value, nan_on_failure(objective.value(q, final, final), status), status, steps)


_minimize = eqx.filter_jit(minimize_checked)


def minimize(
    residual: Callable[[Array, PyTree], Array],
    q0: Numbers,
    args: PyTree = None,
    method: AbstractMethod | None = None,
    *,
    constraint: Constraint = "span",
    ridge: float = 0.0,
) -> Fit:
    """Minimise a norm of `residual(q, args)` over q. Works under `jit`, `vmap` and `grad`.

    Directions that the residual cannot see keep their starting values, so a rank-deficient
    problem needs no special care.

    Args:
        residual: returns an array of any shape.
        q0: the start: a vector, or a matrix whose rows are constrained separately.
        args: any pytree, passed on to `residual`.
        method: the norm and its algorithm; `Huber()` by default.
        constraint: "span" (none), "affine" (q sums to 1) or "convex" (and q >= 0).
        ridge: adds `ridge * sum(q**2)` to the objective.
    """
    try:
        inspect.signature(residual).bind(q0, args)
    except TypeError:
        raise TypeError(
            "minimize takes a function of two arguments, residual(q, args), and then the start q0."
        ) from None
    except ValueError:
        pass  # Some compiled functions have no signature.
    method = Huber() if method is None else method
    check_options(method, constraint, ridge)
    q0 = jnp.asarray(q0)
    if not jnp.issubdtype(q0.dtype, jnp.floating):
        q0 = real(q0)
    if q0.ndim not in (1, 2) or q0.size == 0:
        raise ValueError(
            f"q0 must be a vector with at least one entry; got shape {q0.shape}. "
            "For a batch of problems use jax.vmap."
        )
    return _minimize(residual, q0.astype(q0.dtype), args, method, constraint, ridge)

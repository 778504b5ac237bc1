"""The derivative of a minimiser, from its optimality condition and not from its iterations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.core.arrays import dot
from jaxrom.core.implicit import Operator, implicit_root
from jaxrom.core.linalg import factorise
from jaxrom.minimisers.relinearise import Objective, Optimum


def _solve(operator: Operator, rhs: Array) -> Array:
    matrix = jax.vmap(operator, out_axes=1)(jnp.eye(rhs.size, dtype=rhs.dtype))
    return factorise(matrix, symmetric=False)(rhs)


def with_derivative(objective: Objective, optimum: Optimum) -> Array:
    """The minimiser, differentiable in everything that the residual closes over.

    Every loss here has a piecewise linear slope. Near the optimum each row's multiplier is
    therefore linear in that row: stiff for the active rows and bounds, constant for the rest.
    Stationarity with those multipliers is differentiated in full, curvature of r included.
    """
    method = objective.method
    settled = jax.lax.stop_gradient(objective.residual(optimum.q))
    data = settled.size
    settled_width = method.width(settled, optimum.noise)

    def stationarity(y: Array) -> Array:
        step = dot(y, optimum.directions)
        q = optimum.q + step
        residual, pull_back = jax.vjp(objective.residual, q)
        narrowing = settled_width / method.width(residual, optimum.noise)
        drift = residual * narrowing - settled
        (gradient,) = pull_back(optimum.multipliers[:data] + optimum.stiffness[:data] * drift)
        if objective.constraint == "convex":
            moved = optimum.penalty * (step + q * (narrowing - 1))
            gradient += optimum.penalty * optimum.stiffness[data:] * moved
        return dot(optimum.directions, gradient + 2 * objective.ridge * q)

    y = implicit_root(stationarity, jnp.zeros_like(optimum.q), _solve)
    return optimum.q + dot(y, optimum.directions)

"""Two rules for differentiating a ROM by its parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


@jax.custom_jvp
def off_members(mu: Array, members: Array, trained_range: Array) -> Array:
    """The identity, except that derivatives at a member are taken just beside it.

    At a member the residual is zero in every row, so the rows that an L1 fit holds at zero
    nearby, which decide the derivative, cannot be told from the rest.
    """
    return mu


@off_members.defjvp
def _off_members_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    mu, members, (lower, upper) = primals[0], *jax.lax.stop_gradient(primals[1:])
    nudge = 1e-6 * (upper - lower)
    on_member = jnp.any(jnp.all(jnp.abs(members - mu) <= nudge / 2, axis=1))
    return mu + on_member * jnp.where(mu + nudge <= upper, nudge, -nudge), tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_forward_derivative(function: Callable, rom: Any, mu: Array, *fixed: Any) -> Any:
    """`function(rom, mu, *fixed)`, with its Jacobian by mu found in forward mode.

    Reverse mode turns each gather into a scatter, which costs more than a tangent or two.
    """
    return function(rom, mu, *fixed)


def _forward_derivative(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    rom, mu, *fixed = primals
    leaves, structure = jax.tree.flatten(rom)
    given = jax.tree.leaves(tangents[0])
    moving = [i for i, tangent in enumerate(given) if not isinstance(tangent, SymbolicZero)]
    direction = jnp.zeros_like(mu) if isinstance(tangents[1], SymbolicZero) else tangents[1]

    def of(mu: Array, arrays: list) -> Any:
        changed = dict(zip(moving, arrays, strict=True))
        parts = [changed.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, parts), mu, *fixed)

    if moving:  # The ROM's own arrays are too many for forward mode.
        return jax.jvp(
            of, (mu, [leaves[i] for i in moving]), (direction, [given[i] for i in moving])
        )

    def along(unit: Array) -> tuple:
        value, slope = jax.jvp(lambda mu: of(mu, []), (mu,), (unit,))
        return value, [x for x in jax.tree.leaves(slope) if x.dtype != jax.dtypes.float0]

    value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(mu.size, dtype=mu.dtype))

    def tangent(leaf: Array) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return sum(slope * step for slope, step in zip(slopes.pop(0), direction, strict=True))

    return value, jax.tree.map(tangent, value)


with_forward_derivative.defjvp(_forward_derivative, symbolic_zeros=True)

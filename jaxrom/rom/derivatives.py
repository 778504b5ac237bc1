"""Two rules for differentiating a ROM by its parameters."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxrom.core.chunks import call_in_chunks
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.loops import varying_as


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def off_members(share: float, mu: Array, members: Array, trained_range: Array) -> Array:
    """The identity, except that derivatives at a run are taken a `share` of the range away.

    At a run the residual is zero in every row, so the rows that an L1 fit holds at zero
    nearby, which decide the derivative, cannot be told from the rest. An aligned space has a kink
    there too, in every cell, and round-off would pick a side for each.
    """
    return mu


@off_members.defjvp
@numpy_promotion()
def _off_members_jvp(share: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    mu, members, (lower, upper) = primals[0], *jax.lax.stop_gradient(primals[1:])
    nudge = share * (upper - lower)
    on_member = jnp.any(jnp.all(jnp.abs(members - mu) <= nudge / 2, axis=1))
    return mu + on_member * jnp.where(mu + nudge <= upper, nudge, -nudge), tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_forward_derivative(
    function: Callable, chunk: int, rom: PyTree, mu: Array, *fixed: PyTree
) -> PyTree:
    """`function(rom, mu, *fixed)`, with its Jacobian by mu found in forward mode.

    Reverse mode turns each gather into a scatter, which costs more than a tangent or two.
    A batch is worked through `chunk` points at a time.
    """
    return call_in_chunks(function, chunk, rom, mu, *fixed)


def _with_slopes(
    function: Callable, rom: PyTree, mu: Array, *fixed: PyTree
) -> tuple[PyTree, list[Array]]:
    """The value, and the Jacobian of each of its floating parts, with the parameters first."""

    def along(unit: Array) -> tuple:
        value, slope = jax.jvp(lambda mu: function(rom, mu, *fixed), (mu,), (unit,))
        return value, [x for x in jax.tree.leaves(slope) if x.dtype != jax.dtypes.float0]

    return jax.vmap(along, out_axes=(None, 0))(varying_as(jnp.eye(mu.size, dtype=mu.dtype), mu))


@numpy_promotion()
def _forward_derivative(function: Callable, chunk: int, primals: tuple, tangents: tuple) -> tuple:
    rom, mu, *fixed = primals
    leaves, structure = jax.tree.flatten((rom, fixed))
    given = enumerate(jax.tree.leaves((tangents[0], tangents[2:])))
    moving = {index: tangent for index, tangent in given if not isinstance(tangent, SymbolicZero)}
    direction = jnp.zeros_like(mu) if isinstance(tangents[1], SymbolicZero) else tangents[1]

    def of(mu: Array, changed: dict[int, Array]) -> PyTree:
        parts = [changed.get(index, leaf) for index, leaf in enumerate(leaves)]
        own, others = jax.tree.unflatten(structure, parts)
        return function(own, mu, *others)

    if moving:  # The ROM's own arrays, or the times, are too many for forward mode.
        return jax.jvp(of, (mu, {index: leaves[index] for index in moving}), (direction, moving))

    both = functools.partial(_with_slopes, function)
    value, slopes = call_in_chunks(both, max(chunk // (1 + 2 * mu.size), 1), *primals)

    def tangent(leaf: Array) -> PyTree:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return SymbolicZero(jax.typeof(leaf).to_tangent_aval())
        return sum(slope * step for slope, step in zip(slopes.pop(0), direction, strict=True))

    return value, jax.tree.map(tangent, value)


with_forward_derivative.defjvp(_forward_derivative, symbolic_zeros=True)

"""JAX's loops, with carries that may start as constants inside a user's `jax.shard_map`."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

Carry = TypeVar("Carry")


def _missing_axes(value: PyTree, like: PyTree) -> tuple:
    """The mesh axes along which the type `like` varies, and the value does not."""
    return tuple(like.manual_axis_type.varying - jax.typeof(value).manual_axis_type.varying)


def varying_as(value: PyTree, like: PyTree) -> PyTree:
    """The value, marked as varying over the same mesh axes as another."""
    return jax.lax.pcast(value, _missing_axes(value, jax.typeof(like)), to="varying")


def settled(carry: Carry, step: Callable[[Carry], Carry]) -> Carry:
    """The carry, marked as varying over each mesh axis along which the steps make it vary."""
    while jax.sharding.get_abstract_mesh().manual_axes:
        leaves, structure = jax.tree.flatten(carry)
        missing = list(map(_missing_axes, leaves, jax.make_jaxpr(step)(carry).out_avals))
        if not any(missing):
            break
        marked = (jax.lax.pcast(*pair, to="varying") for pair in zip(leaves, missing, strict=True))
        carry = jax.tree.unflatten(structure, marked)
    return carry


def scan(
    step: Callable[[Carry, PyTree], tuple[Carry, PyTree]],
    carry: Carry,
    xs: PyTree,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """`jax.lax.scan`."""

    def first(carry: Carry) -> Carry:
        return step(carry, jax.tree.map(lambda x: x.sum(axis=0, dtype=x.dtype), xs))[0]

    return jax.lax.scan(step, settled(carry, first), xs, reverse=reverse)


def while_loop(
    going: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`jax.lax.while_loop`."""
    return jax.lax.while_loop(going, step, settled(carry, step))


def fori_loop(count: int, step: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """`jax.lax.fori_loop`, from 0."""
    return jax.lax.fori_loop(0, count, step, settled(carry, lambda c: step(jnp.asarray(0), c)))


def short_loop(count: int, step: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """`fori_loop` on a CPU, where that compiles sooner. A GPU gets it unrolled, and fuses it."""
    carry = settled(carry, lambda c: step(jnp.asarray(0), c))
    rolled, unrolled = (partial(jax.lax.fori_loop, 0, count, step, unroll=x) for x in (False, True))
    return jax.lax.platform_dependent(carry, cpu=rolled, default=unrolled)

"""Constraints on the coefficients, as directions in which a step may go."""

from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Constraint = Literal["span", "affine", "convex"]
CONSTRAINTS: tuple[str, ...] = get_args(Constraint)


def make_feasible(q: Float[Array, "*groups k"], constraint: str) -> Float[Array, "*groups k"]:
    """A nearby point that satisfies the constraint along the last axis."""
    if constraint == "span":
        return q
    if constraint == "convex":
        q = jnp.maximum(q, 0)
        total = jnp.sum(q, axis=-1, keepdims=True)
        return jnp.where(total == 0, 1 / q.shape[-1], q / jnp.where(total == 0, 1, total))
    return q + (1 - jnp.sum(q, axis=-1, keepdims=True)) / q.shape[-1]


def free_directions(rank: Float[Array, "*groups k"], constraint: str) -> Float[Array, "m m"]:
    """Rows that span the steps which keep each group's sum; all steps for the span.

    Each weight trades against the one of highest `rank` in its group, whose own row is zero.
    """
    identity = jnp.eye(rank.size, dtype=rank.dtype)
    if constraint == "span":
        return identity
    size = rank.shape[-1]
    groups = rank.reshape(-1, size)
    largest = jnp.argmax(groups, axis=1) + size * jnp.arange(len(groups))
    return identity - jax.nn.one_hot(jnp.repeat(largest, size), rank.size, dtype=rank.dtype)

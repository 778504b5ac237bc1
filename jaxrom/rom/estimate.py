"""The error to expect, in the units of the error."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.arrays import largest, safe_sqrt
from jaxrom.spaces.weights import Weights


class ErrorModel(eqx.Module):
    """slope * indicator + a level that is measured near each member and vanishes at it.

    Attributes:
        slope: the regression of the true error on the indicator.
        levels: the error half way from each member to its neighbours.
        floor: the error of moving the members by fractions of a cell.
        weights: linear interpolation between the members.
    """

    slope: Float[Array, ""]
    levels: Float[Array, " members"]
    floor: Float[Array, ""]
    weights: Weights

    def __call__(self, indicator: Array | None, mu: Array) -> Float[Array, ""]:
        shares = self.weights(mu) ** 2
        shares /= jnp.sum(shares)
        apart = safe_sqrt(1 - largest(shares))  # About the distance to a member, in gaps.
        estimate = jnp.minimum(2.5 * apart, 1) * jnp.sum(shares * self.levels)
        estimate = jnp.maximum(estimate, jnp.minimum(30 * apart, 1) * self.floor)
        return estimate if indicator is None else estimate + self.slope * indicator

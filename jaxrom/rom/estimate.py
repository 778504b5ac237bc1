"""The error to expect, in the units of the error."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.arrays import safe_sqrt
from jaxrom.spaces.weights import Weights


class ErrorModel(eqx.Module):
    """slope * indicator + a level that is measured near each member and vanishes at it.

    Attributes:
        slope: the regression of the true error on the indicator.
        levels: the error half way from each member to its neighbours.
        weights: linear interpolation between the members.
    """

    slope: Float[Array, ""]
    levels: Float[Array, " members"]
    weights: Weights

    def __call__(self, indicator: Array | None, mu: Array) -> Float[Array, ""]:
        shares = self.weights(mu) ** 2
        shares /= jnp.sum(shares)
        nearest = jnp.sqrt(jnp.max(shares))
        # 0 at a member and about 1 half way; steep at first, as an error below a cell is.
        apart = jnp.minimum(1.3 * safe_sqrt(safe_sqrt(1 - nearest**2)), 1) ** 1.5
        estimate = apart * jnp.sum(shares * self.levels)
        return estimate if indicator is None else estimate + self.slope * indicator

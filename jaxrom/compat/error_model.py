"""The error estimate in files of format version 1, and of `regress_error` in version 2."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.arrays import largest, safe_sqrt
from jaxrom.rom.estimate import NEAR, AbstractEstimator
from jaxrom.rom.indicator import Reading
from jaxrom.spaces.weights import Weights


class ErrorModel(AbstractEstimator):
    """slope * indicator + a level that is measured near each member and vanishes at it.

    It describes the first field at the final time.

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

    def __call__(
        self, reading: Reading | None, mu: Array, times: Array, q: Array, rate: Array
    ) -> Array:
        shares = self.weights(mu) ** 2
        shares /= jnp.sum(shares)
        apart = safe_sqrt(1 - largest(shares))  # About the distance to a member, in gaps.
        estimate = jnp.minimum(2.5 * apart, 1) * jnp.sum(shares * self.levels)
        estimate = jnp.maximum(estimate, jnp.minimum(apart / NEAR, 1) * self.floor)
        estimate = estimate if reading is None else estimate + self.slope * reading.value
        return jnp.broadcast_to(estimate, times.shape)[:, None]

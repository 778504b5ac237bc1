"""Turn what a solve knows about itself into an error in the units of the error."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.arrays import safe_sqrt


class ErrorModel(eqx.Module):
    """error = slope * indicator + sqrt(q.spread.q' ...)"""

    slope: Float[Array, ""]

    def __call__(self, indicator: Array, mu: Array) -> Array:
        return self.slope * indicator

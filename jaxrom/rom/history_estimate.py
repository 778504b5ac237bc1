"""The error to expect of a history: where it was marched, and between its instants."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.arrays import dot
from jaxrom.core.tolerances import SMALL
from jaxrom.rom.estimate import AbstractEstimator, Support
from jaxrom.rom.indicator import Reading
from jaxrom.spaces.clocks import bracket, hats_at


def _closeness(unit: Array, nodes: Array) -> Float[Array, " nodes"]:
    """Weights that sum to 1, of which the nearest few nodes have nearly all."""
    gaps = jnp.sum((unit[None] - nodes) ** 2, axis=1)
    found = (jnp.min(gaps) + SMALL) / (gaps + SMALL)
    return found**2 / jnp.sum(found**2)


class HistoryEstimate(AbstractEstimator):
    """The errors round the nearest samples of a marched history.

    Attributes:
        nodes: the samples, in the runs' unit box.
        instants: as shares of the final time.
        slopes: how much the runs differ per unit of distance.
    """

    support: Support
    nodes: Float[Array, "samples d"]
    instants: Float[Array, " instants"]
    errors: Float[Array, "instants samples fields"]
    slopes: Float[Array, " fields"]

    def __call__(
        self, reading: Reading | None, mu: Array, times: Array, q: Array, rate: Array
    ) -> Array:
        errors = dot(_closeness(self.support.weights.unit(mu), self.nodes), self.errors)
        found = dot(jax.vmap(hats_at, (None, 0))(self.instants, times), errors)
        return found + self.slopes[None] * self.support.unexplored(mu)


class BetweenInstants(AbstractEstimator):
    """The `inner` estimate, and what is lost between the instants that a ROM keeps.

    Attributes:
        instants: as shares of the final time.
        halfway: the further error in the middle between each two.
    """

    inner: AbstractEstimator
    instants: Float[Array, " instants"]
    halfway: Float[Array, "slabs fields"]

    def __call__(
        self, reading: Reading | None, mu: Array, times: Array, q: Array, rate: Array
    ) -> Array:
        slot, gone = jax.vmap(bracket, (None, 0))(self.instants, times)
        peak = jnp.maximum(4 * gone * (1 - gone), 0)[:, None]
        return self.inner(reading, mu, times, q, rate) + peak * self.halfway[slot]

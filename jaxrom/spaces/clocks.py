"""A time scale for each run: run j is at the scaled time r_j t."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrom.core.arrays import dot, epsilon


def bracket(rising: Float[Array, " n"], x: Array) -> tuple[Array, Array]:
    """The interval that holds x, or the nearest, and the share of it that x has passed."""
    index = jnp.sum(rising[1:-1] <= x, dtype=jnp.int32)
    return index, (x - rising[index]) / (rising[index + 1] - rising[index])


def hats_at(rising: Float[Array, " n"], x: Array) -> Float[Array, " n"]:
    """The weights of `jnp.interp`, without the loop that it searches with."""
    passed = jnp.clip((x - rising[:-1]) / jnp.diff(rising), 0, 1)
    return -jnp.diff(passed, prepend=1, append=0)


class Clocks(eqx.Module):
    """At the time t, as a share of the final time, a solution is at the scaled time rate * t.

    Attributes:
        rates: each run's rate, or its logarithm, whichever is nearer to linear in mu.
        logarithmic: which of the two.
        drift: on a periodic grid, the cells per run that all patterns travel whatever their rate.
        levels: the scaled times at which slow runs end.
        stand_ins: at each level, the weights that replace each run by those that got that far.
    """

    rates: Float[Array, " members"]
    logarithmic: Bool[Array, ""]
    drift: Float[Array, ""]
    levels: Float[Array, " levels"]
    stand_ins: Float[Array, "levels members members"]

    def rate(self, q: Float[Array, " members"]) -> Float[Array, ""]:
        """The rate of a blend."""
        blend = dot(q, self.rates)
        grown = jnp.exp(jnp.where(self.logarithmic, blend, 0))
        return jnp.where(self.logarithmic, grown, jnp.maximum(blend, epsilon(q) ** 0.5))

    def handover(self, q: Float[Array, " members"]) -> Float[Array, "members members"]:
        """The stand-ins at a blend's last scaled time. They fade in, for continuous weights."""
        level, gone = bracket(self.levels, self.rate(q))
        before, after = self.stand_ins[level], self.stand_ins[level + 1]
        return before + jnp.clip(gone, 0, 1) * (after - before)

    def select(self, members: np.ndarray) -> "Clocks":
        """Some runs, by index, for fits that need no stand-ins."""
        themselves = jnp.eye(len(members), dtype=self.levels.dtype)
        stand_ins = jnp.tile(themselves, (len(self.levels), 1, 1))
        return Clocks(self.rates[members], self.logarithmic, self.drift, self.levels, stand_ins)

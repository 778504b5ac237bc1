"""What every way of getting the coefficients provides, and the simplest: interpolation."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import epsilon
from jaxrom.core.hints import Step
from jaxrom.minimisers.constraints import make_feasible
from jaxrom.rom.residuals import Trial

# Far enough from a run for the rows of an L1 fit to stand clear of round-off.
L1_NUDGE = 1e-6


class AbstractFit(eqx.Module):
    """From interpolated weights to a table of coefficients; see `Rom` for the settings.

    The table holds the initial coefficients and then one row per window, or one row for all.
    """

    constraint: str = eqx.field(static=True)
    window: int = eqx.field(static=True)
    fitted: tuple[int, ...] = eqx.field(static=True)
    per_field: bool = eqx.field(static=True)

    @property
    def room(self) -> int:
        """The values that one query holds while it is fitted, where that is known."""
        return 0

    def start(self, trial: Trial, weights: Float[Array, " members"]) -> Float[Array, "*groups k"]:
        """The coefficients that stand for a weighted sum of the runs."""
        start = trial.space.start(weights)
        if self.constraint == "convex":
            start = make_feasible(start, "convex")
        return jnp.tile(start, (len(trial.model.fields), 1)) if self.per_field else start

    def at(self, table: Array, step: Step) -> Array:
        """The coefficients at a step."""
        if len(table) == 1:
            return table[0]
        return table[jnp.ceil(step / self.window).astype(jnp.int32)]

    def nudge(self, trial: Trial) -> float:
        """How far from a run its derivative is taken, as a share of the range."""
        return 0 if trial.space.linear else epsilon(trial.mu) ** 0.6

    @abc.abstractmethod
    def coefficients(self, trial: Trial, start: Array) -> tuple[Array, Int[Array, ""]]:
        """The table, and a status."""


class Interpolation(AbstractFit):
    """The interpolated weights are the answer."""

    def coefficients(self, trial: Trial, start: Array) -> tuple[Array, Int[Array, ""]]:
        return start[None], jnp.int32(0)

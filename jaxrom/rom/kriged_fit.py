"""A fit on a mesh that was made offline at many points, and is read by kriging between them."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrom.rom.fits import AbstractFit
from jaxrom.rom.indicator import AbstractIndicator, Reading
from jaxrom.rom.residuals import Trial
from jaxrom.spaces.kriging import KrigingWeights


class KrigedFit(AbstractFit):
    """The runs' weights, and after them the amounts of the space's corrections.

    Attributes:
        misses: for each run, the coefficients that the others gave for it less its own; or zeros.
        corrections: how many times each answer was corrected.
    """

    table: KrigingWeights
    misses: Float[Array, "runs coefficients"]
    corrections: int = eqx.field(static=True)

    def coefficients(self, trial: Trial, start: Array) -> tuple[Array, Int[Array, ""]]:
        q = self.table.combined(trial.mu)
        return (q / jnp.sum(q[: len(trial.space.parameters)]))[None], jnp.int32(0)


class KrigedDefect(AbstractIndicator):
    """The relative L1 error of the pressure that the law still sees in those answers."""

    logarithm: KrigingWeights

    def __call__(
        self, trial: Trial, fit: AbstractFit, table: Array, status: Array, times: Array
    ) -> tuple:
        size = jnp.exp(self.logarithm.combined(trial.mu)[0])
        size = jnp.where(jnp.any(trial.space.is_member(trial.mu)), 0, size)
        return Reading(jnp.broadcast_to(size, times.shape)), status

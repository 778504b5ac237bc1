"""The variables in which runs are blended."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


class Variables(eqx.Module):
    """The conserved variables, or others in which waves add up more nearly linearly.

    Attributes:
        gas: density, velocity and internal energy stand for density, momentum and energy.
        logarithmic: for each of those, whether its logarithm is blended.
    """

    gas: bool = eqx.field(static=True)
    logarithmic: Bool[Array, " fields"]

    def from_conserved(self, paths: np.ndarray, least: Float[np.ndarray, " fields"]) -> np.ndarray:
        """Offline, for paths (..., 1 + fields, knots), whose first row is the position.

        A profile inside a cell may dip below all the averages; `least` bounds it.
        """
        paths = np.array(paths)
        values, chosen = np.moveaxis(paths[..., 1:, :], -2, 0), np.asarray(self.logarithmic)
        if self.gas:
            values[0] = np.maximum(values[0], least[0])
            values[2] -= values[1] ** 2 / (2 * values[0])
            values[1] /= values[0]
        for field in np.flatnonzero(chosen):
            values[field] = np.log(np.maximum(values[field], least[field]))
        return paths

    def to_conserved(
        self, values: Float[Array, "fields *points"]
    ) -> Float[Array, "fields *points"]:
        """The inverse, for the values alone."""
        chosen = self.logarithmic.reshape(-1, *[1] * (values.ndim - 1))
        values = jnp.where(chosen, jnp.exp(jnp.where(chosen, values, 0)), values)
        if not self.gas:
            return values
        density, velocity, internal = values
        return jnp.stack([density, density * velocity, internal + density * velocity**2 / 2])

"""The aligned space in 1D files of format version 1, whose maps do not conserve by themselves."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.hints import Numbers, Step
from jaxrom.core.modules import replace
from jaxrom.spaces.shock_limiting import beyond, ordered
from jaxrom.spaces.warped import WarpedDictionary

# A smaller relative loss is as likely to come from smooth regions, so the fronts stay put.
_HARMLESS = 2e-4


class Totals(eqx.Module):
    """What it takes to conserve the totals in 1D, without summing over the grid.

    Values and positions are both linear in q, so the blend's total is a quadratic form in q. As
    in the equal-area rule, the steepest fronts move until it matches the members' totals.

    Attributes:
        totals: that form: one member's values at another's positions.
        sizes: each member's sum of |w|, and of its squared slopes.
        unbend: turns weights for bent parameters into ones that are exact for linear totals.
    """

    totals: Float[Array, "frames fields members members"]
    sizes: Float[Array, "frames 2 fields members"]
    unbend: Float[Array, " members"]

    def select(self, members: Numbers) -> "Totals":
        totals = self.totals[..., members, :][..., members]
        return Totals(totals, self.sizes[..., members], self.unbend[members])

    def restore(
        self, state: Array, beside: list[Array], q: Array, frame: Array, share: Array
    ) -> Array:
        later = jnp.minimum(frame + 1, len(self.sizes) - 1)
        totals, sizes = (
            x[frame] + share * (x[later] - x[frame]) for x in (self.totals, self.sizes)
        )
        wanted = jnp.sum(jnp.diagonal(totals, 0, 1, 2) * q * self.unbend, 1) / jnp.sum(
            q * self.unbend
        )
        missing = wanted - jnp.sum(totals * q * q[:, None], axis=(1, 2))
        total, steepness = jnp.sum(sizes * q**2, axis=-1) / jnp.sum(q**2)
        missing = beyond(missing, -_HARMLESS * total, _HARMLESS * total)
        gain = missing / jnp.where(steepness > 0, steepness, 1)
        left, right = beside[1].real, beside[2].real
        change = gain.reshape(-1, *[1] * (state.ndim - 1)) * ((right - left) / 2) ** 2
        # A front moves by a cell at most, so no new extremum appears.
        low, high = ordered(left - state, right - state)
        return state + change - beyond(change, ordered(low, 0)[0], ordered(high, 0)[1])


class BalancedDictionary(WarpedDictionary):
    """A warped dictionary that puts back the mass that a blend loses."""

    totals: Totals

    def select(self, members: Numbers) -> "BalancedDictionary":
        """The space of some members, by index, with their maps unchanged."""
        return replace(super().select(members), totals=self.totals.select(np.asarray(members)))

    def reconstruct(
        self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array
    ) -> Array:
        state, beside = self._limited(q, step, cells, stored)
        return self.totals.restore(state, beside, q, *self._frame(step, step))

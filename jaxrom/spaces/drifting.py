"""Runs in time on a mesh: between saved instants the fronts move, and answers keep their limits."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.arrays import added, dot, share_of, shortcut
from jaxrom.core.hints import Numbers, Step
from jaxrom.core.modules import replace
from jaxrom.geometry.tracking import Tracker
from jaxrom.geometry.transfer import Transfer
from jaxrom.spaces.aligned import AbstractParametricBlend, AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.limits import Limits
from jaxrom.spaces.weights import Interpolant, Weights

_RIPPLES = 0.01  # Of a cell's doubt.


class Drifts(eqx.Module):
    """The velocity field of each slab, whose flow takes one saved instant to the next.

    Attributes:
        spread: from the mesh's points to the tracker's vertices.
        first: the vertex of the mesh's first point.
    """

    tracker: Tracker
    spread: Transfer
    velocities: Float[Array, "slabs vertices d"]
    first: int = eqx.field(static=True)

    def __call__(self, state: Float[Array, "fields n"], slab: Array, share: Array) -> Array:
        """The state, moved on by a share of a slab; or back."""
        own = slice(self.first, self.first + state.shape[1])
        places = self.tracker.flow(-share * self.velocities[slab]).some(own)
        return self.tracker.read(jnp.asarray(self.spread(state)).T, places).T


class Drifting(AbstractParametricBlend):
    """The `inner` space gives the saved instants.

    Attributes:
        drifts: None where the instants are so close that they are simply blended.
        totals: of the fields that the runs conserve.
        unbent: their weights. The waves' may be bent, and then miss a total that is linear.
        doubts: how much the first field differs between the runs, and from the next instant.
    """

    dictionary: Dictionary
    inner: AlignedDictionary | Dictionary
    drifts: Drifts | None
    totals: Float[Array, "instants runs conserved"]
    unbent: Weights
    doubts: Float[Array, "instants n"]
    limits: Limits

    @property
    def room(self) -> int:
        return self.inner.room + (0 if self.drifts is None else 8 * self.drifts.tracker.frames.size)

    def select(self, members: Numbers) -> "Drifting":
        """The space of some runs, by index, with their maps unchanged."""
        inner, totals = self.inner.select(members), self.totals[:, jnp.asarray(members)]
        dictionary = self.dictionary.select(members)
        unbent = Interpolant("cubic").weights(dictionary.parameters)
        return replace(self, dictionary=dictionary, inner=inner, totals=totals, unbent=unbent)

    def _side(self, q: Array, mu: Array, step: Array, kept: Array) -> Array:
        shown = (
            self.inner.blend
            if isinstance(self.inner, AlignedDictionary)
            else self.inner.reconstruct
        )
        state = shown(q, kept, None, True, mu)
        if self.drifts is None:
            return state
        slab = jnp.minimum(jnp.floor(step).astype(jnp.int32), self.last_step - 1)
        parts = self.drifts, state, slab, (step - kept).astype(q.dtype)
        return shortcut(step == kept, lambda _, state, *__: state, Drifts.__call__, *parts)

    def blend(self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array) -> Array:
        sides, step = self.dictionary.around(step, stored), jnp.asarray(step)
        if len(sides) == 1:
            state = replace(self, drifts=None)._side(q, mu, step, sides[0][1])
        else:  # In a loop, so that the program holds one blend.
            both = tuple(jnp.stack([side[part] for side in sides]) for part in (1, 2))
            state = jax.lax.map(
                lambda x: share_of(Drifting._side, x[1], self, q, mu, step, x[0]), both
            ).sum(axis=0)
        totals, doubt = (added(s * x[at] for at, _, s in sides) for x in (self.totals, self.doubts))
        speeds = self.limits.speeds
        speed = None if speeds is None else jnp.maximum(speeds[sides[0][0]], speeds[sides[-1][0]])
        state = self.limits(state, dot(self.unbent(mu), totals), _RIPPLES * doubt, doubt, speed)
        return state if cells is None else state[:, cells]

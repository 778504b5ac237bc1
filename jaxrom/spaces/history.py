"""Histories that were made offline all over the box, as a few modes at each of many instants."""

import math
from typing import NoReturn

import jax.numpy as jnp
from jaxtyping import Array, Float, Int8

from jaxrom.core.arrays import added, dot, share_of, take
from jaxrom.core.hints import Numbers, Step
from jaxrom.spaces.aligned import AbstractParametricBlend
from jaxrom.spaces.clocks import bracket
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.kriging import correlation
from jaxrom.spaces.limits import Limits
from jaxrom.spaces.space import combine
from jaxrom.spaces.weights import Weights

_LEEWAY = 8  # Times a cell's doubt, which is a mean over samples that mostly have no front there.


class History(AbstractParametricBlend):
    """Kriging of those samples gives each mode's amount. The runs' weights only say where.

    Attributes:
        box: gives the coordinates of the `nodes`, at which the samples lie.
        instants: in steps. They are so close that a front moves little between two.
        metrics: from a gap between nodes to gaps in kriging's lengths.
        modes: in whole numbers, which the `units` scale.
        amounts: of the modes, as factors on the covariance with each node, on 1 and on the point.
        totals: of the conserved fields by the law, likewise.
        doubts: how far the first field of a sample is from its prediction by the others.
    """

    dictionary: Dictionary
    box: Weights
    nodes: Float[Array, "samples d"]
    instants: Float[Array, " instants"]
    metrics: Float[Array, "instants d d"]
    modes: Int8[Array, "instants modes fields n"]
    amounts: Float[Array, "instants features modes"]
    totals: Float[Array, "instants features conserved"]
    units: Float[Array, " fields"]
    doubts: Float[Array, "instants n"]
    limits: Limits

    @property
    def room(self) -> int:
        return 2 * math.prod(self.shape)

    def select(self, members: Numbers) -> NoReturn:
        raise TypeError("A marched history holds all its runs. Select from space.dictionary.")

    def uncorrected(self) -> Dictionary:
        return self.dictionary

    def nearby(self, mu: Array) -> Float[Array, "2d d"]:
        """Points that lie a quarter of the samples' gap away, along each parameter."""
        count, d = self.nodes.shape
        moves = jnp.diag(jnp.ptp(self.parameters, axis=0)) * count ** (-1 / d) / 4
        return mu[None] + jnp.concatenate([moves, -moves])

    def _features(self, slot: Array, unit: Array) -> Array:
        near = correlation(*(dot(x, self.metrics[slot]) for x in (unit, self.nodes)))
        return jnp.concatenate([near, jnp.ones(1, unit.dtype), unit])

    def _instant(self, slot: Array, features: Array) -> Float[Array, "fields n"]:
        return combine(dot(features, self.amounts[slot]), self.modes[slot].astype(features.dtype))

    def blend(self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array) -> Array:
        slot, gone = bracket(self.instants, jnp.asarray(step, mu.dtype))
        sides = [
            (at, s, self._features(at, self.box.unit(mu)))
            for at, s in ((slot, 1 - gone), (slot + 1, gone))
        ]
        state = added(share_of(History._instant, s, self, at, x) for at, s, x in sides)
        totals = added(s * dot(x, self.totals[at]) for at, s, x in sides)
        doubt, speeds = added(s * self.doubts[at] for at, s, _ in sides), self.limits.speeds
        speed = None if speeds is None else jnp.maximum(speeds[slot], speeds[slot + 1])
        state = self.limits(state * self.units[:, None], totals, doubt, _LEEWAY * doubt, speed)
        return state.reshape(self.shape) if cells is None else take(state, cells)

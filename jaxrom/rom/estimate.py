"""The error to expect, in the units of the error."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrom.core.arrays import dot, epsilon, largest, magnitude, safe_sqrt
from jaxrom.spaces.clocks import bracket
from jaxrom.spaces.weights import Weights

# The noise of resampling sets in once the waves have moved by this share of a gap between members.
_NEAR = 1 / 30


class AbstractEstimator(eqx.Module):
    """From an indicator, and where a point lies among the members, to a relative L1 error."""

    @abc.abstractmethod
    def __call__(
        self,
        indicator: Float[Array, " times"] | None,
        mu: Array,
        times: Float[Array, " times"],
        rate: Float[Array, ""],
    ) -> Float[Array, "times fields"]:
        """The estimate at some shares of the run, for every field or for the first alone.

        `rate` is that of the answer's own clock.
        """


class ErrorModel(AbstractEstimator):
    """slope * indicator + a level that is measured near each member and vanishes at it.

    It describes the first field at the final time. `regress_error` sets the slope; the rest is
    used by files of format version 1.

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

    def __call__(self, indicator: Array | None, mu: Array, times: Array, rate: Array) -> Array:
        shares = self.weights(mu) ** 2
        shares /= jnp.sum(shares)
        apart = safe_sqrt(1 - largest(shares))  # About the distance to a member, in gaps.
        estimate = jnp.minimum(2.5 * apart, 1) * jnp.sum(shares * self.levels)
        estimate = jnp.maximum(estimate, jnp.minimum(apart / _NEAR, 1) * self.floor)
        estimate = estimate if indicator is None else estimate + self.slope * indicator
        return jnp.broadcast_to(estimate, times.shape)[:, None]


class Support(eqx.Module):
    """Which points the members can speak for. Distances are in their unit box.

    Attributes:
        weights: linear interpolation between the members.
        gap: the largest distance from a member to its nearest neighbour.
        axes: the members' principal directions, one per row.
        reach: along each, the least and the greatest coordinate that counts as explored.
        unchecked: the parameters along which nothing tells how the solution bends.
    """

    weights: Weights
    gap: Float[Array, ""]
    axes: Float[Array, "d d"]
    reach: Float[Array, "2 d"]
    unchecked: Bool[Array, " d"]

    def distances(self, mu: Array) -> Float[Array, " members"]:
        """From a point to each member."""
        return safe_sqrt(jnp.sum((self.weights.unit(mu)[None] - self.weights.nodes) ** 2, axis=1))

    def unexplored(self, mu: Array) -> Float[Array, ""]:
        """How far a point lies from all that the members have tried; zero among them."""
        unit = self.weights.unit(mu)
        along = dot(self.axes, unit)
        off_plane = jnp.sum(magnitude(along - jnp.clip(along, *self.reach)))
        remote = jnp.maximum(-largest(-self.distances(mu)) - 2 * self.gap, 0)
        return (
            off_plane + remote + jnp.sum(jnp.where(self.unchecked, magnitude(unit * (1 - unit)), 0))
        )


def signal(distances: Float[Array, " members"], defect: Array | None) -> Array:
    """What the error is taken to be proportional to, at these distances from the members.

    The error of linear interpolation goes as the product of the two least distances. A defect
    takes its place, but for a fourth root: part of a defect is noise that does not shrink with the
    gaps.
    """
    nearest = jnp.argmin(distances)
    product = distances[nearest] * -largest(-distances.at[nearest].set(largest(distances)))
    return product if defect is None else defect * safe_sqrt(safe_sqrt(product))


class SlabLosses(eqx.Module):
    """The relative error of each member's polyline at some stages. It peaks where waves meet."""

    stages: Float[Array, " stages"]
    errors: Float[Array, "stages members fields"]

    def __call__(
        self, shares: Float[Array, " members"], stages: Float[Array, " times"]
    ) -> Float[Array, "times fields"]:
        """What a blend with these shares inherits."""
        index, gone = jax.vmap(bracket, (None, 0))(self.stages, stages)
        before, after = (dot(shares, self.errors[index + side]) for side in (0, 1))
        return before + jnp.clip(gone, 0, 1)[:, None] * (after - before)


class CalibratedEstimate(AbstractEstimator):
    """factor * signal + floor + loss + slope * unexplored distance, for each field.

    Attributes:
        by_defect: whether the signal includes the answer's conservation defect.
        instants: the shares of the run at which the tables below are given.
        factors: error over signal, from cross-validation and on the high side.
        floors: near each member, the error that no defect shows: the shape of fronts within cells.
        losses: what each member loses in the frame, which any blend of it inherits.
        slopes: how much the members differ per unit of distance.
        slab_losses: the same losses by stage, for an unsteady moving frame.
    """

    by_defect: bool = eqx.field(static=True)
    support: Support
    instants: Float[Array, " instants"]
    factors: Float[Array, "instants fields"]
    floors: Float[Array, "members instants fields"]
    losses: Float[Array, "members instants fields"]
    slopes: Float[Array, "instants fields"]
    slab_losses: SlabLosses | None

    def __call__(self, indicator: Array | None, mu: Array, times: Array, rate: Array) -> Array:
        distances, shares = self.support.distances(mu), self.support.weights(mu) ** 2
        shares /= jnp.sum(shares)
        local = [
            dot(shares, table.reshape(len(shares), -1)).reshape(table.shape[1:])
            for table in (self.floors, self.losses)
        ]
        tables = jnp.stack([self.factors, *local, self.slopes])
        unit = jnp.eye(len(self.instants), dtype=times.dtype)
        hats = jax.vmap(lambda row: jnp.interp(times, self.instants, row), out_axes=1)(unit)
        factors, floors, losses, slopes = dot(hats[None], tables)
        if self.slab_losses is not None:
            losses = jnp.maximum(losses, self.slab_losses(shares, rate * times))
        defect = indicator if self.by_defect else None
        # At the final time a member is returned as it was stored.
        nearest = jnp.where(times < 1, self.support.gap, -largest(-distances))[:, None]
        floors *= jnp.minimum(nearest / (_NEAR * self.support.gap), 1)
        floors += jnp.where(nearest > 4 * epsilon(mu), losses, 0)
        strength = jnp.broadcast_to(signal(distances, defect), times.shape)[:, None]
        return factors * strength + floors + slopes * self.support.unexplored(mu)

"""The error to expect, in the units of the error."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrom.core.arrays import dot, epsilon, largest, magnitude, safe_sqrt
from jaxrom.rom.indicator import Reading
from jaxrom.spaces.clocks import bracket, hats_at
from jaxrom.spaces.kriging import KrigingWeights
from jaxrom.spaces.weights import Weights

# The noise of resampling sets in once the waves have moved by this share of a gap between runs.
NEAR = 1 / 30
# The estimate over the likeliest error. On generated problems, errors scatter about that by a
# factor of 1.7 (one standard deviation); this is a little over two of them.
MARGIN = 3.5
KNOWN_MARGIN = 0.8 * MARGIN  # For errors that are measured and not inferred.


class AbstractEstimator(eqx.Module):
    """From an indicator, and where a point lies among the runs, to a relative L1 error."""

    @abc.abstractmethod
    def __call__(
        self,
        reading: Reading | None,
        mu: Array,
        times: Float[Array, " times"],
        q: Array,
        rate: Float[Array, ""],
    ) -> Float[Array, "times fields"]:
        """The estimate at some shares of the final time, for every field or for the first alone.

        `q` holds the answer's coefficients, and `rate` is that of its own time scale.
        """


class IndicatorMultiple(AbstractEstimator):
    """slope * indicator, for the first field at the final time."""

    slope: Float[Array, ""]

    def __call__(
        self, reading: Reading | None, mu: Array, times: Array, q: Array, rate: Array
    ) -> Array:
        assert reading is not None
        return jnp.broadcast_to(self.slope * reading.value, times.shape)[:, None]


class Support(eqx.Module):
    """The region that the training runs cover. Distances are in their unit box.

    Attributes:
        weights: linear interpolation between the runs.
        gap: the largest distance from a run to its nearest neighbour.
        axes: the runs' principal directions, one per row.
        reach: along each, the least and the greatest coordinate that counts as explored.
        unchecked: the parameters along which nothing tells how the solution bends.
    """

    weights: Weights
    gap: Float[Array, ""]
    axes: Float[Array, "d d"]
    reach: Float[Array, "2 d"]
    unchecked: Bool[Array, " d"]

    def distances(self, mu: Array) -> Float[Array, " members"]:
        """From a point to each run."""
        return safe_sqrt(jnp.sum((self.weights.unit(mu)[None] - self.weights.nodes) ** 2, axis=1))

    def unexplored(self, mu: Array) -> Float[Array, ""]:
        """How far a point lies from all that the runs have tried; zero among them."""
        unit = self.weights.unit(mu)
        along = dot(self.axes, unit)
        off_plane = jnp.sum(magnitude(along - jnp.clip(along, *self.reach)))
        remote = jnp.maximum(-largest(-self.distances(mu)) - 2 * self.gap, 0)
        return (
            off_plane + remote + jnp.sum(jnp.where(self.unchecked, magnitude(unit * (1 - unit)), 0))
        )


def _remoteness(distances: Float[Array, " members"]) -> Float[Array, ""]:
    """The product of the two least distances, which the error of linear interpolation goes as."""
    nearest = jnp.argmin(distances)
    return distances[nearest] * -largest(-distances.at[nearest].set(largest(distances)))


def noise_gain(q: Float[Array | np.ndarray, "*batch members"]) -> Array | np.ndarray:
    """How much a blend magnifies errors of its runs that are unrelated."""
    return (q**2).sum(axis=-1) ** 0.5


class SlabLosses(eqx.Module):
    """The relative error of each run's polyline at some scaled times. It peaks where waves meet."""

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
    """factor * signal, a floor, a loss, and slope * unexplored distance, for each field.

    The signal is the answer's conservation defect, and the first three then add as independent
    errors do. Without a defect it is kriging's deviation, or else the answer's remoteness,
    and they simply add.

    Attributes:
        instants: the shares of the final time at which the tables below are given.
        factors: error over signal, from cross-validation and on the high side.
        floors: near each run, the error that no defect shows: the shape of fronts within cells.
        losses: what each run loses in the frame, which any blend of it inherits.
        slopes: how much the runs differ per unit of distance.
        sizes: the runs' L1 norms, which make a defect relative. None if there is no defect.
        slab_losses: the same losses by scaled time, for an unsteady moving frame.
        by_indicator: whether the signal is the indicator, as a mesh's relative defect is.
    """

    support: Support
    instants: Float[Array, " instants"]
    factors: Float[Array, "instants fields"]
    floors: Float[Array, "members instants fields"]
    losses: Float[Array, "members instants fields"]
    slopes: Float[Array, "instants fields"]
    sizes: Float[Array, "members instants fields"] | None
    slab_losses: SlabLosses | None
    kriging: KrigingWeights | None
    by_indicator: bool = eqx.field(static=True)

    def __call__(
        self, reading: Reading | None, mu: Array, times: Array, q: Array, rate: Array
    ) -> Array:
        distances, shares = self.support.distances(mu), self.support.weights(mu) ** 2
        shares /= jnp.sum(shares)
        hats = jax.vmap(hats_at, (None, 0))(self.instants, times)

        def local(table: Array) -> Array:
            return dot(shares, dot(hats[None], table).reshape(len(shares), -1)).reshape(
                len(hats), -1
            )

        floors, losses = local(self.floors), local(self.losses)
        if self.slab_losses is not None:
            losses = jnp.maximum(losses, self.slab_losses(shares, rate * times))
        # At the final time a run is returned as it was stored.
        nearest = jnp.where(times < 1, self.support.gap, -largest(-distances))[:, None]
        floors *= jnp.minimum(nearest / (NEAR * self.support.gap), 1)
        factors, off_member = dot(hats, self.factors), nearest > 4 * epsilon(mu)
        if self.sizes is None:
            if reading is not None and self.by_indicator:
                signal = reading.value[:, None]
            else:
                kriging = self.kriging
                signal = _remoteness(distances) if kriging is None else kriging.deviation(mu, q)
            found = floors + jnp.where(off_member, factors * signal + losses, 0)
        else:
            assert reading and reading.suspected is not None and reading.evident is not None
            sizes = local(self.sizes)
            known = jnp.where(off_member, losses + reading.evident / sizes, 0)
            squares = (factors * reading.suspected / sizes) ** 2 + (noise_gain(q) * floors) ** 2
            found = safe_sqrt(squares + (KNOWN_MARGIN * known) ** 2)
        return found + dot(hats, self.slopes) * self.support.unexplored(mu)

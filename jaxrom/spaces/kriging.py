"""Kriging with a linear trend, a length for each parameter, and noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxrom.core.arrays import added, dot, real, safe_sqrt
from jaxrom.core.hints import Numbers
from jaxrom.spaces.weights import RANK_TOLERANCE, Weights, apart, factors, unit_points

# Priors of the logarithms, as mean and deviation: a length is about the distance between two random
# points of the box, and the noise's share of the variance is small but could be anything.
_LENGTH, _NOISE = (np.log(0.7), 1.5), (-8.0, 5.0)
_NOISE_LENGTH = 0.2  # Of the usual gap between runs: a run's noise has faded by its neighbour.
_JITTER = 1e-9
_MOST_JUDGED = 128  # Runs from which lengths are found. More say no more, and cost their cube.

Nodes = Float[np.ndarray, "k d"]


def matern(gaps: np.ndarray) -> np.ndarray:
    """Matérn's correlation of order 5/2, for gaps (..., d) in lengths."""
    r = np.sqrt(5 * np.sum(gaps**2, axis=-1))
    return (1 + r + r**2 / 3) * np.exp(-r)


def correlation(points: Float[Array, "*n d"], nodes: Float[Array, "k d"]) -> Array:
    """`matern` of each point and node. XLA is slow at sums over a short axis, so it is unrolled."""
    squares = ((points[..., axis, None] - own) ** 2 for axis, own in enumerate(nodes.T))
    r = safe_sqrt(5 * added(squares))
    return (1 + r + r**2 / 3) * jnp.exp(-r)


def linear_trend(nodes: np.ndarray) -> np.ndarray:
    """The linear functions that the nodes tell apart, as coefficients of 1 and the parameters."""
    mean = nodes.mean(axis=0)
    _, spread, axes = np.linalg.svd(nodes - mean, full_matrices=False)
    axes = axes[spread > RANK_TOLERANCE].T
    return np.c_[np.eye(1 + len(mean), 1), np.r_[-mean[None] @ axes, axes]]


def linear_contrasts(nodes: np.ndarray) -> np.ndarray:
    """Orthonormal combinations of the nodes that cancel every linear function."""
    return scipy.linalg.null_space((np.c_[np.ones(len(nodes)), nodes] @ linear_trend(nodes)).T)


def centred_products(runs: Float[np.ndarray, "k *values"]) -> Float[np.ndarray, "k k"]:
    """The inner products of the runs' deviations from their mean."""
    flat = (runs - runs.mean(axis=0)).reshape(len(runs), -1)
    return flat @ flat.T


def precision(nodes: Nodes, metric: np.ndarray | None = None) -> Float[np.ndarray, "k k"]:
    """The inverse covariance, blind to linear functions; by default at the priors' lengths.

    Its rows, over their diagonal entries, give each node's value less its prediction by the others.
    """
    if metric is None:
        metric = np.eye(nodes.shape[1]) / (np.exp(_LENGTH[0]) * np.sqrt(nodes.shape[1]))
    covariance, contrasts = matern((nodes[:, None] - nodes) @ metric), linear_contrasts(nodes)
    covariance += np.exp(_NOISE[0] + 2) * np.eye(len(nodes))
    return contrasts @ np.linalg.solve(contrasts.T @ covariance @ contrasts, contrasts.T)


def leave_one_out(nodes: Nodes, metric: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Rows that give each node less its kriging by the others, and less a mean of its nearest.

    A node that the linear trend cannot do without has the second for both.
    """
    gaps = np.linalg.norm(nodes[:, None] - nodes, axis=-1) + np.diag([np.inf] * len(nodes))
    near = np.eye(len(nodes)) - gaps**-4 / np.sum(gaps**-4, axis=1, keepdims=True)
    rough = precision(nodes, metric)
    predicted = np.diag(rough)[:, None] > RANK_TOLERANCE * np.trace(rough)
    return np.where(predicted, rough / np.where(predicted, np.diag(rough)[:, None], 1), near), near


class KrigingWeights(Weights):
    """The noise is a covariance of very short length, so the weights still pick out each run.

    Attributes:
        metric: from a gap in the unit box to gaps in lengths.
        noise: its variance, and its length.
    """

    metric: Float[Array, "d directions"]
    noise: Float[Array, " 2"]

    def _covariance(self, points: Array, nodes: Array) -> Array:
        smooth = correlation(dot(points, self.metric), dot(nodes, self.metric))
        return smooth + self.noise[0] * correlation(points / self.noise[1], nodes / self.noise[1])

    def features(self, unit: Array) -> Array:
        """The covariance with each run, 1, and the parameters."""
        near = self._covariance(unit, self.nodes)
        return jnp.concatenate([near, jnp.ones(1, unit.dtype), unit])

    def deviation(self, mu: Array, q: Float[Array, " runs"]) -> Float[Array, ""]:
        """The standard deviation of the error of these weights, for a process of unit variance."""
        nodes = jnp.concatenate([self.unit(mu)[None], self.nodes])
        error = jnp.concatenate([-jnp.ones(1, q.dtype), q])
        variance = dot(error, dot(self._covariance(nodes, nodes), error))
        return safe_sqrt(jnp.maximum(variance, 0))


class Kriging(NamedTuple):
    """A way to interpolate, like an `Interpolant`."""

    metric: Float[np.ndarray, "d directions"]
    noise: float
    logarithmic: np.ndarray | tuple[bool, ...] | bool = False
    scheme: str = "kriging"
    bend: float = 0.0

    @classmethod
    def fitted(
        cls,
        points: np.ndarray,
        products: Float[np.ndarray, "k k"],
        logarithmic: np.ndarray | tuple[bool, ...] | bool = False,
    ) -> "Kriging":
        """The lengths and noise of greatest restricted likelihood, given the runs' inner products.

        Besides the parameters, the two directions of the steepest linear trend have lengths: a
        shock's place is mostly a curved function of one combination of the parameters.
        """
        nodes = unit_points(points, 0.0, logarithmic)[0]
        kept, d = apart(nodes), nodes.shape[1]
        kept = kept[np.sort(np.random.default_rng(0).permutation(len(kept))[:_MOST_JUDGED])]
        nodes, products = nodes[kept], products[np.ix_(kept, kept)]
        slopes = np.linalg.pinv(nodes - nodes.mean(axis=0), RANK_TOLERANCE)
        steepest = np.linalg.eigh(slopes @ products @ slopes.T)[1][:, -2:]
        steepest /= np.abs(steepest).sum(axis=0)
        directions = np.c_[np.eye(d), steepest] if d > 1 else np.eye(1)
        logarithms = _likeliest(nodes, directions, products)
        return cls(directions / np.exp(logarithms[:-1]), np.exp(logarithms[-1]), logarithmic)

    def weights(
        self, points: Numbers, usable: np.ndarray | None = None, table: np.ndarray | None = None
    ) -> KrigingWeights:
        """Interpolate between the points, one row each, or between the `usable` ones.

        With a `table` that has a row for each point, `combined` interpolates its rows.
        """
        nodes, lower, size = unit_points(points, 0.0, self.logarithmic)
        matrix, noise = self._solved(nodes, np.ones(len(nodes), bool) if usable is None else usable)
        matrix = matrix if table is None else table.T @ matrix
        parts = lower, size, 0 * size, nodes, *factors(matrix), self.metric, noise
        logarithmic = jnp.asarray(np.broadcast_to(self.logarithmic, size.shape))
        return KrigingWeights(logarithmic, *map(real, parts))

    def misses(self, points: np.ndarray) -> Float[np.ndarray, "k k"]:
        """Rows that give each point's value less its prediction by the others; zero for a twin."""
        nodes = unit_points(points, 0.0, self.logarithmic)[0]
        inverse = self._solved(nodes, np.ones(len(nodes), bool))[0][:, : len(nodes)]
        return inverse / np.where(np.diag(inverse) > 0, np.diag(inverse), np.inf)[:, None]

    def _solved(self, nodes: Nodes, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix from the `features` to the weights, and the noise's variance and length."""
        kept = np.flatnonzero(usable)[apart(nodes[usable])]
        gaps, trend = nodes[kept, None] - nodes[kept], linear_trend(nodes[kept])
        nearest = np.min(np.linalg.norm(gaps, axis=-1) + np.eye(len(kept)), axis=1)
        noise = np.array([self.noise + _JITTER, _NOISE_LENGTH * np.median(nearest)])
        covariance = matern(gaps @ self.metric) + noise[0] * matern(gaps / noise[1])
        tail = np.c_[np.ones(len(kept)), nodes[kept]] @ trend
        system = np.block([[covariance, tail], [tail.T, np.zeros((tail.shape[1],) * 2)]])
        inverse = np.linalg.inv(system)[: len(kept)]
        matrix = np.zeros((len(nodes), len(nodes) + len(trend)))
        matrix[np.ix_(kept, kept)] = inverse[:, : len(kept)]
        matrix[kept, len(nodes) :] = inverse[:, len(kept) :] @ trend.T
        return matrix, noise


def _likeliest(nodes: np.ndarray, directions: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The logarithms of the lengths, and of the noise."""
    count, contrasts = directions.shape[1], linear_contrasts(nodes)
    mean = np.r_[np.full(count, _LENGTH[0] + np.log(count) / 2), _NOISE[0]]
    deviation = np.r_[np.full(count, _LENGTH[1]), _NOISE[1]]
    rough = precision(nodes) @ products
    if np.trace(rough) <= RANK_TOLERANCE * np.trace(products):
        return mean
    # A field's values are far from independent: this is how many functions they amount to.
    samples, gaps = np.trace(rough) ** 2 / np.sum(rough * rough.T), nodes[:, None] - nodes

    def surprise(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        scaled, noise = gaps @ directions / np.exp(logarithms[:-1]), np.exp(logarithms[-1])
        reduced = contrasts.T @ (matern(scaled) + noise * np.eye(len(nodes))) @ contrasts
        inverse = contrasts @ np.linalg.solve(reduced, contrasts.T)
        misfit, prior = np.sum(inverse * products), (logarithms - mean) / deviation
        value = len(reduced) * np.log(misfit) + np.linalg.slogdet(reduced)[1]
        pull = samples / 2 * (inverse - len(reduced) * inverse @ products @ inverse / misfit)
        r = np.sqrt(5 * np.sum(scaled**2, axis=-1))
        by_length = np.einsum("ij,ijd->d", pull * 5 / 3 * (1 + r) * np.exp(-r), scaled**2)
        slope = np.r_[by_length, noise * np.trace(pull)] + prior / deviation
        return (samples * value + prior @ prior) / 2, slope

    bounds = np.c_[mean - 2 * deviation, mean + 2 * deviation + 1]
    starts = (mean + np.r_[np.full(count, shift), 2 * abs(shift)] for shift in (0, 1, -1))
    found = (scipy.optimize.minimize(surprise, x, jac=True, bounds=bounds) for x in starts)
    return min(found, key=lambda result: result.fun).x

"""Kriging of many samples, with the metric and the noise that predict each best from the others.

A front that passes a cell is too far from Gaussian for the likelihood to choose those.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.core.tolerances import FLAT, ROUND_OFF
from jaxrom.spaces.kriging import Nodes, linear_trend, matern

_FIRST_NOISE = 0.01
_FIRST_LENGTH = 4  # In gaps between samples.


class Smoother(NamedTuple):
    """`fit` takes the samples' values to the factors of their covariances, 1 and the parameters."""

    metric: Float[np.ndarray, "d d"]
    fit: Float[np.ndarray, "samples+1+d samples"]

    @property
    def misses(self) -> Float[np.ndarray, "samples samples"]:
        """Rows that give each sample less its prediction by the others."""
        inverse = self.fit[: self.fit.shape[1]]
        return inverse / np.diag(inverse)[:, None]


def _smoother(nodes: Nodes, x: np.ndarray) -> Smoother:
    """`x` is the logarithm of the noise, and then the metric."""
    metric, trend = x[1:].reshape(nodes.shape[1], -1), linear_trend(nodes)
    scaled, tail = nodes @ metric, np.c_[np.ones(len(nodes)), nodes] @ trend
    inverse = np.linalg.inv(
        matern(np, scaled[:, None] - scaled) + np.exp(x[0]) * np.eye(len(nodes))
    )
    slopes = np.linalg.solve(tail.T @ inverse @ tail, tail.T @ inverse)
    return Smoother(metric, np.r_[inverse - inverse @ tail @ slopes, trend @ slopes])


def best_smoother(nodes: Nodes, products: Float[np.ndarray, "samples samples"]) -> Smoother:
    """For samples with these inner products."""
    (count, d), gaps = nodes.shape, nodes[:, None] - nodes

    def missed(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = _smoother(nodes, x)
        inverse, scaled, mixed = found.fit[:count], gaps @ found.metric, found.misses @ products
        each = np.sum(mixed * found.misses, axis=1)
        total = abs(each.sum()) + ROUND_OFF * np.trace(products)
        pull = (
            -2 / total * inverse @ ((mixed - np.diag(each)) / np.diag(inverse)[:, None]) @ inverse
        )
        r = np.sqrt(5 * np.sum(scaled**2, axis=-1))
        by_gap = (-5 / 3 * pull * (1 + r) * np.exp(-r))[..., None] * gaps
        slope = by_gap.reshape(-1, d).T @ scaled.reshape(-1, d)
        return np.log(total), np.r_[np.exp(x[0]) * np.trace(pull), slope.ravel()]

    x = np.r_[np.log(_FIRST_NOISE), np.eye(d).ravel() * count ** (1 / d) / _FIRST_LENGTH]
    if np.trace(products) > 0:
        # With less noise the factors would cancel beyond single precision.
        bounds = [(np.log(FLAT), 0), *[(None, None)] * d**2]
        x = scipy.optimize.minimize(missed, x, jac=True, bounds=bounds, options={"maxiter": 15}).x
    return _smoother(nodes, x)

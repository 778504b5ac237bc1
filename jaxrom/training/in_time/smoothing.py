"""Kriging of many samples, with the metric and the noise that predict each best from the others.

A front that passes a cell is too far from Gaussian for the likelihood to choose those.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.core.tolerances import FLAT, ROUND_OFF
from jaxrom.spaces.kriging import Nodes, linear_contrasts, linear_trend, matern

States = Float[np.ndarray, "samples fields n"]

_FIRST_NOISE = 0.01
_FIRST_LENGTH = 4  # In gaps between samples.
# With less than the least, the factors would cancel beyond single precision.
_NOISES = np.geomspace(FLAT, 1, 9)


class Smoother(NamedTuple):
    """`fit` takes the samples' values to the factors of their covariances, 1 and the parameters."""

    metric: Float[np.ndarray, "d d"]
    noise: float
    fit: Float[np.ndarray, "samples+1+d samples"]

    @property
    def misses(self) -> Float[np.ndarray, "samples samples"]:
        """Rows that give each sample less its prediction by the others."""
        inverse = self.fit[: self.fit.shape[1]]
        return inverse / np.diag(inverse)[:, None]


def smoother(nodes: Nodes, metric: np.ndarray, noise: float = _NOISES[0]) -> Smoother:
    """By default it all but interpolates."""
    trend = linear_trend(nodes)
    scaled, tail = nodes @ metric, np.c_[np.ones(len(nodes)), nodes] @ trend
    inverse = np.linalg.inv(matern(scaled[:, None] - scaled) + noise * np.eye(len(nodes)))
    slopes = np.linalg.solve(tail.T @ inverse @ tail, tail.T @ inverse)
    return Smoother(metric, noise, np.r_[inverse - inverse @ tail @ slopes, trend @ slopes])


def best_smoother(nodes: Nodes, products: Float[np.ndarray, "samples samples"]) -> Smoother:
    """For samples with these inner products."""
    (count, d), gaps = nodes.shape, nodes[:, None] - nodes

    def of(x: np.ndarray) -> Smoother:
        return smoother(nodes, x[1:].reshape(d, d), np.exp(x[0]))

    def missed(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = of(x)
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
        bounds = [np.log(_NOISES[[0, -1]]), *[(None, None)] * d**2]
        x = scipy.optimize.minimize(missed, x, jac=True, bounds=bounds, options={"maxiter": 15}).x
    return of(x)


class Denoiser:
    """Kriging at the samples themselves, with a noise for each cell.

    The samples may resolve a shock, and not the eddies behind it. One noise would blur the first
    or repeat the second. Generalised cross-validation chooses each.
    """

    def __init__(self, nodes: Nodes, metric: np.ndarray) -> None:
        scaled, free = nodes @ metric, linear_contrasts(nodes)
        spectrum, turns = np.linalg.eigh(free.T @ matern(scaled[:, None] - scaled) @ free)
        self._basis = (free @ turns).astype(np.float32)
        self._removed = (_NOISES[:, None] / (spectrum + _NOISES[:, None])).astype(np.float32)

    def __call__(self, states: States) -> tuple[States, States]:
        """The samples without their noise, and each less its prediction by the others."""
        parts = np.tensordot(self._basis.T, states - states[0], 1)
        shares = self._removed / self._removed.sum(axis=1, keepdims=True)
        removed = self._removed[(shares**2 @ np.sum(parts**2, axis=1)).argmin(axis=0)].T
        noise = np.tensordot(self._basis, parts * removed[:, None], 1)
        return states - noise, noise / (self._basis**2 @ removed)[:, None]

"""Calibrate the error estimate on the cross-validated errors."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import real
from jaxrom.core.modules import quick_jit
from jaxrom.models.model import AbstractModel
from jaxrom.rom.conservation import ControlVolumes
from jaxrom.rom.estimate import CalibratedEstimate, Support
from jaxrom.rom.indicator import ConservationDefect
from jaxrom.rom.rom import Rom
from jaxrom.spaces.weights import Interpolant, distinct
from jaxrom.training.cross_validation import CrossValidation, Measurement

# These four were set on generated problems, for the estimate to cover 90% of points or more.
_QUANTILE, _MARGIN = 0.8, 1.5  # Of error over signal, among the folds.
_ALIGNED_FLOOR, _PLAIN_FLOOR = 0.1, 0.02  # Times a state's second differences.
_KNOT_ERROR = 1e-5  # What a member loses in becoming a polyline.
_EXPLORED = 3  # Along a principal direction, this many times the members' extent.


@quick_jit
def _defects(
    volumes: ControlVolumes, model: AbstractModel, qs: Array, mus: Array, times: Array
) -> Array:
    return jax.lax.map(lambda point: volumes.variation(model, point[0], point[1], times), (mus, qs))


def _support(points: np.ndarray, logarithmic: np.ndarray, by_defect: bool) -> Support:
    weights = Interpolant("linear", 0.0, logarithmic).weights(points)
    nodes = np.asarray(weights.nodes, float)[distinct(points)]
    apart = np.linalg.norm(nodes[:, None] - nodes, axis=-1) + np.diag(np.full(len(nodes), np.inf))
    axes = np.linalg.eigh(np.atleast_2d(np.cov(nodes.T)))[1].T
    along = nodes @ axes.T
    middle, half = (along.max(axis=0) + along.min(axis=0)) / 2, np.ptp(along, axis=0) / 2
    reach = middle + _EXPLORED * np.outer([-1, 1], half)
    unchecked = np.array([len(np.unique(column)) == 2 for column in points.T]) & (not by_defect)
    return Support(
        weights, real(apart.min(axis=1).max()), real(axes), real(reach), jnp.asarray(unchecked)
    )


def _roughness(validation: CrossValidation) -> Float[np.ndarray, "members instants fields"]:
    states, total = validation.states, np.zeros(validation.sizes.shape)
    for axis in range(3, states.ndim):
        bends = np.abs(np.diff(states, 2, axis=axis))
        total += bends.sum(axis=tuple(range(3, states.ndim))) * np.mean(validation.volumes)
    return total / validation.sizes


def _slopes(validation: CrossValidation, nodes: np.ndarray) -> Float[np.ndarray, "instants fields"]:
    """The largest relative difference per unit of distance, between a member and a far one."""
    apart = np.linalg.norm(nodes[:, None] - nodes, axis=-1)
    differences = validation.norms(validation.states - validation.states[apart.argmax(axis=1)])
    return np.max(differences / validation.sizes / apart.max(axis=1)[:, None, None], axis=0)


def calibrated(
    rom: Rom, validation: CrossValidation, measured: Measurement
) -> CalibratedEstimate | None:
    """The estimator for a ROM that was measured so. With one member there is none."""
    if not len(validation.judged):
        return None
    by_defect = isinstance(rom.indicator, ConservationDefect)
    support = _support(validation.points, np.asarray(rom.weights.logarithmic), by_defect)
    nodes, times = (
        np.asarray(support.weights.nodes),
        real(rom.model.shares_of_run(validation.steps)),
    )
    if isinstance(rom.indicator, ConservationDefect):
        mus = real(validation.points[validation.judged])
        signals = np.asarray(
            _defects(rom.indicator.volumes, rom.model, real(measured.coefficients), mus, times)
        )
    else:
        kept = [
            np.unique(nodes[~fold.left_out], axis=0)
            for fold in validation.folds
            for _ in fold.judged
        ]
        apart = (
            np.sort(np.linalg.norm(others - nodes[j], axis=1))
            for others, j in zip(kept, validation.judged, strict=True)
        )
        signals = np.array([[distances[0] * distances[:2][-1]] for distances in apart])
    ratios = np.nan_to_num(measured.errors / signals[..., None], nan=np.inf, posinf=np.inf)
    factors = _MARGIN * np.quantile(ratios, _QUANTILE, axis=0, method="higher")
    floors = _roughness(validation) * (_PLAIN_FLOOR if rom.space.linear else _ALIGNED_FLOOR)
    floors += 0 if rom.space.linear else _KNOT_ERROR
    instants, first = np.unique(times, return_index=True)
    tables = (
        np.minimum(factors, 1 / np.finfo(np.float32).eps ** 2)[first],
        floors[:, first],
        _slopes(validation, nodes)[first],
    )
    return CalibratedEstimate(by_defect, support, real(instants), *map(real, tables))

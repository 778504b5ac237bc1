"""Calibrate the error estimate on the cross-validated errors."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import real
from jaxrom.core.modules import quick_jit
from jaxrom.models.model import AbstractModel
from jaxrom.rom.conservation import ControlVolumes
from jaxrom.rom.estimate import CalibratedEstimate, Support, signal
from jaxrom.rom.indicator import ConservationDefect
from jaxrom.rom.rom import Rom
from jaxrom.spaces.moving_frame import MovingFrame
from jaxrom.spaces.weights import Interpolant, distinct
from jaxrom.training.cross_validation import CrossValidation, Measurement
from jaxrom.training.frames import Framer
from jaxrom.training.slab_losses import slab_losses

# These were set on generated problems, for the estimate to cover 90% of points or more.
_QUANTILE, _MARGIN = 0.9, 1.5  # Of error over signal, among the folds.
_FLOORS = {2: 0.2, 4: 0.1}  # The least of these multiples of a state's nth differences.
_PLAIN_FLOOR = 0.2  # Of that, where nothing is resampled.
_MOST_FLOOR = 2.0  # Times the cross-validated errors, which contain it.
_KNOT_ERROR = 1e-5  # What a member loses in becoming a polyline.
_EXPLORED = 3  # Along a principal direction, this many times the members' extent.


@quick_jit
def mean_defects(
    volumes: ControlVolumes, model: AbstractModel, qs: Array, mus: Array, times: Array
) -> Float[Array, "points times"]:
    """The mean misplaced mass of each blend, at some shares of the run."""
    return jax.lax.map(
        lambda point: volumes.mean_misplaced(model, point[0], point[1], times), (mus, qs)
    )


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


def _floors(
    validation: CrossValidation, measured: Measurement, resampled: bool
) -> Float[np.ndarray, "members instants fields"]:
    floors = np.minimum(*(share * validation.roughness(n) for n, share in _FLOORS.items()))
    floors = floors + _KNOT_ERROR if resampled else floors * _PLAIN_FLOOR
    seen = measured.errors / np.maximum(floors[validation.judged], np.finfo(np.float32).eps ** 2)
    return floors * np.minimum(_MOST_FLOOR * np.median(seen, axis=0), 1)


@quick_jit
def _signals(distances: Array, defects: Array | None) -> Array:
    return jax.vmap(signal)(distances, defects).reshape(len(distances), -1)


def _slopes(validation: CrossValidation, nodes: np.ndarray) -> Float[np.ndarray, "instants fields"]:
    """The largest relative difference per unit of distance, between a member and a far one."""
    apart = np.linalg.norm(nodes[:, None] - nodes, axis=-1)
    differences = validation.norms(validation.states - validation.states[apart.argmax(axis=1)])
    return np.max(differences / validation.sizes / apart.max(axis=1)[:, None, None], axis=0)


def calibrated(
    rom: Rom, validation: CrossValidation, measured: Measurement, framer: Framer | None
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
    defects = None
    if isinstance(rom.indicator, ConservationDefect):
        qs, mus = real(measured.coefficients), real(validation.points[validation.judged])
        defects = mean_defects(rom.indicator.volumes, rom.model, qs, mus, times)
    once = np.isin(np.arange(len(nodes)), distinct(validation.points))
    usable = np.array([once & ~fold.left_out for fold in validation.folds for _ in fold.judged])
    apart = np.linalg.norm(nodes[validation.judged, None] - nodes, axis=-1)
    apart = np.where(usable, apart, np.max(apart * usable, axis=1, keepdims=True))
    # In a linear problem the defect may be round-off, and a failed fold has an infinite error.
    least = np.finfo(np.float32).eps ** 2
    ratios = (
        np.minimum(measured.errors, 1 / least)
        / (np.asarray(_signals(real(apart), defects)) + least)[..., None]
    )
    factors = _MARGIN * np.quantile(ratios, _QUANTILE, axis=0, method="higher")
    floors = _floors(validation, measured, not rom.space.linear)
    instants, first = np.unique(times, return_index=True)
    losses = validation.losses(rom) if isinstance(rom.space, MovingFrame) else 0 * floors
    tables = factors[first], floors[:, first], losses[:, first], _slopes(validation, nodes)[first]
    by_stage = None
    if isinstance(rom.space, MovingFrame) and framer is not None and len(framer.slots) > 1:
        by_stage = slab_losses(rom.space, framer)
    at_instants = dict(
        zip(("factors", "floors", "losses", "slopes"), map(real, tables), strict=True)
    )
    return CalibratedEstimate(
        by_defect, support, real(instants), **at_instants, slab_losses=by_stage
    )

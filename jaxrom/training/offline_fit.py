"""Move the conservation fit out of the query, where that costs no accuracy."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.models.parameters import Parameters
from jaxrom.rom.conservation import ConservationFit
from jaxrom.rom.estimate import KNOWN_MARGIN, CalibratedEstimate
from jaxrom.rom.regressed_fit import MOST_SPLINE_PARAMETERS, RegressedFit, features
from jaxrom.rom.rom import Rom
from jaxrom.training.calibration import final_estimates, readings
from jaxrom.training.cross_validation import CrossValidation
from jaxrom.training.predictions import conserving_at
from jaxrom.training.settings import OFFLINE
from jaxrom.training.weighted_regression import weighted_regression

_OVERSAMPLING = 2  # Samples per feature, along each of two axes.


def trial_points(box: Parameters) -> Float[np.ndarray, "n d"]:
    """Points of the unit box at which to check what was made offline."""
    return scipy.stats.qmc.Halton(box.size, seed=2).random(OFFLINE.trials)


def _within(found: np.ndarray, yardstick: np.ndarray, limits: tuple[float, float]) -> bool:
    """Near a run the yardstick vanishes, so the largest is judged by at least its median."""
    typical = np.median(found - limits[0] * yardstick) <= 0
    bounded = found <= limits[1] * np.maximum(yardstick, np.median(yardstick, axis=0))
    return bool(typical and np.all(bounded))


def _box(rom: Rom) -> Float[np.ndarray, "2 d"]:
    """The runs' range, and the part of the declared box that is near it."""
    box, known = rom.parameters, np.asarray(rom.trained_range)
    near = box.from_unit(np.array([[-OFFLINE.margin], [1 + OFFLINE.margin]]), known)
    widest = np.minimum(box.lower, known[0]), np.maximum(box.upper, known[1])
    return np.clip(near, *widest)


def _samples(box: Parameters, resolution: int) -> Float[np.ndarray, "n d"]:
    """Points of the unit box. For polynomials they lean towards Chebyshev's, which stop swings."""
    if box.size <= MOST_SPLINE_PARAMETERS:
        line = np.linspace(0, 1, _OVERSAMPLING * resolution + 1)
        return np.stack(np.meshgrid(*[line] * box.size), axis=-1).reshape(-1, box.size)
    count = _OVERSAMPLING**2 * math.comb(resolution + box.size, box.size)
    even = scipy.stats.qmc.Halton(box.size, seed=1).random(min(count, OFFLINE.most_samples))
    return (even + (1 - np.cos(np.pi * even)) / 2) / 2


def _unseen(
    moves: Float[np.ndarray, "points instants fields"],
    after: Float[np.ndarray, "points fields"],
    before: Float[np.ndarray, "points fields"],
) -> Float[np.ndarray, "instants fields"]:
    """The typical move, less the share of it that the answers' own estimates have risen by."""
    typical = np.median(moves, axis=0)
    seen = np.median(after**2 - before**2, axis=0) / KNOWN_MARGIN**2
    share = np.divide(seen, typical[-1] ** 2, out=np.zeros_like(seen), where=typical[-1] ** 2 > 0)
    return typical * np.sqrt(1 - np.clip(share, 0, 1))


class _Sampled(NamedTuple):
    """The coefficients that are `wanted` at some trial points, and the fit's regressions."""

    points: np.ndarray
    wanted: np.ndarray
    regressions: Iterator[tuple[RegressedFit, np.ndarray]]


def sampled_fit(rom: Rom) -> _Sampled | None:
    """Each regression comes with its coefficients at the trials. None if there is none."""
    box, fit = rom.parameters, rom.fit
    if box.size > len(OFFLINE.resolutions) or not np.ptp(np.asarray(rom.trained_range), 0).all():
        return None
    ends, resolution = _box(rom), OFFLINE.resolutions[box.size - 1]
    trials, samples = trial_points(box), _samples(box, resolution)
    points = box.from_unit(np.concatenate([trials, samples]), ends)
    fitted, stiffness = conserving_at(rom, points)
    if not np.isfinite(fitted).all():
        return None
    (wanted, fitted), stiffness = np.split(fitted, [len(trials)]), stiffness[len(trials) :]
    settings, basis = (
        (fit.constraint, fit.window, fit.fitted, fit.per_field),
        features(np, samples, resolution),
    )

    def regressed(weights: np.ndarray | None) -> tuple[RegressedFit, np.ndarray]:
        table = weighted_regression(basis, fitted, weights)
        found = RegressedFit(*settings, real(ends), real(table), resolution)
        return found, features(np, trials, resolution) @ table

    # The weights of a few samples can swamp the rest, so they are the second resort.
    weighable = box.size > MOST_SPLINE_PARAMETERS and np.isfinite(stiffness).all()
    return _Sampled(
        points[: len(trials)], wanted, map(regressed, [None, stiffness][: 1 + weighable])
    )


def with_offline_fit(rom: Rom, validation: CrossValidation) -> Rom:
    """The ROM with its fit regressed on the parameters, if that is as good at new points.

    What it moves the answers by is added to the estimate. Otherwise the ROM is returned as it is.
    """
    estimator = rom.estimator
    if not (isinstance(rom.fit, ConservationFit) and isinstance(estimator, CalibratedEstimate)):
        return rom
    if (sampled := sampled_fit(rom)) is None:
        return rom
    points, wanted, regressions = sampled
    before = readings(rom, validation, points, wanted)
    for regressed, found in regressions:
        after = readings(rom, validation, points, found)
        if not _within(
            np.array(after.value[:, -1]), np.array(before.value[:, -1]), OFFLINE.most_defect
        ):
            continue
        moves = validation.differences(rom, points, wanted, found)
        estimates = final_estimates(rom, after, points, found)
        if _within(moves[:, -1], estimates, OFFLINE.most_move):
            first = np.unique(validation.steps, return_index=True)[1]
            unseen = _unseen(moves, estimates, final_estimates(rom, before, points, wanted))
            losses = real(np.hypot(estimator.losses, unseen[first]))
            return replace(rom, fit=regressed, estimator=replace(estimator, losses=losses))
    return rom

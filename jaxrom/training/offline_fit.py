"""Move the conservation fit out of the query, where that costs no accuracy."""

import math

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.stats import qmc

from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.core.programs import in_batches, quick_jit
from jaxrom.models.parameters import Parameters
from jaxrom.rom.conservation import ConservationFit
from jaxrom.rom.estimate import CalibratedEstimate
from jaxrom.rom.indicator import Reading
from jaxrom.rom.regressed_fit import MOST_SPLINE_PARAMETERS, RegressedFit, features
from jaxrom.rom.rom import Rom
from jaxrom.training.calibration import readings
from jaxrom.training.cross_validation import CrossValidation, coefficients_at

# By the number of parameters: a few hundred features, which cost less than the remap. With more
# parameters so few reach only a low degree, which loses what the fit has gained.
_RESOLUTIONS = {1: 384, 2: 20, 3: 9, 4: 6}
_SAMPLES_PER_INTERVAL, _SAMPLES_PER_POLYNOMIAL = 2, 4
_MARGIN = 0.15  # Of the members' extent: scattered members stop short of the box by about this.
_TRIALS = 128
# In the median and at most: the defect over the fit's own, and the answer's move over its estimate.
# The fit gains part of its lead by following the defect's noise, which a regression smooths away.
_MOST_DEFECT, _MOST_MOVE = (1.25, 3.0), (0.2, 1.0)


@quick_jit
def _estimates(rom: Rom, found: Reading, mus: Array, qs: Array, times: Array) -> Array:
    def estimate(found: Reading, mu: Array, q: Array) -> Array:
        assert rom.estimator is not None
        return rom.estimator(found, mu, times, q, rom.space.rate(q))[-1]

    return jax.vmap(estimate)(found, mus, qs)


def _within(found: np.ndarray, yardstick: np.ndarray, limits: tuple[float, float]) -> bool:
    """Near a member the yardstick vanishes, so the largest is judged by at least its median."""
    typical = np.median(found - limits[0] * yardstick, axis=0) <= 0
    bounded = found <= limits[1] * np.maximum(yardstick, np.median(yardstick, axis=0))
    return bool(np.all(typical) and np.all(bounded))


def _box(rom: Rom) -> Float[np.ndarray, "2 d"]:
    """The members' range, and the part of the declared box that is near it."""
    box, known = rom.parameters, np.asarray(rom.trained_range)
    near = box.from_unit(np.array([[-_MARGIN], [1 + _MARGIN]]), known)
    widest = np.minimum(box.lower, known[0]), np.maximum(box.upper, known[1])
    return np.clip(near, *widest)


def _samples(box: Parameters, resolution: int) -> Float[np.ndarray, "n d"]:
    """Points of the unit box. For polynomials they lean towards Chebyshev's, which stop swings."""
    if box.size <= MOST_SPLINE_PARAMETERS:
        line = np.linspace(0, 1, _SAMPLES_PER_INTERVAL * resolution + 1)
        return np.stack(np.meshgrid(*[line] * box.size), axis=-1).reshape(-1, box.size)
    count = _SAMPLES_PER_POLYNOMIAL * math.comb(resolution + box.size, box.size)
    even = qmc.Halton(box.size, seed=1).random(count)
    return (even + (1 - np.cos(np.pi * even)) / 2) / 2


def with_offline_fit(rom: Rom, validation: CrossValidation) -> Rom:
    """The ROM with its fit regressed on the parameters, if that is as good at new points.

    What it moves the answers by is added to the estimate. Otherwise the ROM is returned as it is.
    """
    box, fit, estimator = rom.parameters, rom.fit, rom.estimator
    if not (isinstance(fit, ConservationFit) and isinstance(estimator, CalibratedEstimate)):
        return rom
    if box.size not in _RESOLUTIONS or not np.all(np.ptp(np.asarray(rom.trained_range), 0) > 0):
        return rom
    ends, resolution = _box(rom), _RESOLUTIONS[box.size]
    trials, samples = qmc.Halton(box.size, seed=2).random(_TRIALS), _samples(box, resolution)
    points = box.from_unit(np.concatenate([trials, samples]), ends)
    fitted = in_batches(lambda some: coefficients_at(rom, real(some)), validation.batch, points)
    if not np.isfinite(fitted).all():
        return rom
    table = np.linalg.lstsq(features(np, samples, resolution), fitted[_TRIALS:])[0]

    points, wanted, found = (
        points[:_TRIALS],
        fitted[:_TRIALS],
        features(np, trials, resolution) @ table,
    )
    before, after = (readings(rom, validation, points, q) for q in (wanted, found))
    if not _within(np.array(after.value[:, -1]), np.array(before.value[:, -1]), _MOST_DEFECT):
        return rom
    times = real(rom.model.shares_of_run(validation.steps))
    estimates = np.asarray(_estimates(rom._bare(), before, real(points), wanted, times))
    moves = validation.differences(rom, points, wanted, found)
    if not _within(moves[:, -1], estimates, _MOST_MOVE):
        return rom
    settings = fit.constraint, fit.window, fit.fitted, fit.per_field
    first = np.unique(validation.steps, return_index=True)[1]
    losses = real(np.asarray(estimator.losses) + np.median(moves, axis=0)[first])
    regressed = RegressedFit(*settings, real(ends), real(table), resolution)
    return replace(rom, fit=regressed, estimator=replace(estimator, losses=losses))

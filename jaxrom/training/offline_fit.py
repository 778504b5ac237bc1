"""Move the conservation fit out of the query, where that costs no accuracy."""

import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.core.parallel import map_points
from jaxrom.models.parameters import Parameters
from jaxrom.rom.conservation import ConservationFit
from jaxrom.rom.estimate import CalibratedEstimate
from jaxrom.rom.regressed_fit import (
    MOST_SPLINE_PARAMETERS,
    RegressedFit,
    feature_count,
    features,
)
from jaxrom.rom.rom import Rom
from jaxrom.training.calibration import readings
from jaxrom.training.cross_validation import CrossValidation

# By the number of parameters: a few hundred features, which cost less than the remap. With more
# parameters so few reach only a low degree, which loses what the fit has gained.
_RESOLUTIONS = {1: 384, 2: 20, 3: 9, 4: 6}
_SAMPLES_PER_INTERVAL, _SAMPLES_PER_POLYNOMIAL = 2, 4
_MARGIN = 0.15  # Of the members' extent: scattered members stop short of the box by about this.
_TRIALS, _CHUNK = 128, 8
# In the median and at most: the defect over the fit's own, and the answer's move over its estimate.
# The fit gains part of its lead by following the defect's noise, which a regression smooths away.
_MOST_DEFECT, _MOST_MOVE = (1.25, 3.0), (0.2, 1.0)


def _fit_at(rom: Rom, mu: Array) -> tuple[Array | None, ...]:
    solution = rom.solve(mu)
    return solution.coefficients, solution.indicator, solution.field_estimates


def _within(found: np.ndarray, yardstick: np.ndarray, limits: tuple[float, float]) -> bool:
    """Near a member the yardstick vanishes, so the largest is judged by at least its median."""
    typical = np.median(found - limits[0] * yardstick, axis=0) <= 0
    bounded = found <= limits[1] * np.maximum(yardstick, np.median(yardstick, axis=0))
    return bool(np.all(typical) and np.all(bounded))


def _box(rom: Rom) -> Float[Array, "2 d"]:
    """The members' range, and the part of the declared box that is near it."""
    box, known = rom.parameters, np.asarray(rom.trained_range)
    near = box.from_unit(real([[-_MARGIN], [1 + _MARGIN]]), rom.trained_range)
    widest = np.minimum(box.lower, known[0]), np.maximum(box.upper, known[1])
    return real(np.clip(near, *widest))


def _samples(box: Parameters, resolution: int) -> Float[np.ndarray, "n d"]:
    """Points of the unit box. For polynomials they lean towards Chebyshev's, which stop swings."""
    if box.size <= MOST_SPLINE_PARAMETERS:
        return np.asarray(box.unit(box.lattice(_SAMPLES_PER_INTERVAL * resolution + 1)), float)
    count = _SAMPLES_PER_POLYNOMIAL * feature_count(box.size, resolution)
    even = np.asarray(box.unit(box.sample(count, seed=1)), float)
    return (even + (1 - np.cos(np.pi * even)) / 2) / 2


def with_offline_fit(rom: Rom, validation: CrossValidation) -> Rom:
    """The ROM with its fit regressed on the parameters, if that is as good at new points.

    What it moves the answers by is added to the estimate. Otherwise the ROM is returned as it is.
    """
    box, fit, estimator = rom.parameters, rom.fit, rom.estimator
    resolution = _RESOLUTIONS.get(box.size)
    if not (isinstance(fit, ConservationFit) and isinstance(estimator, CalibratedEstimate)):
        return rom
    if resolution is None or not np.all(np.ptp(np.asarray(rom.trained_range), axis=0) > 0):
        return rom
    ends, unit = _box(rom), _samples(box, resolution)
    every = np.concatenate([box.unit(box.sample(_TRIALS, seed=2)), unit])
    points = np.asarray(box.from_unit(real(every), ends))
    fitted, defects, estimates = map_points(_fit_at, replace(rom, report=None), points, _CHUNK)
    if not np.isfinite(fitted).all():
        return rom
    table = np.linalg.lstsq(features(np, unit, resolution), fitted[_TRIALS:])[0]
    settings = fit.constraint, fit.window, fit.fitted, fit.per_field
    regressed = replace(rom, fit=RegressedFit(*settings, ends, real(table), resolution))

    weights = features(np, every[:_TRIALS], resolution) @ table
    after = np.asarray(readings(rom, points[:_TRIALS], weights, np.ones(1)).value)[:, 0]
    moves = validation.differences(rom, points[:_TRIALS], fitted[:_TRIALS], weights)
    as_conservative = _within(after, defects[:_TRIALS], _MOST_DEFECT)
    if not (as_conservative and _within(moves[:, -1], estimates[:_TRIALS], _MOST_MOVE)):
        return rom
    first = np.unique(validation.steps, return_index=True)[1]
    losses = estimator.losses + real(np.quantile(moves, 0.9, axis=0)[first])
    return replace(regressed, estimator=replace(estimator, losses=losses))

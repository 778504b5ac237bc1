"""Move the conservation defect out of the query, where a table gives the same estimates."""

import numpy as np
import scipy

from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.rom.defect import ConservationDefect
from jaxrom.rom.defect_table import DefectTable
from jaxrom.rom.estimate import CalibratedEstimate
from jaxrom.rom.fits import Interpolation
from jaxrom.rom.indicator import Reading
from jaxrom.rom.regressed_fit import RegressedFit
from jaxrom.rom.rom import Rom
from jaxrom.training.calibration import final_estimates, readings
from jaxrom.training.cross_validation import CrossValidation
from jaxrom.training.offline_fit import trial_points
from jaxrom.training.predictions import coefficients_at
from jaxrom.training.settings import OFFLINE


def with_offline_defect(rom: Rom, validation: CrossValidation) -> Rom:
    """The ROM with its final defect in a table over the whole box, if that holds at new points."""
    box, indicator, estimator = rom.parameters, rom.indicator, rom.estimator
    if not (
        isinstance(rom.fit, Interpolation | RegressedFit)
        and isinstance(indicator, ConservationDefect)
        and isinstance(estimator, CalibratedEstimate)
        and box.size <= len(OFFLINE.intervals)
    ):
        return rom
    known, count = np.asarray(rom.trained_range), OFFLINE.intervals[box.size - 1] + 1
    ends = np.array([np.minimum(box.lower, known[0]), np.maximum(box.upper, known[1])])
    if np.any(known[0] == known[1]):
        return rom
    spans = np.ptp(box.unit(known, ends), axis=0)
    if np.any(
        count * spans < OFFLINE.least_per_gap * (len(validation.points) ** (1 / box.size) - 1)
    ):
        return rom
    lines, trials = [np.linspace(0, 1, count)] * box.size, trial_points(box)
    lattice = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, box.size)
    points = box.from_unit(np.concatenate([trials, lattice]), ends)
    qs = coefficients_at(rom, points)
    found = readings(rom, validation, points, qs)
    rows = np.column_stack([np.asarray(part)[:, -1] for part in found])
    if not np.isfinite(rows).all():
        return rom
    measured, rows = rows[: len(trials)], rows[len(trials) :].reshape(*[count] * box.size, -1)

    def estimates(rows: np.ndarray) -> np.ndarray:
        reading = Reading(rows[:, :1], *np.split(rows[:, None, 1:], 2, axis=2))  # type: ignore[arg-type]
        return final_estimates(rom, reading, points[: len(trials)], qs[: len(trials)])

    read, wanted = estimates(scipy.interpolate.interpn(lines, rows, trials)), estimates(measured)
    least, most = OFFLINE.table_ratios
    if np.any(read < least * wanted) or np.median(read - most * wanted) > 0:
        return rom
    # Outside nothing is measured, so the answer counts as not following the solution at all.
    slopes = np.asarray(estimator.slopes)[-1] / spans.min()
    norms = slopes * validation.sizes[:, -1].max(axis=0)
    growth = np.r_[slopes.mean(), 0 * norms, norms]
    table = DefectTable(real(ends), real(rows), real(growth))
    return replace(rom, indicator=replace(indicator, table=table))

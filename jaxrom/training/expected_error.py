"""From cross-validated errors to the error to expect between the members."""

import numpy as np

from jaxrom.core.arrays import real
from jaxrom.rom.estimate import ErrorModel
from jaxrom.rom.rom import Rom
from jaxrom.spaces.weights import unit_points
from jaxrom.training.cross_validation import CrossValidation, Measurement

# Leaving a member out doubles a gap, which multiplies the error by about this much.
_DOUBLED_GAP = 3.0


def error_model(rom: Rom, validation: CrossValidation, measured: Measurement) -> ErrorModel | None:
    """The estimate at the final time. With one member there is none."""
    if not len(validation.judged):
        return None
    unit = unit_points(validation.points)[0]
    closeness = 1 / (np.linalg.norm(unit[:, None] - unit[validation.judged], axis=-1) + 0.2) ** 2
    levels = closeness @ measured.final / closeness.sum(axis=1) / _DOUBLED_GAP
    return ErrorModel(real(0), real(levels), real(0), rom.space.weights)

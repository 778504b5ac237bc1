"""From the members to the best ROM that they support."""

import numpy as np

from jaxrom.core.modules import replace
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.conservation import ConservationFit
from jaxrom.rom.indicator import ConservationDefect
from jaxrom.rom.report import Report
from jaxrom.rom.rom import Rom
from jaxrom.training.expected_error import error_model
from jaxrom.training.members import Members
from jaxrom.training.row_selection import hyper_reduce
from jaxrom.training.selection import Selection


def assemble(model: AbstractModel, members: Members, frames: int) -> Rom:
    """The candidate that cross-validation chose, with an indicator, an estimate and a report."""
    selection = Selection(model, members, frames)
    candidate, measured = selection.choose()
    rom = candidate.build(np.ones(len(members.points), bool))
    if isinstance(rom.fit, ConservationFit):
        rom = replace(rom, indicator=ConservationDefect(rom.fit.volumes))
    elif selection.has_law:
        rom = replace(rom, indicator=ConservationDefect(selection.volumes(candidate)))
    elif rom.indicator is None and not isinstance(model, Tabulated):
        rom = hyper_reduce(rom)
    estimator = error_model(rom, selection.validation, measured)
    trials = tuple((c.name, float(m.final.mean())) for c, m in selection.tried if len(m.final))
    expected = None if estimator is None else float(estimator.levels.mean())
    return replace(rom, estimator=estimator, report=Report(candidate.name, expected, trials))

"""From the runs to the best ROM that they support."""

import dataclasses
import time

import numpy as np

from jaxrom.core.modules import replace
from jaxrom.models.model import AbstractModel
from jaxrom.rom.report import Report, Score
from jaxrom.rom.rom import Rom
from jaxrom.training.calibration import calibrated
from jaxrom.training.in_time.fit import fitted_in_time, spread_in_space
from jaxrom.training.members import Members
from jaxrom.training.offline_defect import with_offline_defect
from jaxrom.training.offline_fit import with_offline_fit
from jaxrom.training.routes import route_for
from jaxrom.training.scores import scores, side_by_side
from jaxrom.training.selection import Measured, Selection, logarithmic_axes


def _scores(selection: Selection, chosen: Measured) -> tuple[Score, ...]:
    """The chosen candidate's errors at the runs left out, beside plain interpolation's."""
    folds, plain = selection.validation, selection.tried_plain()
    points, truths = folds.points[folds.tested], folds.states[folds.tested, -1]
    own, other = (
        scores(selection.route.model, points, folds.finals(x.candidate.rom, x.measurement), truths)
        for x in (chosen, plain)
    )
    return side_by_side(own, other)


def assemble(
    model: AbstractModel, members: Members, frames: int, began: float, final: bool = True
) -> Rom:
    """The candidate that cross-validation chose, with an indicator, an estimate and a report.

    `began` is the `time.perf_counter` at which training started. A ROM that is not `final` will
    answer too few queries to repay an offline fit, or longer runs.
    """
    members = members if final else members._replace(options=None)
    logarithmic, law = logarithmic_axes(model, members.points), members.law
    if in_time := law is not None and not model.steady and spread_in_space(model.grid):
        members = members._replace(law=None)
    selection = Selection(route := route_for(model, members, frames, logarithmic))
    marched = fitted_in_time(law, selection) if law and in_time else None
    (candidate, measured), validation = selection.choose(final, marched), selection.validation
    rom = route.checked(candidate.build(np.ones(len(members.points), bool)), candidate)
    report = Report(candidate.name)
    if len(errors := measured.final):
        trials = tuple((tried.name, float(found.final.mean())) for tried, found in selection.tried)
        hardest = tuple(validation.points[validation.tested[errors.argmax()]].tolist())
        report = Report(
            candidate.name,
            float(np.median(errors)),
            trials,
            worst_error=float(errors.max()),
            worst_point=hardest,
            scores=_scores(selection, Measured(candidate, measured)) if final else (),
        )
    if rom.estimator is None:
        estimator = calibrated(rom, validation, measured, route.losses_by_stage(rom))
        rom = replace(rom, estimator=estimator)
    if final:
        rom = with_offline_defect(with_offline_fit(rom, validation), validation)
        rom = route.for_new_meshes(rom, measured, validation)
    rom = route.finished(rom)
    report = dataclasses.replace(
        report, training_seconds=time.perf_counter() - began, solve_seconds=members.seconds
    )
    return replace(rom, report=report)

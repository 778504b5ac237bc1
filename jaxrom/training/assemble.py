"""From the members to the best ROM that they support."""

import dataclasses
import time

import numpy as np

from jaxrom.alignment.charts import lattice_of
from jaxrom.core.modules import replace
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.triangulation import can_triangulate
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.defect import ConservationDefect
from jaxrom.rom.report import Report, Score
from jaxrom.rom.rom import Rom
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.space import AbstractSpace
from jaxrom.training.calibration import calibrated
from jaxrom.training.members import Members
from jaxrom.training.mesh_frames import reordered, stand_in
from jaxrom.training.offline_defect import with_offline_defect
from jaxrom.training.offline_fit import with_offline_fit
from jaxrom.training.row_selection import hyper_reduce
from jaxrom.training.scores import scores, side_by_side
from jaxrom.training.selection import Measured, Selection


def _scores(selection: Selection, chosen: Measured) -> tuple[Score, ...]:
    """The chosen candidate's errors at the members left out, beside plain interpolation's."""
    folds, plain = selection.validation, selection.tried_plain()
    points, truths = folds.points[folds.tested], folds.states[folds.tested, -1]
    own, other = (
        scores(selection.model, points, folds.finals(x.candidate.rom, x.measurement), truths)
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
    bare = isinstance(model.grid, Mesh) and not can_triangulate(model.grid)
    if isinstance(model.grid, Mesh) and bare and (lattice := lattice_of(model.grid)) is not None:
        in_order = members._replace(states=members.states[..., lattice.order], options=None)
        rom = assemble(stand_in(model, lattice.grid), in_order, frames, began, final)
        space: AbstractSpace = (dictionary := members.dictionary())
        if isinstance(rom.space, AlignedDictionary):
            space = reordered(dictionary, rom.space, lattice)
        rom = replace(rom, model=model, space=space)
        if isinstance(model, Tabulated):
            return rom
        return replace(hyper_reduce(rom), estimator=rom.estimator, report=rom.report)
    selection = Selection(model, members if final else members._replace(options=None), frames)
    candidate, measured = selection.choose()
    rom, validation = candidate.build(np.ones(len(members.points), bool)), selection.validation
    if selection.has_law:
        volumes = selection.volumes(candidate, check=True)
        rom = replace(rom, indicator=ConservationDefect.of(volumes, rom.space))
    elif rom.indicator is None and not isinstance(model, Tabulated):
        rom = hyper_reduce(rom)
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
    rom = replace(rom, estimator=calibrated(rom, validation, measured, selection.framer))
    if final:
        rom = with_offline_defect(with_offline_fit(rom, validation), validation)
    report = dataclasses.replace(
        report, training_seconds=time.perf_counter() - began, solve_seconds=members.seconds
    )
    return replace(rom, report=report)

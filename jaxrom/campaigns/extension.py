"""Add runs to a trained ROM."""

import os
import time
import warnings
from pathlib import Path

import numpy as np

from jaxrom.core.checks import require_count, require_type
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import FilePath, Points
from jaxrom.core.tolerances import SAME
from jaxrom.files.snapshot_files import read_snapshots
from jaxrom.models.law import Law
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.fits import Interpolation
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import AbstractView, Dictionary
from jaxrom.spaces.field_frame import FieldFrame
from jaxrom.spaces.history import History
from jaxrom.spaces.moving_frame import MovingFrame
from jaxrom.studies.sweep import Sweep, sweep
from jaxrom.training.assemble import assemble
from jaxrom.training.joining import joined_runs
from jaxrom.training.members import FRAMES, Members, clock_steps, frames_of, solve_members
from jaxrom.training.picking import gaps, worst_candidates
from jaxrom.training.snapshots import Snapshots
from jaxrom.training.train import train


def _new_points(rom: Rom, members: Points | Sweep, most: int | None) -> np.ndarray:
    """The points that are not runs yet; of too many, those with the largest estimates."""
    if isinstance(members, Sweep):
        if members.from_full_model is None:
            raise ValueError("This sweep does not say where the full model answered; give points.")
        points = members.parameters[members.from_full_model & members.ok]
        most = len(rom.members) if most is None else most
    else:
        points = np.asarray(rom.parameters.table(members))
        if not np.isfinite(points).all():
            raise ValueError("A member's parameter is NaN or infinite; give finite values.")
    old = np.asarray(rom.members)
    points = np.unique(points[gaps(rom.parameters, points, old) > SAME], axis=0)
    if most is None or len(points) <= most:
        return points
    scores = sweep(rom, points, lambda solution: solution.status).error_estimate
    scores = np.ones(len(points)) if scores is None else np.nan_to_num(scores, nan=np.inf)
    return worst_candidates(rom.parameters, points, scores, old, most)


def _table_for(rom: Rom, source: FilePath, given: object) -> object:
    table = Path(source, "parameters.csv")
    return given if given is not None else table if table.is_file() else rom.parameters.names


def _with_runs(rom: Rom, held: Dictionary, runs: Snapshots, law: Law | None, options: dict) -> Rom:
    if not isinstance(rom.model, Tabulated):
        if (added := runs.dictionary(rom.model)).steps != held.steps:
            raise ValueError(
                f"The ROM keeps its runs at {len(held.steps)} steps, and these have others. Give "
                "their points instead, and its model will solve them."
            )
        return train(rom.model, Members.of(held).joined(Members.of(added)).dictionary(), **options)
    fitted = not isinstance(rom.fit, Interpolation) or isinstance(rom.space, History)
    if law is None and runs.law is None and fitted:
        warnings.warn(
            "The ROM was fitted to a law, and the new one is not. Give law=.", stacklevel=4
        )
    return train(joined_runs(rom.model, held, runs), law=law, **options)


@numpy_promotion()
def extend(
    rom: Rom,
    members: Points | Sweep | Snapshots | FilePath,
    *,
    max_added: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    parameters: object = None,
    law: Law | None = None,
) -> Rom:
    """A new ROM from the runs that `rom` holds and some more. `rom` is unchanged.

    A sweep keeps outputs and not histories, so each added point is solved once. The old runs
    are solved again only if they have their own time scales, which need runs past the final time.

    Args:
        rom: from `train`.
        members: parameter points, or a `Sweep` with a tolerance, which stands for the points at
            which the full model answered. Or runs that were made elsewhere: `Snapshots`, or a
            folder or a pattern for `read_snapshots`.
        max_added: add only this many, where the estimate is largest. For a `Sweep` the default
            doubles the runs at most; otherwise all are added.
        progress: show a bar; by default only on a terminal.
        checkpoint: a folder that keeps each full solve, so that a second call resumes.
        parameters: those of runs in files, as for `read_snapshots`.
        law: for a ROM of runs alone, whose file does not hold it; by default the new runs' own.
    """
    require_type(rom, Rom, "extend(rom, points_or_sweep)")
    began, model, space = time.perf_counter(), rom.model, rom.space
    held = space.dictionary if isinstance(space, AbstractView) else space
    if not isinstance(held, Dictionary):
        raise ValueError("Only a ROM that holds its members' runs can be extended. Train again.")
    options: dict = {"progress": progress, "checkpoint": checkpoint}
    if isinstance(members, str | os.PathLike):
        members = read_snapshots(members, _table_for(rom, members, parameters), fields=())
    if isinstance(members, Snapshots):
        return _with_runs(rom, held, members, law, options)
    if isinstance(model, Tabulated):
        raise ValueError(
            "This ROM has no full model to solve at those points. Run your solver there, and give "
            "extend those runs, as Snapshots or as their folder."
        )
    most = None if max_added is None else require_count("max_added", max_added)
    if not len(points := _new_points(rom, members, most)):
        return rom
    frames = FRAMES if model.steady else frames_of(held.steps)
    if isinstance(space, MovingFrame) and space.slabs.clocks is not None:
        points = np.concatenate([rom.members, points])
        solved = solve_members(model, points, held.steps, clock_steps(model, frames), **options)
    else:
        added = solve_members(model, points, held.steps, **options)
        solved = Members.of(held).joined(added)._replace(seconds=added.seconds)
        if isinstance(space, FieldFrame) and space.staged is not None:
            solved = solved._replace(options=options)
    return assemble(model, solved, frames, began)

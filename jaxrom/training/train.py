"""The front door: one call, with the best settings that the library knows."""

import time
import warnings
from concurrent.futures import Executor
from pathlib import Path
from typing import cast

import numpy as np

from jaxrom.core.checkpoints import require_writable
from jaxrom.core.checks import require_choice, require_count, require_positive
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import FilePath, Points
from jaxrom.core.modules import replace
from jaxrom.core.phases import Training, under
from jaxrom.geometry.triangulation import can_triangulate
from jaxrom.models.law import Law
from jaxrom.models.model import AbstractModel
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.positivity import Positivity
from jaxrom.spaces.weights import SCHEMES, Scheme
from jaxrom.training.assemble import assemble
from jaxrom.training.in_time.fit import NotMarched
from jaxrom.training.law_fit.checks import LawMismatch
from jaxrom.training.law_fit.stated import why_not_fitted, with_loads
from jaxrom.training.members import (
    FRAMES,
    Members,
    clock_steps,
    kept_steps,
    solve_members,
)
from jaxrom.training.routes import route_for
from jaxrom.training.routes.route import NO_GRID
from jaxrom.training.screening import screen
from jaxrom.training.search import to_tolerance
from jaxrom.training.snapshots import Snapshots

_DEFAULT_TOLERANCE = 1e-3
_BUDGET_PER_PARAMETER = 10


def _given(
    model: AbstractModel | Snapshots, members: Points | Snapshots | Dictionary | None
) -> tuple[AbstractModel, Members | None]:
    """The model, and the runs if they come solved."""
    for given in (model, members):
        if isinstance(given, Snapshots):
            screen(given.runs(), given.points, list(given.described()), given.fields)
    if isinstance(model, Snapshots):
        if members is not None:
            raise ValueError("Snapshots are the members; for a model too, write it first.")
        return model.as_model(), Members.of(model.dictionary())._replace(
            originals=model._originals()
        )
    if isinstance(members, Snapshots):
        return model, Members.of(members.dictionary(model))
    return model, Members.of(members) if isinstance(members, Dictionary) else None


def _check_model(model: object) -> None:
    if not isinstance(model, AbstractModel | Snapshots):
        hint = " Call it first, with brackets." if callable(model) else ""
        raise TypeError(
            "The first argument must be a full model, such as jaxrom.problems.burgers(), or "
            f"Snapshots; got {type(model).__name__}.{hint}"
        )


def _by_law(
    model: AbstractModel, members: Members, law: Law, stated: bool, frames: int, began: float
) -> Rom:
    """A law that the user `stated` must hold. One that was read from files is only a guess."""
    model = with_loads(model, members, law)
    if (reason := why_not_fitted(model, law)) is None:
        try:
            return assemble(model, members._replace(law=law), frames, began)
        except NotMarched as error:
            reason = str(error)
        except LawMismatch as error:
            if stated:
                raise
            warnings.warn(f"The law in the runs' settings is not used. {error}", stacklevel=5)
    if reason and (stated or can_triangulate(model.grid)):
        warnings.warn(f"The answers are not fitted to the law: {reason}.", stacklevel=5)
    return assemble(model, members, frames, began)


def _from_members(
    model: AbstractModel | Snapshots,
    members: Points | Snapshots | Dictionary | None,
    law: Law | None,
    frames: int,
    training: Training,
) -> Rom:
    began, (full, solved) = time.perf_counter(), _given(model, members)
    if full.grid is None and (isinstance(model, Snapshots) or isinstance(members, Snapshots)):
        warnings.warn(
            "There are no coordinates, so the members are not aligned, and a front that moves "
            "will be smeared. Give grid= a jaxrom.Grid, or a jaxrom.Mesh of the points.",
            stacklevel=4,
        )
    if solved is None:
        points, training.used = np.asarray(full.parameters.table(cast(Points, members))), True
        solved = solve_members(
            full,
            points,
            kept_steps(full, frames),
            clock_steps(full, frames),
            progress=training.progress,
            checkpoint=training.checkpoint,
        )
    if isinstance(model, Snapshots) and (own := law or model.law) is not None:
        rom = _by_law(full, solved, own, law is not None, frames, began)
    else:
        rom = assemble(full, solved, frames, began)
    if training.checkpoint is not None and not training.used:
        warnings.warn("This training has no long phase to keep in a checkpoint.", stacklevel=4)
    return rom


@numpy_promotion()
def train(
    model: AbstractModel | Snapshots,
    members: Points | Snapshots | Dictionary | None = None,
    *,
    tolerance: float | None = None,
    max_members: int | None = None,
    seed: int = 0,
    frames: int = FRAMES,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    law: Law | None = None,
    executor: Executor | None = None,
) -> Rom:
    """Build a fast, accurate ROM. `print(rom.report)` says what was chosen and the error to expect.

    Cross-validation on the runs decides whether to align them, whether to give them their own
    time scales, how to interpolate, and whether to fit the conservation defect. On a 1D grid each
    run lasts twice the model's time. In 2D and 3D it is repeated, for longer, if time scales
    promise to help.

    Args:
        model: a full model; or `Snapshots` alone, for a surrogate with no residual.
        members: parameter points, `Snapshots` or a `Dictionary`. Without them a greedy search
            chooses the points.
        tolerance: for that search, the relative L1 error of the first field at the final time;
            1e-3 by default.
        max_members: its budget; by default 20 for one parameter, and 10 for each further one.
        seed: for its candidates.
        frames: the number of time intervals at whose ends the runs are kept.
        progress: show bars; by default only on a terminal.
        checkpoint: a folder that keeps each full solve, registration, fit to the law and march,
            so that a second call resumes.
        law: what `Snapshots` satisfy, to fit the answers to; by default their own `law`.
        executor: a `concurrent.futures.Executor` for the work on each run of a mesh, and for the
            fits to the law; by default threads.
    """
    _check_model(model)
    require_count("frames", frames)
    if law is not None and not (isinstance(law, Law) and isinstance(model, Snapshots)):
        raise TypeError("law= takes a jaxrom.Law, for Snapshots alone: train(runs, law=Law(...)).")
    if not isinstance(executor, Executor | None):
        raise TypeError("executor= takes a concurrent.futures.Executor; of Dask, get_executor().")
    if checkpoint is not None:
        Path(checkpoint).mkdir(parents=True, exist_ok=True)
        require_writable(checkpoint, checkpoint)
    if members is not None or isinstance(model, Snapshots):
        if tolerance is not None:
            raise ValueError("Give members, or a tolerance for the greedy to meet; not both.")
        with under(training := Training(progress, checkpoint, executor)):
            return _from_members(model, members, law, frames, training)
    wanted = _DEFAULT_TOLERANCE if tolerance is None else require_positive("tolerance", tolerance)
    if max_members is None:
        max_members = _BUDGET_PER_PARAMETER * (model.parameters.size + 1)
    with under(Training(progress, None, executor)):
        return to_tolerance(model, wanted, max_members, seed, frames, progress, checkpoint)


@numpy_promotion()
def interpolate(
    model: AbstractModel | Snapshots,
    members: Points | Snapshots | Dictionary | None = None,
    *,
    aligned: bool = False,
    scheme: Scheme = "linear",
    frames: int = FRAMES,
) -> Rom:
    """Interpolation in the parameters and nothing else: the baseline for any ROM.

    Args:
        model: a full model, or `Snapshots` alone.
        members: parameter points, `Snapshots` or a `Dictionary`.
        aligned: align the runs first.
        scheme: "linear", "cubic" or "polynomial".
        frames: the number of time intervals at whose ends the runs are kept.
    """
    _check_model(model)
    require_choice("scheme", scheme, SCHEMES)
    full, solved = _given(model, members)
    steps = kept_steps(full, require_count("frames", frames))
    if solved is None:
        points = np.asarray(full.parameters.table(cast(Points, members)))
        solved = solve_members(full, points, steps)
    dictionary = solved.dictionary()
    if not aligned:
        return Rom(full, dictionary, None, interpolation=scheme)
    route = route_for(full, Members.of(dictionary), frames, np.array(full.parameters.logarithmic))
    if not (offers := route.one_clock()):
        raise ValueError(NO_GRID.format(full.shape))
    space = route.as_given(offers[0].space)
    rom = Rom(full, space, None, interpolation=scheme)
    return replace(rom, positivity=Positivity.of(dictionary.snapshots))

"""The front door: one call, with the best settings that the library knows."""

import dataclasses
import os
import warnings
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxrom.core.checks import require_choice, require_count, require_positive
from jaxrom.core.modules import replace
from jaxrom.core.parallel import map_points
from jaxrom.models.model import AbstractModel
from jaxrom.models.solver import relative_error
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.positivity import Positivity
from jaxrom.spaces.space import AbstractSpace
from jaxrom.spaces.weights import SCHEMES, Scheme
from jaxrom.training.alignment import align
from jaxrom.training.assemble import assemble
from jaxrom.training.frames import Framer
from jaxrom.training.greedy import Search
from jaxrom.training.members import FRAMES, Members, kept_steps, on_a_line, solve_members
from jaxrom.training.snapshots import Snapshots

_DEFAULT_TOLERANCE = 1e-3
_CANDIDATES = 256
_SEARCH_FRAMES = 12
_MOST_CORNER_PARAMETERS = 4


def _given(model: Any, members: Any) -> tuple[AbstractModel, Members | None]:
    """The model, and the members if they come solved."""
    if isinstance(model, Snapshots):
        if members is not None:
            raise ValueError("Snapshots are the members; for a model too, write it first.")
        return model.as_model(), Members.of(model.dictionary())
    if isinstance(members, Snapshots):
        return model, Members.of(members.dictionary(model))
    return model, Members.of(members) if isinstance(members, Dictionary) else None


def _check_model(model: Any) -> None:
    if not isinstance(model, AbstractModel | Snapshots):
        hint = " Call it first, with brackets." if callable(model) else ""
        raise TypeError(
            "The first argument must be a full model, such as jaxrom.problems.burgers(), or "
            f"Snapshots; got {type(model).__name__}.{hint}"
        )


def _estimate(rom: Rom, mu: Array) -> Array | None:
    return rom.solve(mu).error_estimate


def _to_tolerance(search: Search, tolerance: float, first: np.ndarray, frames: int) -> Rom:
    model = search.model
    least = 100 * float(np.finfo(model.dtype).eps)
    if tolerance < least:
        remedy = ', or call jax.config.update("jax_enable_x64", True) first' * (least > 1e-9)
        raise ValueError(
            f"A tolerance of {tolerance:g} is below what {model.dtype} can give; ask for at least "
            f"{least:.1g}{remedy}."
        )
    previous: list[Rom] = []

    def score(members: Members, count: int) -> tuple[np.ndarray, bool]:
        rom = assemble(model, members, min(frames, _SEARCH_FRAMES))
        scores = map_points(_estimate, rom, search.candidates, 16)
        # The estimate alone is not trusted: the ROM before must also have met the tolerance at
        # the newest member, which was its worst candidate and which it had never seen.
        met = False
        if previous:
            truth = members.dictionary(model.steps).snapshots[-1, count - 1]
            met = relative_error(previous.pop().solve(members.points[count - 1]), truth) <= tolerance
        previous.append(rom)
        return scores, bool(met and np.max(scores) <= tolerance)

    members, found = search.run(first, score)
    rom = assemble(model, members, frames)
    assert rom.report is not None
    report = dataclasses.replace(rom.report, history=found.history, stopped=found.stopped)
    if found.stopped != "tolerance":
        warnings.warn(
            f"The tolerance {tolerance:g} was not confirmed with {len(found.history)} members; the "
            f"worst estimate is {found.history[-1].worst:.2g}. Raise max_members or the tolerance.",
            stacklevel=3,
        )
    return replace(rom, report=report)


def train(
    model: AbstractModel | Snapshots,
    members: Any = None,
    *,
    tolerance: float | None = None,
    max_members: int = 20,
    seed: int = 0,
    frames: int = FRAMES,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Rom:
    """Build a fast, accurate ROM. `print(rom.report)` says what was chosen and the error to expect.

    Leave-one-out on the members decides whether to align them, how to interpolate, and whether
    to fit the sampled residual as well.

    Args:
        model: a full model; or `Snapshots` alone, for a surrogate with no residual.
        members: parameter points, `Snapshots` or a `Dictionary`. Without them a greedy search
            chooses the points.
        tolerance: for that search, the relative L1 error of the first field at the final time;
            1e-3 by default.
        max_members: its budget.
        seed: for its candidates.
        frames: the number of time intervals at whose ends the members are kept.
        progress: show bars; by default only on a terminal.
        checkpoint: a folder that keeps each full solve, so that a second call resumes.
    """
    _check_model(model)
    require_count("frames", frames)
    if members is not None or isinstance(model, Snapshots):
        if tolerance is not None:
            raise ValueError("Give members, or a tolerance for the greedy to meet; not both.")
        full, solved = _given(model, members)
        if solved is None:
            points = np.asarray(full.parameters.table(members))
            solved = solve_members(full, points, kept_steps(full, frames), progress, checkpoint)
        return assemble(full, solved, frames)

    box = model.parameters
    if box.size <= _MOST_CORNER_PARAMETERS:
        first = np.concatenate([box.lattice(2), [(box.lower + box.upper) / 2]])
    else:  # The middle of each face, and the centre.
        sides = np.concatenate([np.eye(box.size), -np.eye(box.size), np.zeros((1, box.size))])
        first = np.asarray((box.lower + box.upper + sides * (box.upper - box.lower)) / 2)
    budget = require_count("max_members", max_members, 2 if box.size == 1 else len(first))
    candidates = np.asarray(box.sample(_CANDIDATES, seed))
    search = Search(model, kept_steps(model, frames), candidates, budget, progress, checkpoint)
    wanted = _DEFAULT_TOLERANCE if tolerance is None else require_positive("tolerance", tolerance)
    return _to_tolerance(search, wanted, first[:budget], frames)


def interpolate(
    model: AbstractModel | Snapshots,
    members: Any = None,
    *,
    aligned: bool = False,
    scheme: Scheme = "linear",
    frames: int = FRAMES,
) -> Rom:
    """Interpolation in the parameters and nothing else: the baseline for any ROM.

    Args:
        model: a full model, or `Snapshots` alone.
        members: parameter points, `Snapshots` or a `Dictionary`.
        aligned: align the members first.
        scheme: "linear", "cubic" or "polynomial".
        frames: the number of time intervals at whose ends the members are kept.
    """
    _check_model(model)
    require_choice("scheme", scheme, SCHEMES)
    full, solved = _given(model, members)
    steps = kept_steps(full, require_count("frames", frames))
    if solved is None:
        points = np.asarray(full.parameters.table(members))
        solved = solve_members(full, points, [step for step in steps if step <= full.steps])
    dictionary = solved.dictionary(full.steps)
    if not aligned:
        return Rom(full, dictionary, None, interpolation=scheme)
    if on_a_line(full.grid):
        framer = Framer(full, solved, dictionary, frames, np.array(full.parameters.logarithmic))
        space: AbstractSpace = framer.space(framer.one_clock(), framer.variables()[0])
    else:
        space = align(dictionary, full.grid, frames=frames)
    rom = Rom(full, space, None, interpolation=scheme)
    return replace(rom, positivity=Positivity.of(dictionary.snapshots))

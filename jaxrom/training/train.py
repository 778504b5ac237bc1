"""The front door: one call, with the best settings that the library knows."""

import dataclasses
import os
import warnings
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxrom.core.checks import require_choice, require_count, require_positive
from jaxrom.core.parallel import map_points
from jaxrom.models.model import AbstractModel
from jaxrom.rom.estimate import ErrorModel
from jaxrom.rom.rom import Rom, replace
from jaxrom.spaces.collect import collect
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.weights import SCHEMES, Scheme
from jaxrom.training.alignment import FRAMES, align
from jaxrom.training.assemble import assemble, kept_steps
from jaxrom.training.expected_error import error_model
from jaxrom.training.greedy import Search
from jaxrom.training.selection import Judge, choose
from jaxrom.training.snapshots import Snapshots

_DEFAULT_TOLERANCE = 1e-3
_CANDIDATES = 256
_MOST_CORNER_PARAMETERS = 4


def _members(
    model: Any, members: Any, frames: int, progress: bool | None, checkpoint: Any
) -> tuple[AbstractModel, Dictionary]:
    """The model and the dictionary, from any of the ways to give them."""
    if isinstance(model, Snapshots):
        if members is not None:
            raise ValueError("Snapshots are the members; for a model too, write it first.")
        return model.as_model(), model.dictionary()
    if isinstance(members, Snapshots):
        return model, members.dictionary(model)
    if isinstance(members, Dictionary):
        return model, members
    points, steps = model.parameters.table(members), kept_steps(model, frames)
    snapshots = collect(model, points, steps, progress=progress, checkpoint=checkpoint)
    return model, Dictionary(snapshots, points, steps)


def _check_model(model: Any) -> None:
    if not isinstance(model, AbstractModel | Snapshots):
        hint = " Call it first, with brackets." if callable(model) else ""
        raise TypeError(
            "The first argument must be a full model, such as jaxrom.problems.burgers(), or "
            f"Snapshots; got {type(model).__name__}.{hint}"
        )


def _estimate(estimate: ErrorModel, mu: Array) -> Array:
    return estimate(None, mu)


def _to_tolerance(search: Search, tolerance: float, first: np.ndarray, frames: int) -> Rom:
    model = search.model
    least = 100 * float(np.finfo(model.dtype).eps)
    if tolerance < least:
        remedy = ', or call jax.config.update("jax_enable_x64", True) first' * (least > 1e-9)
        raise ValueError(
            f"A tolerance of {tolerance:g} is below what {model.dtype} can give; ask for at least "
            f"{least:.1g}{remedy}."
        )
    previous: list = []

    def score(dictionary: Dictionary, count: int) -> tuple[np.ndarray, bool]:
        judge = Judge(dictionary, model.grid)
        chosen, _ = choose(judge)
        scores = map_points(_estimate, error_model(judge, chosen), search.candidates, _CANDIDATES)
        # The estimate alone is not trusted: the ROM before must also have met the tolerance at
        # the newest member, which was its worst candidate and which it had never seen.
        met = False
        if previous:
            before, choice = previous.pop()
            state = before.predict(choice, dictionary.parameters[count - 1])
            truth = judge.truth[count - 1, -1]
            met = np.abs(state - truth).sum() <= tolerance * np.abs(truth).sum()
        previous.append((judge, chosen))
        return scores, bool(met and np.max(scores) <= tolerance)

    dictionary, found = search.run(first, score)
    rom = assemble(model, dictionary, frames)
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
        return assemble(*_members(model, members, frames, progress, checkpoint), frames)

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
    full, dictionary = _members(model, members, require_count("frames", frames), None, None)
    space = align(dictionary, full.grid, frames=frames) if aligned else dictionary  # type: ignore[arg-type]
    return Rom(full, space, None, interpolation=scheme)

"""Grow a dictionary where the ROM is worst."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import real
from jaxrom.core.checks import require_count, require_type
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import FilePath, Points
from jaxrom.core.modules import replace
from jaxrom.core.parallel import map_points, power_below, progress_bar
from jaxrom.core.tolerances import SAME
from jaxrom.minimisers.method import AbstractMethod
from jaxrom.minimisers.reweighted import Huber
from jaxrom.models.model import AbstractModel
from jaxrom.rom.report import GreedyStep, Report
from jaxrom.rom.rom import Rom
from jaxrom.spaces.collect import has_room, require_room
from jaxrom.training.members import Members, solve_members
from jaxrom.training.picking import gaps, worst_candidates

# Takes the runs, padded with repeats, and their true count. Gives each candidate's score, and
# "tolerance" if that is met, "stalled" if it is out of reach, or None.
Score = Callable[[Members, int], tuple[np.ndarray, str | None]]


@dataclasses.dataclass
class Search:
    """The greedy loop. Runs are padded with repeats, so that few rounds compile anything."""

    model: AbstractModel
    steps: list[int]
    further: list[int]
    candidates: np.ndarray
    budget: int
    progress: bool | None = None
    checkpoint: FilePath | None = None
    growth: float = 0.0  # A round adds this share of the runs, and at least one.
    least_padded: int | None = None  # It doubles as the runs outgrow it; None for the budget.

    def _solve(self, points: np.ndarray) -> Members:
        return solve_members(
            self.model,
            np.asarray(real(points)),
            self.steps,
            self.further,
            progress=False,
            checkpoint=self.checkpoint,
        )

    def run(self, points: np.ndarray, score: Score) -> tuple[Members, Report]:
        """Start from `points`, and add the worst candidate until something stops the search."""
        if not np.all(np.isfinite(self.candidates)):
            raise ValueError("A candidate is NaN or infinite; give finite values.")
        size = min(self.budget, len(self.candidates) + len(points))
        require_room(self.model, size, len(self.steps))
        if not has_room(self.model, size, len(self.steps) + len(self.further)):
            self.further = []
        box, members = self.model.parameters, self._solve(points)
        history: list[GreedyStep] = []
        with progress_bar(size, "greedy", self.progress) as bar:
            while True:
                padded = min(max(power_below(2 * len(points) - 1), self.least_padded or size), size)
                padding = np.where(np.arange(padded) < len(points), np.arange(padded), 0)
                scores, verdict = score(members.select(padding), len(points))
                scores = np.nan_to_num(scores, nan=np.inf, posinf=np.inf)
                added = points[len(history) :]
                history += [GreedyStep(tuple(mu.tolist()), float(scores.max())) for mu in added]
                bar.update(len(added))
                left = gaps(box, self.candidates, points) > SAME
                reasons = {
                    "tolerance": verdict == "tolerance",
                    "candidates": not left.any(),
                    "budget": len(points) >= size,
                    "stalled": verdict == "stalled",
                }
                if stopped := next((name for name, holds in reasons.items() if holds), None):
                    report = Report("", history=tuple(history), stopped=stopped)
                    return members, report
                count = min(max(int(self.growth * len(points)), 1), size - len(points))
                worst = worst_candidates(box, self.candidates, scores, points, count)
                points = np.concatenate([points, worst])
                members = members.joined(self._solve(worst))


def _indicator(rom: Rom, mu: Array) -> Array | None:
    return rom.solve(mu).indicator


@numpy_promotion()
def greedy(
    model: AbstractModel,
    candidates: Points,
    *,
    tolerance: float = 0.0,
    max_members: int = 20,
    first: Points | None = None,
    seed: int = 0,
    method: AbstractMethod | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    **options: Any,
) -> Rom:
    """The paper's greedy: a plain dictionary, grown where the residual indicator is largest.

    `rom.report` holds the history and says why it stopped. For an aligned ROM that meets an
    error tolerance, use `jaxrom.train(model, tolerance=...)`.

    Args:
        model: the full model.
        candidates: the points to choose from.
        tolerance: stop once no candidate's indicator exceeds it.
        max_members: the budget.
        first: the first run; by default a random candidate.
        seed: for that choice.
        method: the minimiser; `Huber()` by default.
        progress: show a bar; by default only on a terminal.
        checkpoint: a folder that keeps each full solve, so that a second call resumes.
        options: further arguments of `Rom`, such as `constraint`.
    """
    require_type(model, AbstractModel, "greedy(full_model, candidates)")
    points = np.asarray(model.parameters.table(candidates))
    start = points[np.random.default_rng(seed).integers(len(points))] if first is None else first
    method = method or Huber()

    def score(members: Members, _: int) -> tuple[np.ndarray, str | None]:
        rom = Rom(model, members.dictionary(), method, **options)
        scores = map_points(_indicator, rom, points, 4)
        return scores, "tolerance" if np.all(scores <= tolerance) else None

    budget = require_count("max_members", max_members)
    require_room(model, 1, model.steps + 1)
    search = Search(model, list(range(model.steps + 1)), [], points, budget, progress, checkpoint)
    members, report = search.run(np.asarray(model.parameters.vector(start))[None], score)
    dictionary = members.dictionary()
    covered = np.concatenate([points, dictionary.parameters])
    return replace(
        Rom(model, dictionary, method, **options),
        trained_range=jnp.asarray([covered.min(axis=0), covered.max(axis=0)]),
        report=dataclasses.replace(report, choice=f"plain dictionary, {type(method).__name__}"),
    )

"""Grow a dictionary where the ROM is worst."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import real
from jaxrom.core.checks import memory_limit, require_count, require_type
from jaxrom.core.modules import replace
from jaxrom.core.parallel import map_points, progress_bar
from jaxrom.minimisers.method import AbstractMethod
from jaxrom.minimisers.reweighted import Huber
from jaxrom.models.model import AbstractModel
from jaxrom.rom.report import GreedyStep, Report
from jaxrom.rom.rom import Rom
from jaxrom.spaces.collect import require_room, snapshot_bytes
from jaxrom.training.members import Members, solve_members

# Takes the members, padded with repeats, and their true count. Gives each candidate's score, and
# whether the tolerance is met.
Score = Callable[[Members, int], tuple[np.ndarray, bool]]


@dataclasses.dataclass
class Search:
    """The greedy loop. Padding keeps every shape fixed, so that nothing compiles twice."""

    model: AbstractModel
    steps: list[int]
    further: list[int]
    candidates: np.ndarray
    budget: int
    progress: bool | None = None
    checkpoint: str | os.PathLike | None = None
    growth: float = 0.0  # A round adds this share of the members, and at least one.

    def _solve(self, points: np.ndarray) -> Members:
        return solve_members(
            self.model,
            np.asarray(real(points)),
            self.steps,
            self.further,
            progress=False,
            checkpoint=self.checkpoint,
        )

    def _gaps(self, points: np.ndarray) -> np.ndarray:
        """How far each candidate is from the nearest of the points, in the unit box."""
        candidates, points = (
            np.asarray(self.model.parameters.unit(x)) for x in (self.candidates, points)
        )
        return np.abs(candidates[:, None] - points).max(axis=2).min(axis=1)

    def _worst(self, scores: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
        """The candidates to add. A score counts less where one just picked will bring it down."""
        before, picked = self._gaps(points), points[:0]
        for _ in range(count):
            gaps = self._gaps(np.concatenate([points, picked]))
            left = gaps > 1e-6
            remaining = scores[left] * (gaps[left] / before[left]) ** 2
            # Round-off must not decide a tie: the candidate farthest from the members wins it.
            tied = remaining >= remaining.max() * (1 - 1e-6)
            chosen = np.argmax(np.where(tied, gaps[left].round(6), -1))
            picked = np.concatenate([picked, self.candidates[left][[chosen]]])
        return picked

    def run(self, points: np.ndarray, score: Score) -> tuple[Members, Report]:
        """Start from `points`, and add the worst candidate until something stops the search."""
        if not np.all(np.isfinite(self.candidates)):
            raise ValueError("A candidate is NaN or infinite; give finite values.")
        size = min(self.budget, len(self.candidates) + len(points))
        require_room(self.model, size, len(self.steps))
        if snapshot_bytes(self.model, size, len(self.steps) + len(self.further)) > memory_limit():
            self.further = []
        members = self._solve(points)
        history: list[GreedyStep] = []
        with progress_bar(size, "greedy", self.progress) as bar:
            while True:
                padding = np.where(np.arange(size) < len(points), np.arange(size), 0)
                scores, met = score(members.select(padding), len(points))
                scores = np.nan_to_num(scores, nan=np.inf, posinf=np.inf)
                added = points[len(history) :]
                history += [GreedyStep(tuple(mu.tolist()), float(scores.max())) for mu in added]
                bar.update(len(added))
                left = self._gaps(points) > 1e-6
                reasons = {
                    "tolerance": met,
                    "candidates": not left.any(),
                    "budget": len(points) >= size,
                }
                if stopped := next((name for name, holds in reasons.items() if holds), None):
                    report = Report("", history=tuple(history), stopped=stopped)
                    return members, report
                count = min(max(int(self.growth * len(points)), 1), size - len(points), left.sum())
                worst = self._worst(scores, points, count)
                points = np.concatenate([points, worst])
                members = members.joined(self._solve(worst))


def _indicator(rom: Rom, mu: Array) -> Array | None:
    return rom.solve(mu).indicator


def greedy(
    model: AbstractModel,
    candidates: Any,
    *,
    tolerance: float = 0.0,
    max_members: int = 20,
    first: Any = None,
    seed: int = 0,
    method: AbstractMethod | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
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
        first: the first member; by default a random candidate.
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

    def score(members: Members, _: int) -> tuple[np.ndarray, bool]:
        rom = Rom(model, members.dictionary(), method, **options)
        scores = map_points(_indicator, rom, points, 4)
        return scores, bool(np.all(scores <= tolerance))

    budget = require_count("max_members", max_members)
    search = Search(model, list(range(model.steps + 1)), [], points, budget, progress, checkpoint)
    members, report = search.run(np.asarray(model.parameters.vector(start))[None], score)
    dictionary = members.dictionary()
    covered = np.concatenate([points, dictionary.parameters])
    return replace(
        Rom(model, dictionary, method, **options),
        trained_range=jnp.asarray([covered.min(axis=0), covered.max(axis=0)]),
        report=dataclasses.replace(report, choice=f"plain dictionary, {type(method).__name__}"),
    )

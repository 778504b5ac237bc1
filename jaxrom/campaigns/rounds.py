"""An open campaign: train, choose points, run them, and check the ROM on those runs."""

import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrom.campaigns.launcher import Launcher, Starter
from jaxrom.campaigns.record import DONE, FAILED, Record, Row
from jaxrom.campaigns.results import as_solution, misses, on_alike_meshes
from jaxrom.campaigns.settings import CAMPAIGN
from jaxrom.campaigns.supervisor import WAITING
from jaxrom.campaigns.tolerance import Tolerance
from jaxrom.campaigns.warm_start import start_from, takes_a_start
from jaxrom.core.modules import replace
from jaxrom.models.law import Law
from jaxrom.models.parameters import Parameters
from jaxrom.models.walls import reported_walls
from jaxrom.rom.rom import Rom
from jaxrom.studies.suggestion import first_points, spread_points, suggest
from jaxrom.training.law_fit.at_points import corrected_states
from jaxrom.training.scores import COUNTS
from jaxrom.training.snapshots import Snapshots
from jaxrom.training.train import train


class Options(NamedTuple):
    """Those of `Campaign` that steer its rounds."""

    workers: int
    warm_start: bool
    law: Law | bool | None
    seed: int
    progress: bool


class Rounds:
    """Points are chosen by a quick ROM, with no law. Fitting one takes minutes."""

    def __init__(
        self,
        record: Record,
        launcher: Launcher,
        box: Mapping[str, tuple[float, float]],
        options: Options,
    ) -> None:
        self.record, self.launcher, self.box = record, launcher, box
        self.workers, self.warm, self.law, self.seed, self.progress = options
        self.parameters, self.goal = Parameters(box), Tolerance(None)
        self.first = first_points(self.parameters, self.seed)
        self._roms: dict[bool, tuple[list[str], Rom]] = {}
        self._gain, self._note, self._shown = np.inf, "", ""

    def note(self, text: str) -> None:
        """Show this beside the counts from now on."""
        self._note = f"; {text}"
        self.show()

    def show(self, running: int = 0) -> None:
        """Print the counts and the last error, if anything has changed."""
        done, failed = (len(self.record.having(status)) for status in (DONE, FAILED))
        line = (
            f"runs: {done} done, {failed} failed, {min(running, self.workers)} running{self._note}"
        )
        if self.progress and line != self._shown:
            print(line, file=sys.stderr, flush=True)
        self._shown = line

    def snapshots(self, rows: Sequence[Row] | None = None) -> Snapshots:
        """Of some finished runs, or of all."""
        rows = self.record.having(DONE) if rows is None else rows
        columns = dict(zip(self.box, np.transpose([row.mu for row in rows]), strict=True))
        runs = self.launcher.results.snapshots([row.name for row in rows], columns)
        if isinstance(self.law, Law) or self.law is False:
            runs.law = self.law or None
        return runs

    def trained(self, fitted: bool, rows: Sequence[Row] | None = None) -> Rom:
        """The ROM of some runs, with the law or without. The last of each kind is kept."""
        rows = self.record.having(DONE) if rows is None else rows
        runs, names = self.snapshots(rows), [row.name for row in rows]
        fitted &= runs.law is not None
        if fitted not in self._roms or self._roms[fitted][0] != names:
            runs.law = runs.law if fitted else None
            self._roms[fitted] = names, train(runs, progress=None if self.progress else False)
        return self._roms[fitted][1]

    def _quick(self) -> Rom:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The last ROM warns.
            return self.trained(False)

    def best(self) -> Rom:
        """The ROM of all finished runs, as `train` makes it."""
        if len(self.record.having(DONE)) < 2:
            raise RuntimeError(
                f"A ROM needs two runs, and the others failed; see {self.record.folder}/runs.csv. "
                "Allow more runs, or narrow the box in a new folder."
            )
        return self.trained(True)

    def save(self, rom: Rom) -> None:
        """Keep a ROM in the folder."""
        rom.save(self.record.folder / "rom.jaxrom")

    def add(self, points: Float[np.ndarray, "n d"], exact: np.ndarray | bool = False) -> None:
        """Note runs that are to be made, with few digits in all but the `exact` parameters."""
        lower, upper = np.array([*self.box.values()], float).T
        steps = np.where(self.parameters.logarithmic, points, upper - lower)
        places = CAMPAIGN.digits - np.ceil(np.log10(steps)).astype(int)
        short = [
            [*map(round, *pair)] for pair in zip(points.tolist(), places.tolist(), strict=True)
        ]
        self.record.add(np.where(exact, points, np.clip(short, lower, upper)))

    def _enough(self) -> bool:
        return len(self.record.having(DONE)) > self.parameters.size + 1

    def _plan(self, count: int) -> None:
        """Choose the next runs."""
        done, failed = map(self.record.points, (DONE, FAILED))
        seed = self.seed + len(self.record.rows)
        if self._enough():
            self.add(suggest(self._quick(), count, box=self.box, avoid=failed, seed=seed))
        else:
            self.add(spread_points(self.parameters, count, done, failed, seed))

    def _starts_warm(self) -> bool:
        if not (self.warm and self._enough()):
            return False
        return on_alike_meshes(runs := self.snapshots()) and takes_a_start(runs.as_model())

    def _starter(self, rom: Rom, rows: Sequence[Row]) -> Starter:
        """A start that is corrected by the law saves twice as many iterations."""
        law, mus = self.snapshots().law, np.array([row.mu for row in rows])
        states = corrected_states(rom, law, mus) if law else None

        def start(row: Row, folder: Path) -> bool:
            found = rom.solve(row.mu)
            better = found if states is None else replace(found, state=states[rows.index(row)])
            return start_from(folder, rom, better)

        return start

    def make(self, rom: Rom | None) -> None:
        """The waiting runs, started from a ROM that is then checked on them."""
        waiting = self.record.having(WAITING)
        if not self.record.having(DONE):  # A few show any mistake.
            self.launcher.run(waiting[: max(self.workers, 2)], None, self.show)
        if self.record.having(DONE):
            self.goal.require_known(self._names())
        if self.warm and not self._enough():
            lacking = self.parameters.size + 2 - len(self.record.having(DONE))
            self.launcher.run(self.record.having(WAITING)[:lacking], None, self.show)
        left = self.record.having(WAITING)
        start = self._starter(rom or self._quick(), left) if left and self._starts_warm() else None
        self.launcher.run(left, start, self.show)
        if rom is None or not (new := [row for row in waiting if row.status == DONE]):
            return self.show()
        errors, known = self._misses(rom, new), len(rom.members)
        for row, own in zip(new, errors, strict=True):
            self.record.errors[row.name] = {"runs": known} | own
        self.record.save()
        self.note(f"error from {known} runs: {self.goal.described(errors, rom.fields)}")

    def _names(self) -> list[str]:
        model = self.snapshots(self.record.having(DONE)[:1]).as_model()
        with_loads = reported_walls(model) or isinstance(self.law, Law)
        return [*model.fields, *(COUNTS if with_loads else ())]

    def _misses(self, rom: Rom, rows: Sequence[Row]) -> list[dict[str, float]]:
        runs, done = self.snapshots(), self.record.having(DONE)
        return [misses(rom, as_solution(runs, done.index(row))) for row in rows]

    def _confirmed(self) -> bool:
        done = self.record.having(DONE)
        newest, fields = done[-CAMPAIGN.witnesses :], (runs := self.snapshots()).fields
        self.goal.require_known(self._names())
        if len(done) <= len(newest) or any(row.name not in self.record.errors for row in newest):
            return False
        quick = max(self.goal.excess(self.record.errors[row.name], fields) for row in newest)
        if quick <= 1 or runs.law is None or quick > CAMPAIGN.hope * self._gain:
            return quick <= 1
        errors = self._misses(self.trained(True, done[: -len(newest)]), newest)
        fitted = max(self.goal.excess(own, fields) for own in errors)
        self._gain = quick / fitted if 0 < fitted < np.inf else 1.0
        known = len(done) - len(newest)
        self.note(f"error from {known} runs and the law: {self.goal.described(errors, fields)}")
        return fitted <= 1

    def explore(self, budget: int) -> bool:
        """Make runs until there are so many, or the goal is met. Says whether it is."""
        if not self.record.rows:
            self.add(self.first[:budget])
        while True:
            if waiting := self.record.having(WAITING):
                chosen = self.record.rows.index(waiting[0]) >= len(self.first)
                self.make(self._quick() if chosen and self._enough() else None)
            done = len(self.record.having(DONE))
            if self.goal.limits and done and self._confirmed():
                return True
            if (left := budget - len(self.record.rows)) <= 0:
                return False
            self._plan(min(max(self.workers, math.ceil(CAMPAIGN.growth * done)), left))

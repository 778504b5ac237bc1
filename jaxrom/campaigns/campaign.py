"""Run the user's solver until a ROM of it is good enough."""

import contextlib
import dataclasses
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

from jaxrom.campaigns.launcher import Launcher
from jaxrom.campaigns.record import COLUMNS, Record
from jaxrom.campaigns.results import Results
from jaxrom.campaigns.rounds import Options, Rounds
from jaxrom.campaigns.settings import CAMPAIGN
from jaxrom.campaigns.template import Template
from jaxrom.campaigns.tolerance import Tolerance
from jaxrom.core.checks import require_count, require_names, require_positive
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import FilePath
from jaxrom.core.modules import replace
from jaxrom.core.parallel import worker_count
from jaxrom.files.sources.run import Request
from jaxrom.models.law import Law
from jaxrom.models.parameters import Log, Parameters
from jaxrom.rom.rom import Rom


class Campaign:
    """Runs of your own solver, at points that the ROM chooses.

    The folder is the record: `runs.csv`, `errors.csv`, `runs/`, `failed/` and `rom.jaxrom`.
    However a campaign is stopped, the same call goes on, and repeats no finished run.

    Args:
        template: the folder of one case. `{{name}}` in a text file stands for a parameter's value.
        command: what makes a copy of it a run that `read_snapshots` reads, as text or as a list of
            words. It may hold `{{name}}`, and `&&` between commands. No shell sees it.
        parameters: `{"name": (lower, upper), ...}`, or `Log` bounds.
        folder: where the campaign is kept.
        executor: a `concurrent.futures.Executor` whose workers see that folder and have jaxrom.
            By default the runs are processes of this machine.
        workers: runs at a time. By default one for each core, up to four.
        timeout: seconds after which a run is ended and set aside. By default ten times the longest
            finished run, and at least a minute.
        warm_start: start steady runs of SU2 and OpenFOAM from the prediction, if all have the same
            cells. A run that then fails is tried once more from its own start.
        fields: as for `read_snapshots`; all by default.
        steady: likewise.
        law: what the runs satisfy; by default as their settings say. False fits to none.
        seed: for the choice of points.
        progress: print the runs and the error to standard error; by default only on a terminal.
    """

    def __init__(
        self,
        template: FilePath,
        command: str | Sequence[str | os.PathLike],
        parameters: Mapping[str, tuple[float, float]],
        folder: FilePath,
        executor: Executor | None = None,
        *,
        workers: int | None = None,
        timeout: float | None = None,
        warm_start: bool = True,
        fields: str | Sequence[str] | None = None,
        steady: bool | None = None,
        law: Law | bool | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> None:
        if not hasattr(os, "lockf"):
            raise OSError("Campaigns need Linux or macOS. On Windows, use WSL, or jaxrom.suggest.")
        self.parameters, self.folder = Parameters(parameters), Path(folder).expanduser().resolve()
        self._box: dict = {name: tuple(map(float, ends)) for name, ends in parameters.items()}
        self._box |= {k: Log(*self._box[k]) for k, x in parameters.items() if isinstance(x, Log)}
        if taken := [name for name in self.parameters.names if name in COLUMNS]:
            raise ValueError(f"{taken[0]!r} is a column of the record. Rename that parameter.")
        if not isinstance(executor, Executor | None):
            raise TypeError(
                "executor= takes a concurrent.futures.Executor; of Dask, get_executor()."
            )
        if not isinstance(law, Law | bool | None):
            raise TypeError("law= takes a jaxrom.Law, or False for none.")
        if self.folder.is_relative_to(case := Path(template).expanduser().resolve()):
            raise ValueError(f"{self.folder} is within the template. Choose a folder beside it.")
        self._template, self._executor = Template(case, command, self.parameters.names), executor
        if executor is None:
            self._template.require_program()
        usual = CAMPAIGN.most_workers if executor else min(worker_count(), CAMPAIGN.most_workers)
        workers = usual if workers is None else require_count("workers", workers)
        self._timeout = None if timeout is None else require_positive("timeout", timeout)
        self._request = Request(fields=require_names("fields", fields or ()), steady=steady)
        shown = sys.stderr.isatty() if progress is None else progress
        self._options = Options(workers, warm_start, law, require_count("seed", seed, 0), shown)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Rounds]:
        box = {name: [*ends, isinstance(ends, Log)] for name, ends in self._box.items()}
        plan = {"template": self._template.fingerprint(), "command": self._template.commands}
        with contextlib.ExitStack() as leaving:
            executor = self._executor or leaving.enter_context(
                ThreadPoolExecutor(self._options.workers)
            )
            record = Record(self.folder, self.parameters.names)
            leaving.enter_context(record.held(plan | {"parameters": box}))
            results = Results(self._template.folder, self._request)
            launcher = Launcher(record, self._template, results, executor, self._timeout)
            yield Rounds(record, launcher, self._box, self._options)

    @numpy_promotion()
    def run(self, max_runs: int = 20, tolerance: float | Mapping[str, float] | None = None) -> Rom:
        """Add runs until the tolerance is met or the budget spent. Gives the ROM, and saves it.

        Args:
            max_runs: the budget, with earlier runs in the folder and with those that fail.
            tolerance: on the final L2 error over the variation, of the first field and of the
                pressure: 0.03 for 3%. Or by name, of fields and loads: `{"drag": 1e-4}`. It is met
                once the five newest runs were predicted so well by a ROM that had not seen them.
        """
        budget, goal = require_count("max_runs", max_runs, 2), Tolerance(tolerance)
        with self._opened() as rounds:
            rounds.goal = goal
            met, rom = rounds.explore(budget), rounds.best()
            assert rom.report is not None
            stopped = None if tolerance is None else "tolerance" if met else "budget"
            rom = replace(rom, report=dataclasses.replace(rom.report, stopped=stopped))
            rounds.save(rom)
        if stopped == "budget":
            warnings.warn(
                f"The tolerance was not confirmed within {budget} runs; see {self.folder}/"
                "errors.csv. Call it again with more, and it goes on.",
                stacklevel=3,
            )
        return rom

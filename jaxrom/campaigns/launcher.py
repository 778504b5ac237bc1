"""Make the runs that a record lists as waiting."""

import concurrent.futures as futures
import shutil
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from jaxrom.campaigns.record import DONE, FAILED, Record, Row
from jaxrom.campaigns.results import Results
from jaxrom.campaigns.settings import CAMPAIGN
from jaxrom.campaigns.supervisor import LOG, OUTCOME, RUNNING, WAITING, supervise
from jaxrom.campaigns.template import Template

Starter = Callable[[Row, Path], bool]  # Changes a run's inputs, and says whether it did.
_LINES = 20  # Of a log that are shown. MPI adds ten after the cause.
_WARM = "jaxrom.warm"  # Marks a run that started from a prediction.


class Launcher:
    """It sets aside those that fail, and repeats those that an executor loses."""

    def __init__(
        self,
        record: Record,
        template: Template,
        results: Results,
        executor: futures.Executor,
        timeout: float | None,
    ) -> None:
        self.record, self.template, self.results = record, template, results
        self.executor, self.timeout = executor, timeout
        self.jobs: dict[futures.Future, Row] = {}
        self.lost, self.fingerprint = Counter[str](), template.fingerprint()
        self.longest = 0.0
        for row in record.having(DONE):
            if failure := results.read(record.path(row)):
                raise ValueError(f"{failure} To make it again, delete {record.path(row)}.")
            self.longest = max(self.longest, (record.outcome(row, DONE) or {}).get("seconds", 0))
        self._allow()

    def _allow(self) -> None:
        usual = max(CAMPAIGN.patience * self.longest, CAMPAIGN.least_patience)
        self.record.allow(self.timeout or (usual if self.longest else float("inf")))

    def _submit(self, row: Row, start: Starter | None) -> None:
        record, values = self.record, dict(zip(self.record.names, row.mu, strict=True))
        shutil.rmtree(inputs := record.path(row, WAITING), ignore_errors=True)
        self.template.copy_to(inputs, values)
        if start is not None and start(row, inputs):
            (inputs / _WARM).touch()
        job = str(record.folder), row.name, record.token, self.template.commands_at(values)
        # Dask would take a job that is like an earlier one for done.
        self.jobs[self.executor.submit(supervise, *job, attempt=self.lost[row.name])] = row

    def _collect(self, row: Row, error: BaseException | None) -> None:
        here, outcome = self.record.path(row, RUNNING), self.record.outcome(row)
        if outcome is None:
            self.lost[row.name] += 1
            broken = isinstance(error, futures.BrokenExecutor)
            if broken or self.lost[row.name] >= CAMPAIGN.attempts:
                raise RuntimeError(
                    f"The executor lost {row.name} ({error or 'it left no outcome'}). Its workers "
                    f"need jaxrom, and must see {self.record.folder}. A second start goes on."
                )
            return self._submit(row, None)
        failure = outcome["failure"] or self.results.read(here)
        if failure and (here / _WARM).exists():  # The start may be to blame.
            (here / OUTCOME).unlink()
            self.lost[row.name] += 1
            return self._submit(row, None)
        self.record.settle(row, failure)
        if not failure:
            self.longest = max(self.longest, outcome["seconds"])
            self._allow()

    def _require_hope(self) -> None:
        if len(failed := self.record.having(FAILED)) < len(self.record.rows):
            return
        log = self.record.path(failed[0]) / LOG
        ending = "\n".join(
            log.read_bytes()[-200 * _LINES :].decode(errors="replace").splitlines()[-_LINES:]
        )
        raise RuntimeError(
            f"All {len(failed)} runs failed; {failed[0].name}: {failed[0].reason}. Mend the "
            f"template or the command, and start again. {log} ends:\n{ending}"
        )

    def run(self, rows: list[Row], start: Starter | None, shown: Callable[[int], None]) -> None:
        """Make these runs, unless they have ended already. `shown` is told how many are left."""
        if self.template.fingerprint() != self.fingerprint:
            raise ValueError(f"The template {self.template.folder} changed. Undo that, and go on.")
        try:
            for row in rows:
                if self.record.outcome(row):
                    self._collect(row, None)
                else:
                    self._submit(row, start)
            while self.jobs:
                shown(len(self.jobs))
                for job in futures.wait(self.jobs, return_when=futures.FIRST_COMPLETED).done:
                    self._collect(self.jobs.pop(job), None if job.cancelled() else job.exception())
        finally:
            while self.jobs:
                self.jobs.popitem()[0].cancel()
        done = {row.name: row for row in self.record.having(DONE)}
        for name, failure in self.results.odd_ones([*done]).items():
            self.record.settle(done[name], failure)
        self._require_hope()

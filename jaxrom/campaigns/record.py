"""A campaign's folder. Each change is one rename or one atomic write, so a kill loses nothing."""

import contextlib
import csv
import dataclasses
import json
import os
import re
import shutil
import socket
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxrom.campaigns.supervisor import LOCK, OUTCOME, OWNER, RUNNING, WAITING, run_lock
from jaxrom.core.checkpoints import atomic_write
from jaxrom.files.tables import write_columns

DONE, FAILED = "done", "failed"
FOLDERS = {DONE: "runs", FAILED: "failed"}
COLUMNS = "run", "status", "reason"
_PLAN, _TABLE, _ERRORS = "campaign.json", "runs.csv", "errors.csv"
_HELD: dict[Path, object] = {}  # A lock on a file does not stop the process that holds it.


@dataclasses.dataclass
class Row:
    """One run, with the reason why it was set aside."""

    name: str
    mu: tuple[float, ...]
    status: str = WAITING
    reason: str = ""


def _table(path: Path) -> list[dict[str, str]]:
    if not path.is_file():
        return []
    with path.open(newline="", encoding="utf-8-sig") as file:
        heading = file.readline()  # A spreadsheet may have saved it with its own delimiter.
        delimiter = max(",;\t", key=heading.count)
        rows = csv.DictReader([heading, *file], delimiter=delimiter, skipinitialspace=True)
        return [row for row in rows if any(str(x or "").strip() for x in row.values())]


def _write_json(path: Path, content: object) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=1).encode())


class Record:
    """The runs, and the `errors` with which each was predicted before the ROM had seen it."""

    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        self.folder, self.names, self.token = folder, names, uuid.uuid4().hex
        self.rows: list[Row] = []
        self.errors: dict[str, dict[str, float]] = {}

    @contextlib.contextmanager
    def held(self, plan: Mapping[str, object]) -> Iterator["Record"]:
        """The folder, for this campaign alone. When that ends, so do its runs."""
        busy = f"Another campaign is running in {self.folder}. Stop it, or choose another folder."
        self.folder.mkdir(parents=True, exist_ok=True)
        strange = [x.name for x in self.folder.iterdir() if not x.name.startswith(".")]
        if strange and _PLAN not in strange:
            raise FileExistsError(
                f"{self.folder} holds {strange[0]}, and no campaign. Name a new one."
            )
        if _HELD.setdefault(self.folder, self) is not self:
            raise BlockingIOError(busy)
        with contextlib.ExitStack() as leaving:
            leaving.callback(_HELD.pop, self.folder)
            lock = leaving.enter_context((self.folder / LOCK).open("w"))
            try:
                os.lockf(lock.fileno(), os.F_TLOCK, 0)
            except (BlockingIOError, PermissionError):
                raise BlockingIOError(busy) from None
            self._end_runs()  # Those of a campaign that was killed a moment ago.
            self._open(plan)
            leaving.callback(self._end_runs)
            yield self

    def _end_runs(self) -> None:
        (self.folder / OWNER).unlink(missing_ok=True)
        for path in (self.folder / RUNNING).glob(run_lock(self.folder, "*").name):
            with contextlib.suppress(FileNotFoundError), path.open("r+") as lock:
                os.lockf(lock.fileno(), os.F_LOCK, 0)

    def _open(self, plan: Mapping[str, object]) -> None:
        path = self.folder / _PLAN
        begun = [
            *self.folder.glob(f"{FOLDERS[DONE]}/*"),
            *self.folder.glob(f"{RUNNING}/*/{OUTCOME}"),
        ]
        try:
            before = json.loads(path.read_text()) if path.is_file() else plan
            changed = [key for key in plan if before[key] != plan[key]]
            if not changed:
                self._read()
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"The record in {self.folder} is damaged ({error!r}). Restore {_PLAN}, {_TABLE} "
                f"and {_ERRORS}; its {FOLDERS[DONE]}/ can be given to jaxrom train as they are."
            ) from None
        if changed and begun:
            raise ValueError(
                f"The {changed[0]} changed since the runs in {self.folder} were made, so new runs "
                "would not match them. Undo the change, or choose another folder."
            )
        # Until a run has succeeded, failures tell of the set-up and not of the flow.
        if changed or all(row.status == FAILED for row in self.rows):
            self.rows, self.errors = [], {}
            self.save()
            for name in (FOLDERS[FAILED], RUNNING):
                shutil.rmtree(self.folder / name, ignore_errors=True)
        _write_json(path, plan)
        shutil.rmtree(self.folder / WAITING, ignore_errors=True)
        for name in (*FOLDERS.values(), RUNNING):
            (self.folder / name).mkdir(exist_ok=True)

    def _read(self) -> None:
        for cells in _table(self.folder / _TABLE):
            row = Row(
                cells["run"], tuple(float(cells[x]) for x in self.names), reason=cells["reason"]
            )
            if not re.fullmatch(r"run\d+", row.name) or not np.isfinite(row.mu).all():
                raise ValueError(f"the row of {row.name}")
            # Where its folder lies is what counts. One that the user deleted is run again.
            row.status = next((x for x in FOLDERS if self.path(row, x).is_dir()), WAITING)
            self.rows.append(row)
        there = {path.name for path in self.folder.glob(f"{FOLDERS[DONE]}/[!.]*")}
        if lost := there - {row.name for row in self.rows}:
            raise ValueError(f"no row for {min(lost)}")
        for cells in _table(self.folder / _ERRORS):
            self.errors[cells["run"]] = {k: float(x) for k, x in cells.items() if k != "run" and x}

    def save(self) -> None:
        """Write both tables."""
        columns: dict = {"run": [row.name for row in self.rows]}
        columns |= {name: [row.mu[at] for row in self.rows] for at, name in enumerate(self.names)}
        columns |= {key: [getattr(row, key) for row in self.rows] for key in COLUMNS[1:]}
        if self.rows or (self.folder / _TABLE).exists():
            write_columns(self.folder / _TABLE, columns)
        if self.errors:
            every = self.errors.values()
            keys = dict.fromkeys(key for own in every for key in own)
            texts: dict = {k: [f"{own[k]:.6g}" if k in own else "" for own in every] for k in keys}
            write_columns(self.folder / _ERRORS, {"run": [*self.errors]} | texts)

    def allow(self, seconds: float) -> None:
        """Tell the runs who wants them, and how long they may take."""
        owner = {"token": self.token, "host": socket.gethostname(), "limit": seconds}
        _write_json(self.folder / OWNER, owner)

    def path(self, row: Row, status: str | None = None) -> Path:
        """Where a run's folder lies, now or at another stage."""
        stage = status or row.status
        return self.folder / FOLDERS.get(stage, stage) / row.name

    def outcome(self, row: Row, status: str = RUNNING) -> dict | None:
        """What the supervisor noted, if the command has ended."""
        try:
            return json.loads((self.path(row, status) / OUTCOME).read_text())
        except (FileNotFoundError, ValueError):
            return None

    def having(self, status: str) -> list[Row]:
        """The runs that are waiting, done or failed."""
        return [row for row in self.rows if row.status == status]

    def points(self, status: str) -> Float[np.ndarray, "n d"]:
        """Their parameters."""
        return np.reshape([row.mu for row in self.having(status)], (-1, len(self.names)))

    def add(self, points: Float[np.ndarray, "n d"]) -> None:
        """Note runs that are to be made."""
        last = max((int(x) for row in self.rows if (x := row.name[3:]).isdecimal()), default=0)
        self.rows += [
            Row(f"run{n:03}", tuple(mu)) for n, mu in enumerate(points.tolist(), last + 1)
        ]
        self.save()

    def settle(self, row: Row, failure: str) -> None:
        """Move a run that has ended among the finished ones, or aside."""
        source = self.path(row, DONE if row.status == DONE else RUNNING)
        row.status, row.reason = FAILED if failure else DONE, " ".join(failure.split())
        self.save()
        source.rename(self.path(row))
        shutil.rmtree(self.path(row, WAITING), ignore_errors=True)
        run_lock(self.folder, row.name).unlink(missing_ok=True)

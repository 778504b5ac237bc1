"""Runs the user's command in one run's folder, and outlives neither it nor the campaign.

It is a script that needs only the standard library, so it starts at once. It leads a session of its
own, so it is still there to clean up when the campaign or a worker is killed.
"""

import contextlib
import ctypes
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

LOG, OUTCOME = "jaxrom.log", "jaxrom.outcome"
LOCK, OWNER = ".lock", ".owner"
WAITING, RUNNING = "waiting", "running"
_GLANCE = 0.05  # Seconds between two looks at the command.
_GLANCES_PER_CHECK = 10  # Of the campaign's files, which may be on a network.
_GRACE = 2.0  # Seconds from SIGTERM to SIGKILL.
_ADOPT_ORPHANS = 36  # Linux's PR_SET_CHILD_SUBREAPER.


def supervise(folder: str, run: str, token: str, commands: list[list[str]], attempt: int) -> None:
    """The job that an executor gets. It may be repeated: a finished run is left as it is."""
    script = [sys.executable, "-I", "-S", __file__, folder, run, token, json.dumps(commands)]
    with subprocess.Popen(script, stdin=subprocess.PIPE, start_new_session=True) as child:
        if child.wait():  # It was killed itself, or could not write.
            _signal_all([-child.pid], signal.SIGKILL)
            raise OSError(f"The process that watched {run} ended with code {child.returncode}.")


def run_lock(folder: Path, run: str) -> Path:
    """The file that is locked while a run's folder is in use."""
    return folder / RUNNING / f".{run}.lock"


def _signal_all(processes: list[int], number: int) -> None:
    for process in processes:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(process, number)


def _descendants() -> list[int]:
    """Also those that left their group, as MPI's ranks do. Only Linux lists them."""
    children: dict[int, list[int]] = {}
    for path in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, IndexError):
            parent = int((path / "stat").read_bytes().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(path.name))
    found = children.get(os.getpid(), [])
    for process in found:
        found += children.get(process, [])
    return found


def _reaped_all() -> bool:
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return True
    return False


def _end_children() -> None:
    _signal_all([0, *_descendants()], signal.SIGTERM)
    patience = time.monotonic() + _GRACE
    while not _reaped_all() and time.monotonic() < patience + _GRACE:
        if time.monotonic() > patience:
            _signal_all(_descendants(), signal.SIGKILL)
        time.sleep(_GLANCE / 5)


class _Watch:
    """Whether the campaign and the worker are still there, and how long a run may take."""

    def __init__(self, folder: Path, token: str) -> None:
        self.folder, self.token, self.limit = folder, token, float("inf")
        self.lock, self.ended = os.open(folder / LOCK, os.O_RDWR), False
        # Some clusters' file systems do not show one machine's locks to another.
        self.sees_lock = self._locked()
        signal.signal(signal.SIGTERM, lambda *_: setattr(self, "ended", True))

    def _locked(self) -> bool:
        try:
            os.lockf(self.lock, os.F_TEST, 0)
        except OSError:
            return True
        return False

    def wanted(self) -> bool:
        try:
            owner = json.loads((self.folder / OWNER).read_text())
        except FileNotFoundError:
            return False
        self.limit, here = owner["limit"], owner["host"] == socket.gethostname()
        return owner["token"] == self.token and (self._locked() or not (self.sees_lock or here))

    def waited(self, child: subprocess.Popen, began: float) -> str | None:
        """Why the command failed, or nothing; None if it was not let finish."""
        glances = 0
        while (code := child.poll()) is None:
            worker_gone, glances = select.select([sys.stdin], [], [], _GLANCE)[0], glances + 1
            if worker_gone or self.ended or not (glances % _GLANCES_PER_CHECK or self.wanted()):
                return None if child.poll() != 0 else ""
            if time.monotonic() - began > self.limit:
                return f"no end after {self.limit:.3g} s"
        if code and (self.ended or not self.wanted()):  # As when a batch system ends the whole job.
            return None
        return f"exit code {code}" if code > 0 else f"signal {-code}" * bool(code)


def _run(watch: _Watch, here: Path, commands: list[list[str]]) -> None:
    began, failure = time.monotonic(), None
    with (here / LOG).open("wb") as log:
        for command in commands:
            try:
                streams: dict = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
                child = subprocess.Popen(
                    command, cwd=here, env=os.environ | {"PWD": str(here)}, **streams
                )
                failure = watch.waited(child, began)
            except OSError as error:
                failure = f"cannot start {command[0]}: {error.strerror}"
            if failure != "":
                break
    if failure is not None:
        outcome = json.dumps({"failure": failure, "seconds": time.monotonic() - began})
        (draft := here / f".{OUTCOME}").write_text(outcome)
        draft.replace(here / OUTCOME)


def main(folder: Path, run: str, token: str, commands: list[list[str]]) -> None:
    """Copy the run's inputs, run the commands, and note how that ended."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).prctl(_ADOPT_ORPHANS, 1, 0, 0, 0)
    watch, here = _Watch(folder, token), folder / RUNNING / run
    with run_lock(folder, run).open("w") as lock:
        os.lockf(lock.fileno(), os.F_LOCK, 0)
        if (here / OUTCOME).exists() or not watch.wanted() or not (folder / WAITING / run).is_dir():
            return
        shutil.rmtree(here, ignore_errors=True)
        shutil.copytree(folder / WAITING / run, here)
        try:
            _run(watch, here, commands)
        finally:
            _end_children()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], sys.argv[3], json.loads(sys.argv[4]))

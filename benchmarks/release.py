"""This checkout against the last release: `python -m benchmarks.release [workload or prefix ...]`.

Each workload runs in a fresh process for each of the two, in turn. Full models get one core.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from benchmarks import workloads
from benchmarks.measure import RESULTS, Table

RELEASE = "a65cfc7"
CHECKOUT = Path(__file__).resolve().parents[1]
# These only show how today's cost grows.
TODAY_ONLY = ("cold_riemann6", "queries_")


def released_source():
    folder = (RESULTS / RELEASE).resolve()
    if not folder.exists():
        command = ["git", "-C", CHECKOUT, "archive", RELEASE, "jaxrom"]
        packed = subprocess.run(command, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
    return folder


def run(name, source):
    command = [sys.executable, workloads.__file__, name]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)})
    return json.loads(output)


if __name__ == "__main__":
    wanted = tuple(sys.argv[1:]) or ""
    if not (names := [name for name in workloads.WORKLOADS if name.startswith(wanted)]):
        sys.exit(f"The workloads are {', '.join(workloads.WORKLOADS)}.")
    table = Table("-".join(["release", *sys.argv[1:2]]))
    for name in names:
        row = today = run(name, CHECKOUT)
        if not name.startswith(TODAY_ONLY):
            before = run(name, released_source())
            row = today | {f"release_{key}": value for key, value in before.items()}
            row["speed_up"] = before["seconds"] / today["seconds"]
        table.add(work=name, **row)

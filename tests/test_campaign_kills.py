"""However a campaign or its workers end, no finished run is lost and no process is left."""

import json
import os
import signal
import threading
import time

import numpy as np
import pytest

from tests import stand_in
from tests.helpers import finish, start_python
from tests.stand_in import campaign, processes, starts, table

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not os.path.isdir("/proc"), reason="Linux")]
SLOW_AND_FLAKY = f"""
import random; luck = random.Random(str((place, height))).random()
if luck > 0.8: exec({stand_in.ESCAPING!r})
time.sleep(0.3 + luck / 2)
if luck < 0.1: sys.exit(1)
"""
# Training is left out, so that the kills fall on the runs and on the record.
DRIVER = """
import pathlib, signal, sys
from jaxrom.campaigns.rounds import Rounds
from tests.stand_in import campaign
Rounds._enough = lambda self: False
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits "ignore".
with campaign(pathlib.Path(sys.argv[1]), sys.argv[2])._opened() as rounds:
    print(flush=True)
    rounds.explore(int(sys.argv[3]))
"""


def until(condition, seconds=30):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


def finished(root):
    """The points of all runs whose command has ended."""
    inputs = (x.with_name("input.txt") for x in root.glob("study/*/*/jaxrom.outcome"))
    return {tuple(map(float, path.read_text().split()[1::2])) for path in inputs}


def test_killed_at_twenty_random_moments(tmp_path):
    rng, budget = np.random.default_rng(0), 60
    for number in range(20):
        ended, begun = finished(tmp_path), len(starts(tmp_path))
        child = start_python(DRIVER, tmp_path, SLOW_AND_FLAKY, budget)
        assert child.stdout.readline() == "\n", child.stderr.read()
        time.sleep(rng.uniform(0, 1.6))
        if not number:
            with pytest.raises(OSError, match="Another campaign"):
                campaign(tmp_path, SLOW_AND_FLAKY).run()
        child.send_signal(
            [signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGTERM][number % 4]
        )
        child.communicate(timeout=30)
        until(lambda: not processes(tmp_path))
        assert child.returncode and ended <= finished(tmp_path)
        assert ended.isdisjoint(starts(tmp_path)[begun:])
    ended, begun = finished(tmp_path), len(starts(tmp_path))
    finish(start_python(DRIVER, tmp_path, SLOW_AND_FLAKY, budget))
    assert len(ended) > 10 and ended.isdisjoint(starts(tmp_path)[begun:])
    reasons = [row["reason"] for row in table(tmp_path)]
    assert len(reasons) == len(finished(tmp_path)) == budget and {*reasons} == {"", "exit code 1"}
    assert len([*tmp_path.glob("study/runs/*/u.csv")]) == reasons.count("")


def test_a_dask_worker_is_killed(tmp_path):
    distributed, killed = pytest.importorskip("distributed"), []
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = [*client.run(os.getpid).values()]

        def kill():
            for worker, count in zip(workers, (3, 6), strict=True):
                until(lambda count=count: len(starts(tmp_path)) >= count, 90)
                killed.append((finished(tmp_path), len(starts(tmp_path))))
                os.kill(worker, signal.SIGKILL)

        (killer := threading.Thread(target=kill)).start()
        trouble = f"exec({stand_in.ESCAPING!r}); time.sleep(1)"
        rom = campaign(tmp_path, trouble, executor=client.get_executor()).run(7)
        killer.join()
        assert not processes(tmp_path)
    assert len(rom.members) == 7 < len(starts(tmp_path)) and len(killed) == 2
    assert all(ended.isdisjoint(starts(tmp_path)[begun:]) for ended, begun in killed)
    outcomes = [json.loads(x.read_text()) for x in tmp_path.glob("study/runs/*/jaxrom.outcome")]
    assert min(x["seconds"] for x in outcomes) > 1

"""Limits on memory and size, which are checked before anything is allocated."""

import sys

import pytest

import jaxrom
from jaxrom.core.memory import cgroup_limits
from tests.helpers import finish, start_python

SLURM = "slurm/uid_1/job_2"


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/\n", {"memory.max": "4000"}),
        (
            f"0::/{SLURM}/step_0\n",
            {f"{SLURM}/memory.max": "4000", f"{SLURM}/step_0/memory.max": "max"},
        ),
        (
            f"5:cpu,cpuacct:/other\n4:memory:/{SLURM}/step_0\n",
            {
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/other/memory.limit_in_bytes": "1",
                f"memory/{SLURM}/memory.limit_in_bytes": "4000",
            },
        ),
        ("4:memory:/docker/abc\n", {"memory/memory.limit_in_bytes": "4000"}),
    ],
    ids=["container", "nested", "version 1, nested", "version 1, container"],
)
def test_the_limit_of_the_processs_own_control_group(groups, files, tmp_path):
    written = {f"sys/fs/cgroup/{name}": f"{text}\n" for name, text in files.items()}
    for name, text in (written | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(cgroup_limits(tmp_path)) == 4000


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_limit_on_the_address_space():
    code = """
import resource
from jaxrom.core.memory import memory_limit
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(memory_limit())
"""
    assert float(finish(start_python(code))) == pytest.approx(5e8, rel=0.05)


def test_too_many_steps_are_refused_before_they_are_listed(monkeypatch):
    model = jaxrom.problems.burgers(8, steps=10**9)
    monkeypatch.setenv("JAXROM_MEMORY_GB", "1e6")
    with pytest.raises(MemoryError, match=r"2\^31.*stride="):
        jaxrom.Dictionary.sample(model, [0.5])
    with pytest.raises(MemoryError, match=r"2\^31"):
        jaxrom.greedy(model, [0.2, 0.5])
    monkeypatch.setenv("JAXROM_MEMORY_GB", "1")
    with pytest.raises(MemoryError, match="JAXROM_MEMORY_GB"):
        jaxrom.Dictionary.sample(model, [0.5], stride=10)

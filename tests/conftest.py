import gc
import json
import os
from importlib.metadata import version
from pathlib import Path

# Nearly all of the suite's time is compilation. Child processes inherit the setting.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it does not know.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxrom
from jaxrom.cli.main import main

jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # Tracing makes millions of objects, and few of them are garbage.
settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, suppress_health_check=[*HealthCheck]
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def own_cache_folder(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Thousands of live programs would exhaust the memory maps that a process may have."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 25_000:  # Linux allows 65,530.
        jax.clear_caches()


@pytest.fixture(scope="session")
def burgers():
    return jaxrom.problems.burgers(64)


@pytest.fixture(scope="session")
def burgers_dictionary(burgers):
    return jaxrom.Dictionary.sample(burgers, [0, 0.2, 0.4, 0.6, 1])


@pytest.fixture(scope="session")
def tube():
    return jaxrom.problems.shock_tube(48)


@pytest.fixture(scope="session")
def tube_dictionary(tube):
    return jaxrom.Dictionary.sample(tube, [0, 0.2, 0.4, 0.5, 0.8, 1])


@pytest.fixture(scope="session")
def trained():
    return jaxrom.train(jaxrom.problems.shock_tube(200), [0, 0.2, 0.4, 0.5, 0.8, 1])


@pytest.fixture
def run(capsys, monkeypatch):
    """Runs a command, checks its exit code, and gives its result."""
    monkeypatch.setattr(jax.config, "update", lambda *_: None)

    def call(line, code=0):
        capsys.readouterr()
        assert main([*line.split(), "--json"]) == code, capsys.readouterr()
        return json.loads(capsys.readouterr().out)

    return call

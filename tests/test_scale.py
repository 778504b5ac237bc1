"""Long trainings and large files: checkpoints, executors, limits, packing and quick starts."""

import dataclasses
import multiprocessing
import signal
import tempfile
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import jaxrom
from benchmarks import unstructured
from jaxrom.cli import commands
from jaxrom.core import phases
from jaxrom.files.packing import packed, unpacked
from jaxrom.models.wave_speeds import speed_range
from jaxrom.training import flow_frames
from jaxrom.training.cross_validation import folds
from jaxrom.training.in_time import fit, histories
from jaxrom.training.law_fit import offline
from jaxrom.training.rounding import rounded
from jaxrom.training.routes import cells
from jaxrom.training.scores import over_variation
from jaxrom.training.settings import IN_TIME, LAW_FIT
from tests import test_in_time, test_law_fit
from tests.helpers import assert_near, finish, start_python
from tests.test_devices import assert_fit_for_a_gpu
from tests.test_in_time import flood  # noqa: F401

MESH = unstructured.simplices(40, 40)
X, Y = np.asarray(MESH.points).T


def front(m):
    shape = np.tanh((X + 0.2 * m * np.sin(4 * Y) - 0.3 - 0.4 * m) / 0.04)
    return np.array([2 + shape, (1 + m) * shape, Y * shape + m**2], np.float32)


def fronts(places=None):
    places = np.r_[0, 1, qmc.Halton(1, seed=0).random(14)[:, 0]] if places is None else places
    runs = [*map(front, places)]
    return jaxrom.Snapshots(runs, {"m": places}, axes="member field x", fields=[*"abc"], grid=MESH)


def fails(*_):
    raise AssertionError("This work was done before.")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("checkpoint")


@pytest.fixture(scope="module")
def rom(folder):
    return jaxrom.train(fronts(), checkpoint=folder)


@given(
    st.sampled_from(["f8", "f4", "i4", "i8"]),
    st.sampled_from([(5000,), (7, 700), (1, 30, 200), (3, 1500, 2), (2, 6, 3, 150)]),
    st.sampled_from(["noise", "single", "rounded", "bits", "zeros", "odd values"]),
    st.integers(0, 99),
)
def test_packing_keeps_every_bit(dtype, shape, kind, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape) * 10.0 ** rng.integers(-6, 7, shape[-1])
    values = {
        "single": values.astype("f4"),
        "rounded": rounded(values, np.abs(values).max(axis=0) / 999, 0),
        "zeros": 0 * values,
    }.get(kind, values)
    values = values.astype(dtype)
    if kind == "bits":
        values = np.frombuffer(rng.bytes(values.nbytes), dtype).reshape(shape)
    if kind == "odd values" and dtype[0] == "f":
        values.flat[rng.integers(values.size, size=5)] = np.nan, np.inf, -0.0, 1e-40, -3e38
    way, entries = packed("x", values)
    found = unpacked("x", way, entries)
    assert (found.dtype, found.shape, found.tobytes()) == (values.dtype, shape, values.tobytes())


@pytest.mark.slow
def test_a_file_is_small_and_rounding_adds_no_error(rom, folder, tmp_path, monkeypatch):
    rom.save(tmp_path / "rom")
    assert np.array_equal(jaxrom.load(tmp_path / "rom").solve(0.4).state, rom.solve(0.4).state)
    assert np.array_equal(rom.solve(1.0).state, front(1.0))
    monkeypatch.setattr(cells, "rounded_frame", lambda space, _: space)
    monkeypatch.setattr(flow_frames, "register", fails)
    exact = jaxrom.train(fronts(), checkpoint=folder)
    exact.save(tmp_path / "exact")
    sizes = [(tmp_path / name).stat().st_size for name in ("rom", "exact")]
    assert sizes[0] < min(sizes[1] / 2, 2.5 * len(rom.members) * front(0).nbytes)
    for m in (0.2, 0.55, 0.9):
        errors = [over_variation(x.solve(m).state, front(m)) for x in (rom, exact)]
        assert errors[0] != errors[1] and errors[0] < 1.02 * errors[1]
    with pytest.raises(AssertionError, match="done before"):
        jaxrom.train(fronts([0, 0.4, 1]), checkpoint=folder)


def test_a_mesh_query_is_fit_for_a_gpu_and_right_in_float32(rom):
    assert_fit_for_a_gpu(single := rom.astype(jnp.float32))
    assert_near(single.solve(0.4).state, rom.solve(0.4).state, 1e-3)


def test_predict_is_traced_once_for_each_file(rom, run, tmp_path, monkeypatch):
    for own in (rom, jaxrom.interpolate(fronts())):
        own.save(tmp_path / "rom")
        first = run(f"predict {tmp_path / 'rom'} --mu 0.3")
        with monkeypatch.context() as patch:
            patch.setattr(commands, "_loads", fails)
            second = run(f"predict {tmp_path / 'rom'} --mu 0.6")
        for found, m in ((first, 0.3), (second, 0.6)):
            assert_near(found["a_mean"], own.solve(m).state[0].mean(), 1e-12)


def test_starting_imports_nothing_slow():
    code = "import sys, jaxrom.cli.main; print(*sys.modules)"
    slow = {"matplotlib", "optax", "scipy.stats", "scipy.signal", "scipy.optimize"}
    assert not slow & set(finish(start_python(code)).split())


def _scaled(job):
    return [np.asarray(jnp.asarray(job) / 3)]


def test_a_phase_resumes_where_it_failed_and_an_executor_keeps_the_order(tmp_path):
    done, jobs = [], [*np.arange(40.0)[:, None]]

    def work(job):
        done.append(job[0])
        return fails() if job[0] == 30 and done.count(30) == 1 else _scaled(job)

    with phases.under(phases.Training(checkpoint=tmp_path)):
        with pytest.raises(AssertionError):
            phases.each("thirds", work, jobs, "inputs")
        before = len(done)
        assert_near(phases.each("thirds", work, jobs, "inputs"), np.divide(jobs, 3)[:, None], 1e-15)
        assert sorted(done[before:]) == [*range(30, 40)]
    with ThreadPoolExecutor(3) as pool, phases.under(phases.Training(executor=pool)):
        assert_near(phases.each("thirds", _scaled, jobs), np.divide(jobs, 3)[:, None], 1e-15)


@pytest.mark.slow
def test_runs_are_aligned_in_other_processes(rom, folder, monkeypatch):
    monkeypatch.setattr(flow_frames, "flows", fails)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = jaxrom.train(fronts(), checkpoint=folder, executor=pool)
    assert_near(found.solve(0.4).state, rom.solve(0.4).state, 1e-9)


@pytest.fixture(scope="module")
def dask():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client.get_executor(pure=False)


@pytest.mark.slow
@pytest.mark.parametrize("steady", [True, False])
def test_the_law_is_fitted_on_a_cluster_and_resumed(steady, dask, request, tmp_path, monkeypatch):
    few = dataclasses.replace(LAW_FIT, samples_per_parameter=(12, 12))
    monkeypatch.setattr(offline, "LAW_FIT", few)
    monkeypatch.setattr(fit, "IN_TIME", dataclasses.replace(IN_TIME, samples_per_parameter=24))
    if steady:
        runs, law = test_law_fit.waves(), test_law_fit.BURGERS
    else:
        runs = test_in_time.runs_of(request.getfixturevalue("flood"))
        law = jaxrom.Law(test_in_time.WATER)
    here, answer = jaxrom.train(runs, law=law), lambda rom: rom.solve(0.9).state
    assert "Huber" in here.report.choice or "march" in here.report.choice
    # In this process, these now fail. The workers have their own.
    monkeypatch.setattr(offline.Defect, "answers", fails)
    there = jaxrom.train(runs, law=law, executor=dask, checkpoint=tmp_path)
    assert_near(answer(there), answer(here), 1e-5)
    marches, advance = [], histories.Histories._advanced
    monkeypatch.setattr(
        histories.Histories, "_advanced", lambda *x: marches.append(1) or advance(*x)
    )
    assert_near(answer(jaxrom.train(runs, law=law, checkpoint=tmp_path)), answer(there), 1e-5)
    assert len(marches) == (0 if steady else 4 * 3)  # The runs' own, which identify the law.


def test_progress_is_shown_and_an_idle_checkpoint_is_named(capsys, tmp_path):
    runs = jaxrom.Snapshots(np.arange(3.0)[:, None] + np.arange(8), {"m": [0, 1, 2]})
    with pytest.warns(UserWarning) as said:
        jaxrom.train(runs, progress=True, checkpoint=tmp_path)
    assert "checkpoint" in str(said[-1].message) and "cross-validating" in capsys.readouterr().err


def test_training_is_refused_before_it_passes_the_memory_limit(monkeypatch):
    runs = fronts()
    monkeypatch.setenv("JAXROM_MEMORY_GB", "0.005")
    with pytest.warns(UserWarning, match="bare points"), pytest.raises(MemoryError, match="Align"):
        jaxrom.train(runs)


def test_the_first_runs_tell_that_all_will_not_fit(tmp_path, monkeypatch):
    for number in range(50):
        np.savez_compressed(tmp_path / f"m_{number}.npz", u=np.full(100_000, float(number)))
    monkeypatch.setenv("JAXROM_MEMORY_GB", "0.01")
    tracemalloc.start()
    with pytest.raises(MemoryError, match="50 runs"):
        jaxrom.read_snapshots(tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


def test_many_runs_share_their_folds():
    for count, wanted in ((99, 16), (400, 2), (1000, 1)):
        found = folds(qmc.Halton(2, seed=0).random(count))[0]
        assert len(found) == wanted and len({x for fold in found for x in fold.tested}) == 16
        assert all(set(np.flatnonzero(out)) == set(tested) for out, tested in found)


def test_an_output_that_cannot_be_written_is_found_first(run, tmp_path, monkeypatch):
    def refused(**_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(tempfile, "TemporaryFile", refused)  # Root may write anywhere.
    monkeypatch.setattr(commands, "run_training", fails)
    assert "my.jaxrom" in run(f"train advection -o {tmp_path / 'my.jaxrom'}", 2)["error"]


TERMINATED = """
import signal, sys
from jaxrom.core.checkpoints import atomic_write
with atomic_write(sys.argv[1]) as file:
    signal.raise_signal(signal.SIGTERM)
"""
OWN_SETTINGS = """
import sys, jax, jax.numpy as jnp, jaxrom
from jaxrom.core.parallel import in_threads
with jax.default_device(chosen := jax.devices()[1]):
    assert [*in_threads(lambda _: jnp.zeros(1).devices(), [0])] == [{chosen}]
model = jaxrom.problems.advection(30)
def total(weight):
    weights = jnp.full(30, weight)
    output = lambda sol: (sol.state[0] * weights).sum()
    return jaxrom.sweep(model, [0.33], output, checkpoint=sys.argv[1]).outputs
with jax.set_mesh(jax.make_mesh((2,), ("data",))):
    jaxrom.sweep(model, [0.33, 0.44])
print(*total(2.0) / total(1.0))
"""


def test_a_terminated_write_leaves_nothing(tmp_path):
    child = start_python(TERMINATED, tmp_path / "out.csv")
    child.communicate(timeout=100)
    assert child.returncode == -signal.SIGTERM and not [*tmp_path.iterdir()]


@pytest.mark.slow
def test_the_callers_device_mesh_and_hoisted_constants_are_heeded(tmp_path):
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    child = start_python(OWN_SETTINGS, tmp_path, JAX_PLATFORMS="cpu", **settings)
    assert float(finish(child)) == pytest.approx(2)


def test_wave_speeds_need_no_matrix_product():
    speeds = jax.jit(lambda w: speed_range(lambda v: v * v[::-1], w))
    assert "dot_general" not in speeds.lower(jnp.ones((3, 8))).as_text()

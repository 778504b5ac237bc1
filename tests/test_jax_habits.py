"""`solve` inside a user's own meshes and options, and how often things compile."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import problems
from jaxrom.core.modules import replace
from jaxrom.core.parallel import map_points
from jaxrom.rom.report import Report
from jaxrom.spaces.collect import collect
from tests.helpers import assert_near, finish, start_python

SHARDED = """
import jax, numpy as np, jaxrom
from jax.sharding import NamedSharding, PartitionSpec as P
model, mesh = jaxrom.problems.burgers(24), jax.make_mesh((2, 2), ("batch", "idle"))
solvers = [
    model,
    jaxrom.problems.advection(24),
    jaxrom.train(model, [0.3, 0.5, 0.7], frames=2),
    jaxrom.Rom(model, jaxrom.Dictionary.sample(model, [0.3, 0.5]), jaxrom.LeastSquares()),
]
mus = np.linspace(0.31, 0.49, 4)
spread = jax.device_put(mus, NamedSharding(mesh, P("batch")))
for solver in solvers:
    batch = jax.vmap(jax.value_and_grad(lambda mu: (solver.solve(mu).state ** 2).mean()))
    manual = jax.shard_map(batch, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    wanted, found = np.array(jax.jit(batch)(mus)), [jax.jit(manual)(spread)]
    with jax.set_mesh(mesh):
        found.append(jax.jit(batch)(spread))
    if solver is model:
        found.append(jax.jit(batch)(spread))
    assert all(not value.is_fully_replicated for value, _ in found)
    print(np.abs(np.array(found) / wanted - 1).max())
"""


@pytest.mark.slow
def test_solve_in_a_users_shard_map_and_on_explicit_axes():
    output = finish(start_python(SHARDED, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu"))
    misses = np.array(output.split(), float)
    assert len(misses) == 4 and np.all(misses < 1e-7)


@pytest.mark.slow
def test_training_and_solving_under_strict_promotion():
    def slopes():
        rom = jaxrom.train(problems.shock_tube(24), [0, 0.5, 1], frames=2)
        swept = jaxrom.sensitivities(rom, [0.3], lambda sol: sol.state[0, 15]).derivatives
        return swept[0, 0], jax.grad(lambda mu: rom.solve(mu).state[0, 15])(0.3)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        forward, reverse = slopes()
        assert np.isfinite(jax.grad(lambda mu: problems.advection(12).solve(mu).state.sum())(0.4))
    assert forward != 0 and forward == pytest.approx(float(reverse), rel=1e-9)


def test_sweeps_of_any_length_share_one_program():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def double(scale, point):
        return scale * point

    for count, scale in ((1, 2.0), (100, 3.0), (1000, 4.0)):
        points = np.arange(count, dtype=float)[:, None]
        assert np.array_equal(map_points(double, jnp.asarray(scale), points, 64), scale * points)


def test_roms_that_differ_in_their_reports_share_their_programs():
    model = problems.advection(16)
    rom = jaxrom.interpolate(model, [0.3, 0.5])
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=2)  # For `solve`, and for its batch.
    def start(self, weights):
        return weights

    counted = type("Counted", (jaxrom.Dictionary,), {"start": start})
    rom = replace(rom, space=counted(rom.space.snapshots, rom.members, rom.space.steps))
    for seconds in range(4):
        timed = replace(rom, report=Report("", training_seconds=seconds))
        assert_near(jaxrom.sweep(timed, [0.4]).outputs[0], timed.solve(0.4).state, 1e-14)


def test_members_are_solved_as_one_batch_off_the_cpu(monkeypatch):
    model, points = problems.burgers(24), np.linspace(0, 1, 5)[:, None]
    one_by_one, calls = collect(model, points, [3, 24]), []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert_near(collect(model, points, [3, 24], seconds=calls), one_by_one, 1e-14)
    assert len(calls) == 1


def _wide(_, point):
    return jnp.sort(jnp.sin(point * jnp.arange(10_000.0)))[0]


def test_chunks_shrink_to_the_points_and_to_the_memory(monkeypatch):
    def calls(count):
        seconds, points = [], np.linspace(1, 2, count)[:, None]
        found = map_points(_wide, None, points, 2**24, seconds=seconds)  # Padded, over a terabyte.
        assert_near(found, np.sin(points * np.arange(10_000)).min(axis=1), 1e-9)
        return len(seconds)

    assert calls(3) == calls(200) == 1
    monkeypatch.setenv("JAXROM_MEMORY_GB", "0.004")  # Fifty points' worth.
    assert calls(200) >= 4

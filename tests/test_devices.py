import re
import socket
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from tests.helpers import METHODS, assert_near, finish, name, start_python

MUS = np.append(np.linspace(0.3, 0.5, 12), np.nan)
SWEEP = """
import sys, jax, numpy as np, jaxrom
if len(sys.argv) > 2:
    jax.distributed.initialize(
        sys.argv[2], 2, int(sys.argv[3]),
        coordinator_bind_address=sys.argv[2], cluster_detection_method="deactivate",
    )
model = jaxrom.problems.advection(50)
rom = jaxrom.Rom(model, jaxrom.Dictionary.sample(model, [0.3, 0.4, 0.5]), jaxrom.LeastSquares())
found = jaxrom.sweep(rom, np.append(np.linspace(0.3, 0.5, 12), np.nan), chunk=2)
own = jaxrom.sweep(rom, found.parameters[:12], chunk=2, gather=False).outputs
np.savez(
    sys.argv[1], outputs=found.outputs, status=found.status, devices=jax.device_count(), own=own
)
"""


@pytest.mark.slow
def test_several_devices_and_processes_equal_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    children = [
        start_python(SWEEP, tmp_path / "3.npz", JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu")
    ]
    local = {"JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1"}
    children += [start_python(SWEEP, tmp_path / f"2-{i}.npz", address, i, **local) for i in (0, 1)]
    model = jaxrom.problems.advection(50)
    rom = jaxrom.Rom(model, jaxrom.Dictionary.sample(model, [0.3, 0.4, 0.5]), jaxrom.LeastSquares())
    wanted = jaxrom.sweep(rom, MUS)
    for child in children:
        finish(child)
    shares = {"3.npz": slice(12), "2-0.npz": slice(0, 12, 2), "2-1.npz": slice(1, 12, 2)}
    for file, share in shares.items():
        with np.load(tmp_path / file) as found:
            assert found["devices"] == int(file[0])
            assert found["status"].tolist() == [0] * 12 + [jaxrom.Status.BAD_PARAMETER]
            assert_near(found["outputs"][:12], wanted.outputs[:12], 1e-12)
            assert_near(found["own"], wanted.outputs[share], 1e-12)


LONG_SWEEP = """
import sys, numpy as np, jaxrom
model = jaxrom.problems.burgers(400)
mus = np.linspace(0, 1, 300)
found = jaxrom.sweep(model, mus, lambda s: s.state.mean(), chunk=2, checkpoint=sys.argv[1])
print(np.abs(np.diff(found.outputs, 2)).max())
"""


@pytest.mark.slow
def test_a_killed_sweep_resumes(tmp_path):
    child = start_python(LONG_SWEEP, tmp_path)
    while len(list(tmp_path.glob("*.npz"))) < 3 and child.poll() is None:
        time.sleep(0.005)
    child.kill()
    child.communicate()
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}
    assert 3 <= len(stamps) < 150
    assert float(finish(start_python(LONG_SWEEP, tmp_path))) < 1e-13  # The mean is linear in mu.
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    assert len(list(tmp_path.glob("*.npz"))) == 150


def assert_fit_for_a_gpu(rom, loops=True):
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda mu: rom.solve(mu).state.sum())))
    text = jax.export.export(both, platforms=["cuda"])(jnp.ones(4, rom.dtype)).mlir_module()
    assert loops or "stablehlo.while" not in text
    assert not re.findall(r"custom_call @\w+|infeed|outfeed|stablehlo\.(?:send|recv)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert "f64" not in re.sub(r"loc\(.*", "", text).replace("tensor<f64>", "")


@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize("formulation", ["steady", "stepwise", "space-time"])
def test_lowers_for_cuda(method, formulation, burgers, burgers_dictionary):
    if formulation == "steady":
        model = jaxrom.problems.advection(20)
        rom = jaxrom.Rom(model, jaxrom.Dictionary.sample(model, [0.3, 0.5]), method, "convex")
    else:
        rom = jaxrom.Rom(
            burgers, burgers_dictionary, method, window=1 if formulation == "stepwise" else "all"
        )
    assert_fit_for_a_gpu(rom.astype(jnp.float32))


def test_trained_rom_in_float32(trained):
    single = trained.astype(jnp.float32)
    assert_fit_for_a_gpu(single, loops=False)
    state = single.solve(0.63).state
    assert state.dtype == jnp.float32
    assert_near(state, trained.solve(0.63).state, 1e-4)


@pytest.mark.slow
def test_float32_from_the_start():
    double = np.asarray(jaxrom.problems.nozzle(300).solve(1.44).state, np.float32)
    with jax.enable_x64(False):
        model = jaxrom.problems.nozzle(300)
        assert jaxrom.relative_error(model.solve(1.44), double) < 5e-5
        rom = jaxrom.train(model, np.linspace(1.2, 1.7, 6))
        state, slope = jax.jvp(lambda mu: rom.solve(mu).state, (1.44,), (1.0,))
        assert state.dtype == jnp.float32 and np.isfinite(slope).all()
        assert jaxrom.relative_error(state, model.solve(1.44).state) < 5e-3
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jaxrom.train(model, tolerance=1e-7)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            rom.astype(jnp.float64)


@pytest.mark.slow
def test_exported_program_runs_without_jaxrom(trained, tmp_path):
    jaxrom.export(trained, tmp_path / "rom.bin", lambda sol: sol.state[0, 150])
    code = """
import sys, jax, numpy as np
program = jax.export.deserialize(bytearray(open(sys.argv[1], "rb").read()))
print(program.call(np.array([[0.1], [0.63], [0.9]]))["outputs"][1], "jaxrom" in sys.modules)
"""
    value, imported = finish(start_python(code, tmp_path / "rom.bin")).split()
    assert float(value) == pytest.approx(float(trained.solve(0.63).state[0, 150]), 1e-12)
    assert imported == "False"


@pytest.mark.gpu
@pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
def test_gpu_agrees_with_cpu(trained, burgers, burgers_dictionary):
    for solver in (trained, trained.model, jaxrom.Rom(burgers, burgers_dictionary)):
        both = jax.jit(jax.value_and_grad(lambda mu, s: jnp.sum(s.solve(mu).state ** 2)))
        gpu, cpu = (
            both(*jax.device_put((0.53, solver), jax.devices(kind)[0])) for kind in ("gpu", "cpu")
        )
        assert_near(gpu, cpu, 1e-6)

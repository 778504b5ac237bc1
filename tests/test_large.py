"""Meshes that are too large to register on. The limits are lowered, so that a small one is."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks import large
from jaxrom.files import packing
from jaxrom.spaces.raster_frame import RasterFrame
from jaxrom.training import routes
from jaxrom.training.routes import large as large_route
from jaxrom.training.scores import over_variation
from jaxrom.training.settings import LARGE
from tests.helpers import assert_near, central
from tests.test_devices import assert_fit_for_a_gpu
from tests.test_scale import MESH, front, fronts


@pytest.fixture(autouse=True, scope="module")
def low_limits():
    with pytest.MonkeyPatch.context() as patch:
        for module in (routes, large_route):
            patch.setattr(module, "LARGE", dataclasses.replace(LARGE, points=1000, sampled=900))
        yield


@pytest.fixture(scope="module")
def rom():
    with pytest.warns(UserWarning, match="no walls"):
        return jaxrom.train(fronts([0, 0.3, 0.55, 0.8, 1]))


def test_fronts_stay_sharp_and_runs_exact(rom):
    assert isinstance(rom.space, RasterFrame) and rom.grid is MESH
    plain = jaxrom.interpolate(fronts([0, 0.3, 0.55, 0.8, 1]), scheme="cubic")
    for m in (0.15, 0.42, 0.9):
        own, other = (over_variation(x.solve(m).state[0], front(m)[0]) for x in (rom, plain))
        assert own < min(0.025, other / 3)
        found = rom.solve(m)
        assert jaxrom.relative_error(found, front(m)) < found.error_estimate
    assert np.array_equal(rom.solve(0.3).state, front(0.3))


def test_probes_slopes_and_single_precision(rom):
    cells = np.arange(3, MESH.shape[0], 17)
    probed = jaxrom.sweep(rom, [0.42], lambda sol: sol.state[:, cells]).outputs[0]
    assert_near(probed, rom.solve(0.42).state[:, cells], 1e-6)
    slope = jax.grad(lambda m: rom.solve(m).state[0].mean())(0.42)
    assert_near(slope, central(lambda m: front(m)[0].mean(), 0.42, 0.01), 0.03)
    assert_fit_for_a_gpu(rom.astype(jnp.float32))


def test_a_file_in_pieces_is_whole(rom, tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "_PIECE", 5000)
    rom.save(tmp_path / "rom")
    assert "rom.space.aligned.3" in np.load(tmp_path / "rom", allow_pickle=False).files
    pairs = zip(*map(jax.tree.leaves, (rom, jaxrom.load(tmp_path / "rom"))), strict=True)
    assert all(np.array_equal(*pair) for pair in pairs)


@pytest.mark.slow
def test_a_grid_in_3d_and_in_time_with_a_constant_field():
    grid, places = jaxrom.Grid.uniform((20, 18, 16), *[(0, 1)] * 3), [0, 0.35, 0.7, 1]
    x, y, z = np.meshgrid(*grid.centres, indexing="ij")

    def run(m):
        return [[np.tanh(14 * (x + y * z / 5 - 0.3 - 0.4 * m * t)), 0 * x + 3] for t in (0.5, 1)]

    given = {"axes": "member time field x y z", "times": [0.5, 1], "fields": ["u", "c"]}
    rom = jaxrom.train(jaxrom.Snapshots([*map(run, places)], {"m": places}, grid=grid, **given))
    found = np.asarray(rom.solve(0.5, times=[0.5, 1]).states)
    assert isinstance(rom.space, RasterFrame) and np.all(found[:, 1] == 3)
    assert over_variation(found[:, 0], np.array(run(0.5))[:, 0]) < 0.03


@pytest.mark.slow
def test_bent_bricks_are_aligned():
    nodes, cells = large.cube(11)
    mesh = jaxrom.Mesh(nodes, cells)
    values = [large.fronts(nodes, [m, 0]) for m in (0, 0.5, 1)]
    runs = jaxrom.Snapshots(values, {"m": [0, 0.5, 1]}, fields=large.FIELDS, grid=mesh)
    rom = jaxrom.interpolate(runs, aligned=True)
    assert over_variation(rom.solve(0.3).state[0], large.fronts(nodes, [0.3, 0])[0]) < 0.05

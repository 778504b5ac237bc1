"""Runs with a mesh each: morphing, answers on the user's mesh, and loads through the shape."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrom
from benchmarks.solvers.su2 import bump
from jaxrom.files.vtk.write import write_vtk
from jaxrom.geometry.morphing import Morpher
from jaxrom.geometry.transfer import Transfer
from jaxrom.geometry.triangulation import Triangulation
from jaxrom.training.joining import joined_runs
from jaxrom.training.rounding import rounded_resampled
from jaxrom.training.scores import over_variation
from tests.helpers import assert_near, central

HEIGHTS = np.linspace(0.04, 0.16, 5)


def meshed(height, columns=42, layers=0):
    return jaxrom.Mesh(*bump(columns, 6, layers, height))


def pressure(mesh, height):
    return 2 + np.tanh((np.asarray(mesh.points)[:, 0] - 5 * height) / 0.2)


def floor(x, height):
    return height * np.sin(np.pi * np.clip(x, 0, 1)) ** 2


@pytest.fixture(scope="module")
def rom():
    meshes = [meshed(h, columns) for h, columns in zip(HEIGHTS, (45, 39, 48, 51, 42), strict=True)]
    values = list(map(pressure, meshes, HEIGHTS))
    return jaxrom.train(jaxrom.Snapshots(values, {"height": HEIGHTS}, fields="p", grid=meshes))


def test_remeshed_runs_answer_on_the_predicted_shape_and_on_the_users_mesh(rom, tmp_path):
    shape, mine = rom.grid_at(0.085), meshed(0.085, 57)
    x, y = np.asarray(shape.nodes)[np.unique(shape.boundaries["wall"])].T
    assert np.abs(y - floor(x, 0.085)).max() < 2e-3
    assert over_variation(rom.solve(0.085).state[0], pressure(shape, 0.085)) < 0.01
    assert over_variation(rom.solve(0.085, grid=mine).state[0], pressure(mine, 0.085)) < 0.01
    assert rom.local_error(0.085, grid=mine).shape == (1, *mine.shape)
    rom.save(tmp_path / "rom")
    assert np.array_equal(jaxrom.load(tmp_path / "rom").grid_at(0.085).nodes, shape.nodes)


def test_a_mesh_of_another_shape_is_warned_of(rom):
    with pytest.warns(UserWarning, match="'wall' of grid= lies up to 0.06"):
        rom.solve(0.085, grid=meshed(0.15, 57))


def test_gradients_pass_through_the_shape_and_through_a_users_mesh(rom):
    def push(height):
        return jaxrom.surface(rom, rom.solve(height), boundary="wall").force[0]

    def exact(height):
        x = np.linspace(0, 1, 2001)
        return np.trapezoid(2 + np.tanh((x - 5 * height) / 0.2), floor(x, height))

    assert_near(jax.grad(push)(0.085), central(push, 0.085), 1e-3)
    assert_near(jax.grad(push)(0.085), central(exact, 0.085), 0.05)
    mine = meshed(0.085, 57)

    def total(height):
        return rom.solve(height, grid=mine).state.sum()

    assert_near(jax.jit(jax.grad(total))(0.085), central(total, 0.085), 1e-3)


def test_deformed_meshes_keep_their_nodes():
    meshes = [meshed(height) for height in HEIGHTS]
    runs = jaxrom.Snapshots(list(map(pressure, meshes, HEIGHTS)), {"h": HEIGHTS}, grid=meshes)
    rom, mine = jaxrom.interpolate(runs), meshed(0.085)
    assert np.abs(rom.grid_at(0.085).nodes - mine.nodes).max() < 1e-9
    assert np.array_equal(rom.solve(0.085, grid=mine).state, rom.solve(0.085).state)


def test_the_reference_is_the_central_mesh_though_others_repeat_and_extending_keeps_it():
    def runs(heights, columns):
        meshes = list(map(meshed, heights, columns))
        values = list(map(pressure, meshes, heights))
        return jaxrom.Snapshots(values, {"height": heights}, fields="p", grid=meshes)

    first = runs(HEIGHTS, (45, 45, 48, 51, 42))
    model, held = first.as_model(), first.dictionary()
    assert np.array_equal(model.grid.nodes, first.grid[2].nodes)
    joined = joined_runs(model, held, runs([0.14, 0.19, 0.22], (39, 54, 57)))
    assert np.array_equal(joined.as_model().grid.nodes, model.grid.nodes)
    assert np.array_equal(joined.dictionary().snapshots[:, :5], held.snapshots)


def test_a_solid_morphs_corner_to_corner_without_folding():
    nodes, *rest = bump(21, 5, 4, 0.15)
    source, target = meshed(0.05, 18, 3), jaxrom.Mesh(nodes * [1, 1.3, 1.1], *rest)
    morpher = Morpher(Triangulation(source))
    moved = source.nodes + morpher.spread(morpher.onto(Triangulation(target)))
    assert not morpher.mesh.folded(moved)
    assert_near(source.moved(moved).volumes.sum(), target.volumes.sum(), 2e-3)
    transfer = Transfer.between(Triangulation(target), Triangulation(source.moved(moved)))
    slope = np.array([1.0, 2.0, 3.0])
    assert np.abs(transfer(np.asarray(target.nodes) @ slope) - moved @ slope).max() < 0.02


def test_meshes_that_do_not_belong_together_are_refused(rom):
    nodes, cells, sides = bump(30, 6)
    renamed = jaxrom.Mesh(nodes, cells, {"floor": sides["wall"], "far": sides["far"]})
    with pytest.raises(ValueError, match=r"same named boundaries.*floor"):
        rom.solve(0.1, grid=renamed)
    with pytest.raises(ValueError, match="cells"):
        rom.solve(0.1, grid=jaxrom.Mesh(nodes))
    with pytest.raises(ValueError, match="probes"):
        rom.solve(0.1, grid=renamed, probes=[0])


def test_validate_answers_on_each_held_out_runs_own_mesh(rom, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("held").mkdir()
    for name, height, columns in (("a", 0.06, 54), ("b", 0.12, 60)):
        mesh = meshed(height, columns)
        write_vtk(Path(f"held/{name}.vtm"), mesh, {"p": pressure(mesh, height)})
    Path("held.csv").write_text("run,height\na,0.06\nb,0.12\n")
    rom.save("rom")
    found = run("validate rom held --plot worst.png")
    assert found["rom"]["worst_error"] < found["interpolation"]["worst_error"] / 3
    assert "plain interpolation" in found["errors"]["p, %"]


def test_float32_gives_the_same_answer(rom):
    single = rom.astype(np.float32).solve(0.085).state
    assert single.dtype == rom.astype(np.float32).grid_at(0.085).nodes.dtype == np.float32
    assert np.abs(single - rom.solve(0.085).state).max() < 1e-3


def test_a_resampled_run_keeps_small_values_and_small_variations_and_no_more():
    noise = np.random.default_rng(0).uniform(1, 2, 200)
    run = np.array([[noise * np.logspace(-12, 0, 200), 101325 + noise, 0 * noise + np.pi]])
    (viscosity, pressure, constant), (found,) = run[0], rounded_resampled(run)
    assert np.abs(found[0] / viscosity - 1).max() < 1e-7 > np.abs(found[1] - pressure).max()
    assert np.array_equal(found[2], constant) and np.mean(found[:2] == run[0, :2]) < 0.05

"""Alignment on a mesh's own cells, against exact fronts and exact flows."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.stats import qmc

import jaxrom
from benchmarks.solvers.su2 import bump
from jaxrom.alignment.charts import lattice_of
from jaxrom.alignment.settings import Registration
from jaxrom.geometry.tracking import Tracker
from jaxrom.geometry.triangulation import Triangulation
from jaxrom.spaces.kriging import Kriging
from jaxrom.training.flow_frames import flow_frame
from jaxrom.training.scores import over_variation
from tests.helpers import assert_near, central

PLACES = np.linspace(0, 1, 5)


def quads(columns, rows):
    n = np.arange(columns * rows).reshape(columns, rows)
    return n, np.stack([n[:-1, :-1], n[1:, :-1], n[1:, 1:], n[:-1, 1:]], -1).reshape(-1, 4)


def edges(nodes):
    return np.c_[nodes[:-1], nodes[1:]]


def trained(mesh, exact, fields="u", places=PLACES):
    runs = jaxrom.Snapshots([exact(m) for m in places], {"m": places}, fields=fields, grid=mesh)
    return jaxrom.train(runs), jaxrom.interpolate(runs)


@eqx.filter_jit
def arrival(tracker, velocity):
    return tracker.linear(tracker.vertices, tracker.flow(velocity))


def test_the_flow_is_the_logistic_curve_and_the_cubic_reads_a_parabola():
    n, cells = quads(41, 9)
    points = np.indices(n.shape).reshape(2, -1).T / 40
    mesh = Triangulation(jaxrom.Mesh(points, cells))
    tracker, (x, y) = Tracker.of(mesh), points.T
    velocity = jnp.stack([x * (1 - x), 0 * x], axis=1)
    moved = x * np.e / (1 - x + x * np.e)
    assert np.abs(arrival(tracker, velocity) + mesh.centre - np.c_[moved, y]).max() < 0.1 / 40
    places = eqx.filter_jit(Tracker.flow)(tracker, velocity)
    there = np.asarray(tracker.linear(tracker.vertices, places))[:, 0] + mesh.centre[0]
    inner = (mesh.rank[mesh.corners[places.simplex]] == 0).all(axis=1)
    online = tracker.read(jnp.asarray(x[:, None] ** 2), places)[:, 0]
    for found in (online, mesh.cubic_reader(*places.on_host()) @ x**2):
        assert np.abs(found - there**2)[inner].max() < 1e-12


@pytest.fixture(scope="module")
def layer():
    """A front over a bump, with no slip in cells 10,000 times longer than high."""
    x, y = np.meshgrid(np.linspace(0, 1, 50), [0, *np.geomspace(2e-6, 1, 23)], indexing="ij")
    floor, (n, cells) = 0.05 * np.sin(np.pi * x), quads(*x.shape)
    points = np.c_[x.ravel(), (floor + y * (1 - floor)).ravel()]

    def exact(m):
        return (np.tanh(y / 1e-3) * (2 + np.tanh((x - 0.3 - 0.4 * m) / 0.04))).ravel()

    return exact, n, *trained(jaxrom.Mesh(points, cells, {"wall": edges(n[:, 0])}), exact)


def test_a_boundary_layer_moves_along_its_wall(layer):
    exact, n, rom, plain = layer
    own, other = (np.abs(x.solve(0.37).state[0] - exact(0.37)) for x in (rom, plain))
    assert own.sum() < other.sum() / 8
    assert not own[n[:, 0]].any()
    assert np.max(own[n[:, 1]] / exact(0.37)[n[:, 1]]) < 0.05


def test_local_error_lies_at_the_front_and_has_the_size_of_the_estimate(layer):
    _, n, rom, _ = layer
    local, sol = np.asarray(rom.local_error(0.37)[0]), rom.solve(0.37)
    assert 1 <= local.sum() / (sol.error_estimate * np.abs(sol.state).sum()) < 3
    assert abs(rom.grid.points[local.argmax(), 0] - 0.448) < 0.1
    assert not rom.local_error(PLACES[1]).any()
    assert local[n[:, 0]].max() < local.max() / 10


def test_gradients_saving_and_the_report(layer, tmp_path):
    exact, _, rom, _ = layer

    def total(m):
        return rom.solve(m).state.sum()

    assert_near(jax.grad(total)(0.37), central(total, 0.37), 1e-3)
    assert_near(jax.grad(total)(0.37), central(lambda m: exact(m).sum(), 0.37), 0.05)
    rom.save(tmp_path / "rom")
    again = jaxrom.load(tmp_path / "rom")
    assert np.array_equal(again.solve(0.37).state, rom.solve(0.37).state)
    assert again.report == rom.report
    (score,) = rom.report.scores
    assert score.rom[0] < score.plain[0] / 3
    assert "did see those runs" in str(rom.report)


@pytest.mark.slow
def test_the_sides_of_a_plate_with_no_thickness_move_apart():
    n, cells = quads(49, 13)
    points = np.indices(n.shape).reshape(2, -1).T / 48
    plate = n[1:-1, 6]
    below = np.arange(len(points)) % 13 < 6
    copies = np.arange(len(points))
    copies[plate] = len(points) + np.arange(len(plate))
    cells = np.where(below[cells].any(axis=1, keepdims=True), copies[cells], cells)
    points, below = np.r_[points, points[plate]], np.r_[below, np.ones(len(plate), bool)]

    def exact(m):
        return (1 + np.tanh((points[:, 0] - 0.3 - 0.4 * np.where(below, 1 - m, m)) / 0.03)) / 2

    rom, plain = trained(jaxrom.Mesh(points, cells), exact)
    own, other = (x.solve(0.37).state[0] for x in (rom, plain))
    assert over_variation(own, exact(0.37)) < over_variation(other, exact(0.37)) / 5
    assert exact(0).min() <= own.min() <= own.max() <= exact(0).max()
    before = (mesh := Triangulation(rom.grid)).vertices[mesh.corners]
    for m in np.random.default_rng(0).random(20):
        velocity = rom.space.velocity(rom.weights(jnp.array([m])), 0)
        after = np.asarray(arrival(rom.space.tracker, velocity))[mesh.corners]
        assert np.all(np.prod([np.linalg.det(x[:, 1:] - x[:, :1]) for x in (before, after)], 0) > 0)


def test_no_flow_passes_a_curved_wall():
    n, cells = quads(41, 9)
    turn, radius = np.indices(n.shape).reshape(2, -1) / [[20], [16]] + [[0], [1]]
    points = np.c_[radius * np.cos(turn), radius * np.sin(turn)]
    mesh = jaxrom.Mesh(points, cells, {"wall": edges(n[:, 0])})

    def exact(m):
        speed = 2 + np.tanh((turn - 0.6 - 0.8 * m) / 0.1)
        return np.stack([-speed * np.sin(turn), speed * np.cos(turn)])

    runs = jaxrom.Snapshots(
        [exact(m) for m in PLACES], {"m": PLACES}, fields=["U_x", "U_y"], grid=mesh
    )
    state = jaxrom.interpolate(runs, aligned=True, scheme="cubic").solve(0.37).state
    assert np.abs(np.sum(state * points.T, axis=0)[n[1:-1, 0]]).max() < 1e-12
    assert over_variation(state[0], exact(0.37)[0]) < 0.02


def _ball():
    points = np.random.default_rng(0).normal(size=(1500, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return jaxrom.Mesh(points, {"triangle": Delaunay(points).convex_hull})


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lambda: jaxrom.Mesh(*bump(30, 4, 3)), Registration(solved_vertices=(200, 200))),
        (lambda: jaxrom.Mesh(*bump(30, 5)).in_cells(), Registration()),
        (_ball, Registration()),
    ],
    ids=["bricks", "cells", "surface"],
)
def test_solids_cell_values_and_surfaces(make, settings):
    mesh = make()
    x, y = np.asarray(mesh.points).T[:2]

    def exact(m):
        return np.tanh((x - 0.2 * y + 0.4 - 0.9 * m) / 0.13)

    runs = jaxrom.Snapshots([exact(m) for m in PLACES], {"m": PLACES}, grid=mesh)
    space = flow_frame(runs.dictionary(), mesh, settings=settings)
    own, other = (
        over_variation(rom.solve(0.37).state[0], exact(0.37))
        for rom in (jaxrom.Rom(runs.as_model(), space, None), jaxrom.interpolate(runs))
    )
    assert own < other / 3


@pytest.mark.slow
def test_scattered_runs_are_kriged_and_saved(tmp_path):
    n, cells = quads(41, 9)
    points = np.indices(n.shape).reshape(2, -1).T / 40
    design = qmc.Halton(2, seed=0).random(10)

    def exact(a, b):
        return (1 + b) * np.tanh((points[:, 0] - 0.3 - 0.3 * a - b * points[:, 1]) / 0.05)

    table = dict(zip("ab", design.T, strict=True))
    runs = jaxrom.Snapshots([exact(*mu) for mu in design], table, grid=jaxrom.Mesh(points, cells))
    jaxrom.train(runs).save(tmp_path / "rom")
    rom = jaxrom.load(tmp_path / "rom")
    assert rom.report.choice == "aligned kriging"
    assert over_variation(rom.solve([0.4, 0.6]).state[0], exact(0.4, 0.6)) < 0.01


def test_kriging_finds_the_one_direction_that_matters():
    points, tested = qmc.Halton(5, seed=0).random(30), np.random.default_rng(0).random((40, 5))

    def exact(x):
        return np.sin(x @ [2, 1, -1, 0, 0])

    values = exact(points) - exact(points).mean()
    weights = Kriging.fitted(points, np.outer(values, values)).weights(points)
    assert np.abs(jax.vmap(weights)(points) - np.eye(30)).max() < 1e-4
    assert np.abs((q := jax.vmap(weights)(tested)) @ points - tested).max() < 1e-6
    assert over_variation(q @ exact(points), exact(tested)) < 0.05


def test_kriging_smooths_noise():
    points, tested = qmc.Halton(2, seed=0).random(40), np.random.default_rng(0).random((60, 2))
    values = points[:, 0] ** 2 + 0.03 * np.random.default_rng(1).normal(size=40)
    weights = Kriging.fitted(points, np.outer(values, values)).weights(points)
    assert np.std(jax.vmap(weights)(tested) @ values - tested[:, 0] ** 2) < 0.018


def test_the_rows_of_a_stretched_mesh_are_no_curve():
    turn, out = np.meshgrid(np.arange(128) * np.pi / 64, np.geomspace(1e-6, 100, 64))
    z = ((1.1 + out) * np.exp(1j * turn) - 0.1).ravel()
    x, y = np.indices((48, 48)).reshape(2, -1) / [[12], [48]]
    for points in (z + 1 / z, x + 1j * (y + 0.1 * np.exp(-((x - 2) ** 2)) * (1 - y))):
        assert lattice_of(jaxrom.Mesh(np.c_[points.real, points.imag])) is None


def test_noise_that_belongs_to_the_mesh_stays_and_a_pulse_between_runs_moves():
    n, cells = quads(61, 13)
    x = (points := np.indices(n.shape).reshape(2, -1).T / 60)[:, 0]
    noise = np.random.default_rng(0).normal(size=len(x)) * (x > 0.85)

    def exact(m):
        return 1 + np.exp(-(((x - 0.15 - 0.4 * m) / 0.05) ** 2)) + 0.05 * (1 + m) * noise

    rom, _ = trained(jaxrom.Mesh(points, cells), exact)
    for m in (0.1, 0.37, 0.62, 0.9):
        misses = np.abs(rom.solve(m).state[0] - exact(m))
        assert misses.max() < 0.1 and misses[x > 0.85].max() < 0.01


def test_the_gradient_of_a_plane_is_exact_also_at_a_pole_with_many_links():
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    nodes, rim = np.r_[[[0.1, 0.2]], np.c_[np.cos(angles), np.sin(angles)]], np.arange(40)
    mesh = Triangulation(jaxrom.Mesh(nodes, np.c_[0 * rim, 1 + rim, 1 + np.roll(rim, -1)]))
    gradients = Tracker.of(mesh).gradients
    assert len(gradients.others) < 10
    assert_near(
        np.transpose(gradients(jnp.asarray(nodes @ [2, -3]))), np.tile([2, -3], (41, 1)), 1e-12
    )

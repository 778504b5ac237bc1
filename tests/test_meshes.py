import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import jaxrom
from jaxrom.alignment.charts import lattice_of
from jaxrom.alignment.scattered import Scattered
from tests.helpers import assert_near, central

PLACES = np.linspace(0.3, 0.7, 4)


def wing(s):
    x = (1 + np.cos(2 * np.pi * s)) / 2
    return np.c_[x, 0.3 * x * (1 - x) + 0.1 * np.sin(2 * np.pi * s) * (1 - x)]


CURVES = {
    "wing": (wing, False),
    "ring": (lambda s: np.c_[2 * np.cos(2 * np.pi * s), np.sin(2 * np.pi * s)], True),
    "wave": (lambda s: np.c_[s, 0.2 * np.sin(15 * s)], False),
    "helix": (lambda s: np.c_[np.cos(12 * s), np.sin(12 * s), s], False),
    "slant": (lambda s: np.c_[s, 2 * s, 0 * s], False),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", CURVES)
@given(seed=st.integers(0, 2**30), count=st.integers(120, 400))
def test_points_are_put_in_order_along_their_curve(name, seed, count):
    rng, (curve, wraps) = np.random.default_rng(seed), CURVES[name]
    shuffle = rng.permutation(count)
    lattice = lattice_of(jaxrom.Mesh(curve((shuffle + rng.uniform(0.3, 0.7, count)) / count)))
    steps = np.diff(shuffle[lattice.order]) % count
    assert lattice.grid.periodic == (wraps,)
    # At a cusp, the last point may be taken for either side's.
    assert max(np.sum(steps == 1), np.sum(steps == count - 1)) >= count - 1 - 3 * (name == "wing")


@pytest.mark.quick
@pytest.mark.parametrize("axes", [2, 3])
def test_scattered_interpolation_is_exact_for_planes_and_bounded(axes):
    rng = np.random.default_rng(0)
    points, targets = rng.random((500, axes)), rng.uniform(0.2, 0.8, (200, axes))
    reader, slope = Scattered(points, np.arange(500), targets, True), rng.normal(size=axes)
    assert_near(reader((points @ slope)[None], 500)[0], targets @ slope, 1e-8)
    assert np.abs(reader(np.sign(points.T - 0.5), 500)).max() <= 1


def front(points, place, width=0.03):
    return 2 + np.tanh((points[:, 0] + 0.2 * np.sin(3 * points[:, 1]) - place) / width)


def gain(rom, truth, mus=(0.36, 0.5, 0.62)):
    plain = jaxrom.interpolate(rom.model, rom.space.dictionary)
    misses = [[np.abs(s.solve(mu).state[0] - truth(mu)).sum() for mu in mus] for s in (plain, rom)]
    return np.min(np.divide(*misses))


@pytest.mark.parametrize("shape", [(80,), (24, 16)])
def test_a_shuffled_grid_gives_the_grids_own_answer(shape):
    grid = jaxrom.Grid.uniform(shape, *[(0, 1)] * len(shape))
    points = np.stack(np.meshgrid(*grid.centres, indexing="ij"), -1).reshape(-1, len(shape))
    values = np.array([front(points[:, [0, -1]], place, 0.06) for place in PLACES])
    order, given = np.random.default_rng(0).permutation(len(points)), {"a": PLACES}
    on_grid = jaxrom.train(jaxrom.Snapshots(values.reshape(4, *shape), given, grid=grid))
    on_mesh = jaxrom.train(
        jaxrom.Snapshots(values[:, order], given, grid=jaxrom.Mesh(points[order]))
    )
    wanted, found = on_grid.solve(0.45), on_mesh.solve(0.45)
    assert "aligned" in on_mesh.report.choice
    assert_near(found.state[0], wanted.state.ravel()[order], 1e-9)
    assert_near(found.error_estimate, wanted.error_estimate, 1e-6)
    assert_near(
        on_mesh.solve(0.45, probes=[3, 40]).state[0],
        found.state[
            0,
            [3, 40],
        ],
        1e-9,
    )


@pytest.mark.slow
def test_a_front_on_scattered_points(tmp_path):
    points = qmc.Halton(2, seed=0).random(1500)
    values = [front(points, place) for place in PLACES]
    rom = jaxrom.train(jaxrom.Snapshots(values, {"a": PLACES}, grid=jaxrom.Mesh(points)))
    assert gain(rom, lambda mu: front(points, mu)) > 8
    assert_near(rom.solve(PLACES[1]).state[0], values[1], 1e-14)
    rom.save(tmp_path / "rom")
    solution = jaxrom.load(tmp_path / "rom").solve(0.5)
    assert jaxrom.relative_error(solution.state, front(points, 0.5)[None]) < solution.error_estimate
    probes = np.argsort(np.abs(front(points, 0.5) - 2))[:5]
    assert_near(rom.solve(0.5, probes=probes).state, solution.state[:, probes], 1e-9)

    def total(mu):
        return rom.solve(mu).state.sum()

    assert_near(jax.grad(total)(0.5), central(total, 0.5), 1e-3)
    assert len(jaxrom.plots.fields(rom, solution).axes[0].collections[0].get_offsets()) == 1500


def solid(points):
    return points


def sheet(points):
    return np.c_[points[:, :2], 0.2 * np.sin(3 * points[:, 0] + 2 * points[:, 1])]


def sphere(points):
    z, turn = 2 * points[:, 0] - 1, 2 * np.pi * points[:, 1]
    return 0.5 + np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z] / 2


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "count"), [(solid, 12000), (sheet, 1500), (sphere, 1500)])
def test_solids_and_surfaces(shape, count):
    points = shape(qmc.Halton(3, seed=0).random(count))
    values = [front(points, place, 0.05) for place in PLACES]
    snapshots = jaxrom.Snapshots(values, {"a": PLACES}, grid=jaxrom.Mesh(points))
    assert gain(jaxrom.interpolate(snapshots, aligned=True), lambda mu: front(points, mu, 0.05)) > 3


@pytest.mark.slow
def test_own_solver_on_a_shuffled_ring():
    count = 120
    order = np.random.default_rng(0).permutation(count)
    s, upwind = (order + 0.5) / count, np.argsort(order)[order - 1]
    model = jaxrom.CustomModel(
        lambda mu: 1 + jnp.exp(-(((s - 0.3) / 0.05) ** 2)),
        {"speed": (0.3, 0.7)},
        step=lambda w, t, mu: w - mu[0] * (w - w[upwind]),
        final_time=1.0,
        steps=80,
        grid=jaxrom.Mesh(CURVES["ring"][0](s)),
    )
    rom = jaxrom.train(model, PLACES, frames=8)
    assert gain(rom, lambda mu: model.solve(mu).state[0]) > 10
    early = [solver.solve(0.5, times=[0.3]).states for solver in (rom, model)]
    assert_near(*early, 0.02)
    assert rom.solve(0.5).error_estimate > jaxrom.relative_error(rom.solve(0.5), model.solve(0.5))


@pytest.mark.slow
def test_own_steady_solver_on_scattered_points():
    points = qmc.Halton(2, seed=0).random(1000)
    offset = jnp.asarray(points[:, 0] + 0.2 * np.sin(3 * points[:, 1]))
    model = jaxrom.CustomModel(
        lambda mu: jnp.full(1000, 2.0),
        {"a": (0.3, 0.7)},
        residual=lambda w, mu: w - 2 - jnp.tanh((offset - mu[0]) / 0.03),
        grid=jaxrom.Mesh(points),
    )
    rom = jaxrom.train(model, PLACES)
    assert gain(rom, lambda mu: front(points, mu)) > 5
    aligned = jaxrom.Rom(model, jaxrom.align(rom.space.dictionary, model.grid), None)
    assert gain(aligned, lambda mu: front(points, mu)) > 3

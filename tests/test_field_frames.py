"""The moving frame in two and three dimensions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrom
from benchmarks import planar
from jaxrom.alignment.strain import free_nodes, gradients, one_to_one
from jaxrom.spaces.node_maps import NodeMaps
from jaxrom.spaces.resampling import bounded_cubic
from jaxrom.training import field_clocks
from tests.helpers import assert_near, central, error

SIDES = st.sampled_from([(False, False), (True, False)])


def rough_shift(seed, periodic, size):
    shift = size * np.random.default_rng(seed).normal(size=(2, 2, 6, 5))
    return one_to_one(jnp.asarray(shift * free_nodes((6, 5), periodic)), periodic)


@given(seed=st.integers(0, 999), periodic=SIDES, size=st.sampled_from([0.1, 1.0, 30.0]))
def test_maps_and_their_blends_never_fold_and_keep_sides_on_sides(seed, periodic, size):
    shift = rough_shift(seed, periodic, size)
    slopes = np.asarray(gradients(jnp.concatenate([shift, shift.mean(0)[None]]), periodic))
    jacobians = np.eye(2) + np.moveaxis(slopes, (2, 3), (-2, -1))
    assert np.linalg.eigvalsh(jacobians + jacobians.swapaxes(-1, -2)).min() > 0
    assert not np.any(shift[:, 1, :, [0, -1]])
    assert periodic[0] or not np.any(shift[:, 0, [0, -1]])


@given(seed=st.integers(0, 999), periodic=SIDES)
def test_cubic_resampling_is_exact_for_parabolas_and_adds_no_extremum(seed, periodic):
    rng = np.random.default_rng(seed)

    def resampled(field, at):
        flat = jnp.asarray(field).reshape(-1, 1)
        return bounded_cubic(lambda i: flat[i], list(jnp.asarray(at)), (9, 7), periodic)[:, 0]

    def parabola(x):
        return (x[0] + 1) ** 2 + 3 * x[0] * x[1]

    inside = rng.uniform(1, 5, (2, 20))
    assert_near(resampled(parabola(np.indices((9, 7), float)), inside), parabola(inside), 1e-12)
    found = resampled(rng.integers(0, 2, (9, 7)) * 1.0, rng.uniform(-20, 20, (2, 20)))
    assert found.min() >= 0 and found.max() <= 1


def bumps(points, cells, periodic=False):
    """A ball whose centre is the first parameters, in as many dimensions as `cells` has."""
    grid = jaxrom.Grid.uniform(cells, *[(0, 1)] * len(cells), periodic=periodic)
    x = np.meshgrid(*map(np.asarray, grid.centres), indexing="ij")
    centres = np.pad(points, ((0, 0), (0, len(cells) - points.shape[1])), constant_values=0.5)
    gaps = np.array(x) - centres.reshape(*centres.shape, *[1] * len(cells))
    radii = np.linalg.norm((gaps + 0.5) % 1 - 0.5 if periodic else gaps, axis=1)
    return grid, 1 - np.tanh(max(cells) / 2 * (radii[:, None] - 0.12))


@pytest.mark.parametrize(
    ("cells", "periodic", "ends"),
    [
        ((48, 40), False, (0.25, 0.75)),
        ((48, 40), True, (0.6, 1.1)),
        pytest.param((24, 20, 20), False, (0.3, 0.7), marks=pytest.mark.slow),
    ],
    ids=["open", "across the seam", "3D"],
)
def test_members_that_do_not_overlap_are_aligned(cells, periodic, ends):
    points = np.array(list(itertools.product(np.linspace(*ends, 3), repeat=2)))
    grid, values = bumps(points, cells, periodic)
    axes = ["member", "field", *"xyz"[: len(cells)]]
    rom = jaxrom.train(
        jaxrom.Snapshots(values, dict(zip("ab", points.T, strict=True)), axes=axes, grid=grid)
    )
    mu = np.interp([0.27, 0.8], [0, 1], ends)
    truth = bumps(mu[None], cells, periodic)[1][0]
    assert isinstance(rom.space.maps, NodeMaps)
    assert jaxrom.relative_error(rom.solve(mu).state, truth) < 0.08


@pytest.fixture(scope="module")
def basin():
    model, members = planar.basin(28)
    return jaxrom.train(model, members, frames=6)


MU = np.array([1.9, 4.4])


@pytest.mark.slow
def test_the_estimate_covers_the_error_and_the_tolerance_is_met(basin):
    points = basin.parameters.sample(12, seed=3)
    found, truths = jaxrom.sweep(basin, points), jaxrom.sweep(basin.model, points).outputs
    errors = np.array(list(map(jaxrom.relative_error, found.outputs, truths)))
    assert np.all(errors < found.error_estimate) and np.median(found.error_estimate / errors) < 6
    tolerance = float(np.median(found.error_estimate))
    mixed = jaxrom.sweep(basin, points, tolerance=tolerance)
    assert 0 < mixed.from_full_model.sum() < len(points)
    assert max(map(jaxrom.relative_error, mixed.outputs, truths)) < tolerance


@pytest.mark.slow
def test_gradients_probes_and_single_precision(basin, tmp_path):
    def output(mu):
        return jnp.sum(basin.solve(mu).state[0] ** 3)

    slopes = [central(lambda h, along=along: output(MU + h * along), 0.0) for along in np.eye(2)]
    assert_near(jax.grad(output)(MU), slopes, 1e-3)
    whole = basin.solve(MU, times=[0.5])
    probed = basin.solve(MU, times=[0.5], probes=[[0, 27], [13, 5]])
    assert_near(probed.state, whole.state[:, [0, 13], [27, 5]], 1e-10)
    assert_near(probed.states, whole.states[..., [0, 13], [27, 5]], 1e-10)
    assert_near(basin.astype(np.float32).solve(MU).state, whole.state, 1e-4)
    basin.save(tmp_path / "basin.jaxrom")
    loaded = jaxrom.load(tmp_path / "basin.jaxrom", model=basin.model)
    assert np.array_equal(loaded.solve(MU, times=[0.5]).states, whole.states)


@pytest.mark.slow
def test_own_clocks_find_a_speed_and_follow_the_reflections(tmp_path):
    """Gravity only rescales time, so with the right clocks all members have the same depth."""

    def flux(axis):
        return lambda w, mu: (w * w[1 + axis] / w[0]).at[1 + axis].add(mu[0] ** 2 * w[0] ** 2 / 2)

    names = "depth", "discharge_x", "discharge_y"
    model = jaxrom.FiniteVolume(
        jaxrom.Equation((flux(0), flux(1)), names, momentum=names[1:]),
        jaxrom.Grid.uniform(24, (0, 1), (0, 1)),
        lambda x, mu: [1 + 2 * jnp.exp(-60 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2)), 0.0, 0.0],
        {"speed": (1, 2.5)},
        final_time=0.4,
        boundaries=jaxrom.Wall(),
        order=2,
    )
    members = np.linspace(1, 2.5, 4)
    rom = jaxrom.train(model, members, frames=16)
    dictionary = rom.space.dictionary
    assert_near(
        field_clocks.field_rates(model, dictionary, np.array([False])).values, members, 0.03
    )
    assert "own clocks" in rom.report.choice
    one_clock = jaxrom.interpolate(model, dictionary, aligned=True, scheme="cubic", frames=16)
    assert error(rom, 1.77) < error(one_clock, 1.77) / 3
    assert error(rom, 1.5) < 1e-12
    rom.save(tmp_path / "clocks.jaxrom")
    loaded = jaxrom.load(tmp_path / "clocks.jaxrom", model=model)
    assert np.array_equal(loaded.solve(1.77).state, rom.solve(1.77).state)


@pytest.mark.parametrize("cells", [(2, 2), (2, 9)])
def test_tiny_grids_and_flat_members(cells):
    values = np.ones((3, 1, *cells)) * np.arange(3.0).reshape(3, 1, 1, 1)
    grid = jaxrom.Grid.uniform(cells, (0, 1), (0, 1))
    snapshots = jaxrom.Snapshots(values, {"a": [0, 1, 2]}, axes="member field x y", grid=grid)
    rom = jaxrom.interpolate(snapshots, aligned=True)
    assert_near(rom.solve(0.7).state, 0.7, 1e-10)

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrom
from benchmarks import user_models
from jaxrom import problems
from jaxrom.spaces.resampling import interpolate
from jaxrom.spaces.weights import SCHEMES, Interpolant
from tests.helpers import assert_near, error, variation

weights_at_each = jax.jit(lambda weights, points: jax.vmap(weights)(points))


@pytest.mark.quick
@given(seed=st.integers(0, 999), count=st.integers(1, 9), size=st.integers(1, 3))
def test_weights_interpolate(seed, count, size):
    points = (
        np.random.default_rng(seed).permuted(np.tile(np.arange(count), (size, 1)), axis=1).T * 1e6
    )
    for scheme in SCHEMES:
        weights = weights_at_each(Interpolant(scheme, 0.3).weights(points), points)
        assert_near(weights, np.eye(count), 1e-7)


@pytest.mark.parametrize(
    ("scheme", "function"),
    [
        ("linear", lambda a, b: abs(a - 1) * b),
        ("cubic", lambda a, b: a * b - b**2),
        ("polynomial", lambda a, b: (a * b) ** 2),
    ],
)
def test_weights_are_exact_for_their_own_functions(scheme, function):
    points = np.array([[a, b] for a in (0, 1, 3) for b in (1, 2, 4)], float)
    weights = Interpolant(scheme).weights(points)(jnp.array([1.7, 3.1]))
    assert weights @ function(*points.T) == pytest.approx(function(1.7, 3.1))


@pytest.mark.parametrize(("count", "published"), [(3, 1.25), (6, 3.106), (11, 29.9)])
def test_lebesgue_constants_of_even_points(count, published):
    lattice = np.array([[a, b] for a in np.linspace(2, 5, count) for b in (0, 1)])
    assert Interpolant("polynomial").lebesgue_constant(lattice) == pytest.approx(published, 0.03)
    assert Interpolant("linear").lebesgue_constant(lattice) == pytest.approx(1)


def test_trained_shock_tube(trained):
    mus, times = trained.parameters.sample(16, seed=2), [0.0437, 0.08, 0.16]
    found, truth = (jaxrom.sweep(solver, mus, times=times) for solver in (trained, trained.model))
    misses = np.abs(found.outputs - truth.outputs)[:, :, 0].sum(-1) / truth.outputs[:, :, 0].sum(-1)
    assert found.ok.all() and misses.max() < 1.5e-3
    ratios = jaxrom.sweep(trained, mus).error_estimate / misses[:, -1]
    assert ratios.min() >= 1 and np.median(ratios) <= 5 and ratios.max() < 10
    assert np.all(found.error_estimate > misses.max(axis=1) / 3)
    for state, true in zip(found.outputs[:, -1], truth.outputs[:, -1], strict=True):
        assert variation(state) < 1.02 * variation(true)
        assert_near(state.sum(axis=1), true.sum(axis=1), 1e-3)
    assert error(trained, 0.4) < 1e-12
    assert "aligned" in str(trained.report)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [49, 1000])
def test_periodic_resampling_is_continuous_where_it_wraps(dtype, count):
    ends = (count * np.arange(-3, 9)).astype(dtype)
    x = np.concatenate([np.nextafter(ends, -np.inf), ends, np.nextafter(ends, np.inf), ends + 0.25])
    values = np.random.default_rng(0).normal(size=count).astype(dtype)
    found = jax.jit(lambda x: interpolate(jnp.asarray(values), [x], (True,)))(x)
    assert_near(found, np.interp(x, np.arange(count), values, period=count), 0.01)


@pytest.fixture(scope="module")
def maps(tube, tube_dictionary):
    return jaxrom.align(tube_dictionary, tube.grid, frames=4).maps


@given(seed=st.integers(0, 999))
def test_maps_are_monotone_for_any_coefficients(maps, seed):
    q = 30 * np.random.default_rng(seed).normal(size=6)
    knots = maps.knots[seed % len(maps.knots), 0]
    cells = jnp.arange(maps.shape[0])
    locate = jax.jit(lambda q, knots: jax.vmap(maps.pull_back(q, knots, cells))(knots)[0])
    assert np.diff(locate(q + (1 - q.sum()) / 6, knots)).min() >= -1e-9


@pytest.mark.parametrize(
    ("build", "members", "mus", "gain"),
    [
        (lambda: problems.burgers(600), [0, 0.25, 0.45, 0.7, 1], [0.33, 0.85], 10),
        (lambda: problems.advection(600), [0.3, 0.4, 0.5], [0.333, 0.47], 100),
        (lambda: problems.dam_break(400), 3, [[2.2, 0.62], [2.7, 0.9]], 10),
        (lambda: user_models.buckley_leverett(400), 6, [0.45, 1.1], 5),
    ],
    ids=["periodic", "steady", "wall", "non-convex"],
)
@pytest.mark.slow
def test_train_beats_plain_interpolation(build, members, mus, gain):
    model = build()
    rom = jaxrom.train(
        model, model.parameters.lattice(members) if isinstance(members, int) else members
    )
    plain = jaxrom.interpolate(model, rom.space.dictionary)
    assert all(error(rom, mu) < error(plain, mu) / gain for mu in mus)


def fronts(scale=1.0, unit=1.0, order=slice(None), still=False):
    """Made-up snapshots, in which two fronts merge or, if `still`, only change their height."""
    x, times = (np.arange(200) + 0.5) / 200, np.linspace(0, 1, 11)[:, None, None]

    def states(mus):
        mus = np.asarray(mus)[:, None]
        fast, slow = 0.1 + 0.5 * times * (1 if still else mus), 0.3 + 0.1 * times
        fast, slow = (np.where(fast > slow, (fast + slow) / 2, front) for front in (fast, slow))
        return scale * (3 - mus * np.tanh(80 * (x - fast)) - np.tanh(80 * (x - slow)))

    members = np.linspace(0.9, 1.5, 5)[order]
    grid = jaxrom.Grid.uniform(200, (0, 1))
    rom = jaxrom.train(
        jaxrom.Snapshots(states(members), {"a": unit * members}, times=times, grid=grid)
    )
    found = rom.solve(unit * 1.13, times=[0.2, 1.0]).states[:, 0]
    return rom, np.abs(found - states([1.13])[[2, 10], 0]).mean() / (3 * scale)


@pytest.mark.slow
def test_merging_fronts_in_any_units_and_order():
    _, reference = fronts()
    assert reference < 1e-4
    for change in ({"scale": 1e6}, {"scale": 1e-6}, {"unit": 1e-6}, {"order": [3, 0, 4, 1, 2]}):
        assert fronts(**change)[1] == pytest.approx(reference, abs=1e-6)


def test_plain_dictionary_is_kept_where_nothing_moves():
    rom, miss = fronts(still=True)
    assert isinstance(rom.space, jaxrom.Dictionary) and miss < 1e-12


@pytest.mark.slow
def test_greedy_meets_its_tolerance_or_says_so():
    model = problems.advection(400)
    rom = jaxrom.train(model, tolerance=2e-4, max_members=6)
    assert rom.report.stopped == "tolerance" and len(rom.members) <= 6
    assert max(error(rom, mu) for mu in (0.31, 0.377, 0.46)) < 2e-4
    with pytest.warns(UserWarning, match="not confirmed"):
        assert jaxrom.train(model, tolerance=1e-9, max_members=6).report.stopped == "budget"


@pytest.mark.slow
def test_one_and_two_members(burgers, burgers_dictionary):
    single = jaxrom.train(burgers, burgers_dictionary.select([2, 2]))
    assert error(single, 0.4) < 1e-12 and single.solve(0.5).status == jaxrom.Status.OUT_OF_RANGE
    assert error(jaxrom.train(burgers, burgers_dictionary.select([2, 3])), 0.5) < 0.02


@pytest.mark.slow
def test_alignment_memory_grows_no_faster_than_the_members():
    model, peaks = problems.burgers(100), []
    for count in (10, 40):
        dictionary = jaxrom.Dictionary.sample(model, np.linspace(0.1, 1, count), stride=5)
        tracemalloc.start()  # Matching is in NumPy, so this counts its arrays exactly.
        jaxrom.align(dictionary, model.grid)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < min(4 * peaks[0], 5e7)

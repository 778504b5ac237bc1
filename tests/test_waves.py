"""The pieces of the moving frame, each against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrom
from jaxrom.alignment.events import set_by_events
from jaxrom.alignment.families import field_scales, wave_shares
from jaxrom.alignment.frames import frames
from jaxrom.alignment.profiles import reconstruct
from jaxrom.alignment.rates import Rates, find_rates
from jaxrom.alignment.runs import Runs
from jaxrom.minimisers.gauss_newton import fixed_step_fit
from jaxrom.models.balance import Balance, misplacing_matrix
from jaxrom.spaces.positivity import Positivity
from jaxrom.spaces.remap import Polyline, averages, averages_at
from tests.helpers import assert_near, central

pytestmark = pytest.mark.quick
SEEDS = st.integers(0, 999)
X = (np.arange(200) + 0.5) / 200
whole, some = jax.jit(averages, static_argnums=(1, 2)), jax.jit(averages_at, static_argnums=(1, 2))


@given(seed=SEEDS, periodic=st.booleans())
def test_profiles_keep_every_cell_average_and_do_not_overshoot_a_front(seed, periodic):
    rng = np.random.default_rng(seed)
    states = rng.normal(size=(2, 3, 12)).round(1)
    x, values = reconstruct(states, field_scales(states), periodic)
    pieces = (values[..., 1:] + values[..., :-1]) / 2 * np.diff(x)[:, None]
    assert_near(pieces[..., ::2] + pieces[..., 1::2], states, 1e-13)
    front = np.sort(states[:, :1])
    assert np.diff(reconstruct(front, field_scales(front), False).values).min() > -1e-13


@given(seed=SEEDS, periodic=st.booleans())
def test_remap_gives_the_exact_averages(seed, periodic):
    rng = np.random.default_rng(seed)
    knots = np.cumsum(np.r_[0, 0.3 + 17.3 * rng.dirichlet(np.ones(9))]) + periodic * rng.uniform(
        -50, 50
    )
    values = rng.normal(size=(2, 10))
    values[:, -1] = values[:, 0]
    fine = (np.arange(40_000) + 0.5) / 2000
    wanted = [
        np.interp(fine, knots, v, period=20 if periodic else None).reshape(20, -1).mean(1)
        for v in values
    ]
    path = Polyline(jnp.asarray(knots), jnp.asarray(values))
    assert_near(whole(path, 20, periodic), wanted, 1e-5)
    assert_near(some(path, 20, periodic, jnp.arange(20)), whole(path, 20, periodic), 1e-12)


def test_a_folded_front_keeps_its_mass_and_its_bounds():
    path = Polyline(jnp.array([0, 12.3, 8.1, 20]), jnp.array([[3.0, 3, 1, 1]]))
    found = np.asarray(whole(path, 20, False))[0]
    assert found.sum() == pytest.approx(3 * 10.2 + 9.8) and np.diff(found).max() < 1e-13


@given(seed=SEEDS, fields=st.integers(2, 4))
def test_a_jump_along_an_eigenvector_belongs_to_its_family(seed, fields):
    rng = np.random.default_rng(seed)
    vectors = np.eye(fields) + 0.3 * rng.uniform(-1, 1, (fields, fields))
    jacobian = vectors * np.sort(rng.normal(size=fields)) @ np.linalg.inv(vectors)
    states = np.cumsum(np.c_[np.ones(fields), vectors], axis=1)[None]
    shares = wave_shares(states, np.tile(jacobian, (1, fields + 2, 1, 1)), False)
    assert_near(np.abs(shares[0, 1:-1]), np.eye(fields), 1e-5)


def test_a_shock_is_matched_with_the_fan_that_replaces_it():
    """The first wave falls steeply in one member and rises gently in the other."""
    waves = [(-0.5, 0.2, 0.004, 0.6), (0.3, 0.35, 0.05, 0.8)]
    states = np.array([[a * np.tanh((X - b) / c), np.tanh((X - d) / 0.01)] for a, b, c, d in waves])
    runs = Runs(states[None], np.ones(1), np.array([[0.0], [1.0]]), False)
    (frame,) = frames(runs, np.ones((1, 2)))
    for first, second in ((0.2, 0.35), (0.6, 0.8)):
        assert np.interp(200 * first, *frame.paths[..., 0]) == pytest.approx(200 * second, abs=1)


def test_a_pattern_is_followed_round_a_ring_for_whole_turns():
    speeds, times = np.linspace(0.2, 1.8, 9), np.linspace(0, 1, 21)
    states = np.exp(
        4 * np.cos(2 * np.pi * (X - speeds[:, None, None] * times[:, None, None, None]))
    )
    *_, last = frames(Runs(states, times, speeds[:, None], True), times[:, None] * np.ones(9))
    assert_near(np.diff(last.paths[..., 0], axis=0), np.full((8, 1), 0.2 * 200), 0.01)


def test_rates_are_the_speeds_of_a_wave_that_leaves():
    speeds, times = np.array([1, 1.3, 1.7, 2.2]), np.linspace(0, 2, 81)
    heights = np.array([5, 1, 3, 2])[:, None, None]
    states = heights * np.tanh(
        40 * (X - 0.3 - 0.5 * speeds[:, None, None] * times[:, None, None, None])
    )
    rates = find_rates(Runs(states, times, speeds[:, None], False))
    assert_near(rates.values, speeds, 0.01)
    assert rates.gain > 0.8 and not rates.logarithmic


def test_an_event_sets_the_clocks_of_the_members_that_share_it():
    speeds, times = np.array([1, 1.2, 1.5]), np.linspace(0, 2, 201)
    front = np.tanh(100 * (X - 0.6 - 0.5 * speeds[:, None, None] * times[:, None, None, None]))
    standing = np.tanh(100 * (0.2 - X))
    guess = Rates(speeds * [1, 1.05, 0.97], False, 1.0)
    leaving = Runs(front + standing, times, speeds[:, None], False)
    assert_near(set_by_events(leaving, guess).values, speeds, 0.005)
    eventless = Runs(0 * front + standing, times, speeds[:, None], False)
    assert_near(set_by_events(eventless, guess).values, guess.values, 1e-12)


@pytest.mark.parametrize(("even", "most"), [(True, None), (False, None), (True, 35), (False, 35)])
def test_the_defect_is_the_mass_that_a_wrong_shock_speed_misplaces(even, most):
    model = jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: u**2 / 2, sonic_points=[0.0]),
        jaxrom.Grid.uniform(100, (0, 2)),
        lambda x, mu: jnp.where(x < 0.4, 3.0, 1.0),
        {"unused": (0, 1)},
        final_time=0.25,
        steps=100,
        boundaries=(jaxrom.Prescribed(lambda w, x, t, mu: 3.0), jaxrom.ZeroGradient()),
    )
    mu, w = jnp.zeros(1), jnp.tile(jnp.array([3.0, 3, 1, 1]), (1, 1, 2, 1))
    balance = Balance(model.scheme, mu, even)

    @jax.jit
    def defect(shock):
        knots = jnp.array([[[0, 20, 20, 100], [0, shock, shock, 100]]], float)
        initial = balance.totals(lambda cells: model.initial_state(mu, cells), most)
        return balance.unsteady(knots, w, jnp.array([[0, 0.25]]), initial)[0] @ misplacing_matrix(
            5, False
        )

    assert np.abs(defect(45)).max() < 1e-13  # Rankine and Hugoniot: the speed is 2.
    assert np.ptp(defect(48)[1]) == pytest.approx((3 - 1) * 3 * 0.02)


def test_the_fixed_step_fit_ignores_outliers_and_has_exact_derivatives():
    x = jnp.linspace(0, 1, 40)

    @jax.jit
    def fit(rate, width=0.1):
        data = 2 * jnp.exp(rate * x) + 3.0 * (jnp.arange(40) % 10 == 3)
        return fixed_step_fit(
            lambda y: y[0] * jnp.exp(y[1] * x) - data, jnp.array([1.5, 0.2]), width, 0.03, 1e-14, 12
        )[0]

    assert_near(fit(0.5), [2, 0.5], 0.005)
    assert abs(fit(0.5, 1e3)[0] - 2) > 0.1
    assert_near(jax.jacrev(fit)(0.5), central(fit, 0.5), 1e-6)


def test_the_fixed_step_fit_backs_away_from_nan():
    found, _ = fixed_step_fit(
        lambda y: jnp.log(y) - jnp.log(0.05), jnp.array([1.0]), 0.1, 0.03, 1e-14, 20
    )
    assert found[0] == pytest.approx(0.05, rel=0.02)


@given(seed=SEEDS)
def test_any_blend_of_physical_states_is_limited_to_a_physical_one(seed):
    rng, gas = np.random.default_rng(seed), jaxrom.Euler()
    primitive = np.exp(3 * rng.normal(size=(3, 4, 30))) * np.array([1, -1, 1])[:, None, None]
    members = np.asarray(gas.to_conserved(primitive)).swapaxes(0, 1)
    limit = Positivity.of(members[None])
    blend = jnp.asarray(np.tensordot([2, -1.5, 1, -0.5], members, 1))
    found = limit(blend, lambda w: gas.positives(w, None))
    assert gas.positives(found, None).min() > 0
    sound = np.all(gas.positives(blend, None) > 1e-3, axis=0)
    assert np.array_equal(found[:, sound], blend[:, sound])


def test_round_off_below_zero_does_not_lift_the_floor():
    members = np.array([[[[1, -1e-70, 0], [1, -1e-3, 0]]]])
    limit = Positivity.of(members)
    assert np.array_equal(limit(jnp.asarray(members[0, 0]), lambda w: None), members[0, 0])
    assert limit(jnp.full((2, 1), -0.1), lambda w: None).ravel().tolist() == [-1e-70, -0.1]


@pytest.mark.parametrize("periodic", [False, True])
def test_point_samples_get_no_value_inside_a_jump(periodic):
    x, places = (np.arange(200) + 0.5) / 200, np.linspace(0, 1, 7)

    def exact(m):
        return np.where((x > 0.2 + 0.113 * m) & (x < 0.5 + 0.271 * m**2), 2 + m, 1.0)

    grid = jaxrom.Grid.uniform(200, (0, 1), periodic=periodic)
    rom = jaxrom.train(jaxrom.Snapshots([exact(m) for m in places], {"m": places}, grid=grid))
    for m in np.linspace(0.03, 0.97, 9):
        found = np.asarray(rom.solve(m).state[0])
        assert np.minimum(np.abs(found - 1), np.abs(found - 2 - m)).max() < 0.01
        assert np.sum(np.abs(found - exact(m)) > 0.01) <= 2
    assert np.array_equal(rom.solve(m, probes=[3, 99]).state[0], found[[3, 99]])

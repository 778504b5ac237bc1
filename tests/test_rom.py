import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrom
from jaxrom import Rom, Status, problems
from tests.helpers import METHODS, assert_near, error, name, variation

ADVECTION = {
    (0.3, 0.32, 0.34, 0.35, 0.38, 0.4, 0.43, 0.45, 0.47, 0.48, 0.5): (
        0.0721,
        0.01025,
        0.01209,
        0.01208,
        0.01208,
    ),
    (0.3, 0.32, 0.34, 0.35, 0.37, 0.38, 0.4, 0.42, 0.47, 0.48, 0.5): (
        0.1989,
        0.0813,
        0.0504,
        0.0504,
        0.0504,
    ),
}


@pytest.mark.parametrize("index", range(5), ids=map(name, METHODS))
def test_advection_table(index):
    model = problems.advection()
    truth = model.solve(0.4412).state
    for members, errors in ADVECTION.items():
        state = (
            Rom(model, jaxrom.Dictionary.sample(model, members), METHODS[index]).solve(0.4412).state
        )
        assert np.linalg.norm(state - truth) / np.linalg.norm(truth) == pytest.approx(
            errors[index], rel=0.02
        )


@pytest.mark.quick
def test_l1_does_not_ring_where_l2_does():
    model = problems.burgers(200)
    dictionary = jaxrom.Dictionary.sample(model, [0, 0.2, 0.4, 0.6, 1])
    truth = variation(model.solve(0.5).state)
    assert variation(Rom(model, dictionary).solve(0.5).state) < 1.05 * truth
    assert variation(Rom(model, dictionary, jaxrom.LeastSquares()).solve(0.5).state) > 1.1 * truth


def test_convex_shock_tube_is_physical_and_flags_the_rest(tube, tube_dictionary):
    rom = Rom(tube, tube_dictionary, constraint="convex")
    found = jax.vmap(rom.solve)(jnp.append(jnp.linspace(0, 1, 11), jnp.array([1.05, jnp.inf])))
    assert found.status.tolist() == [0] * 11 + [Status.OUT_OF_RANGE, Status.BAD_PARAMETER]
    assert found.state[:12, 0].min() > 0
    assert jaxrom.Euler().pressure(found.state[:12].swapaxes(0, 1)).min() > 0
    assert_near(found.state[4], tube.solve(0.4).state, 1e-8)
    assert found.indicator[4] < 1e-10 < found.indicator[6]


def test_fields_fitted_apart(tube, tube_dictionary):
    method = jaxrom.LeastSquares()
    each = Rom(tube, tube_dictionary, method, per_field=True).solve(0.6)
    density = Rom(tube, tube_dictionary, method, "convex", fit_on="density").solve(0.6, times=[0])
    assert each.ok and each.coefficients.shape == (3, 6)
    assert np.ptp(each.coefficients, axis=0).max() > 1e-3
    assert_near(density.states[0, 0], tube.initial_state(0.6)[0], 1e-6)


def test_duplicate_zero_and_perturbed_members(burgers, burgers_dictionary):
    d, method = burgers_dictionary, jaxrom.LeastSquares()
    wanted = Rom(burgers, d, method).solve(0.5).state
    padded = d.select([0, 1, 1, 2, 3, 4, 0])
    padded = jaxrom.Dictionary(padded.snapshots.at[:, 6].set(0), padded.parameters, d.steps)
    assert_near(Rom(burgers, padded, method).solve(0.5).state, wanted, 1e-7)
    assert_near(Rom(burgers, d.perturbed(1e-13), method).solve(0.5).state, wanted, 1e-5)


@given(mu=st.floats(0.01, 0.99))
def test_bound_holds(burgers, burgers_dictionary, mu):
    rom = Rom(burgers, burgers_dictionary)
    true = np.abs(rom.solve(mu).state - burgers.solve(mu).state).sum() * 2 * np.pi / 64
    assert true <= rom.error_bound(mu) + 1e-12 < 200 * true + 1e-9


def test_bound_is_refused_where_it_is_not_rigorous(tube, tube_dictionary):
    with pytest.raises(ValueError, match="scalar"):
        Rom(tube, tube_dictionary).error_bound(0.5)
    assert problems.rewienski(8).why_not_monotone() is None
    assert "first-order" in problems.burgers(8, order=2).why_not_monotone()


def test_indicator_sees_the_initial_mismatch(burgers, burgers_dictionary):
    rom = jaxrom.interpolate(burgers, burgers_dictionary.select([2]))
    mismatch = np.abs(burgers.initial_state(0.9) - burgers.initial_state(0.4)).mean()
    assert rom.full_indicator(0.9) == pytest.approx(mismatch / rom.scales[0])


def test_regression_predicts_the_error(burgers, burgers_dictionary):
    rom = jaxrom.regress_error(
        Rom(burgers, burgers_dictionary, jaxrom.LeastSquares()), [0.3, 0.5, 0.7]
    )
    assert 1 / 3 < rom.solve(0.85).error_estimate / error(rom, 0.85) < 3


def test_local_dictionary(burgers, burgers_dictionary):
    near = jaxrom.LocalDictionary(burgers_dictionary, burgers, nearest=2)
    wide = jaxrom.LocalDictionary(burgers_dictionary, burgers, nearest=2, offsets=(-6, 0, 6))
    method = jaxrom.LeastSquares()
    pair = Rom(burgers, burgers_dictionary.select([2, 3]), method)
    assert_near(Rom(burgers, near, method).solve(0.47).state, pair.solve(0.47).state, 1e-10)
    assert Rom(burgers, wide, method).solve(0.47).indicator < pair.solve(0.47).indicator


def test_pod_with_and_without_gappy_sampling(burgers, burgers_dictionary):
    ranks = [jaxrom.Pod(burgers_dictionary, energy=1 - e).rank for e in (1e-2, 1e-4, 1e-9)]
    assert ranks[0] < ranks[1] < ranks[2]
    rom = Rom(burgers, jaxrom.Pod(burgers_dictionary, rank=11), jaxrom.LeastSquares())
    assert error(rom, 0.5) < 0.01
    assert error(jaxrom.hyper_reduce(rom, 30), 0.5) < 0.015


@pytest.mark.slow
def test_implicit_and_steady_nonlinear_models():
    model = problems.burgers(32, stepper="backward_euler", steps=10)
    rom = Rom(model, jaxrom.Dictionary.sample(model, [0.3, 0.45, 0.6]))
    assert error(rom, 0.45) < 1e-8 and error(rom, 0.5) < 5e-3
    nozzle = problems.nozzle(40)
    rom = Rom(nozzle, jaxrom.Dictionary.sample(nozzle, [1.2, 1.3, 1.4]), jaxrom.L1LinearProgram())
    assert error(rom, 1.3) < 1e-8 and error(rom, 1.33) < 0.03


@pytest.mark.slow
def test_greedy_stops_for_each_reason_and_compiles_once(caplog):
    model, candidates = problems.advection(200), np.linspace(0.3, 0.5, 5)
    jax.clear_caches()
    with jax.log_compiles():
        rom = jaxrom.greedy(model, candidates, first=0.4, tolerance=-1)  # It cannot be met.
    assert 1 <= sum("Compiling jit(_run_chunk)" in line for line in caplog.messages) <= 2
    assert rom.report.stopped == "candidates"
    assert sorted(rom.members[:, 0]) == pytest.approx(candidates)
    assert rom.report.history[-1].worst < 1e-9 < rom.report.history[0].worst
    assert jaxrom.greedy(model, candidates, tolerance=1e9).report.stopped == "tolerance"
    short = jaxrom.greedy(model, candidates, max_members=2, seed=3)
    assert short.report.stopped == "budget" and "2 members" in str(short.report)

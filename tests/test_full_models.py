import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrom
from benchmarks import exact
from jaxrom import Status, problems
from jaxrom.core.status import nan_on_failure
from jaxrom.models.model import read_from
from tests.helpers import assert_near, central


def order(build, truth, mu, cells, factor=4):
    errors = []
    for model in (build(cells), build(factor * cells)):
        errors.append(np.abs(model.solve(mu).state[0] - truth(model.grid.centres[0])).mean())
    return np.log(errors[0] / errors[1]) / np.log(factor)


@pytest.mark.parametrize(
    ("scheme", "least"), [({}, 0.5), ({"flux": "hllc"}, 0.5), ({"flux": "hllc", "order": 2}, 0.75)]
)
def test_shock_tube_converges(scheme, least):
    """A contact limits the L1 order to 1/2 at first order, and to about 3/4 with MUSCL."""
    found = order(
        lambda n: problems.shock_tube(n, **scheme),
        lambda x: exact.shock_tube_density(0.3, x),
        0.3,
        150,
    )
    assert least < found < 1.2


@pytest.mark.quick
def test_burgers_and_advection_are_first_order():
    assert order(problems.burgers, lambda x: exact.burgers(0.7, x, np.pi), 0.7, 200) > 0.85
    assert order(problems.advection, lambda x: exact.advection(0.4, x), 0.4, 500) == pytest.approx(
        1, abs=0.05
    )


def wave(cells, **scheme):
    return jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: mu[0] * u),
        jaxrom.Grid.uniform(cells, (0, 2 * np.pi), periodic=True),
        lambda x, mu: 2 + jnp.sin(x),
        {"speed": (0.5, 1)},
        final_time=1.0,
        **scheme,
    )


def test_muscl_is_second_order():
    assert order(lambda n: wave(n, order=2), lambda x: 2 + np.sin(x - 1), 1.0, 64) > 1.85


@pytest.mark.parametrize(
    ("stepper", "factor"),
    [
        ("forward_euler", lambda z: 1 + z),
        ("ssprk2", lambda z: 1 + z + z**2 / 2),
        ("ssprk3", lambda z: 1 + z + z**2 / 2 + z**3 / 6),
        ("backward_euler", lambda z: 1 / (1 - z)),
        ("trapezoidal", lambda z: (2 + z) / (2 - z)),
    ],
)
def test_steppers_amplify_a_fourier_mode_as_theory_says(stepper, factor):
    model, h = wave(16, stepper=stepper, steps=7), 2 * np.pi / 16
    gain = factor(0.8 * (np.exp(-1j * h) - 1) / h / 7) ** 7
    wanted = 2 + (gain * np.exp(1j * model.grid.centres[0])).imag
    assert_near(model.solve(0.8).state[0], wanted, 1e-10)


@given(mu=st.floats(0, 1))
def test_burgers_conserves(burgers, mu):
    states = burgers.solve(mu, times=[0, 1, np.pi]).states
    assert np.ptp(states.sum(axis=(1, 2))) < 1e-12


def box(dimensions, cells, varying=None, **scheme):
    gas = jaxrom.Euler(dimensions=dimensions)

    def initial(x, mu):
        x = np.atleast_1d(0) + jnp.asarray(x).reshape(-1)
        low = (jnp.sum(x) if varying is None else x[varying]) < 0.45
        return gas.to_conserved(
            [jnp.where(low, 1.0, 0.3), *[0.0] * dimensions, jnp.where(low, mu[0], 0.2)]
        )

    grid = jaxrom.Grid.uniform(cells, *[(0, 1)] * dimensions)
    options = {"final_time": 0.4, "steps": 60, "boundaries": jaxrom.Wall()} | scheme
    return jaxrom.FiniteVolume(gas, grid, initial, {"pressure": (1, 2)}, **options)


def test_walls_conserve_and_2d_reproduces_1d():
    line = box(1, 16, flux="hllc").solve(1.5, times=[0, 0.4]).states
    assert np.ptp(line[:, [0, 2]].sum(axis=2), axis=0).max() < 1e-12
    for axis in (0, 1):
        plane = np.moveaxis(np.asarray(box(2, 16, axis, flux="hllc").solve(1.5).state), 1 + axis, 1)
        assert_near(plane[[0, 1 + axis, 3]], line[1][..., None], 1e-12)


@pytest.mark.slow
def test_3d_model_and_plain_rom():
    model = box(3, 6, steps=30)
    rom = jaxrom.Rom(model, jaxrom.Dictionary.sample(model, [1, 1.5, 2]), jaxrom.LeastSquares())
    truth = model.solve(1.3).state
    assert_near(truth[0], truth[0].transpose(2, 0, 1), 1e-12)
    assert jaxrom.relative_error(rom.solve(1.3).state, truth) < 5e-3


@pytest.mark.slow
def test_nozzle_shock_and_adjoint():
    model = problems.nozzle(500)
    solve = jax.jit(lambda mu: jax.jvp(lambda mu: model.solve(mu).state, (mu,), (1.0,)))
    for mu, position in exact.NOZZLE_SHOCKS.items():
        assert abs(np.diff(solve(mu)[0][0]).argmax() + 1 - 500 * position) <= 2
    assert_near(solve(1.43)[1], central(lambda mu: solve(mu)[0], 1.43, 1e-7), 1e-4)


def test_advection_sensitivity_matches_the_closed_form():
    model = problems.advection()
    x = model.grid.centres[0]
    slope = jax.jacfwd(lambda mu: model.solve(mu).state[0])(0.41)
    assert_near(slope, -50 / np.cosh(100 * (x - 0.41)) ** 2, 0.05)
    assert jax.grad(lambda mu: model.solve(mu).state[0, 400])(0.41) == pytest.approx(slope[400])


def test_gradient_by_the_models_own_arrays(tube):
    def energy(model):
        return jnp.sum(model.solve(0.3).state[2] ** 2)

    def with_gamma(gamma):
        return energy(
            eqx.tree_at(lambda m: m.scheme.equation.gamma, tube, jnp.asarray(gamma, float))
        )

    assert jax.grad(energy)(tube).equation.gamma == pytest.approx(central(with_gamma, 1.4), 1e-6)


def test_implicit_reverse_mode_matches_differences():
    model = problems.burgers(24, stepper="trapezoidal", steps=11)
    output = jax.jit(
        jax.value_and_grad(lambda mu: jnp.sum(model.solve(mu, times=[1.0]).states ** 3))
    )
    assert output(0.5)[1] == pytest.approx(central(lambda mu: output(mu)[0], 0.5, 1e-4), 1e-6)
    assert np.isfinite(output(0.0)[1])


def awkward_duct(**scheme):
    """Every option that a stencil has to get right at once."""
    gas = jaxrom.Euler()
    inflow = jaxrom.Prescribed(lambda w, x, t, mu: [1 + t + x, w[1], 3 * mu[0]])
    return jaxrom.FiniteVolume(
        gas,
        jaxrom.Grid(np.linspace(0.1, 1, 13) ** 1.5),
        lambda x, mu: gas.to_conserved([1 + x, 0.2, mu[0]]),
        {"p": (1, 2)},
        final_time=0.1,
        steps=20,
        boundaries=(inflow, jaxrom.Wall()),
        source=lambda w, x, t, mu: [0.0, -x * w[1] * t, 0.0],
        area=lambda x, mu: 1 + mu[0] * x,
        mapping=lambda x, mu: mu[0] * x,
        **scheme,
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: awkward_duct(order=2, stepper="ssprk3"),
        lambda: awkward_duct(flux="hllc", stepper="trapezoidal"),
        lambda: problems.burgers(12, order=2),
        lambda: problems.nozzle(12),
        lambda: problems.burgers_2d(6),
        lambda: box(2, 5, stepper="ssprk2"),
    ],
)
def test_stencils_equal_the_whole_grid(build):
    model = build()
    mu, t = model.parameters.upper, jnp.asarray(0.3)
    noise = np.random.default_rng(0).uniform(0.95, 1.05, (2, len(model.fields), *model.shape))

    @jax.jit
    def both(noise):
        w_next, w = (model.initial_state(mu) + 0.05) * noise
        whole = model.residual(w_next, mu) if model.steady else model.residual(w_next, w, t, mu)
        cells = jnp.arange(w[0].size)
        return model.residual_at(read_from(w_next), read_from(w), cells, t, mu), whole

    sampled, whole = both(noise)
    assert_near(sampled, whole.reshape(len(whole), -1), 1e-12)


@pytest.mark.quick
def test_failures_are_statuses_and_spare_the_batch():
    model = problems.shock_tube(40, steps=20)
    found = jax.vmap(model.solve)(jnp.array([1.0, 0.0, jnp.nan, 1.5]))
    assert found.status.tolist() == [
        0,
        Status.CFL_EXCEEDED,
        Status.BAD_PARAMETER,
        Status.UNPHYSICAL,
    ]
    assert np.isfinite(found.state[0]).all() and np.isnan(found.state[1:]).all()
    with pytest.raises(RuntimeError, match="CFL"):
        jaxrom.Dictionary.sample(model, [1, 0])
    assert jax.jit(lambda t: model.solve(1.0, times=t).status)(jnp.array([9.0])) == Status.BAD_TIME


def test_times_in_any_order_and_probes(burgers, burgers_dictionary):
    found = burgers.solve({"mu": 0.4}, times=[np.pi, 0, 0.8, 0.8], probes=[3, -1])
    wanted = np.asarray(burgers_dictionary.snapshots)[[64, 0, 16, 16], 2][..., [3, 63]]
    assert_near(found.states, wanted, 1e-13)
    assert_near(found.times, [np.pi, 0, np.pi / 4, np.pi / 4], 1e-15)


@given(density=st.floats(0.1, 10), velocity=st.floats(-5, 5), scale=st.sampled_from([1e-6, 1, 1e6]))
def test_automatic_wave_speed_is_a_close_upper_bound(density, velocity, scale):
    gas, units = jaxrom.Euler(), jnp.array([1, scale, scale**2])
    mine = jaxrom.Equation(lambda w, mu: gas.flux(w / units, mu, 0) * units, gas.fields)
    w = gas.to_conserved(jnp.array([density, velocity, 1.0]))
    assert 1 - 1e-9 < mine.speed(w * units, None, 0) / gas.speed(w, None, 0) < 1.04


def test_automatic_wave_speed_is_exact_for_two_fields():
    water = jaxrom.Equation(lambda w, mu: [w[1], w[1] ** 2 / w[0] + w[0] ** 2 / 2], ("h", "q"))
    assert float(water.speed(jnp.array([4.0, -2.0]), None, 0)) == pytest.approx(2.5)


@pytest.mark.quick
@pytest.mark.parametrize("status", jaxrom.Status, ids=lambda status: status.name)
def test_every_failure_spoils_the_value_and_its_derivative(status):
    found = jax.value_and_grad(nan_on_failure)(2.0, jnp.int32(status.value))
    usable = status.name in ("OK", "OUT_OF_RANGE")
    np.testing.assert_array_equal(found, (2, 1) if usable else (np.nan, np.nan))

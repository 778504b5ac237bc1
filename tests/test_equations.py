"""Fluxes that vary, an uncertain gas, diffusion and shallow water."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks import exact, schemes, wider
from benchmarks.generator import FEATURES, generate_wider
from benchmarks.schemes import BOX
from jaxrom import Equation, Euler, FiniteVolume, Grid, Prescribed, ShallowWater, Wall
from jaxrom.models.balance import Balance
from tests.helpers import assert_near, assert_stencils_agree, central


def test_variable_speed_advection_converges():
    coarse, fine = (schemes.error(*schemes.variable_speed(n, order=2)) for n in (100, 200))
    assert fine < 0.01 and coarse > 3 * fine


def test_a_lane_drop_passes_its_capacity_and_queues_the_rest():
    model = wider.lane_drop(200)[0]
    density = np.asarray(model.solve([0.9, 1.0]).state[0])
    # Two lanes carry the single lane's 1/4 at the densities 1 ± sqrt(1/2).
    assert density[112] == pytest.approx(1 + 0.5**0.5, rel=1e-3)
    assert density[130] * (1 - density[130]) == pytest.approx(0.25, rel=0.02)


def test_a_viscous_front_converges():
    coarse, fine = (schemes.error(*schemes.viscous_front(n, 0.05)) for n in (40, 80))
    assert fine < 2e-3 and coarse > 3 * fine


@pytest.mark.parametrize("final_time", [None, 3.0], ids=["steady", "implicit"])
def test_conduction_between_given_values_on_an_uneven_grid(final_time):
    """With D = 1 + u, the potential u + u² / 2 is linear in x."""
    ends = Prescribed(lambda w, x, t, mu: mu[0] * x)
    model = FiniteVolume(
        Equation(lambda u, mu: 0 * u),
        Grid(np.linspace(0, 1, 41) ** 1.3),
        lambda x, mu: 0.0,
        BOX,
        boundaries=ends,
        diffusion=lambda w, mu: 1 + w[0],
        **({"final_time": final_time, "stepper": "backward_euler"} if final_time else {}),
    )
    assert model.steps <= 40
    assert_near(model.solve(1).state[0], np.sqrt(1 + 3 * model.grid.centres[0]) - 1, 2e-3)


def test_each_field_diffuses_at_its_own_rate_in_2d():
    def still(w, mu):
        return 0 * w

    def build(**options):
        return FiniteVolume(
            Equation((still, still), ("a", "b")),
            Grid.uniform((24, 32), (0, 1), (0, 1), periodic=True),
            lambda x, mu: [jnp.sin(2 * np.pi * x[0]) * jnp.cos(2 * np.pi * x[1])] * 2,
            BOX,
            final_time=0.1,
            diffusion=lambda w, mu: [0.1 * mu[0], 0.0],
            **options,
        )

    model = build()
    decay = np.exp([-8 * np.pi**2 * 0.01, 0])[:, None, None]
    assert_near(model.solve(1).state, decay * model.initial_state(1), 3e-3)
    assert build(steps=20).solve(1).status == jaxrom.Status.CFL_EXCEEDED


def test_sod_at_three_gammas_and_the_derivative_by_gamma():
    gas = Euler(lambda mu: mu[0])
    model = FiniteVolume(
        gas,
        Grid.uniform(200, (0, 1)),
        lambda x, mu: gas.to_conserved(jnp.where(x < 0.5, *exact.SOD), mu),
        {"gamma": (1.2, 1.7)},
        final_time=0.2,
        flux="hllc",
        order=2,
    )
    for gamma in (1.2, 1.4, 5 / 3):
        truth = exact.riemann_density(*exact.SOD, (model.grid.centres[0] - 0.5) / 0.2, gamma)
        assert schemes.error(None, model.solve(gamma).state[0], truth) < 0.006

    def pressure(gamma):
        solution = model.solve(gamma)
        return jnp.mean(gas.pressure(solution.state, solution.mu))

    assert jax.jacfwd(pressure)(1.45) == pytest.approx(central(pressure, 1.45), 1e-4)
    assert not model.solve(0.9).ok
    with pytest.raises(TypeError, match="pass mu"):
        gas.pressure(jnp.ones(3))


def test_a_dam_breaks_onto_a_dry_bed():
    x, depth, truth = schemes.dry_dam_break(200)
    assert schemes.error(x, depth, truth) < 0.006
    assert depth.min() == 0 and depth.mean() == pytest.approx(0.4, rel=1e-12)


@pytest.mark.parametrize(("dimensions", "order"), [(1, 1), (1, 5), (2, 2)])
def test_a_lake_with_an_island_stays_at_rest(dimensions, order):
    assert schemes.lake(20, dimensions, order=order) < 1e-13


def test_water_sloshes_in_a_bowl_as_thacker_found():
    """The surface stays plane, and the shores move in and out."""

    def depth(x, shift):
        return jnp.maximum(1 - (x - shift) ** 2, 0) / 2

    model = FiniteVolume(
        ShallowWater(lambda x, mu: x**2 / 2, gravity=1.0),
        Grid.uniform(200, (-2, 2)),
        lambda x, mu: [depth(x, mu[0]), 0.0],
        {"shift": (0.2, 0.5)},
        final_time=np.pi,
        order=2,
    )
    found = model.solve(0.4, times=np.linspace(0, np.pi, 9))
    assert found.states[:, 0].min() >= 0
    assert schemes.error(None, found.state[0], depth(model.grid.centres[0], -0.4)) < 0.01


def _swirl(axis):
    return lambda u, x, t, mu: (1 + mu[0] * x[1 - axis] + t * x[axis]) * u**2 / 2


def _sheared(cells):
    x, y = np.meshgrid(*[np.linspace(0, 1, n + 1) for n in cells], indexing="ij")
    return Grid.curvilinear(x + 0.2 * y, y)


LINE, SQUARE = Grid(np.linspace(0, 1, 11) ** 1.2), Grid.uniform((6, 5), (0, 1), (0, 1))
INLET = Prescribed(lambda w, x, t, mu: 1 + t + 0 * w)
VISCOUS = {"diffusion": lambda w, mu: 0.01 * mu[0] * w}
SWIRL = Equation((_swirl(0), _swirl(1)), varying=True)
CASES = {
    "lanes": (wider.lane_drop(10)[0].equation, LINE, {"boundaries": INLET, **VISCOUS}),
    "ring": (SWIRL, Grid.uniform((6, 5), (0, 1), (0, 1), periodic=(True, False)), VISCOUS),
    "sheared": (SWIRL, _sheared((6, 5)), {"flux": "hll"}),
    "bed": (ShallowWater(lambda x, mu: x[0] * x[1], dimensions=2), SQUARE, {"boundaries": Wall()}),
}


@pytest.mark.parametrize("case", CASES)
def test_stencils_see_the_same_law(case):
    law, grid, options = CASES[case]
    state = [1.0] * len(law.fields)
    scheme = {"final_time": 0.1, "steps": 20, "order": 2, "stepper": "forward_euler"}
    model = FiniteVolume(
        law, grid, lambda x, mu: state, {"a": (0, 1), "b": (1, 2)}, **scheme, **options
    )
    assert_stencils_agree(model, model.initial_state([0.5, 1.5]), [0.5, 1.5])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("water", [False, True])
def test_control_volumes_lose_what_the_scheme_does(water, periodic):
    def wave(x):
        return 1 + 0.3 * jnp.sin(2 * np.pi * x)

    law = Equation(lambda u, x, t, mu: wave(x + 0.2) * u**2, varying=True)
    model = FiniteVolume(
        ShallowWater(lambda x, mu: wave(x + 0.3)) if water else law,
        Grid.uniform(400, (0, 1), periodic=periodic),
        lambda x, mu: [wave(x)] * (1 + water),
        BOX,
        diffusion=lambda w, mu: 0.3 * w,
        order=2,
    )
    mu, knots = jnp.ones(1), jnp.linspace(0, 400, 81)

    @jax.jit
    def both(mu, knots):
        w = jnp.tile(wave(knots / 400), (1 + water, 1))
        lost = Balance(model.scheme, mu, True).steady(knots, w)
        return lost, model.residual(model.initial_state(mu), mu).reshape(-1, 80, 5).sum(
            axis=2
        ) / 400

    lost, wanted = map(np.asarray, both(mu, knots))
    inner = slice(None) if periodic else slice(1, -1)
    assert_near(lost[:, 0, inner][:, inner], wanted[:, inner], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("case", wider.CASES)
def test_roms_train_differentiate_and_save(case, tmp_path):
    model, members = wider.CASES[case](120)
    rom, points = jaxrom.train(model, members), model.parameters.sample(12, seed=5)
    found, truths = jaxrom.sweep(rom, points), jaxrom.sweep(model, points).outputs
    plain = jaxrom.interpolate(model, members)
    blends = np.tensordot(jax.vmap(plain.weights)(points), plain.space.snapshots[-1], 1)
    errors, baseline = (jax.vmap(jaxrom.relative_error)(x, truths) for x in (found.outputs, blends))
    assert found.ok.all() and found.outputs[:, 0].min() >= 0
    assert 3 * np.median(errors) < np.median(baseline)
    assert np.mean(found.error_estimate >= errors) > 0.9

    def energy(solver, share):
        return jnp.mean(solver.solve(points[0] * (1 + share)).state[0] ** 2)

    slopes = [jax.grad(energy, 1)(solver, 0.0) for solver in (rom, model)]
    assert slopes[0] == pytest.approx(central(lambda s: energy(rom, s), 0.0, 1e-5), rel=0.01)
    assert slopes[0] == pytest.approx(float(slopes[1]), rel=0.2)
    rom.save(tmp_path / "rom")
    again = jaxrom.load(tmp_path / "rom", model)
    np.testing.assert_array_equal(again.solve(points[0]).state, rom.solve(points[0]).state)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(FEATURES)), ids=FEATURES)
def test_generated_problems_solve(seed):
    _, model, members = generate_wider(seed)
    found = jaxrom.sweep(model, members[:2])
    assert found.ok.all() and not np.allclose(*found.outputs)


@pytest.mark.quick
def test_a_flux_is_judged_by_its_own_arguments_and_not_by_what_it_wraps():
    def scaled(w, mu, factor):
        return factor * w

    law = Equation(functools.wraps(scaled)(lambda w, mu: scaled(w, mu, 3)))
    assert law.flux(jnp.ones(1), jnp.ones(1), 0) == 3


@pytest.mark.quick
def test_mistakes_are_explained():
    def build(law, grid=LINE, **options):
        return FiniteVolume(law, grid, lambda x, mu: [1.0] * len(law.fields), BOX, **options)

    law = Equation(lambda u, mu: u)
    with pytest.warns(UserWarning, match="trapezoidal"):
        build(law, diffusion=lambda w, mu: 1e4, final_time=1)
    for call, kind, message in [
        (lambda: Equation(lambda w, x, t, mu: w), TypeError, "varying=True"),
        (lambda: Equation(lambda w, mu: w, varying=True), TypeError, "x, t, mu"),
        (lambda: build(law, diffusion=0.1), TypeError, "lambda w, mu"),
        (lambda: build(law, diffusion=lambda w, mu: [1, 2]), ValueError, "diffusion must return 1"),
        (lambda: build(SWIRL, _sheared((4, 4)), **VISCOUS), ValueError, "Cartesian"),
        (lambda: build(CASES["bed"][0], _sheared((4, 4))), ValueError, "Cartesian"),
        (lambda: ShallowWater("bed.csv"), TypeError, "a value for each cell"),
        (lambda: ShallowWater(manning=-0.03), ValueError, "not negative"),
        (lambda: ShallowWater(gravity=-1), ValueError, "gravity"),
    ]:
        with pytest.raises(kind, match=message):
            call()

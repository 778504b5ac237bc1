"""`train(model, members)` on problems of the kind that users bring."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrom
from benchmarks import textbook
from benchmarks.generator import generate
from benchmarks.truth import box_points, field_errors
from jaxrom import problems
from jaxrom.core.modules import replace
from jaxrom.models.parameters import Parameters
from jaxrom.rom.defect_table import DefectTable
from jaxrom.rom.regressed_fit import RegressedFit
from jaxrom.training.calibration import calibrated
from jaxrom.training.cross_validation import CrossValidation, folds
from jaxrom.training.members import kept_steps, solve_members
from jaxrom.training.offline_defect import with_offline_defect
from jaxrom.training.offline_fit import with_offline_fit
from jaxrom.training.predictions import coefficients_at, states_at
from jaxrom.training.routes import route_for
from jaxrom.training.selection import Selection
from jaxrom.training.weighted_regression import weighted_regression
from tests.helpers import assert_near, central, error


def errors_over_the_box(rom, count=8):
    points = box_points(rom.model, count, 5)
    found, truth = (jaxrom.sweep(solver, points) for solver in (rom, rom.model))
    assert np.all(found.status <= jaxrom.Status.OUT_OF_RANGE)
    return field_errors(found.outputs, truth.outputs)[:, 0]


@pytest.fixture(scope="module")
def sod4():
    return jaxrom.train(*textbook.sod4(150), frames=8)


def test_the_conservation_fit_answers_with_four_parameters(sod4):
    assert "conservation defect" in sod4.report.choice
    assert np.median(errors_over_the_box(sod4)) < 1e-3
    interpolations = [miss for name, miss in sod4.report.trials if "Huber" not in name]
    assert dict(sod4.report.trials)[sod4.report.choice] < min(interpolations) / 4


def test_the_fit_is_differentiable_and_survives_saving(sod4, tmp_path):
    point, direction = np.array([0.9, 0.12, 1.1, 0.09]), np.array([1, 0.1, -1, 0.05])
    both = jax.jit(jax.value_and_grad(lambda mu: jnp.mean(sod4.solve(mu).state[0] ** 2)))
    along = central(lambda s: both(point + s * direction)[0], 0.0, 1e-7)
    assert both(point)[1] @ direction == pytest.approx(along, rel=1e-4)
    assert np.isfinite(both(sod4.members[3])[1]).all()
    sod4.save(tmp_path / "rom")
    assert_near(
        jaxrom.load(tmp_path / "rom", sod4.model).solve(point).state, sod4.solve(point).state, 0
    )
    assert error(sod4, sod4.members[3]) < 1e-12
    assert len(jaxrom.plots.sample_points(sod4, point).axes) == 4


@pytest.fixture(scope="module")
def online_tube():
    """A ROM that makes its fit and measures its defect in every query, and its folds."""
    model, kept = problems.shock_tube(40), kept_steps(problems.shock_tube(40), 4)
    members = solve_members(model, np.linspace(0, 0.8, 4)[:, None], kept)
    selection = Selection(route := route_for(model, members, 4, np.zeros(1, bool)))
    start = selection.interpolated(route.one_clock()[0]).candidate
    candidate, measured = selection.best_of(route.fits(start))
    online = route.checked(candidate.build(np.ones(4, bool)), candidate)
    estimator = calibrated(online, selection.validation, measured, route.losses_by_stage(online))
    return replace(online, estimator=estimator), selection.validation


@pytest.mark.slow
def test_a_regressed_fit_follows_the_fit_inside_the_box_and_carries_on_outside(online_tube):
    online, validation = online_tube
    offline, estimator = with_offline_fit(online, validation), online.estimator
    assert isinstance(offline.fit, RegressedFit)
    points = np.linspace(0.013, 0.79, 9)
    found, wanted = (jaxrom.sensitivities(rom, points) for rom in (offline, online))
    assert_near(found.outputs, wanted.outputs, 1e-5)
    assert_near(found.derivatives, wanted.derivatives, 1e-2)  # The fit has small kinks.
    beyond = offline.solve(0.93)
    assert beyond.status == jaxrom.Status.OUT_OF_RANGE
    assert error(offline, 0.93) < min(beyond.error_estimate, 0.05)
    # An estimate so small that no regression can stay within it keeps the fit in the query.
    exact = jax.tree.map(lambda x: 0 * x, [estimator.factors, estimator.floors, estimator.losses])
    exact = dict(zip(("factors", "floors", "losses"), exact, strict=True), slab_losses=None)
    strict = replace(online, estimator=replace(estimator, **exact))
    assert with_offline_fit(strict, validation) is strict


def test_a_table_of_the_defect_gives_the_estimates_that_were_measured(online_tube):
    online, validation = online_tube
    assert with_offline_defect(online, validation) is online  # Its fit costs far more.
    measuring = with_offline_fit(online, validation)
    reading = with_offline_defect(measuring, validation)
    points = np.r_[np.linspace(0.013, 0.99, 9), 1.05]
    found, wanted = (jaxrom.sweep(rom, points).error_estimate for rom in (reading, measuring))
    assert found[:-1] == pytest.approx(wanted[:-1], rel=0.02) and not np.array_equal(found, wanted)
    assert found[-1] > error(reading, 1.05)  # Beyond the table.
    assert reading.solve(reading.members[1]).indicator == 0
    end = reading.final_time
    assert reading.solve(0.41, times=[end]).error_estimate == pytest.approx(
        float(reading.solve(0.41).error_estimate), rel=1e-12
    )


def test_a_table_is_multilinear_in_its_parameters_and_their_logarithms():
    box = Parameters({"a": (1.0, 3.0), "b": jaxrom.Log(1.0, 100.0)})
    a, b = np.meshgrid(np.linspace(1, 3, 4), np.linspace(0, 2, 6), indexing="ij")
    rows = jnp.asarray(np.stack([a * b, a, b], axis=-1))
    table = DefectTable(jnp.stack([box.lower, box.upper]), rows, jnp.array([0.0, 0, 8]))
    assert_near(
        np.concatenate(table(box, jnp.array([1.7, 10**0.9])), None), [1.53, 1.7, 0.9], 1e-14
    )
    assert_near(np.concatenate(table(box, jnp.array([3.5, 100.0])), None), [6, 3, 4], 1e-14)


@given(seed=st.integers(0, 999))
def test_the_weighted_regression_agrees_with_a_dense_solve(seed):
    rng = np.random.default_rng(seed)
    features, values, roots = (rng.normal(size=(30, *shape)) for shape in [(5,), (3,), (3, 3)])
    roots *= np.array([1e3, 1, 1e-2])
    dense = np.einsum("nf,nik->nifk", features, roots).reshape(90, 15)
    wanted = np.linalg.lstsq(dense, (roots @ values[..., None]).ravel())[0]
    found = weighted_regression(features, values, roots.swapaxes(1, 2) @ roots)
    left = [
        np.linalg.norm(dense @ x.ravel() - (roots @ values[..., None]).ravel())
        for x in (found, wanted)
    ]
    assert left[0] == pytest.approx(left[1], rel=1e-5)
    assert_near(
        weighted_regression(features, values, None), np.linalg.lstsq(features, values)[0], 1e-12
    )


@pytest.mark.slow
def test_pulses_that_cross_need_their_own_clocks():
    rom = jaxrom.train(*textbook.crossing(150, 5), frames=20)
    assert "own clocks" in rom.report.choice
    assert errors_over_the_box(rom).max() < 0.01
    speeds = np.linspace(0.5, 1.5, 60)
    found, truth = (jaxrom.sweep(solver, speeds) for solver in (rom, rom.model))
    errors = field_errors(found.outputs, truth.outputs)[:, 0]
    assert errors.max() > 2 * np.median(errors)  # Where two fronts pass through each other.
    assert np.all(found.error_estimate >= 0.8 * errors - 1e-12)
    early = [solver.solve(1.2, times=[0.1]).states[0] for solver in (rom, rom.model)]
    assert jaxrom.relative_error(*early) < 0.01


@pytest.mark.slow
def test_a_parameter_that_spans_decades():
    model, members = textbook.energy_decades(60)
    assert_near(model.parameters.lattice(7)[:, 0], members, 1e-14)
    assert np.median(model.parameters.sample(200)) == pytest.approx(1000**0.5, rel=0.1)
    rom = jaxrom.train(model, members, frames=12)
    assert "in log pressure" in rom.report.choice and errors_over_the_box(rom).max() < 0.015


@pytest.mark.slow
def test_burgers_over_its_whole_box_which_starts_from_a_constant_state():
    errors = errors_over_the_box(jaxrom.train(*textbook.burgers()), 40)
    assert np.median(errors) < 3e-4 and errors.max() < 3e-3


@pytest.mark.slow
def test_more_members_do_not_hurt():
    model = problems.burgers(100)
    five, nine = (jaxrom.train(model, np.linspace(0.2, 1, count)) for count in (5, 9))
    assert error(nine, 0.24) < min(2 * error(five, 0.24), 0.003)


@pytest.mark.slow
def test_few_members_on_a_coarse_grid_are_still_aligned():
    rom = jaxrom.train(problems.shock_tube(64), [0, 0.3, 0.6, 1], frames=8)
    plain = jaxrom.interpolate(rom.model, rom.members, scheme="polynomial")
    assert errors_over_the_box(rom).mean() < errors_over_the_box(plain).mean() / 2


@pytest.mark.slow
def test_a_parameter_that_only_scales_does_not_hide_the_other():
    model = jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: mu[0] * u),
        jaxrom.Grid.uniform(200, (0, 1)),
        lambda x, mu: mu[1] * (abs(x - 0.2) < 0.1),
        {"speed": (0.5, 1.5), "height": (1, 2)},
        final_time=0.4,
        steps=140,
    )
    members = np.asarray(model.parameters.lattice(3))
    assert [np.ptp(members[f.left_out], axis=0).tolist() for f in folds(members)[0]] == [
        [0, 1],
        [1, 0],
    ]
    assert error(jaxrom.train(model, members, frames=6), [0.75, 1.3]) < 0.02


@pytest.mark.slow
def test_a_nearly_dry_bed_stays_wet():
    model = jaxrom.FiniteVolume(
        jaxrom.Equation(
            lambda w, mu: [w[1], w[1] ** 2 / w[0] + 9.81 * w[0] ** 2 / 2],
            ("depth", "discharge"),
            positive=lambda w, mu: w[0],
        ),
        jaxrom.Grid.uniform(120, (0, 1)),
        lambda x, mu: [jnp.where(x < 0.5, mu[0], 1e-12), 0.0],
        {"upstream": (1, 2)},
        final_time=0.04,
        steps=80,
    )
    found = jaxrom.sweep(jaxrom.train(model, np.linspace(1, 2, 5), frames=6), np.linspace(1, 2, 41))
    assert found.ok.all() and found.outputs[:, 0].min() > 0


@pytest.mark.filterwarnings("ignore:There are no coordinates")
@pytest.mark.parametrize("grid", [jaxrom.Grid.uniform(50, (0, 1)), None], ids=["aligned", "plain"])
def test_positive_snapshots_stay_positive(grid):
    x, places = (np.arange(50) + 0.5) / 50, np.linspace(0.3, 0.7, 5)
    values = 1e-9 + np.exp(-(((x - places[:, None]) / (0.2 * places[:, None])) ** 2))
    rom = jaxrom.train(jaxrom.Snapshots(values, {"place": places}, grid=grid))
    assert jaxrom.sweep(rom, np.linspace(0.3, 0.7, 37)).outputs.min() > 0


@pytest.mark.slow
def test_cross_validation_measures_what_solve_returns():
    model = problems.burgers(64)
    rom = jaxrom.train(model, [0.2, 0.4, 0.6, 0.8, 1], frames=10)
    assert error(rom, 0.9) < 0.003
    steps = CrossValidation(model, getattr(rom.space, "dictionary", rom.space)).steps
    wanted = rom.solve(0.9, times=model.time_of(steps)).states
    point = np.array([[0.9]])
    assert_near(states_at(rom, coefficients_at(rom, point), point, steps)[0], wanted, 1e-9)


@pytest.mark.slow
def test_a_run_that_fails_only_past_the_final_time_is_kept():
    model = jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: mu[0] * u),
        jaxrom.Grid.uniform(80, (0, 1)),
        lambda x, mu: 1.0,
        {"speed": (0.5, 1)},
        final_time=0.5,
        steps=60,
        boundaries=(
            jaxrom.Prescribed(lambda w, x, t, mu: 2 + jnp.sqrt(0.7 - mu[0] * t)),
            jaxrom.ZeroGradient(),
        ),
    )
    assert error(jaxrom.train(model, np.linspace(0.5, 1, 5), frames=6), 0.81) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 16])
def test_generated_problems(seed):
    _, model, members = generate(seed)
    assert np.array_equal(members, generate(seed).members)
    assert np.median(errors_over_the_box(jaxrom.train(model, members, frames=8))) < 1e-3

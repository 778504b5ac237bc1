"""The error estimate, and sweeps that meet a tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks.truth import box_points, field_errors
from jaxrom import Status, plots, problems
from jaxrom.rom.report import Report
from jaxrom.training.calibration import likeliest_scales
from jaxrom.training.search import hoped_for
from tests.helpers import assert_near


@pytest.fixture(scope="module")
def dam():
    model = problems.dam_break(80)
    return jaxrom.train(model, model.parameters.sample(9), frames=12)


def test_the_estimate_covers_every_field_at_the_times_asked_for(dam):
    points, estimates, errors = box_points(dam.model, 30, 3), [], []
    for time in (0.2, 0.4, 0.8, 1.1):
        found = jax.vmap(lambda mu, time=time: dam.solve(mu, times=[time]))(points)
        truth = jax.vmap(lambda mu, time=time: dam.model.solve(mu, times=[time]))(points)
        estimates.append(found.field_estimates)
        errors.append(field_errors(found.states[:, 0], truth.states[:, 0]))
    ratios = np.divide(estimates, errors)
    assert np.mean(ratios >= 1) >= 0.85 and ratios.min() > 1 / 3 and np.median(ratios) < 5
    for depth in np.median([errors, estimates], axis=2)[..., 0]:
        assert depth[2] > 1.5 * depth[1]  # The bore reflects about then.


def test_the_estimate_sees_an_error_that_every_fold_misses():
    # The members' jumps stand on faces, so each is a shift of the others, and the folds are exact.
    model = jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: u, sonic_points=[]),
        jaxrom.Grid.uniform(100, (0, 1)),
        lambda x, mu: jnp.where(x < mu[0], 2.0, 1.0),
        {"place": (0.2, 0.4)},
        final_time=0.3,
    )
    rom, points = (
        jaxrom.train(model, model.parameters.lattice(5), frames=8),
        box_points(model, 40, 0),
    )
    found, truth = (jaxrom.sweep(solver, points) for solver in (rom, model))
    errors = field_errors(found.outputs, truth.outputs)[:, 0]
    assert np.median(errors) > 20 * rom.report.worst_error
    assert np.all(found.error_estimate >= errors) and np.median(found.error_estimate / errors) < 5


@pytest.mark.quick
def test_calibration_finds_each_scale_that_the_folds_show_and_no_other():
    terms = 1e-3 * np.random.default_rng(0).lognormal(0, 3, (2, 40))

    def found(a, b):
        return likeliest_scales(np.hypot(a * terms[0], b * terms[1]), terms, np.zeros(40))

    assert found(0.2, 3) == pytest.approx([0.2, 3], rel=0.2)
    terms[0] *= 1e-14  # A defect that is round-off in every fold.
    assert 0.5 < found(0.2, 3)[0] < 1.5 and found(0.2, 3)[1] == pytest.approx(3, rel=0.2)


def test_a_sweep_meets_its_tolerance(dam, tmp_path):
    points = np.concatenate([box_points(dam.model, 40, 4), [[3.05, 0.75], [np.nan, 1]]])
    alone, truth = (jaxrom.sweep(solver, points) for solver in (dam, dam.model))
    tolerance = float(np.nanmedian(alone.error_estimate))
    found = jaxrom.sweep(dam, points, tolerance=tolerance, checkpoint=tmp_path)
    assert np.array_equal(found.from_full_model, ~(alone.error_estimate <= tolerance))
    assert found.status.tolist() == [Status.OK] * 41 + [Status.BAD_PARAMETER]
    assert field_errors(found.outputs, truth.outputs)[:-1, 0].max() <= tolerance
    full = found.from_full_model[:-1]
    assert_near(found.outputs[:-1][full], truth.outputs[:-1][full], 1e-13)
    assert_near(found.outputs[:-1][~full], alone.outputs[:-1][~full], 0)
    assert not alone.from_full_model.any() and Status.OUT_OF_RANGE in alone.status


def test_plots_of_the_estimate_and_of_the_error(dam):
    points = box_points(dam.model, 12, 6)
    found, truth = (jaxrom.sweep(solver, points) for solver in (dam, dam.model))
    errors = field_errors(found.outputs, truth.outputs)[:, 0]
    dots = plots.estimates(dam, found, truth).axes[0].lines[-1].get_xydata()
    assert_near(dots, np.c_[errors, found.error_estimate], 1e-12)
    assert_near(
        plots.error_map(dam, found, truth).axes[0].collections[0].get_array(), errors, 1e-12
    )
    with pytest.raises(ValueError, match="same points"):
        plots.estimates(dam, found, jaxrom.sweep(dam.model, points[::-1]))


def test_the_report_says_where_the_rom_is_worst_and_when_it_pays(dam):
    report = dam.report
    assert report.worst_error >= report.expected_error > 0
    assert list(report.worst_point) in np.asarray(dam.members).tolist()
    assert report.payback == np.ceil(report.training_seconds / report.solve_seconds)
    assert f"{report.payback:,} queries" in str(report) and "hardly" not in str(report)
    assert "hardly reduce" in str(Report("", 0.05, (("plain", 0.06), ("aligned", 0.05))))


@pytest.mark.slow
def test_a_sweeps_full_runs_extend_the_rom():
    model, points = problems.burgers(64), np.linspace(0.22, 0.98, 9)
    rom = jaxrom.train(model, [0.2, 0.6, 1], frames=6)
    before, truth = (jaxrom.sweep(solver, points).outputs for solver in (rom, model))
    larger = jaxrom.extend(rom, jaxrom.sweep(rom, points, tolerance=1e-4))
    assert len(larger.members) == 6 and np.array_equal(larger.members[:3], rom.members)
    old, new = (field_errors(x, truth) for x in (before, jaxrom.sweep(larger, points).outputs))
    assert new.max() < old.max() / 2
    assert np.array_equal(jaxrom.sweep(rom, points).outputs, before)
    assert jaxrom.extend(rom, [0.6]) is rom


@pytest.mark.quick
def test_a_search_gives_up_only_on_a_trend_that_cannot_get_there():
    assert hoped_for({5: 0.1, 10: 0.1}, 20) == pytest.approx(0.05)
    assert hoped_for({5: 0.1, 10: 0.025}, 20) == pytest.approx(0.025 / 16)
    assert hoped_for({4: 0.1, 8: 0.1}, 20) == hoped_for({8: 0.1, 12: 0.1}, 20) == 0


@pytest.mark.slow
def test_a_problem_that_will_not_reduce_says_so_early():
    model = jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: u),
        jaxrom.Grid.uniform(200, (0, 1), periodic=True),
        lambda x, mu: 2 + jnp.sin(120 * mu[0] * x**2) * jnp.cos(170 * mu[1] * x),
        {"a": (0, 1), "b": (0, 1)},
        final_time=0.05,
    )
    with pytest.warns(UserWarning, match="will not reduce"):
        rom = jaxrom.train(model, tolerance=1e-6, max_members=40, frames=2)
    assert rom.report.stopped == "stalled" and len(rom.members) <= 20


def test_sensitivities_fall_back_too():
    model, points = problems.advection(100), [0.33, 0.4, 0.47]
    rom = jaxrom.train(model, [0.3, 0.4, 0.5])
    found = jaxrom.sensitivities(rom, points, lambda s: s.state.mean(), tolerance=1e-9)
    truth = jaxrom.sensitivities(model, points, lambda s: s.state.mean())
    assert found.from_full_model.tolist() == [True, False, True]
    assert_near(found.derivatives[::2], truth.derivatives[::2], 1e-12)
    with pytest.raises(ValueError, match="error estimate"):
        jaxrom.sweep(jaxrom.interpolate(model, [0.3, 0.5]), points, tolerance=1e-3)


X = (np.arange(100) + 0.5) / 100


def fronts(places, heights):
    return 2 + heights[:, None] * np.tanh(60 * (X - places[:, None]))


@pytest.mark.parametrize(
    ("places", "heights", "point"),
    [
        (np.linspace(0.3, 0.7, 5), np.linspace(0.5, 1.5, 5), [0.3, 1.5]),
        (np.linspace(0.3, 0.7, 5), np.linspace(0.5, 1.5, 5), [0.5, 1.1]),
        (np.tile(np.linspace(0.3, 0.7, 5), 2), np.repeat([0.5, 1.5], 5), [0.5, 1.0]),
    ],
    ids=["far off a line", "just off a line", "between two values"],
)
def test_a_point_that_the_members_do_not_support_gets_a_large_estimate(places, heights, point):
    parameters, grid = {"place": places, "height": heights}, jaxrom.Grid.uniform(100, (0, 1))
    solution = jaxrom.train(
        jaxrom.Snapshots(fronts(places, heights**2), parameters, grid=grid)
    ).solve(point)
    truth = fronts(np.array(point[:1]), np.array(point[1:]) ** 2)
    assert 0.01 < jaxrom.relative_error(solution, truth) < solution.error_estimate


def test_outputs_that_differ_only_in_a_rule_or_a_callback_share_no_program(burgers, tmp_path):
    def on_host(function):
        shape = jax.ShapeDtypeStruct((), float)
        return lambda s: jax.pure_callback(function, shape, s.state, vmap_method="sequential")

    state = burgers.solve(0.4).state
    for function in (np.max, np.min):
        with pytest.warns(UserWarning, match="will not resume"):
            found = jaxrom.sweep(burgers, [0.4], on_host(function), checkpoint=tmp_path)
        assert_near(found.outputs, function(state), 1e-13)
    for hold in (jax.lax.stop_gradient, lambda x: x):

        def output(s, hold=hold):
            return jnp.mean(s.state / hold(s.state.max()))

        wanted = jax.jacfwd(lambda mu, output=output: output(burgers.solve(mu)))(0.4)
        assert_near(jaxrom.sensitivities(burgers, [0.4], output).derivatives, wanted, 1e-12)


def test_many_members_in_float32():
    members, points = np.linspace(0, 1, 60), np.linspace(0.013, 0.987, 41)
    values = np.sin(3 * members[:, None] + X) + 2
    rom = jaxrom.interpolate(jaxrom.Snapshots(values, {"a": members}), scheme="cubic")
    found = jaxrom.sweep(rom.astype(jnp.float32), points).outputs[:, 0]
    assert_near(found, np.sin(3 * points[:, None] + X) + 2, 5e-5)


@pytest.mark.quick
def test_what_float32_or_interpolation_would_lose_is_refused():
    with pytest.raises(ValueError, match="Members 0 and 2 are different runs"):
        jaxrom.Snapshots(fronts(np.array([0.3, 0.5, 0.4]), np.ones(3)), {"a": [1, 2, 1]})
    far = jaxrom.Snapshots(
        np.eye(2, 100), {"a": [1, 2]}, grid=jaxrom.Grid.uniform(100, (1e6, 1e6 + 1))
    )
    with pytest.raises(ValueError, match="Move the origin"):
        jaxrom.interpolate(far).astype(jnp.float32)
    with jax.enable_x64(False), pytest.raises(ValueError, match="Move the origin"):
        jaxrom.Grid.uniform(100, (1e6, 1e6 + 1))


def test_the_error_of_a_named_field(tube):
    one, other = tube.solve(0.2), tube.solve(0.3)
    wanted = np.abs(one.state[1] - other.state[1]).sum() / np.abs(other.state[1]).sum()
    assert jaxrom.relative_error(one, other.state, field="momentum") == pytest.approx(wanted)
    with pytest.raises(ValueError, match="Did you mean 'momentum'"):
        jaxrom.relative_error(one, other, field="momentun")


@pytest.mark.slow
def test_the_estimate_and_relative_error_share_their_norm_on_a_stretched_grid():
    """Waves cross the fine cells, which hold most of the sum and a twentieth of the length."""
    grid = jaxrom.Grid(np.r_[np.linspace(0, 1, 100), np.geomspace(1.012, 20, 30)])
    model = jaxrom.FiniteVolume(
        jaxrom.Equation(lambda w, mu: w**2 / 2),
        grid,
        lambda x, mu: 1 + mu[0] * jnp.exp(-100 * (x - 0.2) ** 2),
        {"height": (0.3, 1.5)},
        final_time=0.3,
    )
    rom, points = jaxrom.train(model, [0.3, 0.7, 1.1, 1.5], frames=8), np.linspace(0.35, 1.45, 8)
    found = [rom.solve(mu) for mu in points]
    ratios = [x.error_estimate / jaxrom.relative_error(x, model.solve(x.mu)) for x in found]
    assert min(ratios) > 1 and np.median(ratios) < 10

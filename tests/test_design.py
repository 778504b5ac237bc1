"""Optima through a ROM, against those that are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxrom
from tests.helpers import assert_near
from tests.stand_in import X, campaign, exact, starts


def first(sol):
    return sol.state[0, 0]


def second(rom, sol):
    return sol.state[rom.fields.index("u"), 1]


@pytest.fixture(scope="module")
def bowl():
    """Its two cells hold a² + b² and a + b, exactly."""
    a, b = np.indices((4, 4)).reshape(2, -1) * 2 / 3 - 1
    runs = jaxrom.Snapshots(np.c_[a**2 + b**2, a + b], {"a": a, "b": b}, axes="member x")
    return jaxrom.interpolate(runs, scheme="polynomial")


@pytest.mark.parametrize(
    ("bounds", "fixed", "point"),
    [
        (1.0, None, (0.5, 0.5)),
        ((None, -0.6), None, (-0.3, -0.3)),
        ((-1, 1), None, (0, 0)),
        ((0.5, None), {"b": -0.25}, (0.75, -0.25)),
    ],
)
def test_the_optimum_is_lagranges(bowl, bounds, fixed, point):
    found = jaxrom.optimise(bowl, first, {second: bounds}, fixed=fixed)
    assert found.ok and found.run is None
    wanted = [*point, np.sum(np.square(point)), sum(point)]
    np.testing.assert_allclose(
        [*found.point.values(), found.objective, *found.constraints], wanted, atol=5e-3
    )
    assert first(bowl.solve(found.point)) == pytest.approx(found.objective)


def test_what_cannot_be_met_or_asked_is_said(bowl):
    found = jaxrom.optimise(bowl, first, {second: 3.0})
    assert not found.ok and found.point == pytest.approx({"a": 1, "b": 1})
    for said, *given, options in (
        ("one number", lambda sol: sol.state, {}),
        ("must be one of lift", "weight", {}),
        ("above its upper", first, {second: (1, 0)}, {}),
        ("fixed within", first, {"fixed": {"a": 2}}),
    ):
        with pytest.raises(ValueError, match=said):
            jaxrom.optimise(bowl, *given, **options)


@pytest.mark.slow
def test_a_campaign_reports_the_solvers_value(tmp_path):
    def mean(sol):
        return jnp.mean(sol.state[0])

    def behind(sol):
        return sol.state[0, 66]

    found = jaxrom.optimise(campaign(tmp_path), mean, {behind: 2.4}, max_runs=18)
    truth = exact(*found.point.values())
    assert found.ok and len(starts(tmp_path)) <= 18
    assert_near([found.objective, *found.constraints], [truth.mean(), truth[66]], 1e-12)
    assert_near(np.loadtxt(found.run / "u.csv", delimiter=",", skiprows=1).T, [X, truth], 1e-12)
    places = (brentq(lambda p, h=h: exact(p, h)[66] - 2.4, 0.3, 0.7) for h in np.linspace(1, 2, 50))
    least = min(exact(p, h).mean() for p, h in zip(places, np.linspace(1, 2, 50), strict=True))
    assert found.objective < least + 1e-3


@pytest.mark.filterwarnings("ignore")
def test_openmdao_finds_the_same_by_our_derivatives(bowl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    api = pytest.importorskip("openmdao.api")
    outputs = {"depth": first, "tilt": second, "both": lambda sol: sol.state[0]}
    problem = api.Problem(driver=api.ScipyOptimizeDriver(optimizer="SLSQP"), reports=False)
    problem.model.add_subsystem("rom", jaxrom.openmdao_component(bowl, outputs), promotes=["*"])
    for name in "ab":
        problem.model.add_design_var(name, lower=-1, upper=1)
    problem.model.add_objective("depth")
    problem.model.add_constraint("tilt", equals=1)
    problem.setup()
    problem.run_driver()
    assert_near([problem["a"], problem["b"]], [[0.5], [0.5]], 1e-4)
    assert_near(
        problem.compute_totals("both", ["a", "b"], return_format="array"), np.ones((2, 2)), 1e-4
    )
    with pytest.raises(api.AnalysisError, match="NaN"):
        problem.set_val("a", np.nan)
        problem.run_model()

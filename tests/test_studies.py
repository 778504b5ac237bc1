import jax
import numpy as np
import pytest

import jaxrom
from jaxrom import Status, plots, problems
from jaxrom.studies.outputs import Output
from tests.helpers import assert_near


@pytest.mark.quick
def test_sweep_equals_a_loop_and_compiles_once(burgers, caplog):
    mus = np.append(np.linspace(0, 1, 8), np.nan)
    with jax.log_compiles():
        found = jaxrom.sweep(burgers, mus, lambda sol: {"peak": sol.state.max()}, chunk=4)
    assert found.status.tolist() == [0] * 8 + [Status.BAD_PARAMETER]
    assert_near(found.outputs["peak"][:8], [burgers.solve(mu).state.max() for mu in mus[:8]], 1e-13)
    with jax.log_compiles():
        jaxrom.sweep(burgers, mus[:3], lambda sol: {"peak": sol.state.max()}, chunk=4)
    assert sum("XLA compilation" in line and "_run_chunk" in line for line in caplog.messages) == 1


def test_a_changed_closure_is_not_served_stale(burgers):
    weights = np.ones(64)

    def output(sol):
        return sol.state[0] @ weights

    first = jaxrom.sweep(burgers, [0.5], output).outputs
    weights = np.where(np.arange(64) == 40, 2.0, 1)
    assert jaxrom.sweep(burgers, [0.5], output).outputs - first == pytest.approx(
        float(burgers.solve(0.5).state[0, 40])
    )


def test_indexing_becomes_probes(trained):
    def output(sol):
        return sol.state[2, 150] - sol.states[0][:, -1].sum()

    assert Output(trained, output, [0.08]).probes.cells.tolist() == [150, 199]
    assert Output(trained, lambda sol: sol.state[0].mean(), None).probes is None
    assert Output(trained, lambda sol: sol.state[0, 3] * np.size(sol.state), None).probes is None
    found = jaxrom.sweep(trained.model, [0.3], output, times=[0.08]).outputs
    assert found == pytest.approx(float(output(trained.model.solve(0.3, times=[0.08]))))


def probes(sol):
    return sol.state[0, np.array([5, 15, 26, 33, 38])]


def test_calibration_of_the_full_shock_tube(tube):
    observed = np.asarray(probes(tube.solve(0.6321)))
    fit = jaxrom.calibrate(tube, probes, observed)
    assert fit.ok and abs(fit.value[0] - 0.6321) < 1e-6
    assert np.all(np.diff(fit.history) <= 0)
    assert len(plots.calibration(tube, fit).axes) == 2
    noisy = observed * (1 + 0.01 * np.random.default_rng(0).normal(size=5))
    fit = jaxrom.calibrate(tube, probes, noisy)
    assert fit.ok and abs(fit.value[0] - 0.6321) < 0.02


def test_calibration_stays_in_the_box_and_admits_ignorance():
    model = problems.rewienski(16)
    fit = jaxrom.calibrate(model, lambda s: s.state[0, :1], [9.0], starts=[[5, 0.02]], steps=3)
    assert fit.value[0] == 5.5 and fit.status == Status.NOT_CONVERGED


def test_sensitivity_plot(burgers):
    found = jaxrom.sensitivities(burgers, [0.2, 0.6], lambda sol: sol.state.mean())
    slope = np.abs(np.sin(2 * burgers.grid.centres[0])).mean()
    assert_near(plots.sensitivities(burgers, found).axes[1].lines[0].get_ydata(), slope, 1e-12)

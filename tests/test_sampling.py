import jax
import numpy as np
import pytest

import jaxrom
from jaxrom import Rom, problems
from jaxrom.rom.sample_points import sample_cells
from tests.helpers import METHODS, assert_near, central, error, name


@pytest.fixture(scope="module")
def flow():
    model = problems.burgers(200)
    return model, jaxrom.align(jaxrom.Dictionary.sample(model, [0.4, 0.6, 0.8]), model.grid)


@pytest.mark.parametrize(
    ("method", "window", "sampled"),
    [
        (METHODS[4], 1, False),
        pytest.param(METHODS[1], 70, False, marks=pytest.mark.slow),
        pytest.param(METHODS[2], "all", True, marks=pytest.mark.slow),
        pytest.param(METHODS[0], 50, True, marks=pytest.mark.slow),
        (METHODS[3], 1, True),
    ],
    ids=lambda value: name(value) if value in METHODS else str(value),
)
def test_aligned_fit(flow, method, window, sampled):
    model, space = flow
    rom = Rom(model, space, method, window=window, linearise=sampled)
    rom = jaxrom.hyper_reduce(rom) if sampled else rom
    assert error(rom, 0.6) < 1e-8
    assert error(rom, 0.5) < error(jaxrom.interpolate(model, space.dictionary), 0.5) / 4


def test_span_is_refused_for_an_aligned_space(flow):
    with pytest.raises(ValueError, match="sum to 1"):
        Rom(*flow, constraint="span")


@pytest.mark.slow
def test_sampled_indicator_tracks_the_whole_one_on_other_rows(flow):
    rom = jaxrom.hyper_reduce(Rom(*flow, window="all", linearise=True), tolerance=0.2)
    assert not set(np.ravel(rom.fit.rows.cells)) & set(np.ravel(rom.indicator.rows.cells))
    assert 0.5 < rom.solve(0.7).indicator / rom.full_indicator(0.7) < 2
    assert np.any(sample_cells(rom, 0.45)[1] != sample_cells(rom, 0.75)[1])


def test_sampled_fit_has_the_right_gradient(flow):
    rom = jaxrom.hyper_reduce(Rom(*flow, window="all", linearise=True), 16)
    both = jax.jit(lambda mu: jax.jvp(lambda mu: rom.solve(mu).coefficients, (mu,), (1.0,)))
    assert_near(both(0.5123)[1], central(lambda mu: both(mu)[0], 0.5123, 1e-6), 1e-5)


def test_steady_sampled_fit_equals_the_whole_one():
    model = problems.advection(400)
    rom = Rom(
        model, jaxrom.Dictionary.sample(model, np.linspace(0.38, 0.42, 7)), constraint="affine"
    )
    assert error(jaxrom.hyper_reduce(rom, 40), 0.403) < 3 * error(rom, 0.403)


def test_train_fits_the_residual_where_interpolation_cannot_cope():
    """The solution is linear in a wild function of the parameter, which the residual finds."""
    model = jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: u),
        jaxrom.Grid.uniform(64, (0, 1), periodic=True),
        lambda x, mu: 2 + jax.numpy.sin(17 * mu[0]) * jax.numpy.cos(2 * np.pi * x),
        {"a": (0, 1)},
        final_time=0.3,
    )
    rom = jaxrom.train(model, np.linspace(0, 1, 5))
    assert "Huber" in rom.report.choice and error(rom, 0.61) < 1e-6


def test_probes_equal_the_field_and_never_build_it(trained):
    whole, probed = trained.solve(0.63), trained.solve(0.63, probes=[0, 150, 170])
    assert_near(probed.state, np.asarray(whole.state)[:, [0, 150, 170]], 1e-13)
    program = jax.make_jaxpr(lambda mu: trained.solve(mu, probes=[150]).state)(0.63)
    assert "[3,200]" not in str(program)
    assert "[3,200]" in str(jax.make_jaxpr(trained.solve)(0.63))

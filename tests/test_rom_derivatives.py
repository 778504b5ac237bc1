import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks.accuracy import integral
from jaxrom import Rom, problems
from tests.helpers import METHODS, assert_near, central, name

CASES = {
    "advection": (lambda: problems.advection(200), [0.35, 0.365, 0.38, 0.38, 0.4], 0.3713),
    "burgers": (lambda: problems.burgers(30), [0, 0.4, 0.4, 0.7, 1], 0.5313),
    "shock_tube": (lambda: problems.shock_tube(20), [0, 0.5, 0.5, 1], 0.6313),
}


def smooth(solution):
    return jnp.sum(jnp.sin(jnp.arange(solution.state.shape[1]) / 7) * solution.state**2)


@pytest.mark.parametrize(
    ("method", "constraint", "problem"),
    [
        (METHODS[0], "span", "burgers"),
        (METHODS[1], "convex", "shock_tube"),
        (METHODS[2], "span", "burgers"),
        (METHODS[3], "convex", "advection"),  # Its objective is flat.
        (METHODS[4], "span", "advection"),
        (METHODS[4], "affine", "shock_tube"),
    ],
    ids=name,
)
def test_gradient_matches_differences(method, constraint, problem):
    """`python -m benchmarks.gradients` runs every combination."""
    build, members, mu = CASES[problem]
    model = build()
    rom = Rom(model, jaxrom.Dictionary.sample(model, members), method, constraint)
    both = jax.jit(jax.value_and_grad(lambda mu: smooth(rom.solve(mu))))
    assert both(mu)[1] == pytest.approx(central(lambda mu: both(mu)[0], mu), rel=1e-4)
    assert all(np.isfinite(both(float(member))[1]) for member in members)
    assert np.isnan(both(np.nan)[1])
    if (problem, constraint) == (
        "burgers",
        "span",
    ):  # At a member the residual is zero, and the slope is still right.
        beside = (both(0.7002)[0] - both(0.7001)[0]) / 1e-4
        assert both(0.7)[1] == pytest.approx(float(beside), rel=5e-3)


def plain_rom(method):
    model = problems.burgers(30)
    return Rom(model, jaxrom.Dictionary.sample(model, [0, 0.4, 0.4, 0.7, 1]), method)


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda: plain_rom(jaxrom.Huber()), marks=pytest.mark.quick, id="rom"),
        pytest.param(lambda: problems.burgers(30, stepper="backward_euler"), id="implicit"),
        pytest.param(lambda: problems.burgers(30), id="explicit"),
    ],
)
@pytest.mark.slow
def test_hessian_through_a_time_loop(build):
    """Zero steps and a constant state, at mu = 0, must give finite derivatives as well."""
    solver = build()

    def output(mu):
        return jnp.sum(jnp.sin(jnp.arange(30) / 7) * solver.solve(mu, times=[0, 3]).states ** 2)

    points = jnp.array([0.5313, 0.5313 - 1e-6, 0.5313 + 1e-6, 0])
    slopes, curvatures = jax.jit(jax.vmap(lambda mu: jax.jvp(jax.grad(output), (mu,), (1.0,))))(
        points
    )
    assert curvatures[0] == pytest.approx(float(slopes[2] - slopes[1]) / 2e-6, rel=1e-4)
    assert np.isfinite([slopes, curvatures]).all()


def test_forward_reverse_batched_and_by_the_dictionary():
    model = problems.advection(200)
    dictionary = jaxrom.Dictionary.sample(model, [0.3, 0.4, 0.42, 0.5])
    direction = jnp.cos(jnp.arange(200) / 9) * dictionary.snapshots**2

    def output(x):
        moved = eqx.tree_at(
            lambda d: d.snapshots, dictionary, dictionary.snapshots + x[1] * direction
        )
        return smooth(Rom(model, moved, jaxrom.Huber(0.1)).solve(x[0]))

    points = jnp.array([[0.41, 0.0], [0.35, 0.01]])
    reverse = jax.jit(jax.value_and_grad(output))
    assert_near(
        jax.jit(jax.vmap(jax.jacfwd(output)))(points), [reverse(x)[1] for x in points], 1e-8
    )
    by_dictionary = central(lambda s: reverse(jnp.array([0.41, s]))[0], 0.0)
    assert reverse(points[0])[1][1] == pytest.approx(by_dictionary, rel=1e-4)


@pytest.mark.quick
@pytest.mark.slow
def test_a_long_batch_equals_a_loop_and_keeps_few_temporaries(burgers, burgers_dictionary):
    rom = jaxrom.interpolate(burgers, burgers_dictionary, aligned=True, scheme="cubic", frames=1)
    both, mus = jax.value_and_grad(lambda mu: smooth(rom.solve(mu))), jnp.linspace(0.2, 1, 30_011)
    batch = jax.jit(jax.vmap(both)).lower(mus).compile()
    assert batch.memory_analysis().temp_size_in_bytes < 10 * mus.size * 64 * 8
    found, picked = np.array(batch(mus)), [0, 12_345, -1]
    assert_near(found[:, picked].T, [jax.jit(both)(mus[index]) for index in picked], 1e-10)
    # At a member every cell is on a kink; the slope must be that of one side.
    assert found[1, 0] == pytest.approx(central(lambda mu: jax.jit(both)(mu)[0], 0.2 + 2e-6), 1e-4)


def test_reverse_mode_does_not_keep_every_step():
    model = problems.burgers(400, steps=10_000)
    gradient = jax.jit(jax.grad(lambda mu: smooth(model.solve(mu)))).lower(0.5).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 0.2 * 400 * 10_000 * 8


@pytest.fixture(scope="module")
def fine_tube():
    return jaxrom.train(problems.shock_tube(), [0, 0.2, 0.4, 0.5, 0.8, 1], frames=4)


@pytest.mark.parametrize("integral", [integral, smooth])
def test_trained_gradient_follows_the_full_model(integral, fine_tube):
    trained = fine_tube

    def slopes(solver):
        return jaxrom.sensitivities(solver, [0.1, 0.4, 0.63, 0.9], integral).derivatives[:, 0]

    found = slopes(trained)
    assert np.median(np.abs(found / slopes(trained.model) - 1)) < 0.02
    assert found[2] == pytest.approx(
        central(lambda mu: integral(trained.solve(mu)), 0.63, 1e-8), rel=1e-4
    )

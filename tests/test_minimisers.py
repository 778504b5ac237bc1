import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize as scipy_minimize

import jaxrom
from benchmarks.exact import KINDS, awkward_problem, least_l1
from jaxrom.core.linalg import dominant_inverse, inverted, ridge_solve
from tests.helpers import CONSTRAINTS, METHODS, assert_near, central, name


def linear(q, args):
    return args[0] @ q - args[1]


@pytest.mark.quick
@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize(
    ("method", "tolerance"), [(jaxrom.L1LinearProgram(), 1e-6), (jaxrom.L1IRLS(), 1e-3)], ids=name
)
@given(seed=st.integers(0, 10**6))
def test_objective_equals_highs(method, tolerance, constraint, seed):
    for kind in KINDS:
        problem = awkward_problem(seed, kind)
        fit = jaxrom.minimize(linear, np.zeros(6), problem, method, constraint=constraint)
        assert fit.ok and fit.steps == 1
        found = np.abs(linear(np.asarray(fit.value), problem)).sum()
        assert found == pytest.approx(least_l1(*problem, constraint), rel=tolerance, abs=0)
        assert constraint == "span" or fit.value.sum() == pytest.approx(1)
        assert constraint != "convex" or fit.value.min() >= 0


@pytest.mark.parametrize(
    ("method", "loss", "constraint"),
    [
        (jaxrom.LeastSquares(), np.square, "convex"),
        (jaxrom.LeastSquares(), np.square, "span"),
        (jaxrom.Huber(0.5), lambda r: np.where(abs(r) < 0.5, r**2, abs(r) - 0.25), "affine"),
        (jaxrom.L1LinearProgram(), np.abs, "convex"),
    ],
)
def test_ridge_is_no_worse_than_scipy(method, loss, constraint):
    for seed, kind in enumerate(["random", "deficient"] * 2):
        problem = awkward_problem(seed, kind)

        def objective(q, problem=problem):
            return loss(linear(q, problem)).sum() + 3 * q @ q

        reference = scipy_minimize(
            objective,
            np.ones(6) / 6,
            method="SLSQP",
            bounds=[(0 if constraint == "convex" else None, None)] * 6,
            constraints=[] if constraint == "span" else {"type": "eq", "fun": lambda q: sum(q) - 1},
            tol=1e-12,
        )
        fit = jaxrom.minimize(linear, np.ones(6), problem, method, constraint=constraint, ridge=3.0)
        assert fit.objective == pytest.approx(objective(np.asarray(fit.value)))
        assert reference.fun * (1 - 1e-3) <= fit.objective <= reference.fun * (1 + 1e-8)


@pytest.mark.parametrize(
    ("method", "tolerance"), [(jaxrom.L1LinearProgram(), 1e-6), (jaxrom.L1IRLS(), 1e-3)], ids=name
)
def test_convex_weights_of_short_columns_are_found_beside_long_ones(method, tolerance):
    for seed in (8, 27, 90, 119, 160):
        problem = awkward_problem(seed, "columns")
        fit = jaxrom.minimize(linear, np.zeros(6), problem, method, constraint="convex")
        assert fit.objective == pytest.approx(least_l1(*problem, "convex"), rel=tolerance)


@pytest.mark.parametrize("method", METHODS[2:], ids=name)
def test_least_squares_decides_among_equal_medians(method):
    """Every point from 1 to 3 is a median: take the mean, or the end that is nearest to it."""

    def median(values):
        return jaxrom.minimize(lambda q, v: q - v, np.zeros(1), values, method).value[0]

    both = jax.jit(jax.value_and_grad(median))
    for last, value, slopes in ((5.0, 2.25, [0.25] * 4), (50.0, 3, [0, 0, 1, 0])):
        found = both(jnp.array([0, 1, 3, last]))
        assert_near(found[0], value, 1e-4)
        assert_near(found[1], slopes, 1e-4)


def valley(q, _):
    return jnp.array([10 * (q[1] - q[0] ** 2), 1 - q[0]])


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_batch_finds_the_valley_and_isolates_a_failure(method):
    starts = jnp.array([[-1.2, 1.0], [1.0, 1.0], [jnp.nan, 0.0]])
    fit = jax.vmap(lambda q0: jaxrom.minimize(valley, q0, method=method))(starts)
    assert fit.status.tolist() == [0, 0, jaxrom.Status.NON_FINITE]
    assert_near(fit.value[:2], np.ones((2, 2)), 1e-9)
    assert np.isnan(fit.value[2]).all()


@pytest.mark.quick
def test_no_convergence_is_a_status_and_spoils_the_gradient():
    def solve(shift):
        method = jaxrom.LeastSquares(max_steps=2)
        fit = jaxrom.minimize(lambda q, s: valley(q + s, None), [-1.2, 1.0], shift, method)
        return fit.value[0], fit

    gradient, fit = jax.grad(solve, has_aux=True)(0.0)
    assert fit.status == jaxrom.Status.NOT_CONVERGED and "did not converge" in fit.message
    assert np.isnan(gradient)


@pytest.mark.parametrize(
    ("method", "constraint"), [*zip(METHODS, CONSTRAINTS[1:] + CONSTRAINTS, strict=True)], ids=name
)
def test_first_and_second_derivatives(method, constraint):
    (matrix, target), (other, _) = awkward_problem(1, "random"), awkward_problem(2, "random")
    method = jaxrom.Galerkin(basis=jnp.asarray(matrix)) if name(method) == "Galerkin" else method

    def solve(t):
        def residual(q, _):
            return matrix @ q - target * (1 + t) + 0.3 * t * jnp.sin(other @ q)

        return jaxrom.minimize(residual, np.ones(6) / 6, None, method, constraint=constraint).value

    everything = jax.jit(
        lambda t: (*jax.jvp(lambda t: jax.jvp(solve, (t,), (1.0,)), (t,), (1.0,)),)
    )
    (_, slope), (_, curvature) = everything(0.5)
    assert_near(slope, central(lambda t: everything(t)[0][0], 0.5, 1e-4), 1e-5)
    assert_near(curvature, central(lambda t: everything(t)[0][1], 0.5, 1e-4), 1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": jaxrom.Huber}, "with the brackets"),
        ({"constraint": "convx"}, "Did you mean 'convex'"),
        ({"ridge": -1.0}, "zero or more"),
        ({"q0": np.zeros(0)}, "at least one entry"),
        ({"method": jaxrom.Galerkin()}, "test basis"),
    ],
)
def test_bad_arguments(arguments, message):
    given = {"q0": np.zeros(6, int), "args": awkward_problem(0, "random")} | arguments
    with pytest.raises((ValueError, TypeError), match=message):
        jaxrom.minimize(linear, **given)


def test_an_ill_conditioned_ridge_problem_in_float32():
    random = np.random.default_rng(0)
    turn = np.linalg.qr(random.normal(size=(12, 12)))[0]
    matrix = np.float32(turn * np.logspace(4, -1, 12) @ random.normal(size=(12, 200)))
    wanted, centre = np.float32(random.normal(size=200)), np.float32(random.normal(size=12))
    stacked = np.vstack([matrix.T, 0.5 * np.eye(12)]), np.r_[wanted, 0.5 * centre].astype(float)
    found = ridge_solve(jnp.asarray(matrix), jnp.asarray(wanted), 0.25, jnp.asarray(centre))
    assert found.dtype == np.float32
    assert_near(found, np.linalg.lstsq(*stacked)[0], 1e-2)


@given(seed=st.integers(0, 999), size=st.sampled_from([1, 2, 5]))
def test_small_blocks_are_inverted_whatever_their_diagonal(seed, size):
    blocks = np.random.default_rng(seed).normal(size=(size, size, 3, 4))
    blocks[0, 0] *= size == 1
    assert np.allclose(jax.jit(inverted)(blocks).T, np.linalg.inv(blocks.T), 1e-8, 1e-10)


def test_a_dominant_matrix_is_inverted_by_cells():
    cells = np.kron(np.eye(13), [[0, 30, 0], [0, 0, 30], [30, 0, 0]])
    matrix = cells + np.random.default_rng(0).normal(size=cells.shape)
    assert_near(dominant_inverse(jnp.asarray(matrix), 3) @ matrix, np.eye(39), 1e-12)

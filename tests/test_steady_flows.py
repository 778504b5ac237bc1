import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks import exact
from jaxrom import problems
from jaxrom.models.gmres import gmres
from jaxrom.models.line_solver import line_solver
from jaxrom.models.steady import SteadyProblem, steady_state
from tests.helpers import assert_near


@pytest.mark.parametrize(
    ("shape", "periodic"),
    [((4, 7), (False, False)), ((8, 3), (True, False)), ((5, 4), (True, True))],
)
def test_the_line_solver_inverts_a_five_point_operator(shape, periodic):
    rng = np.random.default_rng(0)
    blocks, rhs = rng.uniform(-0.2, 0.2, (5, 2, 2, *shape)), rng.normal(size=(2, *shape))

    def operator(v):
        for axis, wraps in enumerate(periodic):
            widths = [(int(a == 1 + axis),) * 2 for a in range(3)]
            v = jnp.pad(v, widths, "wrap" if wraps else "constant")
        near = [v[:, 1:-1, 1:-1], v[:, 2:, 1:-1], v[:, :-2, 1:-1], v[:, 1:-1, 2:], v[:, 1:-1, :-2]]
        return near[0] + jnp.einsum("nfgij,ngij->fij", blocks, jnp.stack(near))

    @jax.jit
    def solutions(rhs):
        inverse = line_solver(operator, rhs, periodic)
        return operator(inverse(rhs)), operator(gmres(operator, inverse, rhs, 1e-12, 20)[0])

    direct, refined = solutions(rhs)
    assert_near(refined, rhs, 1e-10)
    if periodic != (True, True):  # A fold of odd length loses one link.
        assert_near(direct, rhs, 1e-5)


@pytest.mark.slow
def test_the_ramp_obeys_the_oblique_shock_relations():
    model = problems.ramp(48)
    for mu in [(2.0, 15.0), (3.0, 10.0)]:
        found, wanted = exact.measured_shock(model, model.solve(mu)), exact.oblique_shock(*mu)
        np.testing.assert_allclose(found, wanted, rtol=0.01)


def test_steady_transport_on_a_cartesian_grid_from_rest():
    model = jaxrom.FiniteVolume(
        jaxrom.Equation((lambda u, mu: u, lambda u, mu: mu[0] * u)),
        jaxrom.Grid.uniform(24, (0, 1), (0, 1)),
        lambda x, mu: 0.0,
        {"slope": (0.2, 1)},
        boundaries=jaxrom.Prescribed(lambda w, x, t, mu: jnp.sin(2 * (x[1] - mu[0] * x[0]))),
        order=2,
    )
    solution, (x, y) = model.solve(0.5), model.grid.centres
    assert solution.ok
    assert np.abs(solution.state[0] - np.sin(2 * (y - 0.5 * x[:, None]))).mean() < 0.015


def test_an_iteration_that_gains_slowly_goes_on_and_one_that_stalls_ends():
    def solved(residual):
        invert = jax.tree_util.Partial(lambda *_: jax.tree_util.Partial(lambda v: v))
        # A wrong Jacobian keeps each step to a twentieth of Newton's, so it takes over 500.
        stiff = jax.custom_jvp(residual)
        stiff.defjvps(lambda change, *_: 20 * change)
        problem = SteadyProblem(stiff, stiff, jnp.ones_like, lambda w: None, invert, 50, False)
        return steady_state(problem, jnp.full((1, 3), 2.0))

    state, status = solved(lambda w: w - 1)
    assert status == jaxrom.Status.OK
    assert_near(state, np.ones((1, 3)), 1e-11)
    assert solved(lambda w: 1 + 0 * w)[1] == jaxrom.Status.NOT_CONVERGED


@pytest.mark.slow
def test_the_airfoil_and_its_adjoint():
    model = problems.airfoil(48, thickness=True)

    def loads(mu):
        found = jaxrom.surface(model, model.solve(mu))
        return jnp.stack([found.lift, found.drag])

    assert abs(loads([0.8, 0, 0.12])[0]) < 1e-9
    # Vassberg and Jameson's lift in subsonic flow, where there is no drag.
    assert np.allclose(loads([0.5, 1.25, 0.12]), [0.180, 0], atol=0.008)
    mu, change = jnp.array([0.8, 1.25, 0.115]), jnp.array([0.1, -2, 0.2])
    drop = [
        np.linalg.norm(model.residual(w, mu))
        for w in (model.solve(mu).state, model.initial_state(mu))
    ]
    assert drop[0] < 1e-8 * drop[1]
    slope = (loads(mu + 1e-6 * change) - loads(mu - 1e-6 * change)) / 2e-6
    np.testing.assert_allclose(jax.grad(lambda mu: loads(mu)[1])(mu) @ change, slope[1], rtol=1e-4)

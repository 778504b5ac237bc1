import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrom
from jaxrom import Grid, Status
from jaxrom.files.results import write_solution
from jaxrom.models.model import read_from
from tests.helpers import assert_near

GAS = jaxrom.Euler(1.4, 2)
STREAM = (1.0, 0.4, -0.3, 0.7)
FAR = jaxrom.FarField(lambda x, t, mu: GAS.to_conserved(STREAM))


def square(ni, nj):
    return np.array(
        np.meshgrid(np.linspace(0, 1, ni + 1), np.linspace(0, 1, nj + 1), indexing="ij")
    )


def ring(ni, nj):
    turn, out = square(ni, nj)
    radius = 1 + out + 0.1 * np.sin(4 * np.pi * turn)
    return radius * np.cos(2 * np.pi * turn), radius * np.sin(2 * np.pi * turn)


def blob(x, mu):
    bump = mu[0] * jnp.exp(-8 * ((x[0] - 0.6) ** 2 + (x[1] - 0.7) ** 2))
    return GAS.to_conserved([1 + bump, 0.3, 0.1, 1 + bump])


def gas_model(grid, initial=blob, **options):
    options = {"final_time": 0.1, "steps": 12} | options
    return jaxrom.FiniteVolume(GAS, grid, initial, {"size": (0.5, 1)}, **options)


@jax.jit
def rate_of(scheme, w):
    return scheme.rate(w, 0.0, jnp.ones(1))


@pytest.mark.quick
@given(st.integers(0, 1000))
@pytest.mark.slow
def test_a_uniform_flow_stays_uniform_on_any_grid(seed):
    corners = square(5, 4) + np.random.default_rng(seed).uniform(-0.04, 0.04, (2, 6, 5))
    model = gas_model(Grid.curvilinear(*corners), boundaries=FAR, flux="hllc", order=2)
    w = jnp.broadcast_to(GAS.to_conserved(STREAM)[:, None, None], (4, 5, 4))
    assert np.abs(rate_of(model.scheme, w)).max() < 1e-13


def test_a_cartesian_grid_given_by_its_corners_gives_the_same_flow():
    sides = [(jaxrom.Wall(), FAR), (jaxrom.ZeroGradient(), jaxrom.Wall())]
    grids = Grid.uniform((8, 6), (0, 1), (0, 1)), Grid.curvilinear(*square(8, 6))
    plain, curved = (gas_model(g, boundaries=sides, flux="hllc", order=2).solve(1.0) for g in grids)
    assert_near(curved.state, plain.state, 1e-12)


def test_curved_walls_let_nothing_through():
    model = gas_model(Grid.curvilinear(*ring(16, 4)), boundaries=jaxrom.Wall(), order=2, steps=None)
    assert model.grid.periodic == (True, False) and model.grid.handedness == -1
    start, end = model.initial_state(1.0), model.solve(1.0)
    totals = [np.sum(w * model.grid.volumes, axis=(1, 2))[::3] for w in (start, end.state)]
    assert end.ok and np.abs(end.state - start).max() > 0.05
    assert_near(totals[1], totals[0], 1e-13)


def test_a_users_law_converges_at_second_order_on_a_wavy_periodic_grid():
    def wave(x, y):
        return jnp.sin(2 * jnp.pi * (x + y))

    errors = []
    for cells in (16, 48):
        x, y = square(cells, cells)
        x, y = x + 0.05 * np.sin(2 * np.pi * y), y + 0.05 * np.sin(2 * np.pi * x)
        model = jaxrom.FiniteVolume(
            jaxrom.Equation((lambda u, mu: mu[0] * u, lambda u, mu: -0.3 * u)),
            Grid.curvilinear(x, y, periodic=True),
            lambda x, mu: wave(*x),
            {"speed": (0, 1)},
            final_time=0.25,
            steps=2 * cells,
            order=2,
        )
        x, y = model.grid.centres
        errors.append(np.abs(model.solve(1.0).state[0] - wave(x - 0.25, y + 0.075)).mean())
    assert np.log(errors[0] / errors[1]) / np.log(3) > 1.6


def test_a_far_field_lets_a_pulse_out():
    """A wall, or a prescribed pressure, would keep it."""

    def gas(rise):
        return jaxrom.Euler().to_conserved([1 + rise, 0.2 + rise, 1 / 1.4 + rise])

    model = jaxrom.FiniteVolume(
        jaxrom.Euler(),
        Grid.uniform(100, (0, 1)),
        lambda x, mu: gas(mu[0] * jnp.exp(-200 * (x - 0.6) ** 2)),
        {"size": (0, 0.01)},
        final_time=0.7,
        steps=120,
        boundaries=jaxrom.FarField(lambda x, t, mu: gas(0.0)),
    )
    assert np.abs(model.solve(0.01).state[0] - 1).max() < 1e-4


@pytest.mark.parametrize("timing", [{"final_time": None, "steps": None}, {"stepper": "ssprk2"}])
def test_stencils_equal_the_whole_grid(timing):
    model = gas_model(
        Grid.curvilinear(*ring(7, 5)),
        boundaries=[None, (jaxrom.Wall(), FAR)],
        mapping=lambda x, mu: (x[0], mu[0] * x[1]),
        source=lambda w, x, t, mu: x[0] * w,
        order=2,
        **timing,
    )
    mu, t = jnp.array([0.8]), jnp.asarray(0.0)

    @jax.jit
    def both(noise):
        (w_next, w), cells = model.initial_state(mu) * noise, jnp.arange(35)
        whole = model.step_residual(w_next, w_next if model.steady else w, t, mu)
        sampled = model.residual_at(read_from(w_next), read_from(w), cells, t, mu)
        return sampled, whole, model.initial_state(mu, cells), model.initial_state(mu)

    found = both(np.random.default_rng(0).uniform(0.95, 1.05, (2, 4, 7, 5)))
    for sampled, whole in (found[:2], found[2:]):
        assert_near(sampled, whole.reshape(4, -1), 1e-12)


def test_files_and_plots_have_physical_coordinates(tmp_path):
    x, y = square(4, 3)
    model = gas_model(Grid.curvilinear(x + y / 2, y), mapping=lambda x, mu: (x[0], mu[0] * x[1]))
    solution, centres = model.solve(0.5), square(8, 6)[:, 1::2, 1::2]
    wanted = np.array([centres[0] + centres[1] / 2, centres[1] / 2])
    for name in ("a.csv", "a.npz", "a.vtk"):
        write_solution(tmp_path / name, model, solution)
    table = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1).T
    assert_near(table, np.concatenate([wanted, solution.state]).reshape(6, -1), 1e-12)
    with np.load(tmp_path / "a.npz") as arrays:
        assert_near(arrays["y"], wanted[1], 1e-12)
    points = np.loadtxt(tmp_path / "a.vtk", skiprows=6, max_rows=20)
    assert_near(points[:, :2].T, [(x + y / 2).T.ravel(), y.T.ravel() / 2], 1e-12)
    drawn = jaxrom.plots.fields(model, solution).axes[0].collections[0].get_coordinates()
    assert_near(np.asarray(drawn[..., 1]), y.T / 2, 1e-12)
    assert "mapping" in jaxrom.plots.fields(model, solution.state).axes[0].get_xlabel()
    assert model.solve(-0.5).status == Status.NON_FINITE  # The mapping turns the cells over.


def test_a_mapped_line_is_written_and_drawn_where_it_lies(tmp_path):
    model = jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: u),
        Grid.uniform(4, (0, 1)),
        lambda x, mu: x,
        {"length": (4, 8)},
        final_time=0.1,
        steps=1,
        mapping=lambda x, mu: mu[0] * x,
    )
    solution = model.solve(8.0, times=[0, 0.1])
    write_solution(tmp_path / "a.csv", model, solution)
    table = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1).T
    assert_near(table[:2], [[0] * 4 + [0.1] * 4, [1, 3, 5, 7] * 2], 1e-12)
    assert_near(
        jaxrom.plots.fields(model, solution).axes[0].lines[0].get_xdata(), [1, 3, 5, 7], 1e-12
    )


MISTAKES = {
    "two finite arrays": lambda: Grid.curvilinear(np.arange(4), np.arange(4)),
    "folded": lambda: Grid.curvilinear(*square(4, 4)[:, [0, 2, 1, 3, 4]]),
    "must repeat its first": lambda: Grid.curvilinear(
        *np.array(ring(8, 2))[:, :-1], periodic=(True, False)
    ),
    "pass mapping=": lambda: Grid.curvilinear(lambda mu: mu, lambda mu: mu),
    "curvilinear takes a mapping": lambda: gas_model(Grid.uniform(4, (0, 1), (0, 1)), mapping=abs),
    "use Prescribed": lambda: jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: u),
        Grid.uniform(4, (0, 1)),
        lambda x, mu: x,
        {"a": (0, 1)},
        boundaries=FAR,
    ),
    "no Wall": lambda: jaxrom.surface(
        gas_model(Grid.curvilinear(*square(3, 3))), jaxrom.Solution(0, 0)
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("words", MISTAKES)
def test_mistakes_are_named(words):
    with pytest.raises((ValueError, TypeError), match=words):
        MISTAKES[words]()

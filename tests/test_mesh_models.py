"""`FiniteVolume` on meshes, against exact flows, conservation and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks import unstructured
from benchmarks.unstructured import KINDS, simplices
from jaxrom.geometry.face_table import cell_faces, cell_metrics, dual_faces
from jaxrom.models.multigrid import Multigrid
from tests.helpers import assert_near, assert_stencils_agree, central, error


@pytest.mark.parametrize("kind", KINDS)
def test_a_uniform_flow_stays_uniform_and_the_volumes_are_the_meshs(kind):
    mesh = KINDS[kind]()
    assert unstructured.uniform_rate(mesh) < 1e-12
    table, corners = cell_faces(mesh)
    found = jax.jit(cell_metrics)(table, corners, mesh.nodes)
    assert_near(found.volumes, mesh.in_cells().volumes, 1e-8)
    assert_near(found.centres.T, mesh.in_cells().points, 1e-8)


@pytest.mark.parametrize("counts", [(6, 5), (3, 3, 3)])
def test_dual_cells_are_closed_and_give_a_planes_gradient(counts):
    mesh = simplices(*counts)
    (table, areas_at), nodes = dual_faces(mesh), np.asarray(mesh.nodes)
    areas, owner = jnp.asarray(areas_at(nodes)), np.asarray(table.owner)
    assert np.abs(table.net(areas)).max() < 1e-14
    x = np.r_[(nodes[owner[table.inner]] + nodes[table.neighbour]) / 2, nodes[owner[table.rim]]]
    inside = np.setdiff1d(np.arange(len(nodes)), owner[table.rim])
    assert_near(table.net(areas[0] * x[:, 0])[inside], mesh.volumes[inside], 1e-12)


def test_multigrid_inverts_an_upwind_operator():
    table = cell_faces(simplices(12, 12))[0]
    links, rng = table.links().tocoo(), np.random.default_rng(0)
    matrix = np.zeros((*links.shape, 2, 2))
    matrix[links.row, links.col] = -rng.random((links.nnz, 1, 1)) * np.array([[1, 0.2], [0, 1]])
    matrix[np.diag_indices(len(matrix))] = -1.02 * matrix.sum(axis=1)
    multigrid, truth = Multigrid.of(table.links()), 1 + rng.random((2, len(matrix)))

    def operator(x):
        return jnp.einsum("ijfg,gj->fi", matrix, x)

    @jax.jit
    def solved(rhs):
        cycle = multigrid(operator, rhs)
        return jax.lax.fori_loop(0, 40, lambda _, x: x + cycle(rhs - operator(x)), 0 * rhs)

    assert len(multigrid.levels) > 2
    assert_near(solved(operator(truth)), truth, 1e-4)


@pytest.mark.slow
def test_a_steady_vortex_converges_at_second_order():
    assert np.log2(unstructured.vortex_error(8) / unstructured.vortex_error(16)) > 1.8


@pytest.mark.slow
def test_an_oblique_shock():
    assert max(unstructured.shock_misses(unstructured.ramp(24), 2.5, 10.0)) < 0.01


@pytest.mark.slow
def test_the_drags_derivatives_by_the_stream_and_by_the_nodes():
    model, mu = unstructured.ramp(8), np.array([2.4, 9.0])

    def drag(mu):
        return jaxrom.surface(model, model.solve(mu)).drag

    differences = [central(lambda h, e=e: drag(mu + h * e), 0.0, 1e-5) for e in np.eye(2)]
    assert_near(jax.grad(drag)(mu), differences, 1e-5)


def _hump(mesh, width, **options):
    """It is carried diagonally, at a speed that is the parameter."""

    def exact(x, t, mu):
        return jnp.exp(-(sum((along - 0.3 - mu[0] * t) ** 2 for along in x) / width**2))

    law = jaxrom.Equation([lambda w, mu: mu[0] * w] * mesh.dimension)
    options |= {"final_time": 0.25, "boundaries": jaxrom.Prescribed(lambda w, *at: exact(*at))}
    model = jaxrom.FiniteVolume(
        law, mesh, lambda x, mu: exact(x, 0, mu), {"a": (0.8, 1.2)}, **options
    )
    return model, exact


def test_a_hump_converges_at_second_order_and_keeps_its_bounds():
    errors = []
    for count in (16, 32):
        model, exact = _hump(simplices(count, count), 0.2, steps=3 * count)
        state = model.solve(1.0).state
        errors.append(jaxrom.relative_error(state, exact(model.grid.centres, 0.25, [1.0])[None]))
        assert state.min() >= 0 and state.max() <= 1
    assert np.log2(errors[0] / errors[1]) > 1.8


@pytest.mark.slow
def test_derivatives_by_the_nodes_themselves():
    mesh = simplices(4, 4)
    move = np.random.default_rng(0).normal(size=mesh.nodes.shape)

    def total(h):
        return (
            _hump(mesh.moved(mesh.nodes + h * move), 0.4, steps=8, order=1)[0]
            .solve(1.0)
            .state.sum()
        )

    assert_near(jax.grad(total)(0.0), central(total, 0.0), 1e-6)


def test_a_blast_in_a_closed_box_of_polyhedra_conserves():
    gas = jaxrom.Euler(1.4, 3)

    def blast(x, mu):
        return gas.to_conserved([1.0, 0.0, 0.0, 0.0, jnp.where(sum(x) < 1, mu[0], 1.0)])

    mesh, options = unstructured.voronoi(4, 3), {"final_time": 0.3, "boundaries": jaxrom.Wall()}
    model = jaxrom.FiniteVolume(gas, mesh, blast, {"p": (5, 10)}, **options)
    first, last = model.initial_state(10.0), model.solve(10.0).state
    assert np.abs(last[0] - 1).max() > 0.2
    assert_near(*(x[np.array([0, 4])] @ model.grid.volumes for x in (last, first)), 1e-9)


@pytest.mark.slow
def test_the_papers_method_works_on_a_mesh():
    model = _hump(simplices(8, 8), 0.3, steps=24, order=1)[0]
    assert_stencils_agree(model, model.initial_state(1.0), 1.0)
    assert error(jaxrom.Rom(model, jaxrom.Dictionary.sample(model, [0.8, 1, 1.2])), 0.9) < 2e-3


@pytest.mark.slow
def test_the_greedy_works_on_a_mesh():
    rom = jaxrom.train(_hump(simplices(8, 8), 0.3, steps=24, order=1)[0], tolerance=1e-3)
    assert error(rom, 0.93) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundaries": {"left": jaxrom.Wall()}}, "no condition for right, floor, roof"),
        ({"boundaries": {"lift": jaxrom.Wall()}}, "left"),
        ({"boundaries": [jaxrom.Wall()] * 2}, "On a Mesh, boundaries must be like"),
        ({"order": 5}, "order=1 or order=2"),
        ({"diffusion": lambda w, mu: 1.0}, "Cartesian"),
    ],
)
def test_what_a_mesh_cannot_take_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxrom.FiniteVolume(
            jaxrom.Euler(1.4, 2),
            simplices(3, 3),
            lambda x, mu: jnp.ones(4),
            {"a": (0, 1)},
            **options,
        )


def test_a_steady_solve_factorises_nothing_by_lapack():
    """Several batched calls at once can take all of XLA's threads, and wait for ever."""
    model = unstructured.ramp(8)
    text = jax.jit(lambda mu: model.solve(mu).state).lower(jnp.array([2.5, 10.0])).as_text()
    assert "getrf" in jax.jit(jnp.linalg.inv).lower(jnp.eye(2)).as_text() and "getrf" not in text

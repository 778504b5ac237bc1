"""The fit to a law on a mesh, against exact flows and full solves."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jaxrom
from benchmarks import unstructured
from jaxrom.core.modules import replace
from jaxrom.models.inverse_jacobian import corrected
from jaxrom.models.law import Conversion
from jaxrom.rom.mesh_correction import MeshCorrection
from jaxrom.training.joining import joined_runs
from jaxrom.training.law_fit import defect, offline
from jaxrom.training.law_fit.law_balance import LawBalance
from jaxrom.training.members import Members
from jaxrom.training.scores import over_variation
from jaxrom.training.settings import LAW_FIT
from tests.helpers import ROOT, assert_near, central

GAS = jaxrom.Euler(1.4, 2)
LAW = jaxrom.Law(GAS, {"floor": jaxrom.Wall(), "roof": jaxrom.Wall()})


def bend(along):
    return unstructured.simplices(
        along, 8, shaped=lambda a, r: (1 + 0.4 * r) * np.array([np.sin(a), np.cos(a)])
    )


MESH = bend(24)
POINTS = qmc.scale(
    np.r_[np.eye(2), [[0, 0], [1, 1]], qmc.Halton(2, seed=0).random(4)], [1.5, 1], [3, 2]
)
TESTED = [[1.7, 1.2], [2.1, 1.8], [2.8, 1.4]]


def vortex(mach, density, mesh=MESH):
    """An exact supersonic flow between two circular walls, at the nodes."""
    x, y = np.asarray(mesh.points).T
    square = x**2 + y**2
    own = (1 + 0.2 * mach**2 * (1 - 1 / square)) ** 2.5
    velocity = np.array([y, -x]) * mach / square / density**0.5
    return np.asarray(GAS.to_conserved([density * own, *velocity, own**1.4 / 1.4]))


def runs(order=slice(None)):
    values, table = (
        [vortex(*mu)[order] for mu in POINTS],
        {"mach": POINTS[:, 0], "rho": POINTS[:, 1]},
    )
    return jaxrom.Snapshots(values, table, fields=GAS.fields, grid=MESH)


@pytest.fixture(scope="module", autouse=True)
def fewer_samples():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            offline, "LAW_FIT", dataclasses.replace(LAW_FIT, samples_per_parameter=(16, 16))
        )
        yield


def _steepening(mu):
    return 0.1 + 0.2 * jnp.sin(3 * mu[0]) ** 2


STRIP = unstructured.simplices(24, 24)
BURGERS = jaxrom.Law(jaxrom.Equation([lambda w, mu: w, lambda w, mu: _steepening(mu) * w**2 / 2]))


def wave(m, at=STRIP.points.T):
    """The exact solution of u_x + a(m) u u_y = 0, by its characteristics."""
    (x, y), u = np.asarray(at), 1.0
    for _ in range(100):
        u = 1 + np.exp(-(((y - float(_steepening([m])) * u * x - 0.3) / 0.2) ** 2)) / 2
    return u[None]


def waves():
    places = [0, 0.3, 0.7, 1]
    return jaxrom.Snapshots([*map(wave, places)], {"m": places}, axes="member field x", grid=STRIP)


@pytest.fixture(scope="module")
def rom():
    return jaxrom.train(waves(), law=BURGERS)


def wave_error(rom):
    return max(over_variation(rom.solve(m).state, wave(m)) for m in (0.15, 0.5, 0.85))


def worst(rom, truth, points):
    pairs = ((rom.solve(mu).state, truth(*mu)) for mu in points)
    return max(over_variation(*(np.asarray(GAS.pressure(w)) for w in pair)) for pair in pairs)


def test_the_law_knows_what_the_runs_do_not_and_the_estimate_covers_the_error(rom):
    assert "Huber fit of the conservation defect" in rom.report.choice
    assert wave_error(rom) < wave_error(jaxrom.train(waves())) / 3
    assert np.array_equal(rom.solve(0.3).state, wave(0.3))
    for m in (0.15, 0.5, 0.85):
        solution = rom.solve(m)
        assert jaxrom.relative_error(solution, wave(m)) < solution.error_estimate < 0.02
        assert np.linalg.norm(solution.state - wave(m)) < np.linalg.norm(rom.local_error(m))


def test_gradients_and_saving(rom, tmp_path):
    def moment(m):
        return rom.solve(m).state[0] @ STRIP.points[:, 1]

    assert_near(jax.grad(moment)(0.45), central(moment, 0.45), 1e-5)
    rom.save(tmp_path / "rom")
    assert np.array_equal(jaxrom.load(tmp_path / "rom").solve(0.45).state, rom.solve(0.45).state)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [STRIP, jaxrom.Grid.uniform(25, (0, 1), (0, 1))])
def test_corrections_in_place_keep_every_cell_also_at_probes_and_in_a_file(grid, tmp_path):
    at = np.meshgrid(*grid.centres, indexing="ij") if len(grid.shape) > 1 else grid.centres
    places, axes = [0, 0.3, 0.7, 1], "member field x y" if len(grid.shape) > 1 else "member field x"
    given = jaxrom.Snapshots([wave(m, at) for m in places], {"m": places}, axes=axes, grid=grid)
    plain = jaxrom.interpolate(given, aligned=True, scheme="cubic")
    noise = np.random.default_rng(0).uniform(0, 1e-3, (2, 625, 1))
    space = replace(plain.space, corrections=jnp.asarray(noise), carried=False)
    if hasattr(space, "held"):
        space = replace(space, held=~jnp.ones_like(space.held), bounds=jnp.array([[0.0], [9]]))
    replace(plain, space=space).save(tmp_path / "rom")
    blend = jax.jit(lambda own, q, cells: own.blend(q, 0, cells, True, q).ravel())
    space, q = jaxrom.load(tmp_path / "rom").space, jnp.array([0, 0.5, 0.5, 0, 2, -1])
    wanted = blend(space.uncorrected(), q[:4], None) + 2 * noise[0, :, 0] - noise[1, :, 0]
    assert_near(blend(space, q, None), wanted, 1e-12)
    assert_near(blend(space, q, cells := np.array([3, 400])), wanted[cells], 1e-12)


@pytest.mark.slow
def test_gmres_does_as_well_as_the_factors(rom, monkeypatch):
    monkeypatch.setattr(defect, "LAW_FIT", dataclasses.replace(LAW_FIT, factorised=(0, 0)))
    assert wave_error(jaxrom.train(waves(), law=BURGERS)) < 1.3 * wave_error(rom)


@pytest.mark.slow
def test_a_model_on_a_mesh_and_its_runs_in_other_variables_are_fitted():
    model = unstructured.ramp(16)
    points = np.r_[model.parameters.lattice(2), model.parameters.sample(3)]
    tested, own = model.parameters.sample(6, seed=3), jaxrom.train(model, points)

    def truth(*mu):
        return model.solve(mu).state

    plain = worst(jaxrom.interpolate(model, points, aligned=True, scheme="cubic"), truth, tested)
    assert "conservation defect" in own.report.choice and worst(own, truth, tested) < plain / 1.5
    values = [GAS.to_primitive(truth(*mu))[np.array([0, 3, 1, 2])] for mu in points]
    table, meshes = dict(zip("ab", points.T, strict=True)), [*map(model.grid_at, points)]
    given = jaxrom.Snapshots(values, table, fields=["rho", "p", "U_x", "U_y"], grid=meshes)
    rom = jaxrom.train(given, law=jaxrom.Law(GAS, {"floor": jaxrom.Wall()}))
    assert "conservation defect" in rom.report.choice
    errors = [over_variation(rom.solve(mu).state[1], GAS.pressure(truth(*mu))) for mu in tested]
    assert max(errors) < plain / 1.2


@pytest.mark.parametrize(
    ("order", "law", "message"),
    [
        (slice(None), jaxrom.Law(jaxrom.Euler(1.67, 2)), "gamma seems to be 1.4"),
        ([0, 2, 1, 3], LAW, "momentum_x and momentum_y seem to be swapped"),
        (slice(None), jaxrom.Law(GAS, {"left": jaxrom.Wall()}), "wall at 'left'"),
        (slice(None), jaxrom.Law(jaxrom.Euler(1.4, 3)), "3 dimensions"),
    ],
)
def test_a_wrong_law_is_named(order, law, message):
    with pytest.raises(ValueError, match=message):
        jaxrom.train(runs(order), law=law)


def test_a_wrong_law_from_files_is_only_warned_of():
    given = runs()
    given.law = jaxrom.Law(jaxrom.Euler(1.67, 2))
    with pytest.warns(UserWarning, match="not used.*gamma seems to be 1.4"):
        assert "defect" not in jaxrom.train(given).report.choice


@pytest.mark.parametrize(("folder", "wall"), [("su2/euler", "wall"), ("openfoam/gas", "ramp")])
def test_the_law_is_read_from_a_solvers_folder(folder, wall):
    law = jaxrom.read_snapshots(ROOT / "tests/data/solvers" / folder).law
    assert np.isclose(law.equation.gamma, 1.4, rtol=1e-5) and wall in law.walls


def test_a_pressure_and_a_temperature_follow_a_correction():
    conversion = Conversion.of(GAS, ["rho", "p", "U_x", "U_y", "T", "nut"], (0, 1))
    state = jnp.array([2.0, 3, 1, 0, 0.5, 0.1])[:, None]
    w = GAS.to_conserved(jnp.array([4.0, 1, 2, 12])[:, None])
    assert_near(conversion.changed(GAS, state, w)[:, 0], [4, 12, 1, 2, 1, 0.1], 1e-14)
    assert_near(conversion.viscosity(state), 0.2, 1e-14)


def test_corrections_reach_the_root_with_a_wrong_jacobian():
    rng = np.random.default_rng(0)
    matrix, root = np.diag(np.linspace(0.2, 4, 6)), rng.normal(size=(1, 6))

    def error_of(w):  # Plain steps would diverge.
        return (w - root) @ matrix

    start = root + rng.normal(size=root.shape)
    *_, (found, _) = itertools.islice(corrected(error_of, start, error_of(start)), 15)
    assert_near(found, root, 1e-3)


def test_corrections_on_a_mesh_lead_to_the_flow_on_it_whatever_the_start():
    exact = vortex(2.25, 1.0)
    x, y = np.asarray(MESH.points).T
    inside = ~np.isin(np.arange(len(x)), np.concatenate([*MESH.boundaries.values()]))
    start, mesh = exact * (1 + 0.1 * inside * np.sin(5 * x + 3 * y)), MESH.holding(len(x))
    parts = jnp.array([1.4]), jnp.array([0.0, 0.02, 0.3]), jnp.zeros(4)
    correction = MeshCorrection(*parts, ("floor", "roof"), (), 10)
    first, second = (
        [*itertools.islice(correction.answers(mesh, GAS.fields, w, 1.4), 11)][-1].state
        for w in (start, exact)
    )
    assert over_variation(first[0], second[0]) < over_variation(start[0], exact[0]) / 30
    # What is left is the scheme's own error, on eight cells across.
    assert over_variation(first[0], exact[0]) < over_variation(start[0], exact[0]) / 2

    def mass(scale):
        given = jaxrom.Solution(scale * start, 0, field_estimates=jnp.ones(4), grid=mesh)
        return correction(replace(given, fields=GAS.fields), jnp.ones(1)).state[0].sum()

    value, slope = jax.jit(jax.value_and_grad(mass))(1.0)
    assert_near([value, slope], [first[0].sum(), start[0].sum()], 1e-6)


def test_the_dissipation_is_fitted_to_a_run_that_was_never_resampled():
    def remeshed(machs, counts):
        meshes = [*map(bend, counts)]
        values = [vortex(mach, 1, mesh) for mach, mesh in zip(machs, meshes, strict=True)]
        return jaxrom.Snapshots(values, {"mach": machs}, fields=GAS.fields, grid=meshes)

    def damping(own):
        members = Members.of(own.dictionary())
        return LawBalance(LAW, own.as_model(), members, np.zeros(1, bool)).scheme.damping

    first = remeshed([1.5, 1.8, 2.1], [21, 24, 27])
    more = joined_runs(first.as_model(), first.dictionary(), remeshed([2.4, 3.0], [19, 29]))
    assert_near(damping(more), damping(first), 1e-6)


def _on_a_grid(m, grid):
    return wave(m, np.meshgrid(*grid.centres, indexing="ij"))


@pytest.mark.slow
def test_runs_on_a_grid_are_fitted(tmp_path):
    grid, places = jaxrom.Grid.uniform(32, (0, 1), (0, 1)), [0, 0.3, 0.7, 1]
    values = [_on_a_grid(m, grid) for m in places]
    given = jaxrom.Snapshots(values, {"m": places}, axes="member field x y", grid=grid)
    roms = jaxrom.train(given), jaxrom.train(given, law=BURGERS)
    plain, fitted = (
        max(over_variation(x.solve(m).state, _on_a_grid(m, grid)) for m in (0.15, 0.5, 0.85))
        for x in roms
    )
    assert fitted < plain / 2
    roms[1].save(tmp_path / "rom")
    whole, probed = (
        jaxrom.load(tmp_path / "rom").solve(0.5, probes=x) for x in (None, [[0, 7], [15, 20]])
    )
    assert_near(whole.state, roms[1].solve(0.5).state, 1e-14)
    assert_near(probed.state, whole.state.reshape(1, -1)[:, [7, 500]], 1e-10)


@pytest.mark.slow
def test_a_body_fitted_model_is_fitted():
    model = jaxrom.problems.ramp(24)
    points, tested = model.parameters.lattice(3), model.parameters.sample(4, seed=3)
    rom = jaxrom.train(model, points)
    plain = jaxrom.interpolate(model, points, aligned=True, scheme="cubic")
    errors = [worst(x, lambda *mu: model.solve(mu).state, tested) for x in (rom, plain)]
    assert "conservation defect" in rom.report.choice and errors[0] < errors[1] / 2
    assert jaxrom.Rom(model, rom.space, None).solve(tested[0]).coefficients.shape == (9,)


def _shock_tubes(points, fields, grid=None):
    model, times = jaxrom.problems.riemann6(200), np.linspace(0, 1, 9)
    states = np.array([model.solve(mu, times=times * model.final_time).states for mu in points])
    if fields != model.fields:
        states = np.moveaxis(model.equation.to_primitive(np.moveaxis(states, 2, 0)), 0, 2)
    table, grid = dict(zip("abcdef", points.T, strict=True)), grid or model.grid
    options = {"times": times * model.final_time, "fields": fields, "grid": grid}
    return jaxrom.Snapshots(states, table, axes="member time field x", **options)


@pytest.mark.slow
@pytest.mark.parametrize("primitive", [False, True])
def test_runs_on_a_line_are_fitted(primitive, tmp_path):
    model = jaxrom.problems.riemann6(200)
    points, tested = (np.asarray(model.parameters.sample(n, n)) for n in (24, 8))
    line = jaxrom.Mesh(np.asarray(model.grid.centres).T)
    given = _shock_tubes(points, *((("rho", "u", "p"), line) if primitive else (model.fields,)))
    jaxrom.train(given, law=jaxrom.Law(model.equation)).save(tmp_path / "rom")
    plain, fitted = (
        np.median([jaxrom.relative_error(x.solve(mu), model.solve(mu)) for mu in tested])
        for x in (jaxrom.train(given), jaxrom.load(tmp_path / "rom"))
    )
    assert fitted < plain / 2
    with pytest.raises(ValueError, match=r"gamma seems to be 1\.4"):
        jaxrom.train(given, law=jaxrom.Law(jaxrom.Euler(1.67)))

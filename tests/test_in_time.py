"""Flows in time: water with a bed and friction, the marched fit, and blends with no law."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks import planar
from jaxrom.cli.main import main
from jaxrom.spaces.history import History
from jaxrom.training.in_time import fit
from jaxrom.training.in_time.compression import compressed
from jaxrom.training.in_time.histories import Histories, bounded_blend
from jaxrom.training.in_time.likeness import best_kind
from jaxrom.training.in_time.rim import Kind
from jaxrom.training.in_time.smoothing import Denoiser, smoother
from jaxrom.training.scores import over_variation
from jaxrom.training.settings import IN_TIME
from tests.helpers import assert_near, central

_NODES, _FIRST = np.indices((41, 5)).reshape(2, -1).T / 2, np.arange(205).reshape(41, 5)[:-1, :-1]
_INNER = (_NODES % [5, 2] != 0).all(axis=1, keepdims=True)
MESH = jaxrom.Mesh(
    _NODES + _INNER * np.random.default_rng(0).uniform(-0.08, 0.08, _NODES.shape),
    np.reshape(_FIRST[..., None] + [0, 5, 6, 0, 6, 1], (-1, 3)),
).in_cells()
X, Y = np.asarray(MESH.points).T
BED, SIZES = -0.02 * X + 0.01 * Y, np.asarray(MESH.volumes)
WATER = jaxrom.ShallowWater(BED, dimensions=2, manning=lambda mu: 0.04 * mu[0])
TIMES, LEVELS, TESTED = np.linspace(0, 3, 4), np.array([0.4, 0.8, 1.2, 1.6]), (0.55, 1.05, 1.45)


@pytest.fixture(scope="module", autouse=True)
def fewer_samples():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit, "IN_TIME", dataclasses.replace(IN_TIME, samples_per_parameter=24))
        yield


@pytest.fixture(scope="module")
def flood():
    def start(x, mu):
        return [(mu[0] + 0.02 * x[0] - 0.01 * x[1]) * (x[0] < 5), 0.0, 0.0]

    options = {"final_time": 3.0, "boundaries": jaxrom.Wall(), "steps": 480}
    return jaxrom.FiniteVolume(WATER, MESH, start, {"level": (0.4, 1.6)}, **options)


def runs_of(model, order=slice(None)):
    values = np.array([model.solve(mu, times=TIMES).states for mu in LEVELS])[:, :, order]
    options = {"times": TIMES, "fields": model.fields, "grid": MESH, "axes": "member time field x"}
    return jaxrom.Snapshots(values, {"level": LEVELS}, **options)


@pytest.fixture(scope="module")
def marched(flood):
    return jaxrom.train(runs_of(flood), law=jaxrom.Law(WATER))


@pytest.fixture(scope="module")
def blended(flood):
    return jaxrom.train(runs_of(flood))


def errors(rom, model, times):
    """Relative L1 errors of the depth, (points, times)."""
    found, truths = (
        np.array([x.solve(mu, times=times).states for mu in TESTED]) for x in (rom, model)
    )
    return np.abs(found - truths)[:, :, 0].sum(axis=2) / truths[:, :, 0].sum(axis=2)


@pytest.mark.parametrize("order", [1, 2])
def test_a_lake_with_an_island_stays_at_rest_on_a_mesh(order):
    bed = np.random.default_rng(0).random(len(X)) * 0.3 + np.exp(-((X - 10) ** 2))
    water = jaxrom.ShallowWater(bed, dimensions=2, manning=0.03)
    options = {"final_time": 1.0, "steps": 100, "boundaries": jaxrom.Wall(), "order": order}
    model = jaxrom.FiniteVolume(water, MESH, lambda x, mu: [1.0, 0, 0], {"a": (0, 1)}, **options)
    lake = np.array([np.maximum(0.7 - bed, 0), 0 * bed, 0 * bed])
    assert (lake[0] == 0).any() and np.abs(
        jax.jit(lambda w: model.residual(w, w, 0.0, 0.5))(lake)
    ).max() < 1e-14


def test_a_flood_keeps_its_water_and_its_depth_is_never_negative(flood):
    states = np.asarray(flood.solve(1.6, times=TIMES).states)
    assert_near(states[:, 0] @ SIZES / (states[0, 0] @ SIZES), 1, 1e-13)
    assert states[:, 0].min() >= 0 and (states[-1, 0, X > 15] > 0.01).any()


def test_a_dam_break_on_a_mesh_follows_ritter():
    model = jaxrom.FiniteVolume(
        jaxrom.ShallowWater(dimensions=2),
        MESH,
        lambda x, mu: [mu[0] * (x[0] < 10), 0, 0],
        {"depth": (0.5, 1)},
        final_time=1.2,
        boundaries=jaxrom.Wall(),
    )
    exact = np.clip((2 - (X - 10) / (1.2 * 9.81**0.5)) / 3, 0, 1) ** 2
    assert np.abs(model.solve(1.0).state[0] - exact) @ SIZES < 0.03 * exact @ SIZES


@pytest.mark.parametrize("depth", [1e-3, 0.5])
@pytest.mark.parametrize("by_cell", [False, True])
def test_friction_gives_mannings_uniform_flow_however_thin(depth, by_cell):
    grid = jaxrom.Grid.uniform(8, (0, 100), periodic=True)
    water = jaxrom.ShallowWater(manning=np.full(8, 0.03) if by_cell else lambda x, mu: mu[0])
    options = {"final_time": 200.0, "steps": 400, "source": lambda w, x, t, mu: [0, 0.0981 * w[0]]}
    model = jaxrom.FiniteVolume(
        water, grid, lambda x, mu: [depth, 0], {"n": (0.02, 0.04)}, **options
    )
    assert_near(model.solve(0.03).state[1] / (depth ** (5 / 3) * 0.1 / 0.03), 1, 1e-6)


@pytest.mark.slow
def test_a_bed_by_cell_is_the_same_as_its_function_also_on_stencils():
    grid = jaxrom.Grid.uniform((12, 6), (0, 4), (0, 2))
    x, y = np.meshgrid(*grid.centres, indexing="ij")

    def model(bed, manning):
        water = jaxrom.ShallowWater(bed, dimensions=2, manning=manning)
        options = {"final_time": 0.3, "steps": 30, "order": 2, "boundaries": jaxrom.Wall()}
        return jaxrom.FiniteVolume(
            water, grid, lambda x, mu: [mu[0] * (x[0] < 2), 0, 0], {"h": (1, 2)}, **options
        )

    given = model(0.1 * np.sin(x + y), lambda mu: 0.05 * x)
    state = (
        model(lambda x, mu: 0.1 * jnp.sin(x[0] + x[1]), lambda x, mu: 0.05 * x[0]).solve(1.5).state
    )
    assert_near(given.solve(1.5).state, state, 1e-12)
    cells, read = jnp.array([0, 17, 40, 71]), lambda at: state.reshape(3, -1)[:, at]
    some = jax.jit(lambda mu: given.residual_at(read, read, cells, 0 * mu[0], mu))(jnp.array([1.5]))
    assert_near(
        some,
        jax.jit(lambda w: given.residual(w, w, 0.0, 1.5))(state).reshape(3, -1)[:, cells],
        1e-13,
    )
    with pytest.raises(ValueError, match=r"bed has shape \(5,\), and the cells have \(12, 6\)"):
        model(np.zeros(5), None)


def test_friction_as_a_source_is_named_as_the_cause():
    with pytest.raises(ValueError, match=r"The source makes .* ShallowWater\(manning="):
        jaxrom.FiniteVolume(
            jaxrom.ShallowWater(),
            jaxrom.Grid.uniform(40, (0, 10)),
            lambda x, mu: [mu[0] * (x < 5), 0],
            {"depth": (1, 2)},
            final_time=1.0,
            source=lambda w, x, t, mu: [0, -0.01 * w[1] * abs(w[1]) / w[0] ** (7 / 3)],
        )


def test_a_march_is_far_better_than_interpolation_also_between_the_instants(flood, marched):
    times, plain = (
        np.array([0.5, 1, 1.375, 2, 2.625, 3]),
        jaxrom.interpolate(runs_of(flood), scheme="cubic"),
    )
    found = errors(marched, flood, times)
    assert isinstance(marched.space, History) and "march of the law" in marched.report.choice
    rival = errors(plain, flood, times)
    assert found.max() < 0.01 and found[:, -1].mean() < rival[:, -1].mean() / 3
    assert found[:, ::2].mean() < rival[:, ::2].mean() / 10
    told = [[marched.solve(mu, times=[t]).error_estimate for t in times] for mu in TESTED]
    assert np.mean(told >= found) > 0.8 and np.median(told / found) < 10
    assert marched.local_error(1.05).shape == (3, len(X))


@pytest.mark.slow
def test_with_no_law_fronts_move_between_the_instants(flood, blended):
    times, plain = np.array([1.5, 2.5]), jaxrom.interpolate(runs_of(flood), scheme="cubic")
    found = errors(blended, flood, times)
    assert found.mean() < errors(plain, flood, times).mean() / 1.5
    told = [[blended.solve(mu, times=[t]).error_estimate for t in times] for mu in TESTED]
    assert np.all(told >= found)


@pytest.mark.parametrize("name", ["marched", pytest.param("blended", marks=pytest.mark.slow)])
def test_answers_keep_the_water_and_dry_cells_carry_no_flow(name, flood, request):
    rom, runs = request.getfixturevalue(name), np.array(list(runs_of(flood).runs()))
    fastest = (np.hypot(runs[:, :, 1], runs[:, :, 2]) / runs[:, :, 0].clip(1e-3)).max()
    for mu in TESTED:
        depth, *flow = np.moveaxis(rom.solve(mu, times=[0, 0.3, 1, 2.7, 3]).states, 1, 0)
        assert_near(depth @ SIZES / (flood.initial_state(mu)[0] @ SIZES), 1, 1e-5)
        assert depth.min() >= 0 and np.all(np.hypot(*flow) <= 1.01 * fastest * depth)


@pytest.mark.parametrize("name", ["marched", pytest.param("blended", marks=pytest.mark.slow)])
def test_gradients_probes_saving_and_single_precision(name, request, tmp_path):
    (rom := request.getfixturevalue(name)).save(tmp_path / "rom")
    whole, loaded = rom.solve(1.05, times=[1.4]), jaxrom.load(tmp_path / "rom")
    assert_near(loaded.solve(1.05, times=[1.4], probes=[9]).states, whole.states[..., [9]], 1e-12)
    assert_near(rom.solve(0.8).state, rom.space.dictionary.snapshots[-1, 1], 0)

    def centre(mu, time):
        return rom.solve(mu, times=time[None]).states[0, 0] @ (X * SIZES)

    mu, time = jnp.array([1.05]), jnp.array(1.4)
    by_mu, by_time = jax.grad(centre, (0, 1))(mu, time)
    assert_near(by_mu / central(lambda x: centre(x, time), mu), 1, 2e-3)
    assert_near(by_time / ((centre(mu, time + 1e-5) - centre(mu, time - 1e-5)) / 2e-5), 1, 2e-3)
    single = rom.astype(np.float32).solve(np.float32(1.05)).state
    assert single.dtype == np.float32 and over_variation(single[0], whole.state[0]) < 2e-3


def test_runs_that_break_the_law_are_named(flood):
    with pytest.raises(ValueError, match=r"do not satisfy the law.*seem to be swapped"):
        jaxrom.train(runs_of(flood, [0, 2, 1]), law=jaxrom.Law(WATER))


@pytest.mark.slow
def test_too_much_work_is_warned_of_and_the_runs_are_blended(flood, monkeypatch):
    monkeypatch.setattr(fit, "IN_TIME", dataclasses.replace(IN_TIME, most_work=1e5))
    with pytest.warns(UserWarning, match="not fitted to the law: marching it"):
        assert "march" not in jaxrom.train(runs_of(flood), law=jaxrom.Law(WATER)).report.choice


@pytest.mark.slow
def test_water_that_enters_dry_land_is_marched():
    inlet = np.c_[np.arange(4), np.arange(1, 5)]
    rest = [edge for edge in MESH.faces.corners[MESH.faces.neighbour < 0] if edge.max() > 4]
    mesh = jaxrom.Mesh(MESH.nodes, MESH.cells, {"inlet": inlet, "wall": np.array(rest)})
    entering = jaxrom.Prescribed(lambda w, x, t, mu: [mu[0] / 2, 1.5 * mu[0], 0.0])
    rules = {"inlet": entering, "wall": jaxrom.Wall()}
    options = {"final_time": 3.0, "boundaries": rules, "steps": 600}
    model = jaxrom.FiniteVolume(WATER, mesh, lambda x, mu: [0.0] * 3, {"a": (0.4, 1.6)}, **options)
    rom = jaxrom.train(runs_of(model), law=jaxrom.Law(WATER))
    assert "march" in rom.report.choice and errors(rom, model, [3.0]).max() < 0.02


@pytest.mark.slow
def test_samples_whose_march_fails_on_the_way_are_left_out(flood, monkeypatch):
    slab = Histories.slab

    def failing(self, flow, w, slot, parts):
        states, stages = slab(self, flow, w, slot, parts)
        return states * (np.nan if slot == 1 and 0.9 < flow.mu[0] < 1.0 else 1), stages

    monkeypatch.setattr(Histories, "slab", failing)
    rom = jaxrom.train(runs_of(flood), law=jaxrom.Law(WATER))
    assert 12 < len(rom.space.nodes) < 24 and errors(rom, flood, TIMES).max() < 0.01


def test_noise_is_removed_from_the_cells_that_have_it_and_a_sharp_front_is_kept():
    nodes, metric = np.linspace(0, 1, 80)[:, None], np.array([[6.0]])
    truth = np.stack([np.tanh(20 * (nodes - 0.4)), np.sin(3 * nodes)], axis=-1)
    given = np.float32(truth + [0, 0.1] * np.random.default_rng(0).normal(size=truth.shape))
    smooth, misses = Denoiser(nodes, metric)(given)
    front, eddies = np.sqrt(np.mean((smooth - truth) ** 2, axis=(0, 1)))
    assert front < 1e-3 and eddies < 0.05
    assert_near(misses[..., 0], smoother(nodes, metric).misses @ given[..., 0], 0.01)


def test_modes_lose_what_they_are_told_to():
    places = np.linspace(0, 1, 40)[:, None]
    samples = 100 + np.tanh(30 * (np.linspace(0, 1, 300) - places))
    for lost in (1e-2, 1e-5):
        modes = compressed(samples, lost)
        assert (
            lost / 10 < np.sqrt(np.mean((modes.amounts @ modes.rows - samples) ** 2)) < 1.2 * lost
        )


def test_peak_arrival_area_and_gauges_of_a_known_history(flood):
    times = jnp.linspace(0, 4, 9)
    depth = jnp.maximum(2 * times[:, None] - X, 0)
    known = jaxrom.Solution(
        0, 0, jnp.stack([depth, 0 * depth, -depth], 1), times, fields=flood.fields
    )
    assert_near(jaxrom.peak(known, "depth"), np.maximum(8 - X, 0), 1e-14)
    assert_near(jaxrom.arrival(known, 1.5, never=-1), np.where(X < 6.5, (X + 1.5) / 2, -1), 1e-14)
    assert_near(jaxrom.area_over(flood, known, 1.5), SIZES[X < 6.5].sum(), 1e-12)
    assert_near(jaxrom.area_over(flood, known, 1.5, ever=False)[4], SIZES[X < 2.5].sum(), 1e-12)
    assert_near(jaxrom.gauges(flood, known, MESH.points[7])[:, 0, 0], depth[:, 7], 0)
    with pytest.raises(ValueError, match=r"gauge at \[30.0, 1.0\] is in no cell"):
        jaxrom.gauges(flood, known, [[30, 1]])
    with pytest.raises(ValueError, match="Give times="):
        jaxrom.peak(jaxrom.Solution(depth, 0))


@pytest.mark.slow
def test_they_are_outputs_of_studies_and_of_a_command(flood, marched, tmp_path):
    def output(sol):
        read = jaxrom.gauges(marched, sol, [[12, 1]])
        return jaxrom.area_over(marched, sol, 0.05), jaxrom.arrival(sol, 0.05)[9], read

    areas, _, read = jaxrom.sweep(marched, [0.5, 1.5], output, times=TIMES).outputs
    assert areas[0] < areas[1] and read.shape == (2, 4, 3, 1)
    assert jaxrom.sobol(marched, lambda sol: output(sol)[0], 64, times=TIMES).total[0] > 0.9
    risk, levels = jaxrom.exceedance(marched, 0.05, samples=64), np.linspace(0.41, 1.59, 32)
    truth = jaxrom.sweep(flood, levels, jaxrom.peak, times=TIMES).outputs
    assert np.abs(risk.chance - np.mean(truth > 0.05, axis=0)).mean() < 0.02
    assert np.array_equal(np.isnan(risk.arrival), risk.chance == 0)
    marched.save(path := str(tmp_path / "rom.jaxrom"))
    for name in ("risk.csv", "risk.png"):
        assert main(["exceedance", path, "--over", "0.05", "-o", str(tmp_path / name)]) == 0
    written = np.genfromtxt(tmp_path / "risk.csv", delimiter=",", names=True)
    assert_near(written["chance"], risk.chance, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["grid", "nodes"])
def test_a_gas_with_an_inlet_and_a_varying_gamma_is_marched(where):
    gas, grid = (
        jaxrom.Euler(lambda mu: 1.2 + 0.1 * mu[0], 2),
        jaxrom.Grid.uniform((48, 6), (0, 4), (0, 1)),
    )

    def stream(w, x, t, mu):
        return gas.at(mu).to_conserved([2.0, 1.5 + mu[0], 0.0, 2.0])

    model = jaxrom.FiniteVolume(
        gas,
        grid,
        lambda x, mu: jnp.where(
            x[0] < 0.5, stream(0, x, 0, mu), gas.at(mu).to_conserved([1.0, 0, 0, 1])
        ),
        {"a": (0, 2)},
        final_time=0.9,
        boundaries=[(jaxrom.Prescribed(stream), jaxrom.ZeroGradient()), jaxrom.Wall()],
        order=2,
    )
    points, times = np.linspace(0, 2, 4), np.linspace(0, 0.9, 5)
    values = np.array([model.solve(mu, times=times).states for mu in points])
    options = {"grid": grid, "axes": "member time field x y"}
    if where == "nodes":
        nodes = np.stack(np.meshgrid(*grid.centres, indexing="ij"), axis=-1).reshape(-1, 2)
        cells = np.arange(288).reshape(48, 6)[:-1, :-1].reshape(-1, 1) + np.array([0, 6, 7, 1])
        values = values.reshape(4, 5, 4, -1)
        options = {"grid": jaxrom.Mesh(nodes, cells), "axes": "member time field x"}
    runs = jaxrom.Snapshots(values, {"a": points}, times=times, fields=gas.fields, **options)
    rom = jaxrom.train(runs, law=jaxrom.Law(gas))
    fitted, plain = (
        max(
            over_variation(np.ravel(x.solve(mu).state[0]), np.ravel(model.solve(mu).state[0]))
            for mu in (0.3, 1, 1.7)
        )
        for x in (rom, jaxrom.interpolate(runs, scheme="cubic"))
    )
    assert fitted < plain / 4 and any("march" in name for name, _ in rom.report.trials)


@pytest.mark.slow
def test_weights_that_vary_in_space_mend_a_blend_of_sharp_and_smeared_runs():
    model, members = planar.spot(48)
    roms = (
        jaxrom.train(model, members),
        jaxrom.interpolate(model, members, aligned=True, scheme="cubic"),
    )
    fitted, aligned = (
        np.mean(
            [
                jaxrom.relative_error(x.solve(mu), model.solve(mu))
                for mu in model.parameters.sample(6)
            ]
        )
        for x in roms
    )
    assert "local fit" in roms[0].report.choice and fitted < aligned / 1.5


def test_water_beside_an_open_face_is_no_faster_than_in_any_run():
    runs = np.array([[0.001, 0.0, 0.0], [1.0, 2.0, -1.0], [1.0, 1.0, 1.0]])[..., None]
    water = jaxrom.ShallowWater(dimensions=2)
    thin, usual = (
        bounded_blend(water, np.array(q), runs)[:, 0] for q in ([1, 0.5, -0.5], [0, 0.5, 0.5])
    )
    assert_near(thin, [0.001, 0.002, -0.001], 1e-12)
    assert_near(usual, [1, 1.5, 0], 1e-12)


def test_a_stretch_is_opened_by_its_flow_and_not_by_a_chance_gain():
    scheme, change = np.random.default_rng(0).normal(size=(2, 1000))
    lucky = 0.9 * scheme + 0.3 * change
    assert np.abs(lucky).sum() < np.abs(scheme).sum()
    assert best_kind({Kind.GIVEN: lucky, Kind.WALL: scheme}) == Kind.WALL
    dammed = {Kind.WALL: scheme + 3 * change, Kind.HELD: scheme + change, Kind.FREE: scheme}
    assert best_kind(dammed) == best_kind(dammed | {Kind.WALL: np.nan * scheme}) == Kind.FREE
    assert best_kind({Kind.GIVEN: scheme, Kind.WALL: scheme}) == Kind.GIVEN

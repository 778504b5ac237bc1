"""The real programs write what we read, and start from what we write."""

import shutil

import numpy as np
import pytest

import jaxrom
from benchmarks.solvers import flood, openfoam, samples, su2
from jaxrom.training.scores import scores
from tests.helpers import assert_near
from tests.test_solver_runs import DATA, assert_su2_loads, loads_of, one

pytestmark = [pytest.mark.live, pytest.mark.filterwarnings("default")]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("ending", ["dat", "csv"])
def test_su2_starts_from_a_prediction(ending, run, tmp_path):
    settings, mesh = su2.EULER | samples.STREAM, su2.bump(24, 8)
    for mach in samples.MACHS:
        su2.run(tmp_path / "runs" / f"m{mach}", mesh, settings | {"MACH_NUMBER": mach})
    run("train runs -o rom.jaxrom")
    (tmp_path / "again").mkdir()
    found = run(f"predict rom.jaxrom --mu 0.55 -o again/solution.{ending}")
    settings |= {"MACH_NUMBER": 0.55, "ITER": 1, "RESTART_SOL": "YES"}
    settings |= {"SOLUTION_FILENAME": "solution"}
    su2.run(
        tmp_path / "again",
        mesh,
        settings | {"READ_BINARY_RESTART": "YES" if ending == "dat" else "NO"},
    )
    first, converged = su2.history(tmp_path / "again"), su2.history(tmp_path / "runs/m0.55")
    assert first["rms[Rho]"][0] < -8
    for ours, theirs in (("lift", "CL"), ("drag", "CD")):
        assert_near([found[ours], first[theirs][0]], [converged[theirs][-1]] * 2, 1e-5)


def _gains_by_the_law(runs, held):
    """For each score, its worst without the runs' law over that with it."""
    fitted, runs.law = jaxrom.train(runs), None
    truths = [state[-1] for state in held.runs()]
    own, plain = (
        scores(rom.model, held.points, [rom.solve(mu).state for mu in held.points], truths)
        for rom in (fitted, jaxrom.train(runs))
    )
    return {name: plain[name][1] / own[name][1] for name in own}


def test_the_law_in_su2s_settings_mends_a_transonic_bump(tmp_path):
    settings, mesh = su2.EULER | samples.STREAM, su2.bump(48, 12)
    for part, machs in {"train": [0.6, 0.66, 0.73, 0.8], "test": [0.63, 0.7, 0.77]}.items():
        for mach in machs:
            su2.run(tmp_path / part / f"m{mach}", mesh, settings | {"MACH_NUMBER": mach})
    gains = _gains_by_the_law(jaxrom.read_snapshots("train"), jaxrom.read_snapshots("test"))
    assert min(gains["wall pressure, %"], gains["drag, counts"]) > 1.5
    assert min(gains["Pressure, %"], gains["Density, %"]) > 1.1


@pytest.mark.parametrize(
    "more",
    [
        {"REF_DIMENSIONALIZATION": "FREESTREAM_VEL_EQ_ONE"},
        {"REF_DIMENSIONALIZATION": "FREESTREAM_VEL_EQ_MACH"},
        {"FLUID_MODEL": "IDEAL_GAS", "GAMMA_VALUE": 1.3, "FREESTREAM_PRESSURE": 5e4},
    ],
)
def test_the_free_stream_is_worked_out_from_su2s_settings(more, tmp_path):
    su2.run(
        tmp_path / "a", su2.bump(), su2.EULER | samples.STREAM | more | {"OUTPUT_FILES": "RESTART"}
    )
    assert_su2_loads(loads_of("a"), tmp_path / "a")


def test_openfoam_goes_on_from_a_prediction(run, tmp_path):
    for speed in (2.0, 2.4, 2.8, 2.5):
        openfoam.gas(
            tmp_path / ("held" if speed == 2.5 else "runs") / f"at{speed}", speed, form="binary"
        )
    run("train runs -o rom.jaxrom")
    assert run("validate rom.jaxrom held")["rom"]["worst_error"] < 0.002
    shutil.copytree("runs/at2.0", "case")
    run("predict rom.jaxrom --mu 2.5 -o case/0.2")
    for case in (tmp_path / "case", tmp_path / "held/at2.5"):
        openfoam.control(case, 0.6, 0.4)
        openfoam.foam(case, "rhoCentralFoam")
    ours, theirs = one("case"), one("held/at2.5")
    assert ours.times[-1] == 0.6
    assert_near(ours.values[-1], theirs.values[-1], 0.005)


def test_the_law_in_openfoams_settings_mends_a_settled_ramp(tmp_path):
    for part, speeds in {"train": [1.7, 2.2, 3.0, 4.0], "test": [1.9, 2.6, 3.5]}.items():
        for speed in speeds:
            openfoam.gas(tmp_path / part / f"at{speed}", speed, finer=8, end=3, step="0.001")
    runs, held = (jaxrom.read_snapshots(part, steady=True) for part in ("train", "test"))
    gains = _gains_by_the_law(runs, held)
    assert min(gains["p, %"], gains["drag, counts"]) > 1.5 and gains["T, %"] > 1.3


def test_anuga_reads_a_prediction(run, tmp_path):
    from anuga.utilities import plot_utils

    water = [flood.dam_break(tmp_path / "runs" / f"{i}", x) for i, x in enumerate(samples.LEVELS)]
    run("train runs -o rom.jaxrom")
    path = run("predict rom.jaxrom --mu 0.8 -o flood")["file"]
    ours, theirs = (plot_utils.get_centroids(x) for x in (path, "runs/1/flood.sww"))
    assert_near(ours.height[-1], theirs.height[-1], 1e-5)
    assert_near(ours.x + ours.xllcorner, theirs.x + theirs.xllcorner, 1e-9)
    assert ours.height[-1].mean() * 24 == pytest.approx(water[1], 1e-5)


def test_the_stored_samples_are_what_the_programs_write(tmp_path):
    for name, make in samples.MAKERS.items():
        make(tmp_path / name)
    for name in ("su2/euler", "openfoam/gas", "openfoam/steady", "anuga"):
        assert_near(*(jaxrom.read_snapshots(x / name).values for x in (tmp_path, DATA)), 1e-4)
    for path in tmp_path.glob("gmsh/plate*"):
        assert float(np.sum(jaxrom.read_mesh(path).volumes)) == pytest.approx(2)


def test_openfoams_log_tells_a_run_that_stopped_short(tmp_path):
    for index, viscosity in enumerate((0.05, 0.1, 0.2)):
        openfoam.viscous(tmp_path / f"run{index}", viscosity)
    assert "converge" not in repr(jaxrom.read_snapshots(tmp_path))
    log = (path := tmp_path / "run1/log.simpleFoam").read_text()
    path.write_text(log[: log.index("Time = 3\n")])
    with pytest.warns(UserWarning, match=r"did not converge.*: run1 \("):
        jaxrom.read_snapshots(tmp_path)


def test_su2_is_driven_from_a_template_and_starts_warm(tmp_path):
    (case := tmp_path / "case").mkdir()
    su2.write_mesh(case / "mesh.su2", *su2.bump(24, 8))
    settings = su2.EULER | samples.STREAM | {"MACH_NUMBER": "{{mach}}", "RESTART_SOL": "NO"}
    (case / "case.cfg").write_text("".join(f"{key}= {x}\n" for key, x in settings.items()))
    rom = jaxrom.Campaign(case, "SU2_CFD case.cfg", {"mach": (0.4, 0.6)}, "study", law=False).run(6)
    su2.run(
        tmp_path / "cold", su2.bump(24, 8), settings | {"MACH_NUMBER": float(rom.members[-1, 0])}
    )
    warm, cold = su2.history(tmp_path / "study/runs/run006"), su2.history(tmp_path / "cold")
    assert warm["rms[Rho]"][0] < cold["rms[Rho]"][0] - 1.5 and len(warm["CD"]) < len(cold["CD"])
    ours = jaxrom.surface(rom, rom.solve(rom.members[-1]))
    assert_near([ours.lift, warm["CL"][-1]], [cold["CL"][-1]] * 2, 1e-4)


def test_openfoam_is_driven_from_a_template_and_starts_warm(tmp_path, monkeypatch):
    monkeypatch.setenv("WM_PROJECT_DIR", openfoam._ENVIRONMENT["WM_PROJECT_DIR"])
    openfoam.viscous_case(tmp_path / "case", 0.1, "{{speed}}")
    rom = jaxrom.Campaign("case", "blockMesh && simpleFoam", {"speed": (1, 3)}, "study").run(6)
    openfoam.viscous_case(cold := tmp_path / "cold", 0.1, float(rom.members[-1, 0]))
    openfoam.foam(cold, "blockMesh")
    logs = (
        (tmp_path / "study/runs/run006/jaxrom.log").read_text(),
        openfoam.foam(cold, "simpleFoam"),
    )
    assert 0 < logs[0].count("\nTime = ") < logs[1].count("\nTime = ") / 1.5
    assert_near(rom.solve(rom.members[-1]).state, one(cold).values[-1, 0], 0.01)

"""What SU2, OpenFOAM, ANUGA and gmsh wrote for `benchmarks.solvers.samples`."""

import re
import shutil
import sys
from pathlib import Path

import h5py
import jax
import netCDF4
import numpy as np
import pandas as pd
import pytest
import pyvista

import jaxrom
from benchmarks.solvers import samples, su2
from jaxrom.core.modules import replace
from jaxrom.files.results import write_solution
from tests.helpers import ROOT, assert_near, central

pytestmark = pytest.mark.quick
DATA = ROOT / "tests" / "data" / "solvers"
CONSERVED = ("Density", "Momentum_x", "Momentum_y", "Energy")
read = jaxrom.read_snapshots


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def one(source, **options):
    return read([source], {"a": [1]}, **options)


def loads_of(source, **options):
    rom = jaxrom.interpolate(one(source))
    return jaxrom.surface(rom, rom.solve(1.0), **options)


def assert_su2_loads(found, folder, counts=0.1):
    last = {name: values[-1] for name, values in su2.history(folder).items()}
    assert float(found.lift) == pytest.approx(last["CL"], abs=counts * 1e-3)
    assert float(found.drag) == pytest.approx(last["CD"], abs=counts * 1e-4)
    assert float(found.moment) == pytest.approx(
        last["CMz" if found.z is None else "CMy"], abs=counts * 1e-3
    )


def test_su2_folders_give_the_volume_and_the_settings_that_differ():
    runs = read(DATA / "su2/euler")
    assert runs.names == ("MACH_NUMBER",) and tuple(runs.points[:, 0]) == samples.MACHS
    assert runs.fields[:4] == CONSERVED and "restart.dat and flow.vtu" in repr(runs)
    nodes, _, boundaries = su2.bump()
    assert_near(runs.grid.nodes, nodes, 0)
    assert np.array_equal(runs.grid.boundaries["wall"], boundaries["wall"])
    assert float(runs.grid.volumes.sum()) == pytest.approx(4.5 - 0.04)
    volume = pyvista.read(DATA / "su2/euler/run1/flow.vtu")
    assert_near(runs.values[0, 1, runs.fields.index("Mach")], volume["Mach"], 0)
    assert_near(runs.values[0, 1, 1:3].T, volume["Momentum"][:, :2], 1e-7)


@pytest.mark.parametrize(
    "name", ["", "restart.csv", "flow.dat", "flow.cgns", "flow.vtm", "flow.vtk"]
)
def test_every_format_of_su2_holds_the_same_solution(name):
    found, wanted = one(DATA / "su2/formats" / name), one(DATA / "su2/euler/run0")
    assert found.fields[:3] == CONSERVED[:3]
    chosen = [found.fields.index(field) for field in CONSERVED]
    assert_near(found.values[:, :, chosen], wanted.values[:, :, :4], 1e-5)
    assert_near(found.grid.points, wanted.grid.points, 1e-5)
    if name != "restart.csv":
        assert_near(found.grid.volumes, wanted.grid.volumes, 1e-4)
    if name in ("", "flow.vtm"):
        assert_near(found.grid.boundaries["wall"], wanted.grid.boundaries["wall"], 0)


def test_su2_surfaces_are_read_when_asked_for_and_else_passed_over():
    volume = one(DATA / "su2/euler/run0")
    floor = volume.values[0, 0, 0, np.unique(volume.grid.boundaries["wall"])]
    for name in ("euler/run0/surface.csv", "euler/run0/surface.vtu", "formats/surface.dat"):
        assert_near(one(DATA / "su2" / name).values[0, 0, 0], floor, 1e-6)
    shutil.copytree(DATA / "su2/euler", "runs", ignore=shutil.ignore_patterns("*.cfg"))
    runs = read("runs", {"mach": samples.MACHS})
    assert runs.grid.dimension == 2 and "left out surface.vtu" in repr(runs)


def test_an_unsteady_su2_run_has_its_times():
    runs = one(DATA / "su2/unsteady")
    assert runs.times.tolist() == [0, 0.001, 0.002] and runs.fields == CONSERVED
    assert_near(one(DATA / "su2/unsteady", steady=True).values[0], runs.values[-1], 0)


@pytest.mark.parametrize("name", ["euler/run2", "solid"])
def test_loads_are_su2s_own(name, monkeypatch):
    assert_su2_loads(loads_of(DATA / "su2" / name), DATA / "su2" / name)
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkIOXML", None)
    with pytest.warns(UserWarning, match=r"jaxrom\[vtk\]"):
        assert_su2_loads(loads_of(DATA / "su2" / name), DATA / "su2" / name)


def test_friction_counts():
    """SU2 adds a normal viscous stress that its files lack. It vanishes on a fine mesh."""
    found, last = loads_of(DATA / "su2/laminar"), su2.history(DATA / "su2/laminar")
    assert_near([found.drag, found.lift], [last["CD"][-1], last["CL"][-1]], 2e-3)
    assert found.friction_drag > found.drag / 2


def test_loads_follow_the_reference_and_have_derivatives():
    rom = jaxrom.interpolate(read(DATA / "su2/euler"), scheme="polynomial")
    own = jaxrom.surface(rom, sol := rom.solve(0.57))
    other = jaxrom.surface(rom, sol, boundary="WALL", chord=1.0, origin=[0.25, 0])
    assert_near([other.lift, other.moment], [0.7 * own.lift, 0.7 * 1.3 * own.moment], 1e-12)

    def drag(mu):
        return jaxrom.surface(rom, rom.solve(mu)).drag

    assert_near(jax.grad(drag)(0.57), central(drag, 0.57), 1e-6)
    with pytest.raises(ValueError, match="one of wall, far"):
        jaxrom.surface(rom, sol, boundary="wing")


def test_commands_give_loads_and_restarts(run):
    jaxrom.interpolate(runs := read(DATA / "su2/euler")).save("rom")
    found = run("predict rom --mu 0.55 -o restart")
    assert found["drag"] == pytest.approx(su2.history(DATA / "su2/euler/run1")["CD"][-1], abs=1e-6)
    theirs, ours = (
        np.fromfile(p, "u1") for p in (DATA / "su2/euler/run1/restart.dat", "restart.dat")
    )
    assert np.array_equal(
        np.delete(theirs[:218], 4), np.delete(ours[:218], 4)
    )  # But for the count.
    run("predict rom --mu 0.55 -o restart.csv")
    assert pd.read_csv("restart.csv").columns[:7].tolist() == ["PointID", "x", "y", *CONSERVED]
    for name in ("restart.dat", "restart.csv"):
        assert_near(one(name).values[0, 0], runs.values[0, 1], 1e-12)
    run("sweep rom --mu 0.5 0.55 -o sweep.csv")
    assert pd.read_csv("sweep.csv")["lift"][1] == pytest.approx(found["lift"])
    jaxrom.interpolate(read(DATA / "su2/euler", fields="Mach")).save("rom")
    assert "lacks Density" in run("predict rom --mu 0.55 -o restart", 2)["error"]


def test_su2_folders_that_do_not_add_up_are_explained():
    shutil.copytree(DATA / "su2/euler", "runs")
    shutil.copy("runs/run1/case.cfg", "runs/run0/other.cfg")
    with pytest.raises(ValueError, match=r"case.cfg and .*other.cfg .* MACH_NUMBER"):
        read("runs")
    assert len(read("runs/*/case.cfg").points) == 3
    shutil.copy("runs/run1/flow.vtu", "runs/run2")
    with pytest.raises(ValueError, match="different solutions"):
        read("runs/*/case.cfg")
    shutil.copy(DATA / "su2/solid/mesh.su2", "runs/run1")
    with pytest.raises(ValueError, match="is not the mesh of"):
        one("runs/run1")


def by_vtk(case, time):
    reader = pyvista.OpenFOAMReader(case / "system" / "controlDict")
    reader.set_active_time_value(time)
    return reader.read()["internalMesh"]


@pytest.mark.filterwarnings("ignore:.*(deprecated|Deprecat)")
@pytest.mark.parametrize("name", ["gas/run0", "gas/run1", "gas/run2", "polyhedra"])
def test_openfoam_cases_agree_with_vtks_reader(name):
    runs, truth = one(DATA / "openfoam" / name), by_vtk(DATA / "openfoam" / name, 0.2)
    assert runs.times.tolist() == [0.1, 0.2] and "times 0, which lack" in repr(runs)
    found = dict(zip(runs.fields, runs.values[-1, 0], strict=True))
    assert_near(found["rho"], truth.cell_data["rho"], 1e-7)
    assert_near(np.c_[found["U_x"], found["U_y"]], truth.cell_data["U"][:, :2], 1e-7)
    flat = name != "polyhedra"
    assert runs.grid.dimension == 3 - flat and ("U_z" in found) != flat
    assert float(runs.grid.volumes.sum()) == pytest.approx(1.4 if flat else 0.28)
    assert np.array_equal(runs.grid.locate(runs.grid.points), np.arange(truth.n_cells))
    assert list(runs.grid.boundaries) == ["inlet", "outlet", "ramp", "top", *["sides"] * (not flat)]


def test_openfoam_settings_and_the_first_time():
    runs = read(DATA / "openfoam/gas", fields=["p", "U"])
    assert runs.names == ("U_x",) and runs.times.tolist() == [0, 0.1, 0.2]
    assert_near(runs.values[0, :, 1], np.outer(samples.SPEEDS, np.ones(28)), 0)


def test_a_decomposed_or_converted_case_is_the_case():
    whole = jaxrom.interpolate(runs := one(DATA / "openfoam/gas/run1"))
    split = jaxrom.interpolate(pieces := one(DATA / "openfoam/decomposed"))
    assert_near(pieces.values, runs.values, 0)
    for name, rom in {"whole": whole, "split": split}.items():
        write_solution(name, rom, rom.solve(1.0))
    assert all(
        np.array_equal(*(np.fromfile(f"{x}/{k}", "u1") for x in ("whole", "split")))
        for k in ("rho", "U")
    )
    shutil.copytree(DATA / "openfoam/decomposed", "meshed_in_parallel")
    shutil.rmtree("meshed_in_parallel/constant/polyMesh")
    for source in ("meshed_in_parallel", DATA / "openfoam/converted"):
        found = one(source, fields="rho")
        order = runs.grid.locate(found.grid.points)
        assert found.times.tolist() == [0.1, 0.2] and len(found.grid.boundaries["ramp"]) == 7
        assert_near(found.values[:, 0, 0], runs.values[:, 0, 0, order], 1e-7)


def test_steady_openfoam_runs_end_where_they_converged_and_give_its_loads():
    runs = read(DATA / "openfoam/steady")
    assert runs.names == ("nu",) and runs.times is None
    rom = jaxrom.interpolate(runs)
    for name, mu in zip(runs.origin.runs, runs.points, strict=True):
        (table,) = (DATA / "openfoam/steady" / name).rglob("coefficient.dat")
        _, drag, _, lift, _, pitch = np.loadtxt(table)[:6]
        found = jaxrom.surface(rom, rom.solve(mu))
        assert_near([found.drag, found.lift, -found.moment], [drag, lift, pitch], 1e-8)


def test_a_time_folder_has_the_boundary_conditions_of_its_point(run):
    jaxrom.interpolate(read(DATA / "openfoam/gas")).save("rom")
    shutil.copytree(DATA / "openfoam/gas/run0", "case")
    assert "exists" in run("predict rom --mu 2.2 -o case", 2)["error"]
    run("predict rom --mu 2.2 -o case/0.3")
    text = np.fromfile("case/0.3/U", "u1").tobytes().decode()
    assert re.search(r"inlet\s*{\s*type fixedValue;\s*value uniform \(2.2 0 0\);", text)
    assert_near(one("case").values[-1, 0], jaxrom.load("rom").solve(2.2).state, 1e-14)


def test_anuga_gives_depth_on_the_map(run):
    runs = read(DATA / "anuga")
    assert runs.fields == ("depth", "xmomentum", "ymomentum") and runs.names == ("stage",)
    assert tuple(runs.points[:, 0]) == samples.LEVELS and runs.times.tolist() == [0, 0.4, 0.8]
    assert runs.grid.nodes.min(axis=0).tolist() == [512_000, 6_123_000]
    water = 9 * (np.array(samples.LEVELS) - 0.03)
    assert_near(runs.values[:, :, 0] @ np.asarray(runs.grid.volumes), [water] * 3, 1e-6)
    bed = 0.02 * (runs.grid.points[:, 0] - 512_000)
    assert_near(read(DATA / "anuga", fields="elevation").values[0, 0, 0], bed, 1e-6)
    jaxrom.interpolate(runs).save("rom")
    assert_near(one(run("predict rom --mu 0.8 -o flood")["file"]).values, runs.values[:, 1:2], 1e-6)
    with (
        netCDF4.Dataset("flood.sww") as ours,
        netCDF4.Dataset(DATA / "anuga/run1/flood.sww") as own,
    ):
        assert_near(ours["stage_c"][:], own["stage_c"][:], 1e-6)
    assert_near(pyvista.read(run("predict rom --mu 0.8 -o a.vtu")["file"])["elevation"], bed, 1e-6)


@pytest.mark.parametrize("ending", [".vtu", ".vtk", ".vtm"])
@pytest.mark.parametrize("name", ["su2/solid", "openfoam/gas/run0", "openfoam/polyhedra"])
def test_vtk_output_has_the_runs_own_cells_and_boundaries(name, ending):
    rom = jaxrom.interpolate(runs := one(DATA / name))
    write_solution(f"a{ending}", rom, rom.solve(1.0))
    back, shown = one(f"a{ending}"), pyvista.read(f"a{ending}")
    order = [back.fields.index(field) for field in runs.fields]
    assert_near(back.values[0, 0, order], runs.values[-1, 0], 1e-14)
    assert_near(back.grid.volumes, runs.grid.volumes, 1e-12)
    assert jax.tree.all(jax.tree.map(np.array_equal, back.grid.boundaries, runs.grid.boundaries))
    sizes = (shown[0] if ending == ".vtm" else shown).compute_cell_sizes()["Volume"]
    assert sizes.min() > 0
    assert sizes.sum() == pytest.approx(
        float(runs.grid.volumes.sum()) * (0.1 if "gas" in name else 1), 1e-2
    )


@pytest.mark.parametrize("path", sorted(DATA.glob("gmsh/*")), ids=lambda path: path.name)
def test_gmsh_meshes(path):
    if path.suffix == ".cgns":  # The standard puts a boundary at FaceCenter, and gmsh does not.
        with pytest.warns(UserWarning, match="Skipping BC_t"):
            jaxrom.read_mesh(path)
        with h5py.File(path := Path(shutil.copy(path, ".")), "r+") as file:
            conditions = file["cube.cgns/_Part0/ZoneBC"]
            conditions["S_1/GridLocation/ data"][:] = list(b"FaceCenter")
            del conditions["V_1"]
    mesh, cube = jaxrom.read_mesh(path), path.stem == "cube"
    assert mesh.dimension == 2 + cube and float(mesh.volumes.sum()) == pytest.approx(2 - cube)
    name = "S_1" if path.suffix == ".cgns" else "inlet" if cube else "the floor"
    corners, _, neighbour = mesh.faces
    on_it = (neighbour < 0) & np.all(
        np.abs(np.asarray(mesh.nodes)[corners, 1 - cube]) < 1e-9, axis=1
    )
    assert len(mesh.boundaries[name]) == on_it.sum() > 0


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("su2/formats/mesh.su2", 4.46),
        ("su2/formats/flow.dat", 4.46),
        ("su2/formats/flow.cgns", 4.46),
        ("openfoam/decomposed", 1.4),
        ("anuga/run1/flood.sww", 24),
    ],
)
def test_read_mesh(name, size):
    mesh = jaxrom.read_mesh(DATA / name)
    assert mesh.dimension == 2 and float(mesh.volumes.sum()) == pytest.approx(size)


def test_runs_on_different_meshes_are_kept():
    shutil.copytree(DATA / "openfoam/gas/run0", "runs/a")
    shutil.copytree(DATA / "openfoam/polyhedra", "runs/b")
    runs = read("runs", {"layers": [1, 2]}, fields="rho")
    assert [mesh.dimension for mesh in runs.grid] == [2, 3]
    assert_near(runs.values[1], one("runs/b", fields="rho").values[:, 0], 0)


def test_validate_takes_the_table_beside_the_folder(run):
    shutil.copytree(DATA / "su2/euler", "held")
    Path("held.csv").write_text("run,speed\nrun2,3\nrun0,1\nrun1,2\n")
    jaxrom.interpolate(jaxrom.read_snapshots("held", "held.csv")).save("rom")
    found = run("validate rom held/")
    assert found["runs"]["run2"] == "speed = 3"
    assert found["rom"]["worst_error"] < 1e-10


@pytest.mark.slow
def test_loads_have_error_bars_between_runs_and_the_report_has_them_too():
    rom = jaxrom.train(read(DATA / "su2/euler"))
    at_a_run, between = (jaxrom.surface(rom, rom.solve(mach)) for mach in (0.55, 0.57))
    assert at_a_run.drag_error == 0 < between.drag_error < abs(between.drag)
    assert between.pressure_coefficient_error.shape == between.pressure.shape
    leading = [score.name for score in rom.report.scores[:3]]
    assert leading == ["wall pressure, %", "lift, counts", "drag, counts"]
    foreign = jaxrom.surface(rom, replace(rom.solve(0.57), coefficients=np.ones(50)))
    assert foreign.drag == between.drag and foreign.drag_error is None

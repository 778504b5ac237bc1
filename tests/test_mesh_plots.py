"""What the plots of a mesh fill, leave out and zoom to."""

import numpy as np
import pytest

import jaxrom
from benchmarks import large
from jaxrom import plots
from jaxrom.plots._meshes import Filling
from jaxrom.problems._airfoil import airfoil_on_triangles
from tests.helpers import assert_near
from tests.test_solver_runs import DATA


def test_a_far_field_and_empty_fields_are_left_out(tmp_path):
    mesh = airfoil_on_triangles(32).grid
    near = np.exp(-4 * np.sum((np.asarray(mesh.points) - [0.5, 0]) ** 2, axis=1))
    values = [[m * near, 0 * near + 3, near + m] for m in (1, 2)]
    runs = jaxrom.Snapshots(
        values, {"m": [1, 2]}, axes="member field x", fields=[*"abc"], grid=mesh
    )
    rom = jaxrom.interpolate(runs)
    first, second = plots.fields(rom, rom.solve(1.5)).axes
    assert (first.get_title(), second.get_title()) == ("a", "c")
    assert_near(first.collections[0].get_array(), 1.5 * near, 1e-12)
    assert len(first.collections[0].get_paths()) == len(mesh.cells)
    assert -1 < first.get_xlim()[0] < 0 and 1 < first.get_xlim()[1] < 2
    last = plots.animate(rom, values, tmp_path / "a.gif").axes[0].collections[0]
    assert_near(last.get_array(), 2 * near, 1e-12)


@pytest.mark.parametrize("nodal", [True, False])
def test_a_solid_shows_a_plane(nodal, monkeypatch):
    monkeypatch.setattr("jaxrom.plots._meshes._PIXELS", 30)
    mesh = jaxrom.Mesh(*large.cube(8))
    mesh = mesh if nodal else mesh.in_cells()
    filling = Filling(mesh, values := np.asarray(mesh.points) @ [1, 0, 2])
    assert filling.title == ", y = 0.5"
    assert_near(
        filling.array(values), filling.places[0] + 2 * filling.places[1], 1e-9 if nodal else 0.1
    )


def test_cp_is_one_curve_with_suction_upwards():
    rom = jaxrom.interpolate(jaxrom.read_snapshots(DATA / "su2/euler"))
    wall = jaxrom.surface(rom, solution := rom.solve(rom.members[1]))
    panel, order = plots.fields(rom, solution).axes[-1], np.argsort(wall.x)
    x, cp = (
        panel.lines[0]
        .get_xydata()[:-1][:: int(np.sign(np.diff(panel.lines[0].get_xdata()[:2])[0]))]
        .T
    )
    assert panel.yaxis_inverted()
    assert_near([x, cp], [wall.x[order], wall.pressure_coefficient[order]], 1e-12)


@pytest.mark.slow
def test_the_airfoil_demo_beats_pod(run, tmp_path):
    found = run(f"demo airfoil -o {tmp_path / 'demo.png'}")["median / worst error"]
    for measure in ("pressure, %", "lift, counts", "drag, counts"):
        own, pod = (float(found[name][measure].split()[0]) for name in ("jaxrom", "POD"))
        assert own < pod / 2, measure
    assert (tmp_path / "demo.png").stat().st_size > 10_000

"""A reader takes what a format states, refuses two readings, and says what it leaves out."""

import json
import shutil
import xml.etree.ElementTree as ET
from pathlib import Path

import equinox as eqx
import h5py
import netCDF4
import numpy as np
import pytest
import pyvista
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrom
from jaxrom.files.results import write_solution
from jaxrom.files.sources.names import in_order
from jaxrom.files.vtk.library import vtk_class
from tests.helpers import assert_near
from tests.test_solver_runs import DATA, one

pytestmark = pytest.mark.quick
X = np.linspace(0.1, 1, 12)
read = jaxrom.read_snapshots


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, header, *columns):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(name, np.column_stack(columns), header=header, comments="")
    return name


@pytest.mark.parametrize(
    ("header", "fields"),
    [
        ("% x rho NO", ("rho", "NO")),
        ("! x rho step", ("rho", "step")),
        ("# columns: x rho u", ("rho", "u")),
        ('VARIABLES = "x", "rho", "u v"\nZONE T="tube", I=12, F=POINT', ("rho", "u v")),
    ],
)
def test_headers(header, fields):
    found = one(save("a.dat", header, X, 2 * X, 3 * X))
    assert found.fields == fields
    assert_near(found.values[0, 0], [2 * X, 3 * X], 1e-15)


def test_columns_that_are_left_out_are_named():
    found = one(save("a.dat", "Global_Index distance x p", range(12), X, X, 2 * X))
    assert found.fields == ("p",) and "distance, Global_Index" in repr(found)
    with pytest.raises(ValueError, match="4 names"):
        one(save("a.dat", "x static pressure u", X, X, X))
    with pytest.raises(ValueError, match="missing values"):
        one(save("a.dat", "x p", X, np.where(X < 0.2, -1e300, X)))


def test_rows_find_their_runs():
    for number in (1, 2, 3):
        save(f"runs/work{number}_2d.dat", "x u", X, X + number)
    Path("t.dat").write_text("%eval_id interface step\n2 NO_ID 0.2\n1 NO_ID 0.1\n3 NO_ID 0.3\n")
    found = read("runs", "t.dat")
    assert found.names == ("step",) and found.points[:, 0].tolist() == [0.1, 0.2, 0.3]
    save("runs/work4_2d.dat", "x u", X, X)
    Path("t.csv").write_text("mach,model\n1,SA\n2,SST\n3,SA\n4,SST\n")
    with pytest.raises(ValueError, match="'model' sorts the runs into kinds"):
        read("runs", "t.csv")


@pytest.mark.parametrize(
    "names",
    ["M0p7 M0p75 M0p8", "aoa-4 aoa-2 aoa0 aoa2", "run-1 run-2 run-10", "Re9E4 Re1.5E5 Re1.2E6"],
)
def test_natural_order(names):
    assert in_order(names.split()[::-1]) == names.split()


def test_numbers_in_names_are_read_whole_or_refused():
    for name in ("Re1.5E5", "Re1.2E6", "mach_0_8", "mach_1_2"):
        save(f"{name}.dat", "x u", X, X + len(name))
    assert read("Re*").points.tolist() == [[1.5e5], [1.2e6]]
    with pytest.raises(ValueError, match=r"may be 0 or 0\.8"):
        read("mach*")


@pytest.mark.parametrize(
    ("name", "columns", "fields"),
    [
        ("arc_p", [np.cos(3 * X), np.sin(3 * X), 0 * X, X], ["p"]),
        ("line_y_1_p", [X, 1 + 0 * X, 0 * X, X], ["p"]),
        ("line_rho_T_p", [X, 1 + 0 * X, 0 * X, X], ["rho", "T", "p"]),
        ("line_grad(U)", [X] * 10, [f"grad(U)_{i}" for i in range(9)]),
        ("line_B", [X, X**2, X**3, X], ["B_x", "B_y", "B_z"]),
    ],
)
def test_openfoam_samples(name, columns, fields):
    assert list(one(save(f"{name}.xy", "", *columns)).fields) == fields


def test_iterations_or_times_must_be_told_apart():
    for a, last in {1: 287, 2: 487}.items():
        for iteration in (*range(100, last, 100), last):
            save(f"a_{a}/postProcessing/sample/{iteration}/line_p.xy", "", X, X + iteration / last)
    with pytest.raises(ValueError, match=r"iterations of steady runs.* or times"):
        read(".")
    assert_near(read(".", steady=True).values[0, :, 0], [X + 1] * 2, 1e-15)
    with pytest.warns(UserWarning, match="different instants"):
        assert read(".", steady=False).times[-1] == 287


def test_the_two_sides_of_a_body_are_not_merged():
    for count in (60, 67):
        turn = np.linspace(0, 2 * np.pi, count, endpoint=False) + 0.013
        save(f"n_{count}.dat", "x Cp", np.cos(turn), np.sign(np.sin(turn)))
    with pytest.raises(ValueError, match="there and back"):
        read(".")


def test_a_given_mesh_puts_its_own_points_in_order():
    points = np.random.default_rng(0).random((30, 2))
    found = one(save("a.dat", "x y u", points[::-1], points[::-1, 0]), grid=jaxrom.Mesh(points))
    assert_near(found.values[0, 0, 0], points[:, 0], 0)


def test_netcdf_conventions():
    clock = ("valid", [0.0, 6.0], {"units": "hours since 2020-01-01"})
    depth = np.add.outer(np.add.outer([0, 1], -X[:5]), X)
    data = xr.Dataset({"h": (("valid", "y", "x"), depth)}, {"valid": clock, "y": -X[:5], "x": X})
    found = read(data, {"a": [1]})
    assert found.times.tolist() == [0, 6]
    assert_near(found.values[:, 0, 0], depth[:, ::-1].swapaxes(1, 2), 0)
    Path("run").mkdir()
    for day in (1, 2):
        data["valid"].attrs["units"] = f"hours since 2020-01-0{day}"
        data.to_netcdf(f"run/day{day}.nc")
    with pytest.raises(ValueError, match="since 2020-01-02"):
        one("run")
    named = xr.Dataset({"h": (("member", "x"), [X, 2 * X]), "tag": ("member", [b"lo", b"hi"])})
    assert read(named, {"name": ["hi", "lo"], "a": [2, 1]}).points.tolist() == [[1], [2]]
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createVariable("h", "i2", file.createDimension("x", 12))[:9] = range(9)
    with pytest.raises(ValueError, match="missing"):
        one("a.nc")


def test_ugrid_gives_the_mesh():
    about = {"cf_role": "mesh_topology", "node_coordinates": "nx ny"}
    about["face_node_connectivity"] = "faces"
    corners = ("face", "corner"), [[1, 2, 3, 4], [2, 5, 3, -9]], {"start_index": 1}
    data = {"mesh": ((), 0, about), "faces": corners, "h": ("face", [1.0, 2], {"location": "face"})}
    data |= {"nx": ("node", [0.0, 1, 1, 0, 2]), "ny": ("node", [0.0, 0, 1, 1, 0])}
    found = read(xr.Dataset(data), {"a": [1]})
    assert found.fields == ("h",) and found.grid.volumes.tolist() == [1, 0.5]


def test_scalars_lie_beside_vectors_in_named_axes():
    with h5py.File("a.h5", "w") as file:
        file["x"], file["y"], file["t"] = X[:5], X[:5], X[:3]
        file["rho"], file["u"] = np.ones((2, 3, 5, 5)), np.ones((2, 3, 5, 5, 2))
    found = read("a.h5", {"a": [1, 2]}, fields=(), axes="member time x y field")
    assert found.fields == ("rho", "u_x", "u_y")


def box(first=0, last=4):
    found = pyvista.ImageData(dimensions=(last - first + 1, 4, 1), origin=(first, 0, 0))
    found.cell_data["rho"] = found.cell_centers().points @ [1.0, 10, 0]
    return found


def assert_is_the_box(found, time=-1):
    assert found.grid.nodes.shape == (20, 2) and found.grid.volumes.tolist() == [1] * 12
    assert_near(found.values[time, 0, 0], found.grid.points @ np.array([1.0, 10]), 1e-15)


@pytest.mark.parametrize("ending", ["vti", "vtr", "vts", "vtu", "vtp", "vtk", "vtkhdf"])
def test_every_kind_of_vtk_data_set(ending):
    casts = {"vtr": "cast_to_rectilinear_grid", "vts": "cast_to_structured_grid"}
    casts |= dict.fromkeys(("vtu", "vtp", "vtkhdf"), "cast_to_unstructured_grid")
    data = getattr(box(), casts.get(ending, "copy"))()
    data = data.extract_surface(algorithm="dataset_surface") if ending == "vtp" else data
    data.field_data["solver"], data.field_data["TIME"] = ["euler"], [0.25]
    data.save(f"a.{ending}")
    assert_is_the_box(found := one(f"a.{ending}"))
    assert found.times.tolist() == [0.25]


def test_pieces_are_joined_without_their_ghosts():
    left, right = (x.cast_to_unstructured_grid() for x in (box(0, 3), box(2, 4)))
    for index, piece in enumerate((left, right)):
        ghost = (piece.cell_centers().points[:, 0] > 2) & (not index)
        piece.cell_data["vtkGhostType"], piece.cell_data["rho"] = (
            ghost.astype("u1"),
            piece["rho"] * ~ghost,
        )
        piece.save(f"{index}.vtu")
    arrays = '<PDataArray type="Float64" Name="rho"/><PDataArray type="UInt8" Name="vtkGhostType"/>'
    Path("a.pvtu").write_text(
        f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><PCellData>{arrays}</PCellData>'
        '<PPoints><PDataArray type="Float32" NumberOfComponents="3"/></PPoints>'
        '<Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    sets = "".join(f'<DataSet timestep="2" part="{i}" file="{i}.vtu"/>' for i in (0, 1))
    Path("a.pvd").write_text(f"<VTKFile><Collection>{sets}</Collection></VTKFile>")
    pyvista.MultiBlock([left, right]).save("a.vtm")
    files = [{"name": "a.pvtu", "time": 0.5}, {"name": "a.vtm", "time": 0.7}]
    Path("a.series").write_text(json.dumps({"files": files}))
    for name in ("a.pvtu", "a.pvd", "a.vtm", "a.series"):
        assert_is_the_box(found := one(name))
    assert found.times.tolist() == [0.5, 0.7]
    pyvista.MultiBlock([box(0, 3), box(2, 4)]).save("b.vtm")
    with pytest.raises(ValueError, match="instants or unmarked ghosts"):
        one("b.vtm")


def test_a_vtkhdf_file_with_several_instants():
    source = vtk_class("FiltersGeneral", "TimeSourceExample")()
    writer = vtk_class("IOHDF", "HDFWriter")()
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetFileName("a.vtkhdf")
    writer.Write()
    found = one("a.vtkhdf", fields="Point Value")
    assert_near(found.values[:, 0, 0, 0], np.sin(2 * np.pi * np.linspace(0, 1, 10)), 1e-6)


def test_tecplot_zones_with_times_are_instants():
    zone = "ZONE N=4, E=1, DATAPACKING=BLOCK, ZONETYPE=FEQUADRILATERAL, SOLUTIONTIME={0}\n"
    zone += "0 1 1 0\n0 0 1 1\n{0} 1 2 3\n1 2 3 4\n"
    Path("a.dat").write_text('VARIABLES = "X", "Y", "p"\n' + zone.format(0.5) + zone.format(2))
    found = one("a.dat")
    assert found.times.tolist() == found.values[:, 0, 0, 0].tolist() == [0.5, 2]


def test_hidden_points_and_unread_fields():
    data = box().cast_to_unstructured_grid()
    data.point_data["p"] = np.where(data.points[:, 0] > 0, 1.0, 0)
    data.save("a.vtu")
    with pytest.warns(UserWarning, match=r"at nodes \(p\), which are not"):
        one("a.vtu")
    data.point_data["vtkValidPointMask"] = data["p"].astype("u1")
    data.save("a.vtu")
    assert one("a.vtu", fields="p").values.ravel().tolist() == [1] * 16


@pytest.mark.parametrize("ending", ["vtu", "vtk", "nc", "h5", "csv"])
def test_names_stay_text(ending):
    names = ["\u03c1", 'a" b="c', "u&v <w>", "100%"]
    runs = jaxrom.Snapshots(np.ones((2, 4, 12)), {"a": [0, 1]}, fields=names, grid=jaxrom.Mesh(X))
    write_solution(f"a.{ending}", rom := jaxrom.interpolate(runs), rom.solve(0.5))
    assert sorted(one(f"a.{ending}", fields=()).fields) == sorted(names)
    if ending == "vtu":
        assert [x.get("Name") for x in ET.parse("a.vtu").find(".//PointData")] == names


def test_clawpack_rows():
    model = jaxrom.problems.radial_dam_break(6)
    write_solution("fort.q0000", model, solution := model.solve(0.5))
    lines = Path("fort.q0000").read_text().splitlines()
    assert not any(lines[15::7]) and Path("fort.t0000").read_text().split()[-2] == "ascii"
    Path("fort.q0000").write_text("\n".join(lines[:9] + " ".join(lines[9:]).split()))
    assert_near(one("fort.q0000").values[0, 0], solution.state, 1e-15)


PIECES = [
    b"",
    b"\n",
    b"-1",
    b"99999999999",
    b"nan",
    b"1e999",
    b"=",
    b"\0",
    b"\xff",
    b'"',
    b"(",
    b"%",
]
EDITS = st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 7, 10**6]), st.sampled_from(PIECES))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        "su2/unsteady/mesh.su2",
        "su2/unsteady/case.cfg",
        "su2/unsteady/restart_00001.dat",
        "su2/formats/restart.csv",
        "openfoam/gas/run0/0.2/U",
        "openfoam/gas/run0/constant/polyMesh/faces",
        "openfoam/gas/run1/constant/polyMesh/owner",
        "gmsh/plate-4.1-0.msh",
        "gmsh/plate-2.2-1.msh",
    ],
)
def test_a_damaged_file_is_read_or_refused_by_name(name, monkeypatch):
    monkeypatch.setenv("JAXROM_MEMORY_GB", "0.2")
    depth = {"su2": 2, "openfoam": 3, "gmsh": 1}[name.split("/")[0]]
    folder, inner = Path(*Path(name).parts[:depth]), Path("case", *Path(name).parts[depth:])
    shutil.copytree(DATA / folder, "case")
    whole = inner.read_bytes()

    @settings(max_examples=30)
    @given(edits=st.lists(EDITS, min_size=1, max_size=3))
    def check(edits):
        data = whole
        for share, cut, piece in edits:
            place = int(share**2 * len(data))  # Headers say most.
            data = data[:place] + piece + data[place + cut :]
        inner.write_bytes(data)
        try:
            found = jaxrom.read_mesh(inner).volumes if depth == 1 else one("case").values
        except (ValueError, MemoryError, FileNotFoundError) as error:
            assert "case" in str(error), error
        else:
            assert np.isfinite(found).all()

    check()


def test_a_field_that_a_full_disk_left_empty_is_refused():
    shutil.copytree(DATA / "openfoam/gas/run0", "case")
    Path("case/0.2/U").write_bytes(b"")
    with pytest.raises(ValueError, match="U has no header"):
        one("case")


def test_spaces_at_the_ends_of_a_gmsh_files_lines_change_nothing():
    source = DATA / "gmsh/plate-4.1-0.msh"
    Path("spaced.msh").write_bytes(source.read_bytes().replace(b"\n", b"  \n"))
    assert eqx.tree_equal(jaxrom.read_mesh("spaced.msh"), jaxrom.read_mesh(source))

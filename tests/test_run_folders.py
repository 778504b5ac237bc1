import os
import sys

import h5py
import meshio
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxrom
from jaxrom.files.results import WRITERS, write_solution
from jaxrom.geometry.grid import edges_around
from tests import solver_output as output
from tests.helpers import assert_near
from tests.solver_output import SPEEDS, TIMES, X, history, state, write_runs

read = jaxrom.read_snapshots
ARRAYS = np.stack([history(speed) for speed in SPEEDS], axis=1)
FINALS = ARRAYS[-1, :, 0]
GIVEN = {"speed": SPEEDS}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def from_arrays():
    grid, fields = jaxrom.Grid.uniform(len(X), (0, 1)), ["rho", "p"]
    rom = jaxrom.train(jaxrom.Snapshots(ARRAYS, GIVEN, times=TIMES, fields=fields, grid=grid))
    assert_near(found := rom.solve(0.24).state, state(0.24, 1), 5e-3)
    return found


def save(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


@pytest.mark.parametrize("writer", output.WRITERS, ids=lambda writer: writer.__name__)
def test_one_command_gives_the_rom_of_the_arrays(writer, run, tmp_path, from_arrays):
    write_runs(tmp_path / "runs", writer)
    found = run("train runs/ --parameters runs.csv --fields rho p -o rom.jaxrom")
    assert found["runs"]["run10"] == "speed = 0.3" and "by name" in found["read"]
    rom = jaxrom.load("rom.jaxrom")
    assert_near(rom.solve(0.24).state, from_arrays, 1e-9)
    assert_near(np.array(rom.grid.centres), X[None], 1e-12)
    written = run("predict rom.jaxrom --mu 0.24 -o back")["file"]
    assert written.endswith(read("runs", "runs.csv").origin.ending)
    back = read([written], {"speed": [0.24]}, fields=["rho", "p"])
    assert_near(back.values[-1, 0], from_arrays, 1e-9)


def test_validation_without_a_model(run, tmp_path):
    write_runs(tmp_path / "runs", output.netcdf)
    write_runs(tmp_path / "held", output.vtk, [0.15, 0.36], ["a", "b"])
    run("train runs -o rom.jaxrom")
    crossed = run("validate rom.jaxrom")["cross-validation"]
    assert 0 < crossed["worst_error"] < 0.01
    run(f"validate rom.jaxrom --tolerance {crossed['worst_error'] / 2}", 1)
    found = run("validate rom.jaxrom held --parameters held.csv --plot check.png")
    rom = jaxrom.load("rom.jaxrom")
    errors = [jaxrom.relative_error(rom.solve(mu).state, state(mu, 1)) for mu in (0.15, 0.36)]
    assert found["rom"]["worst_error"] == pytest.approx(max(errors))
    assert found["rom"]["worst_error"] < found["interpolation"]["worst_error"] / 5
    assert "held-out" in run("validate rom.jaxrom --random 3", 2)["error"]
    assert "members" in run("train runs --lattice 3 -o b.jaxrom", 2)["error"]


@pytest.mark.quick
def test_where_the_parameters_come_from(tmp_path):
    (tmp_path / "runs").mkdir()
    files = [
        f"runs/speed{a}_angle_{b}.csv" for a, b in zip(SPEEDS, [-1, "0p5", 2, 10], strict=True)
    ]
    for file, values in zip(files, FINALS, strict=True):
        save(file, "# mach = %g\nx,u" % values[30], X, values)  # noqa: UP031
    for source in (files, "runs", tmp_path / "runs" / "*.csv"):
        found = read(source)
        assert found.names == ("speed", "angle") and found.points[:, 1].tolist() == [-1, 0.5, 2, 10]
        assert_near(found.values[0, :, 0], FINALS, 0)
    assert_near(read("runs", ["mach"]).points[:, 0], FINALS[:, 30], 1e-5)
    assert "speed0.2_angle_0p5: a = 6" in str(read(path="runs", parameters={"a": [5, 6, 7, 8]}))
    table = pd.DataFrame({"a": [8, 7, 6, 5]}, index=files[::-1])
    assert read("runs", table).points[:, 0].tolist() == [5, 6, 7, 8]
    for parameters, message in [
        (table[1:], "name each run once"),
        ({"a": [1, 2]}, "4 runs"),
        ({"speed": SPEEDS[::-1]}, "another order"),
        (["gamma"], "gives gamma neither"),
    ]:
        with pytest.raises(ValueError, match=message):
            read("runs", parameters)


@pytest.mark.quick
def test_runs_come_in_natural_order_or_by_their_numbers(tmp_path):
    write_runs(tmp_path / "runs", output.npz)
    assert_near(read("runs", {"a": SPEEDS}).values, ARRAYS, 0)
    with pytest.raises(ValueError, match="twice"):
        read([tmp_path / "runs"], {"a": [1]})
    (tmp_path / "runs" / "parameters.csv").write_text("id;a\n11;4\n1;1\n10;3\n2;2\n")
    assert read("runs").points[:, 0].tolist() == [1, 2, 3, 4]


@pytest.mark.quick
def test_a_second_parameter_in_the_names_is_not_the_time():
    for name, values in zip(["a1_b_1", "a1_b_2", "a2_b_1", "a2_b_2"], FINALS, strict=True):
        save(f"{name}.csv", "x,u,t", X, values, X)
    found = read("*.csv")
    assert (found.names, found.fields, found.times) == (("a", "b"), ("u", "t"), None)


@pytest.mark.quick
def test_other_arrays_in_a_file_do_no_harm():
    others = {"history": np.ones(999), "about": {"solver": 1}, "x": X[:7], "t": TIMES}
    np.savez("a.npz", states=FINALS, p=SPEEDS, **others)
    assert_near(read("a.npz", ["p"], fields="p").values[0, :, 0], FINALS, 0)


@pytest.mark.quick
def test_different_grids_and_instants_are_brought_together_and_told():
    for index, (speed, cells) in enumerate(zip(SPEEDS, [200, 300, 150, 400], strict=True)):
        x, times = (np.arange(cells) + 0.5) / cells, np.linspace(0, 1 + index / 10, 41 + index)
        np.savez(f"{index}.npz", x=x, t=times, u=[state(speed, t, x)[0] for t in times])
    with pytest.warns(UserWarning, match="different grids"), pytest.warns(match="instants"):
        found = read("*.npz", GIVEN)
    x = np.asarray(found.grid.centres[0])
    assert len(x) == 400 and found.times[-1] == 1
    assert_near(found.values[:, 2, 0], [state(0.3, t, x)[0] for t in found.times], 3e-3)


@pytest.mark.quick
def test_frames_and_datasets():
    cube = ARRAYS[:, :, 0].reshape(3, 2, 2, -1)
    coordinates = {"time": TIMES, "a": [1.0, 2.0], "b": [5.0, 7.0], "x": X}
    dataset = xr.Dataset({"rho": (list(coordinates), cube)}, coordinates)
    frame = dataset.to_dataframe()
    turned = dataset.transpose("x", "a", "time", "b")
    turned.to_netcdf("all.nc")
    for source in (dataset, turned, turned["rho"], "all.nc", frame, frame.reset_index()[::-1]):
        found = read(source, ["a", "b"])
        assert found.points.tolist() == [[1, 5], [1, 7], [2, 5], [2, 7]] and found.fields == (
            "rho",
        )
        assert_near(found.values, ARRAYS[:, :, :1], 0)
    assert read(dataset).names == ("a", "b")
    by_run = xr.Dataset({"h": (("lon", "case"), FINALS.T)}, {"lon": X})
    assert_near(read(by_run, GIVEN).values[0, :, 0], FINALS, 0)


@pytest.mark.quick
def test_square_pdebench_file_and_a_group_per_run():
    values = np.random.default_rng(0).random((4, 3, 5, 5))
    with h5py.File("a.h5", "w") as file, h5py.File("b.h5", "w") as grouped:
        file["density"], file["Vx"], file["t-coordinate"] = values, -values, TIMES
        file["x-coordinate"], file["y-coordinate"] = X[:5], 2 * X[:5]
        for index, own in enumerate(values):
            group = grouped.create_group(f"{index:04d}")
            group["data"], group.attrs["speed"] = np.stack([own, -own], axis=-1), SPEEDS[index]
            group["grid/x"], group["grid/y"], group["grid/t"] = X[:5], 2 * X[:5], TIMES
    for found in (read("a.h5", GIVEN, fields=["density", "Vx"]), read("b.h5", ["speed"])):
        assert_near(found.values, np.stack([values, -values]).transpose(2, 1, 0, 3, 4), 0)
        assert_near(found.grid.centres[1], 2 * X[:5], 1e-12)


@pytest.mark.quick
def test_matlab_counts_down_the_columns():
    a, b = np.meshgrid([1.0, 2, 3], [10.0, 20], indexing="ij")
    cube = a * X[:, None, None] + b
    structs = np.empty((1, 6), [("a", "O"), ("b", "O"), ("u", "O")])
    structs[0] = [(p, q, p * X + q) for p, q in zip(a.flat, b.flat, strict=True)]
    layouts = [{"u": u, "a": a, "b": b} for u in (cube, cube.reshape(len(X), 6, order="F"))]
    for arrays in (*layouts, {"runs": structs, "x": X}):
        scipy.io.savemat("a.mat", arrays)
        found = read("a.mat", ["a", "b"])
        assert_near(found.values[0, :, 0], found.points[:, :1] * X + found.points[:, 1:], 0)
    with pytest.warns(UserWarning, match="stored by columns"):
        jaxrom.Snapshots(cube.reshape(-1, 6), {"a": np.asfortranarray(a), "b": b})


@pytest.mark.quick
@pytest.mark.parametrize("name", ["a.nc", "a.h5"])
def test_packed_values_are_decoded_and_missing_ones_refused(name):
    with netCDF4.Dataset(name, "w") as file:
        axes = [file.createDimension(*pair) for pair in (("run", 4), ("x", len(X)))]
        packed = file.createVariable("packed", "i2", axes)
        packed.scale_factor, packed.add_offset = 1e-4, 2.0
        packed[:] = FINALS
        file.createVariable("filled", "f4", axes, fill_value=-999)[:3] = FINALS[:3]
        file.createVariable("unwritten", "f8", axes)[:3] = FINALS[:3]
    assert_near(read(name, GIVEN, variable="packed").values[0, :, 0], FINALS, 1e-4)
    for variable in ("filled", "unwritten"):
        with pytest.raises(ValueError, match="missing values"):
            read(name, GIVEN, variable=variable)
    masked = np.ma.masked_greater(FINALS, 2.9)
    for values in (masked, list(masked)):
        with pytest.raises(ValueError, match="masked"):
            jaxrom.Snapshots(values, GIVEN)


@pytest.mark.quick
@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(FINALS),
        pd.DataFrame(FINALS.T),
        pd.DataFrame(FINALS.T, columns=SPEEDS).iloc[:, ::-1],
        pd.DataFrame(FINALS, pd.Index(SPEEDS, name="speed"), [f"u{i}" for i in range(60)])[::-1],
        pd.DataFrame(FINALS.T, pd.Index(X, name="x"), SPEEDS),
        pd.DataFrame(FINALS, pd.Index(SPEEDS, name="speed"), X),
    ],
)
@pytest.mark.parametrize("index", [True, False])
def test_labels_of_a_matrix_are_not_cells(frame, index):
    if not index and frame.index.name == "speed":
        frame = frame.sort_index().rename(columns="u{}".format)
    frame.to_csv("a.csv", index=index)
    found = read("a.csv", GIVEN)
    assert_near(found.values[0, :, 0], FINALS, 0)
    assert (found.grid is not None) == (index and X[0] in (*frame.index, *frame.columns))


@pytest.mark.quick
def test_an_inflow_that_equals_the_parameter_is_a_cell():
    np.savetxt("a.csv", values := SPEEDS * (1 + X - X[0])[:, None], delimiter=",")
    assert_near(read("a.csv", GIVEN).values[0, :, 0], values.T, 0)


@pytest.mark.quick
@pytest.mark.parametrize(
    "header",
    ["speed [m/s],x (m),t [s],T [K],Z", "speed,x,t,T,Z\nm/s,m,s,K,-", "SPEED,x,Time,T(K),Z"],
)
def test_ordinary_long_tables(header):
    t, speed, x = (a.ravel() for a in np.meshgrid(TIMES, SPEEDS, X, indexing="ij"))
    save("a.csv", header, speed, x, t * (1 + 1e-9 * speed), ARRAYS[:, :, 0].ravel(), x * speed)
    found = read("a.csv", ["speed"], fields="T")
    assert_near(found.values, ARRAYS[:, :, :1], 0)
    assert_near(found.times, TIMES, 1e-8)


@pytest.mark.quick
def test_named_columns_are_matched_by_name():
    box = jaxrom.Parameters({"a": (0, 1), "b": (0, 9)})
    frame = pd.DataFrame({"note": ["x", "y"], "b": [5.0, 6.0], "a": [0.1, 0.2]})
    for table in (frame, [frame.iloc[0], frame.iloc[1]], frame[["b", "a"]].to_records(False)):
        assert box.table(table).tolist() == [[0.1, 5], [0.2, 6]]
    assert box.vector(frame.iloc[1]).tolist() == [0.2, 6]
    with pytest.raises(ValueError, match="labels must include"):
        box.table(frame.rename(columns={"a": "c"}))


@pytest.mark.parametrize("ending", sorted(set(WRITERS) - {".npz", ".npy"}))
def test_a_2d_state_is_read_back_whatever_its_fields_are_called(ending):
    grid = jaxrom.Grid.uniform((4, 3), (0, 2), (1, 2))
    values = np.random.default_rng(0).random((2, 3, 4, 3))
    snapshots = jaxrom.Snapshots(
        values, {"a": [0, 1]}, axes="member field x y", fields=["x", "U_x", "U_y"], grid=grid
    )
    rom = jaxrom.interpolate(snapshots)
    write_solution(f"a{ending}", rom, rom.solve(1.0))
    back = read([f"a{ending}"], {"a": [1]})
    index = np.lexsort(back.grid.centres[::-1]) if isinstance(back.grid, jaxrom.Mesh) else ...
    found = dict(zip(back.fields, back.values[0, 0].reshape(3, -1)[:, index], strict=True))
    order = [
        next(name for name in found if name in own.split())
        for own in ("x x_ q0", "U_x q1", "U_y q2")
    ]
    assert_near([found[name] for name in order], values[1].reshape(3, -1), 1e-12)
    assert_near(np.unique(np.round(back.grid.centres[0], 9)), grid.centres[0], 1e-9)


def test_vtk_keeps_its_cells_and_their_order(tmp_path, run):
    nodes = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1], [3, 0.5]]) @ np.eye(2, 3)
    cells = [
        ("triangle", [[2, 6, 5], [0, 4, 3]]),
        ("quad", [[1, 2, 5, 4]]),
        ("triangle", [[0, 1, 4]]),
    ]
    for a in (1, 2):
        velocity = np.split(a * np.arange(12.0).reshape(4, 3), [2, 3])
        meshio.write(f"a{a}.vtu", meshio.Mesh(nodes, cells, cell_data={"U": velocity}))
    jaxrom.interpolate(read("a*.vtu")).save("rom")
    found = meshio.read(run("predict rom --mu 1.5 -o b")["file"])
    assert [(block.type, block.data.tolist()) for block in found.cells] == cells
    assert_near(np.concatenate(found.cell_data["U"]), 1.5 * np.arange(12.0).reshape(4, 3), 1e-15)


@pytest.mark.quick
@pytest.mark.skipif(sys.platform == "win32", reason="needs links and modes")
def test_saving_follows_links_and_keeps_a_file_private(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    jaxrom.interpolate(jaxrom.Snapshots(FINALS, GIVEN)).save("link")
    assert os.path.islink("link") and os.stat("real").st_mode & 0o777 == 0o600
    assert jaxrom.load("real").shape == X.shape


@pytest.mark.quick
@pytest.mark.parametrize("writer", output.WRITERS, ids=lambda writer: writer.__name__)
def test_a_damaged_file_is_named(writer, tmp_path):
    write_runs(tmp_path / "runs", writer)
    ending = read("runs", GIVEN).origin.ending[:2]
    path = max(p for p in (tmp_path / "runs").rglob(f"*{ending}*") if p.is_file())
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(ValueError, match="run2"):
        read("runs", GIVEN)


@pytest.mark.quick
def test_mistakes_are_explained(monkeypatch):
    save("a1.csv", "x [m],u", X, X)
    save("a2.csv", "x [mm],u", X, X)
    save("b1.csv", "x,y,u", X, X**2, X)
    save("b2.csv", "x,y,u", X, X**3, X)
    with open("d1.csv", "w") as file:
        file.write('x,u,p\n-,-,-\n1,1,"101,325.5"\n2,1,"90,000.5"\n3,1,"80,000.5"\n')
    open("c1.vtu", "w").close()
    for call, kind, message in [
        (lambda: read("a*.csv"), ValueError, "in mm"),
        (lambda: read("b*.csv"), ValueError, "different meshes"),
        (lambda: read("b*.csv", fields=["v", "w"]), ValueError, "field"),
        (lambda: read("b*.csv", variable="v"), ValueError, "no column v"),
        (lambda: read("b*.csv", variable=["u"]), ValueError, "one name"),
        (lambda: jaxrom.Snapshots(FINALS, GIVEN, fields=3), ValueError, "must be a name"),
        (lambda: jaxrom.Snapshots(FINALS, GIVEN, times="t"), ValueError, "times must be"),
        (lambda: read("b*.csv", grid=3), ValueError, "grid must be"),
        (lambda: read("b*.csv", [0.1, 0.2]), TypeError, "parameters must be"),
        (lambda: read("d*.csv"), ValueError, "row 3, column p"),
        (lambda: read("z*.csv"), FileNotFoundError, "no file"),
        (lambda: read(FINALS, GIVEN), TypeError, "jaxrom.Snapshots"),
        (lambda: jaxrom.Snapshots(FINALS, GIVEN, grid=X), TypeError, "Mesh"),
        (lambda: jaxrom.Mesh(np.zeros((2, 50))), ValueError, "Transpose"),
    ]:
        with pytest.raises(kind, match=message):
            call()
    assert read("b*.csv", grid=jaxrom.Mesh(X)).values.shape == (1, 2, 1, len(X))
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkIOXML", None)
    with pytest.raises(ImportError, match=r"jaxrom\[vtk\]"):
        read("c*.vtu")
    with pytest.warns(UserWarning, match="no coordinates"):
        jaxrom.train(jaxrom.Snapshots(FINALS, GIVEN))


@pytest.mark.quick
@given(growth=st.floats(0.8, 1.25), cells=st.integers(8, 40))
def test_a_stretched_grid_keeps_its_centres(growth, cells):
    edges = np.r_[0, np.cumsum(growth ** np.arange(cells))]
    found = edges_around(centres := (edges[1:] + edges[:-1]) / 2)
    assert_near((found[1:] + found[:-1]) / 2, centres, 1e-12)

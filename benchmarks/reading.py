"""Time and memory of `read_snapshots`, when the cells, the runs or the instants grow tenfold."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import jax
import numpy as np

import jaxrom
from benchmarks.solvers import openfoam, su2
from jaxrom.files.su2.restart import write_restart
from jaxrom.files.vtk.write import write_vtk


def su2_run(folder, columns, instants, mach):
    su2.write_mesh(folder / "mesh.su2", *(mesh := su2.bump(columns, 30)))
    (folder / "case.cfg").write_text(f"SOLVER= EULER\nAOA= {mach}\nTIME_DOMAIN= YES\nTIME_STEP= 1")
    for n in range(instants):
        write_restart(
            folder / f"restart_{n:05d}.dat", mesh[0], {"Density": mach + n * mesh[0][:, 0]}
        )


def vtk_run(folder, columns, instants, mach):
    mesh = jaxrom.Mesh(*su2.bump(columns, 30)).in_cells()
    for n in range(instants):
        write_vtk(folder / f"flow_{n}.vtu", mesh, {"rho": mach + n * np.asarray(mesh.points[:, 0])})


def openfoam_run(folder, columns, instants, mach):
    """Needs blockMesh."""
    openfoam.ramp_mesh(folder, 4 * columns // 5)
    openfoam.control(folder, 1, 1)
    openfoam.foam(folder, "blockMesh")
    count = 28 * (4 * columns // 5)
    values = f"internalField nonuniform List<scalar> {count}({f'{mach} ' * count});"
    for n in range(instants):
        openfoam.put(folder, f"{n + 1}/p", values, "volScalarField")


def cost(write, columns=60, runs=3, instants=3):
    """The least of three times, and the peak of Python's and NumPy's memory."""
    with tempfile.TemporaryDirectory() as name:
        for index in range(runs):
            (folder := Path(name, f"run{index}")).mkdir()
            write(folder, columns, instants, 1.0 + index)
        seconds, table = [], {"a": np.arange(runs)}
        for _ in range(3):
            start = time.perf_counter()
            jaxrom.read_snapshots(name, table)
            seconds.append(time.perf_counter() - start)
        tracemalloc.start()
        jaxrom.read_snapshots(name, table)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return np.array([min(seconds), peak])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for write in (su2_run, openfoam_run, vtk_run):
        for what, small in (("columns", 300), ("runs", 10), ("instants", 10)):
            before, after = (cost(write, **{what: size}) for size in (small, 10 * small))
            slower, larger = after / before
            print(f"{write.__name__}, {what}: {slower:.1f} times the time, {larger:.1f} the memory")

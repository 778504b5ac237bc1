"""The solvers' small outputs that the tests read: `python -m benchmarks.solvers.samples FOLDER`."""

import shutil
import sys
from pathlib import Path

from benchmarks.solvers import flood, openfoam, su2

MACHS, SPEEDS, LEVELS = (0.5, 0.55, 0.6), (2.0, 2.5, 3.0), (0.6, 0.8, 1.0)
STREAM = {"MACH_NUMBER": 0.5, "AOA": 2, "REF_AREA": 0.7, "REF_LENGTH": 1.3}
STREAM |= {"REF_ORIGIN_MOMENT_X": 0.25, "REF_ORIGIN_MOMENT_Y": 0, "REF_ORIGIN_MOMENT_Z": 0.1}
LAMINAR = {"SOLVER": "NAVIER_STOKES", "REYNOLDS_NUMBER": 200, "MARKER_EULER": None}
LAMINAR |= {"MARKER_HEATFLUX": "(wall, 0)", "AOA": 0}
FORMATS = "(RESTART_ASCII, TECPLOT_ASCII, SURFACE_TECPLOT_ASCII, CGNS, PARAVIEW_MULTIBLOCK, PARAVIEW_LEGACY)"  # noqa: E501
UNSTEADY = {"TIME_DOMAIN": "YES", "TIME_MARCHING": "DUAL_TIME_STEPPING-1ST_ORDER", "ITER": None}
UNSTEADY |= {"TIME_STEP": 1e-3, "TIME_ITER": 3, "INNER_ITER": 5, "OUTPUT_FILES": "(RESTART)"}
UNSTEADY |= {"OUTPUT_WRT_FREQ": 1}


def of_su2(root):
    base = su2.EULER | STREAM
    for index, mach in enumerate(MACHS):
        su2.run(root / "euler" / f"run{index}", su2.bump(), base | {"MACH_NUMBER": mach})
    su2.run(root / "formats", su2.bump(), base | {"OUTPUT_FILES": FORMATS})
    su2.run(root / "laminar", su2.bump(16, 16), base | LAMINAR)
    su2.run(root / "solid", su2.bump(8, 3, 2), base | {"SIDESLIP_ANGLE": 3})
    su2.run(root / "unsteady", su2.bump(), base | UNSTEADY)
    for path in root.rglob("history.csv"):  # Only its end is read.
        lines = path.read_text().splitlines(keepends=True)
        path.write_text(lines[0] + lines[-1])


def of_openfoam(root):
    ways = [{}, {"form": "binary"}, {"compressed": "on"}]
    for index, (speed, writing) in enumerate(zip(SPEEDS, ways, strict=True)):
        openfoam.gas(root / "gas" / f"run{index}", speed, **writing)
    openfoam.gas(split := root / "decomposed", SPEEDS[1], form="binary")
    openfoam.foam(split, "foamToVTK", "-time", "0.1:")
    shutil.move(split / "VTK", root / "converted")
    openfoam.foam(split, "decomposePar", "-time", "0.1:")
    for time in ("0.1", "0.2"):
        shutil.rmtree(split / time)
    openfoam.gas(root / "polyhedra", 2.0, layers=2, polyhedra=True)
    for index, viscosity in enumerate((0.01, 0.1)):
        openfoam.viscous(root / "steady" / f"run{index}", viscosity)
    for folder in [p for p in root.rglob("*") if p.name in ("uniform", "sets")]:
        folder.unlink() if folder.is_symlink() else shutil.rmtree(folder)
    for log in root.rglob("log.*"):  # They name the machine.
        log.unlink()


def of_anuga(root):
    for index, level in enumerate(LEVELS):
        flood.dam_break(root / f"run{index}", level, smooth=index != 1)


def of_gmsh(root):
    """A 2 x 1 plate of triangles and quadrilaterals in each format, and a cube at second order."""
    import gmsh

    root.mkdir(parents=True)
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.6)
    shapes = gmsh.model.occ
    shapes.fragment(*([(2, shapes.addRectangle(x, 0, 0, 1, 1))] for x in (0, 1)))
    shapes.synchronize()
    gmsh.model.mesh.setRecombine(2, 1)
    floor = gmsh.model.getEntitiesInBoundingBox(-1, -0.1, -1, 3, 0.1, 1, 1)
    gmsh.model.addPhysicalGroup(1, [tag for _, tag in floor], name="the floor")
    gmsh.model.addPhysicalGroup(2, [1, 2], name="fluid")
    gmsh.model.addPhysicalGroup(2, [1], name="left")
    gmsh.model.mesh.generate(2)
    for version, binary in ((2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)):
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(root / f"plate-{version}-{binary}.msh"))
    gmsh.clear()
    shapes.addBox(0, 0, 0, 1, 1, 1)
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], name="inlet")
    gmsh.model.addPhysicalGroup(3, [1], name="fluid")
    gmsh.model.mesh.generate(3)
    gmsh.write(str(root / "cube.cgns"))
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(root / "cube.msh"))
    gmsh.finalize()


MAKERS = {"su2": of_su2, "openfoam": of_openfoam, "anuga": of_anuga, "gmsh": of_gmsh}

if __name__ == "__main__":
    for name, make in MAKERS.items():
        make(Path(sys.argv[1]).absolute() / name)

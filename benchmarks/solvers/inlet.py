"""A supersonic inlet whose ramp's shock reflects from both walls, meshed afresh for each run.

`python -m benchmarks.solvers.inlet FOLDER` leaves train/ and test/ there, with their tables.
"""

import sys

import gmsh
import numpy as np

from benchmarks.solvers import design, su2

BOX = {"mach": (2.2, 3.0), "angle": (6.0, 11.0), "length": (0.8, 1.2)}
SETTINGS = su2.EULER | {
    "CONV_NUM_METHOD_FLOW": "HLLC",
    "MUSCL_FLOW": "YES",
    "SLOPE_LIMITER_FLOW": "VENKATAKRISHNAN_WANG",
    "CFL_NUMBER": 15,
    "ITER": 300,
    "CONV_RESIDUAL_MINVAL": -5,
    "MARKER_EULER": "(wall, cowl)",
    "MARKER_FAR": "(inlet)",
    "MARKER_SUPERSONIC_OUTLET": "(outlet)",
    "OUTPUT_FILES": "(RESTART)",
}


def mesh(angle, length, size=0.028):
    """A channel 4 by 1, whose floor rises at `angle` degrees over `length`."""
    rise = length * np.tan(np.radians(angle))
    outline = [(0, 0), (0.4, 0), (0.4 + length, rise), (4, rise), (4, 1), (0, 1)]
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shape, cells = gmsh.model.geo, gmsh.model.mesh
    corners = [shape.addPoint(x, y, 0, size) for x, y in outline]
    lines = [shape.addLine(a, b) for a, b in zip(corners, np.roll(corners, -1), strict=True)]
    shape.addPlaneSurface([shape.addCurveLoop(lines)])
    shape.synchronize()
    cells.generate(2)
    tags, xyz, _ = cells.getNodes()

    def elements(kind, tag=-1):
        return cells.getElementsByType(kind, tag)[1].reshape(-1, kind + 1).astype(int) - 1

    sides = {"wall": lines[:3], "outlet": lines[3:4], "cowl": lines[4:5], "inlet": lines[5:]}
    named = {name: np.vstack([elements(1, x) for x in own]) for name, own in sides.items()}
    found = xyz.reshape(-1, 3)[np.argsort(tags), :2], elements(2), named
    gmsh.finalize()
    return found


def solve(folder, mach, angle, length):
    su2.run(folder, mesh(angle, length), SETTINGS | {"MACH_NUMBER": mach})


if __name__ == "__main__":
    design.campaign(sys.argv[1], BOX, solve, 20, 12)

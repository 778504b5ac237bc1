"""A tapered, swept wing with a square tip in transonic flow, on tetrahedra that shear with it.

`python -m benchmarks.solvers.swept_wing FOLDER` leaves train/ and test/ there, with their tables.
"""

import functools
import sys

import gmsh
import numpy as np

from benchmarks.solvers import design, su2

BOX = {"mach": (0.80, 0.87), "angle": (1.0, 4.0), "sweep": (24.0, 32.0)}
SPAN, TAPER, THICKNESS = 1.5, 0.56, 0.1
SQUEEZED = 0.7  # The span while it is meshed, so that cells end up long in that direction.
SETTINGS = su2.EULER | {
    "NUM_METHOD_GRAD": "WEIGHTED_LEAST_SQUARES",
    "CFL_NUMBER": 10,
    "CFL_ADAPT": "YES",
    "CFL_ADAPT_PARAM": "(0.5, 1.2, 10, 500)",
    "LINEAR_SOLVER_ERROR": 0.1,
    "LINEAR_SOLVER_ITER": 8,
    "CONV_RESIDUAL_MINVAL": -5.9,
    "ITER": 300,
    "MARKER_SYM": "(root)",
    "REF_AREA": SPAN * (1 + TAPER) / 2,
    "OUTPUT_FILES": "(RESTART)",
}


@functools.cache
def straight_wing(size=0.024):
    """The mesh round the wing with no sweep; its sections have NACA's four-digit thickness."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shape, cells = gmsh.model.occ, gmsh.model.mesh
    x = np.sin(np.linspace(0, np.pi / 2, 60)) ** 2
    half = 5 * THICKNESS * (0.2969 * x**0.5 + np.polyval([-0.1036, 0.2843, -0.3516, -0.126, 0], x))

    def section(y, chord):
        nose, tail = shape.addPoint(0, y, 0), shape.addPoint(chord, y, 0)
        sides = (
            [shape.addPoint(chord * a, y, chord * sign * b) for a, b in np.c_[x, half][1:-1]]
            for sign in (1, -1)
        )
        return shape.addWire([shape.addSpline([nose, *side, tail]) for side in sides])

    solid = shape.addThruSections([section(0, 1), section(SQUEEZED, TAPER)], makeRuled=True)
    shape.cut([(3, shape.addBox(-10, 0, -10, 21, 4, 20))], solid)
    shape.synchronize()

    def wanted(dimension, tag, x, y, z, given):
        beyond = max(y - SQUEEZED, 0)
        plate, nose = (
            np.hypot(max(-x, x - 1 + (1 - TAPER) * min(y / SQUEEZED, 1), 0), z),
            np.hypot(x, z),
        )
        gap = max(np.hypot(plate, beyond) - THICKNESS / 2, 0)
        near = size + (0.1 if z > 0 else 0.2) * gap + 0.25 * max(gap - 0.4, 0)
        return min(near, size / 4 + 0.25 * np.hypot(nose, beyond), 2.5)

    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    cells.setSizeCallback(wanted)
    cells.generate(3)
    cells.optimize("Netgen")
    tags, xyz, _ = cells.getNodes()
    used = np.unique(cells.getElementsByType(4)[1])  # Not the splines' points.
    nodes = xyz.reshape(-1, 3)[np.isin(tags, used)][np.argsort(tags[np.isin(tags, used)])]
    facets, solids = (
        np.searchsorted(used, cells.getElementsByType(kind)[1]).reshape(-1, corners)
        for kind, corners in ((2, 3), (4, 4))
    )
    gmsh.finalize()
    middles = nodes[facets].mean(axis=1)
    root, far = middles[:, 1] < 1e-9, np.abs(middles).max(axis=1) > 2
    return (
        nodes,
        solids,
        {"wall": facets[~root & ~far], "root": facets[root], "far": facets[far & ~root]},
    )


def mesh(sweep):
    """The leading edge is swept by this many degrees."""
    nodes, *rest = straight_wing()
    x, y, z = nodes.T * [[1], [SPAN / SQUEEZED], [1]]
    return np.c_[x + y * np.tan(np.radians(sweep)), y, z], *rest


def solve(folder, mach, angle, sweep):
    su2.run(folder, mesh(sweep), SETTINGS | {"MACH_NUMBER": mach, "AOA": angle})


if __name__ == "__main__":
    design.campaign(sys.argv[1], BOX, solve, 20, 8)

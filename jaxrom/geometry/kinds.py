"""The kinds of cell, by VTK's numbers and with VTK's order of corners."""

import numpy as np

VERTEX, LINE, POLYLINE, TRIANGLE, STRIP, POLYGON, PIXEL, QUAD = 1, 3, 4, 5, 6, 7, 8, 9
TETRA, VOXEL, HEXAHEDRON, WEDGE, PYRAMID, POLYHEDRON = 10, 11, 12, 13, 14, 42


def _prism(sides: int) -> list[list[int]]:
    walls = [[k, (k + 1) % sides, (k + 1) % sides + sides, k + sides] for k in range(sides)]
    return [[*range(sides)][::-1], [*range(sides, 2 * sides)], *walls]


def _cone(sides: int) -> list[list[int]]:
    return [[*range(sides)][::-1], *([k, (k + 1) % sides, sides] for k in range(sides))]


# The faces of each solid, all turned the same way.
FACES = {TETRA: _cone(3), PYRAMID: _cone(4), WEDGE: _prism(3), HEXAHEDRON: _prism(4)}
FACES |= {15: _prism(5), 16: _prism(6)}
SOLID_BY_CORNERS = {4: TETRA, 5: PYRAMID, 6: WEDGE, 8: HEXAHEDRON}
FLAT_BY_CORNERS = {1: VERTEX, 2: LINE, 3: TRIANGLE, 4: QUAD}
# Cells of higher order list the corners of a linear one first. Only those count as geometry.
_HIGHER = {
    LINE: {"line3": 21, "line4": 35, "VTK_LAGRANGE_CURVE": 68, "VTK_BEZIER_CURVE": 75},
    TRIANGLE: {
        "triangle6": 22,
        "triangle7": 34,
        "VTK_LAGRANGE_TRIANGLE": 69,
        "VTK_BEZIER_TRIANGLE": 76,
    },
    QUAD: {
        "quad8": 23,
        "quad9": 28,
        "quad6": 30,
        "VTK_LAGRANGE_QUADRILATERAL": 70,
        "VTK_BEZIER_QUADRILATERAL": 77,
    },
    TETRA: {"tetra10": 24, "VTK_LAGRANGE_TETRAHEDRON": 71, "VTK_BEZIER_TETRAHEDRON": 78},
    HEXAHEDRON: {
        "hexahedron20": 25,
        "hexahedron27": 29,
        "hexahedron24": 33,
        "VTK_LAGRANGE_HEXAHEDRON": 72,
        "VTK_BEZIER_HEXAHEDRON": 79,
    },
    WEDGE: {
        "wedge15": 26,
        "wedge12": 31,
        "wedge18": 32,
        "VTK_LAGRANGE_WEDGE": 73,
        "VTK_BEZIER_WEDGE": 80,
    },
    PYRAMID: {
        "pyramid13": 27,
        "pyramid19": 37,
        "VTK_LAGRANGE_PYRAMID": 74,
        "VTK_BEZIER_PYRAMID": 81,
    },
}
BY_NAME = {"vertex": VERTEX, "line": LINE, "triangle": TRIANGLE, "polygon": POLYGON}
BY_NAME |= {"pixel": PIXEL, "quad": QUAD, "tetra": TETRA, "voxel": VOXEL}
BY_NAME |= {"hexahedron": HEXAHEDRON, "wedge": WEDGE, "pyramid": PYRAMID}
BY_NAME |= {"penta_prism": 15, "hexa_prism": 16, "polyhedron": POLYHEDRON}
BY_NAME |= {name: kind for own in _HIGHER.values() for name, kind in own.items()}

# Tables by kind: the linear kind, its dimension (-1 if it is unknown), and its corners (0 for any).
LINEAR, DIMENSION, CORNERS = np.arange(256), np.full(256, -1), np.zeros(256, int)
DIMENSION[[VERTEX, 2]], DIMENSION[[LINE, POLYLINE]] = 0, 1
DIMENSION[[TRIANGLE, STRIP, POLYGON, PIXEL, QUAD]], DIMENSION[[*FACES, VOXEL, POLYHEDRON]] = 2, 3
CORNERS[[VERTEX, LINE, TRIANGLE, PIXEL, QUAD, VOXEL]] = 1, 2, 3, 4, 4, 8
CORNERS[list(FACES)] = [max(map(max, faces)) + 1 for faces in FACES.values()]
for _linear, _own in _HIGHER.items():
    LINEAR[list(_own.values())] = _linear
DIMENSION, CORNERS = DIMENSION[LINEAR], CORNERS[LINEAR]

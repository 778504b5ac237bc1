"""A blast between two buildings, with rhoCentralFoam: `python -m benchmarks.solvers.blast FOLDER`.

The ground and the buildings are walls, and the sky is open. The limiter is minmod. Test runs are
saved twice as often as the others.
"""

import shutil
import sys

from benchmarks.solvers import design
from benchmarks.solvers.openfoam import control, foam, gas_settings, put

BOX = {"pressure": (4.0, 16.0), "height": (0.2, 0.45)}


def _mesh(case):
    corners = [(0, 0), (2, 0), (2, 1), (0, 1)]
    vertices = " ".join(f"({x} {y} {z})" for z in (0, 0.1) for x, y in corners)
    put(
        case,
        "system/blockMeshDict",
        f"""vertices ({vertices}); blocks (hex (0 1 2 3 4 5 6 7) (96 48 1) simpleGrading (1 1 1));
defaultPatch {{ name sides; type empty; }}
boundary (walls {{ type wall; faces ((0 1 5 4)); }}
          sky {{ type patch; faces ((0 4 7 3) (1 2 6 5) (3 7 6 2)); }});""",
    )
    boxes = "boxes ((0.25 0 0) (0.5 0.333 1) (1.25 0 0) (1.458 0.583 1));"
    put(
        case,
        "system/topoSetDict",
        f"""actions ({{ name air; type cellSet; action new; source boxToCell; {boxes} }}
{{ name air; type cellSet; action invert; }});""",
    )
    for command in (
        ("blockMesh",),
        ("topoSet",),
        ("subsetMesh", "air", "-patch", "walls", "-overwrite"),
    ):
        foam(case, *command)


def solve(case, pressure, height):
    shutil.rmtree(case, ignore_errors=True)
    gas_settings(case)
    control(case, 0.8, 0.05 if case.parent.name == "test" else 0.1, step="0.001")
    _mesh(case)
    for name, units, value, wall in [
        ("p", "1 -1 -2 0", 1, "zeroGradient"),
        ("T", "0 0 0 1", 1, "zeroGradient"),
        ("U", "0 1 -1 0", "(0 0 0)", "slip"),
    ]:
        put(
            case,
            f"0/{name}",
            f"""dimensions [{units} 0 0 0]; internalField uniform {value}; boundaryField {{
walls {{ type {wall}; }} sky {{ type zeroGradient; }} sides {{ type empty; }} }}""",
            "volVectorField" if name == "U" else "volScalarField",
        )
    put(
        case,
        "system/setFieldsDict",
        f"""regions (cylinderToCell {{ p1 (0.9 {height} -1); p2 (0.9 {height} 1); radius 0.15;
fieldValues (volScalarFieldValue p {pressure} volScalarFieldValue T {pressure**0.5}); }});""",
    )
    foam(case, "setFields")
    foam(case, "rhoCentralFoam")


if __name__ == "__main__":
    design.campaign(sys.argv[1], BOX, solve, 12, 8, "0.8/p")

"""Write a mesh and settings for SU2, run it, and read its history."""

import itertools
import os
import subprocess

import numpy as np

EULER = {
    "SOLVER": "EULER",
    "MESH_FILENAME": "mesh.su2",
    "NUM_METHOD_GRAD": "GREEN_GAUSS",
    "CONV_NUM_METHOD_FLOW": "JST",
    "TIME_DISCRE_FLOW": "EULER_IMPLICIT",
    "CFL_NUMBER": 50,
    "LINEAR_SOLVER_PREC": "ILU",
    "LINEAR_SOLVER_ERROR": 0.02,
    "ITER": 600,
    "CONV_RESIDUAL_MINVAL": -10,
    "OUTPUT_FILES": "(RESTART, PARAVIEW, SURFACE_PARAVIEW, SURFACE_CSV)",
    "OUTPUT_WRT_FREQ": 10000,
    "HISTORY_OUTPUT": "(ITER, RMS_RES, AERO_COEFF)",
    "VOLUME_FILENAME": "flow",
    "MARKER_FAR": "(far)",
    "MARKER_EULER": "(wall)",
    "MARKER_MONITORING": "(wall)",
    "MARKER_PLOTTING": "(wall)",
}
_KINDS = {(1, 2): 3, (2, 3): 5, (2, 4): 9, (3, 4): 10, (3, 6): 13, (3, 8): 12}


def write_mesh(path, nodes, cells, boundaries):
    def rows(table, dimension):
        return [" ".join(map(str, [_KINDS[dimension, len(row)], *row])) for row in table]

    axes = nodes.shape[1]
    lines = [f"NDIME= {axes}", f"NELEM= {len(cells)}", *rows(cells, axes), f"NPOIN= {len(nodes)}"]
    lines += [*(" ".join(map(repr, x)) for x in nodes.tolist()), f"NMARK= {len(boundaries)}"]
    for name, facets in boundaries.items():
        lines += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {len(facets)}", *rows(facets, axes - 1)]
    path.write_text("\n".join(lines) + "\n")


def run(folder, mesh, settings):
    """Settings that are None are left out. Gives what SU2 printed."""
    folder.mkdir(parents=True, exist_ok=True)
    write_mesh(folder / "mesh.su2", *mesh)
    text = "".join(f"{key}= {value}\n" for key, value in settings.items() if value is not None)
    (folder / "case.cfg").write_text(text)
    command = [os.environ.get("SU2_CFD", "SU2_CFD"), "case.cfg"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"SU2 failed in {folder}: {(done.stdout + done.stderr)[-1500:]}")
    return done.stdout


def history(folder):
    head, *rows = (folder / "history.csv").read_text().splitlines()
    names = [name.strip(' "') for name in head.split(",")]
    return dict(zip(names, np.loadtxt(rows, delimiter=",", ndmin=2).T, strict=True))


def _quads(n):
    return np.stack([n[:-1, :-1], n[1:, :-1], n[1:, 1:], n[:-1, 1:]], -1).reshape(-1, 4)


def bump(columns=12, rows=5, layers=0, height=0.08):
    """A bump on a floor, in quadrilaterals and triangles; with `layers`, in 3D and in bricks."""
    x, up = np.meshgrid(np.linspace(-1, 2, columns + 1), np.linspace(0, 1, rows + 1), indexing="ij")
    floor = height * np.sin(np.pi * x.clip(0, 1)) ** 2
    y, n = floor + (1.5 - floor) * up**2, np.arange(x.size).reshape(x.shape)
    if not layers:
        rim = np.r_[n[-1], n[-2::-1, -1], n[0, -2::-1]]
        whole, cut = _quads(n[:, :3]), _quads(n[:, 2:])
        cells = [*whole.tolist(), *cut[:, :3].tolist(), *cut[:, [0, 2, 3]].tolist()]
        sides = {"wall": np.c_[n[:-1, 0], n[1:, 0]], "far": np.c_[rim[:-1], rim[1:]]}
        return np.c_[x.ravel(), y.ravel()], cells, sides
    span = np.linspace(0, 1, layers + 1)
    nodes = np.concatenate([np.c_[x.ravel(), s + 0 * x.ravel(), y.ravel()] for s in span])
    n = np.arange(len(nodes)).reshape(-1, *x.shape)
    cells = np.concatenate([np.c_[_quads(b), _quads(a)] for a, b in itertools.pairwise(n)])
    far = [_quads(side) for side in (n[0], n[-1], n[:, 0], n[:, -1], n[..., -1])]
    return nodes, cells, {"wall": _quads(n[..., 0]), "far": np.concatenate(far)}

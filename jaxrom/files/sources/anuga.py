"""ANUGA's .sww files."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy

from jaxrom.core.checkpoints import atomic_write
from jaxrom.core.hints import AnyArray
from jaxrom.core.memory import require_memory
from jaxrom.files.sources.meshes import digest, reused, welded
from jaxrom.files.sources.run import Request, Run
from jaxrom.geometry.connectivity import Cells
from jaxrom.geometry.kinds import TRIANGLE
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.simplices import averaging
from jaxrom.models.case import Case
from jaxrom.models.law import Law
from jaxrom.models.shallow_water import ShallowWater

_GRAVITY = 9.8  # ANUGA's.
_LEVEL = 1e-6  # Of its size: a quantity that varies less than this is uniform in float32.


def _variables(path: Path) -> tuple[dict[str, np.ndarray], np.ndarray]:
    require_memory(6.0 * path.stat().st_size, f"Reading {path}", "Store fewer instants")
    try:
        with path.open("rb") as stream, scipy.io.netcdf_file(stream, mmap=False) as file:
            found = {
                k: v.data.astype(v.data.dtype.newbyteorder("=")) for k, v in file.variables.items()
            }
            corner = np.array([getattr(file, f"{axis}llcorner", 0.0) for axis in "xy"], float)
    except (ValueError, TypeError, IndexError, KeyError, OverflowError) as error:
        raise ValueError(f"{path} is damaged or no .sww file ({error}); run ANUGA again.") from None
    if missing := {"x", "y", "volumes", "time", "stage", "elevation"} - set(found):
        raise ValueError(f"{path} lacks {', '.join(sorted(missing))}. Let ANUGA store them.")
    if not len(found["time"]):
        raise ValueError(f"{path} holds no instant. The run failed at its start; leave it out.")
    return found, corner


def _mesh(nodes: np.ndarray, triangles: np.ndarray, in_cells: bool) -> Mesh:
    """The file keeps no tags, so the whole rim is one boundary, under ANUGA's default name."""
    if in_cells:  # Unsmoothed files give each triangle its own corners.
        first, number = welded(nodes)
        nodes, triangles = nodes[first], number[triangles]
    cells = Cells(np.full(len(triangles), TRIANGLE), triangles)
    faces = Mesh(nodes, cells).faces
    mesh = Mesh(nodes, cells, {"exterior": faces.corners[faces.neighbour < 0]})
    return mesh.in_cells() if in_cells else mesh


def _uniform(values: np.ndarray) -> bool:
    return bool(values.size and np.ptp(values) <= _LEVEL * np.abs(values).max())


def _law(quantities: Mapping[str, np.ndarray]) -> Law | None:
    """The file has no boundary conditions, so those are left to the runs."""
    bed, friction = quantities["elevation"], quantities.get("friction", np.zeros(1))
    if bed.ndim > 1 or friction.ndim > 1 or not np.isfinite(np.r_[bed, friction]).all():
        return None
    return Law(ShallowWater(bed, gravity=_GRAVITY, dimensions=2, manning=friction.clip(0)))


def read_sww(path: Path, request: Request) -> list[Run]:
    """The depth and the momenta. The cells' own values are taken if the file has them."""
    found, corner = _variables(path)
    in_cells, times = "stage_c" in found, found["time"].astype(float)
    nodes, triangles = np.c_[found["x"], found["y"]] + corner, found["volumes"]
    if triangles.min() < 0 or triangles.max() >= len(nodes):
        raise ValueError(f"{path} is damaged: its triangles use nodes that it lacks.")
    mesh = reused(
        "sww",
        digest([nodes, triangles, bytes(in_cells)]),
        lambda: _mesh(nodes, triangles, in_cells),
    )
    own = {}
    for name in found:
        if f"{name}_range" in found or name in ("stage", "elevation"):
            if not in_cells or f"{name}_c" in found:
                own[name] = found[f"{name}_c" if in_cells else name]
            else:
                own[name] = found[name][..., triangles].mean(axis=-1)
    depth = np.maximum(own["stage"] - own["elevation"], 0)
    fields = {"depth": depth} | {k: v for k, v in own.items() if v.ndim == 2 and k != "stage"}
    settings: dict[str, float | str] = {}
    if _uniform(level := own["stage"][0][depth[0] > _LEVEL * np.abs(own["stage"][0]).max()]):
        settings["stage"] = float(f"{level[0]:.6g}")
    settings |= {k: float(f"{v[0]:.6g}") for k, v in own.items() if v.ndim == 1 and _uniform(v)}
    others = {
        name: np.broadcast_to(x, depth.shape) for name, x in own.items() if name not in fields
    }
    fields |= {name: others[name] for name in request.asked if name in others}
    note = (
        f"Read ANUGA's values {'in cells' if in_cells else 'at nodes'}; depth is stage less "
        f"elevation. {', '.join(others)} are fields only if they are named."
    )
    case = Case("ANUGA", bed=own["elevation"] if "elevation" in others else None)
    points = np.asarray(mesh.points, float)
    run = Run(str(path), fields, times, points, {}, {}, mesh, (note,), settings, case)
    return [run._replace(law=_law(own))]


def write_sww(
    path: Path,
    mesh: Mesh,
    times: np.ndarray,
    fields: Mapping[str, np.ndarray],
    bed: AnyArray | None,
) -> None:
    """Values in cells get means at the nodes too, which ANUGA's viewers draw."""
    own = {"elevation": np.asarray(bed)} if bed is not None else {}
    if not {"depth", "elevation"} <= set(own := own | dict(fields)):
        raise ValueError("An .sww file needs the depth and the elevation. Write .vtu instead.")
    own["stage"] = own["elevation"] + own.pop("depth")
    nodes, triangles = np.asarray(mesh.nodes, float), np.asarray(mesh.cells)
    sizes = {"timesteps": None, "points": len(nodes), "volumes": len(triangles), "vertices": 3}
    around = averaging(triangles, len(nodes)).T
    with (
        atomic_write(path) as stream,
        scipy.io.netcdf_file(os.fdopen(os.dup(stream.fileno()), "wb"), "w", version=2) as file,
    ):

        def put(name: str, values: np.ndarray, kind: str, *axes: str) -> None:
            file.createVariable(name, kind, [f"number_of_{axis}" for axis in axes])[:] = values

        for axis, size in (sizes | {"limits": 2}).items():
            file.createDimension(f"number_of_{axis}", size)
        corner = nodes.min(axis=0)  # Coordinates count from it, as float32 could not hold a map's.
        file.xllcorner, file.yllcorner = corner
        file.starttime, file.zone, file.smoothing, file.order = 0, -1, "Yes", 1
        for axis, x in zip("xy", (nodes - corner).T, strict=True):
            put(axis, x, "f", "points")
        put("volumes", triangles, "i", "volumes", "vertices")
        put("time", times, "d", "timesteps")
        for name, values in own.items():
            lead = ["timesteps"] * (values.ndim - 1)
            put(f"{name}_range", np.array([values.min(), values.max()]), "f", "limits")
            if not mesh.at_nodes:
                put(f"{name}_c", values, "f", *lead, "volumes")
                values = (around @ values.T).T / around.sum(axis=1)
            put(name, values, "f", *lead, "points")

"""One run of SU2, from its .cfg file and the files that this names."""

import re
import warnings
from pathlib import Path

import numpy as np

from jaxrom.files.mesh_files import mesh_in
from jaxrom.files.sources.merging import joined, same_points
from jaxrom.files.sources.run import Request, Run
from jaxrom.files.su2.history import last_residual
from jaxrom.files.su2.restart import read_restart, solution_fields
from jaxrom.files.su2.settings import (
    Settings,
    is_settings,
    perfect_gamma,
    stream_pressures,
    wind_axes,
)
from jaxrom.files.vtk.runs import read_vtk
from jaxrom.geometry.faces import facet_normals
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.boundaries import Wall
from jaxrom.models.case import Case, FreeStream
from jaxrom.models.euler import Euler
from jaxrom.models.law import Law

_RESTART = "RESTART_FILENAME", "restart", (".dat", ".csv")
_VOLUME = "VOLUME_FILENAME", "vol_solution", (".vtu", ".vtm", ".vtk", ".cgns", ".dat")
_WALLS = "EULER", "SYM", "HEATFLUX", "ISOTHERMAL"
_SOURCES = "AXISYMMETRIC", "GRID_MOVEMENT", "BODY_FORCE", "GRAVITY_FORCE"
_SAME_STATE = 1e-4  # Of a field's size. Tecplot and legacy VTK files have six digits.


def _outputs(
    settings: Settings, key: str, default: str, endings: tuple[str, ...]
) -> dict[int, Path]:
    """The files of one output by iteration. The one without a number is the last, under -1."""
    stem = settings.stem(key, default)
    named = re.compile(rf"{re.escape(stem.name)}(?:_(\d+))?")
    beside = list(stem.parent.iterdir()) if stem.parent.is_dir() else []
    for ending in endings:
        matches = ((named.fullmatch(p.stem), p) for p in beside if p.suffix == ending)
        if found := {int(match[1] or -1): path for match, path in matches if match}:
            return found
    return {}


def su2_runs(folder: Path) -> list[Path]:
    """The settings in a folder that have a volume solution, one for each solution."""
    found: dict[Path, Settings] = {}
    for path in sorted(folder.glob("*.cfg")):
        if path.is_file() and is_settings(path):
            settings = Settings(path)
            if files := _outputs(settings, *_RESTART) or _outputs(settings, *_VOLUME):
                other = found.setdefault(min(files.values()), settings)
                mine, theirs = settings.physics(), other.physics()
                if differing := [key for key in mine if theirs.get(key, mine[key]) != mine[key]]:
                    raise ValueError(
                        f"{other.path} and {path} name the same solution, and differ in "
                        f"{differing[0]}. Say which ran, with a pattern such as runs/*/{path.name}."
                    )
    return [settings.path for settings in found.values()]


def _volume(path: Path) -> Run:
    run = read_vtk(path, Request())[-1]
    assert run.mesh is not None
    flat = run.mesh.dimension == 2  # VTK's vectors always have three components.
    fields = {k: v for k, v in run.fields.items() if not (flat and k.endswith("_z"))}
    return run._replace(fields=fields, times=None, scalars={}, notes=())


def _instant(restart: Path | None, volume: Path | None) -> Run:
    """The restart has all digits, and the volume file has more fields, such as the friction."""
    if restart is None:
        assert volume is not None
        return _volume(volume)
    run = read_restart(restart)
    if volume is None:
        return run
    try:
        more = _volume(volume)
    except ImportError as error:
        warnings.warn(f"Only the fields of SU2's restarts are read. {error}", stacklevel=2)
        return run
    shared = [(x, more.fields[name]) for name, x in run.fields.items() if name in more.fields]
    if any(
        a.shape != b.shape or np.abs(a - b).max() > _SAME_STATE * np.abs(a).max() for a, b in shared
    ):
        raise ValueError(
            f"{restart} and {volume} hold different solutions. Delete the one that is out of date."
        )
    return run._replace(fields=run.fields | more.fields | run.fields, mesh=more.mesh)


def _mesh(settings: Settings, run: Run) -> Mesh | None:
    """The mesh that the settings name, with its nodes where the solution has them."""
    assert run.points is not None
    path = settings.path.parent / settings.get("MESH_FILENAME", "mesh.su2")
    ending = ".cgns" if settings.word("MESH_FORMAT", "SU2") == "CGNS" else ".su2"
    if not (found := [p for p in (path, Path(f"{path}{ending}")) if p.is_file()]):
        warnings.warn(
            f"SU2's mesh {path.name} is not with the runs, so they have no boundaries or loads.",
            stacklevel=2,
        )
        return run.mesh
    mesh = mesh_in(found[0])
    nodes = np.asarray(mesh.nodes)
    if nodes.shape == run.points.shape and np.allclose(nodes, run.points, _SAME_STATE / 100, 0):
        return mesh
    try:
        if nodes.shape != run.points.shape or isinstance(
            same_points(run.points, nodes), np.ndarray
        ):
            raise ValueError(f"It has {len(nodes)} nodes, and the solution {len(run.points)}.")
        return mesh.moved(run.points)
    except ValueError as error:
        raise ValueError(f"{found[0]} is not the mesh of {run.name}. {error}") from None


def _case(settings: Settings, run: Run) -> Case:
    case = Case("SU2", gamma=perfect_gamma(settings), restart=solution_fields(run.fields))  # type: ignore[arg-type]
    if (mesh := run.mesh) is None:
        return case
    walls = [name for name in settings.words("MARKER_MONITORING") if name in mesh.boundaries]
    stream, area = None, settings.number("REF_AREA", 1)
    if not area:  # SU2 then takes the shadow of those walls.
        normals = (facet_normals(np.asarray(mesh.nodes), mesh.boundaries[name]) for name in walls)
        area = float(sum(own[:, -1].clip(min=0).sum() for own in normals))
    if area > 0 and (pressures := stream_pressures(settings, run.fields)):
        origin = np.array([settings.number(f"REF_ORIGIN_MOMENT_{axis}", 0) for axis in "XYZ"])
        parts = pressures[0], pressures[1] ** 0.5, *wind_axes(settings, mesh.dimension), origin
        stream = FreeStream(*parts, area, settings.number("REF_LENGTH", 1))  # type: ignore[arg-type]
    return Case("SU2", None, case.gamma, tuple(walls), stream, case.restart)


def _law(settings: Settings, mesh: Mesh | None) -> Law | None:
    """Euler's, for a perfect gas on which nothing else acts."""
    forced = any(settings.word(key, "NO") != "NO" for key in _SOURCES)
    if (gamma := perfect_gamma(settings)) is None or gamma <= 1 or mesh is None or forced:
        return None
    named = (name for kind in _WALLS for name in settings.words(f"MARKER_{kind}"))
    return Law(Euler(gamma, mesh.dimension), {x: Wall() for x in named if x in mesh.boundaries})


def read_su2(name: str, path: Path, request: Request) -> Run:
    """The last state of a steady run, or all instants of an unsteady one."""
    settings = Settings(path)
    restarts, volumes = _outputs(settings, *_RESTART), _outputs(settings, *_VOLUME)
    unsteady = settings.word("TIME_DOMAIN", "NO") == "YES"
    # Restarts and volume files may be written at different rates. Take the more frequent.
    leading = volumes if unsteady and len(volumes) > len(restarts) else restarts or volumes
    if not leading:
        raise ValueError(f"{path} names no restart or volume file that exists. Run SU2 on it.")
    numbers = sorted(n for n in leading if n >= 0 and unsteady) or [
        -1 if -1 in leading else max(leading)
    ]
    restarts, volumes = (x if x.keys() >= set(numbers) else {} for x in (restarts, volumes))
    parts = [_instant(restarts.get(n), volumes.get(n)) for n in numbers]
    first, notes = parts[0], []
    if len(parts) > 1:
        step = settings.number("TIME_STEP", 0)
        if not step or settings.number("UNST_CFL_NUMBER", 0):
            step, notes = 1.0, ["SU2 chose its own time steps, so times count iterations."]
        parts = [
            p._replace(times=np.array([step * n])) for p, n in zip(parts, numbers, strict=True)
        ]
    run = joined(name, parts)._replace(mesh=(mesh := _mesh(settings, first)))
    taken = [re.sub(r"_\d+\.", "_*.", x[numbers[0]].name) for x in (restarts, volumes) if x]
    notes.insert(0, f"Read SU2's volume solution from {' and '.join(taken)}, and {path.name}.")
    return run._replace(
        points=run.points if mesh is None else np.asarray(mesh.points, float),
        settings=settings.physics(),
        case=_case(settings, run),
        notes=tuple(notes),
        residuals=None if unsteady else last_residual(settings),
        law=_law(settings, mesh),
    )

"""One run from its files, whatever their format."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from jaxrom.core.checks import require_choice
from jaxrom.files.openfoam.case import read_case
from jaxrom.files.openfoam.samples import read_samples
from jaxrom.files.sources.anuga import read_sww
from jaxrom.files.sources.clawpack import read_frame
from jaxrom.files.sources.columns import runs_of_table
from jaxrom.files.sources.containers import OPENERS, Contents, groups_of, opened
from jaxrom.files.sources.datasets import opened_netcdf, runs_of_dataset
from jaxrom.files.sources.folders import ENDINGS, OPENFOAM, SU2, RunFiles, ending
from jaxrom.files.sources.matrices import unlabelled
from jaxrom.files.sources.merging import joined
from jaxrom.files.sources.named_arrays import runs_in
from jaxrom.files.sources.names import in_order
from jaxrom.files.sources.run import Request, Run, components
from jaxrom.files.sources.tecplot import is_tecplot, read_point_zones
from jaxrom.files.su2.folder import read_su2
from jaxrom.files.su2.restart import is_binary_restart, read_restart, restart_case
from jaxrom.files.tables import TextTable, any_header
from jaxrom.files.text import is_number, read_lines
from jaxrom.files.vtk.library import READERS
from jaxrom.files.vtk.runs import SERIES, read_vtk

NETCDF = (".nc", ".nc4")
_LAST_NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:e[-+]?\d+)?)\D*$")


def grouped_runs(contents: Contents, request: Request) -> list[Run]:
    """A run for each group, unless the request picks arrays by their whole paths."""
    groups = groups_of(contents)
    if any(contents.path_of(name) for name in request.asked):
        return []
    return [runs_in(groups[name], request, name)[0] for name in in_order(list(groups))]


def _of_text(path: Path, request: Request) -> list[Run]:
    if is_binary_restart(path):
        return [read_restart(path)]
    if is_tecplot(path):
        return read_point_zones(path, request) or read_vtk(path, request)
    if any_header(read_lines(path)) is not None:
        runs = runs_of_table(table := TextTable(path), request, str(path))
        return [runs[0]._replace(case=restart_case(table))] if len(runs) == 1 else runs
    if ending(path) == ".xy":
        return read_samples(path)
    values = unlabelled(path)
    columns = values if len(values) == 1 else values.T
    lead = int(len(columns) > max(len(request.fields or ()), 1))
    if lead and np.any(np.diff(columns[0]) <= 0):
        raise ValueError(
            f"{path} needs a header row, such as x,u: without one, the first column must be a "
            "rising coordinate."
        )
    fields = dict(zip(components("u", len(columns) - lead), columns[lead:, None], strict=True))
    return [Run(str(path), fields, None, columns[:1].T if lead else None)]


def _parts(path: Path, request: Request, alone: bool) -> list[Run]:
    require_choice(f"The ending of {path.name}", kind := ending(path), ENDINGS)
    if kind in OPENERS:
        with opened(path) as contents:
            if kind == ".npy":  # Its name may be that of the run, and not of a field.
                own = path.stem if path.stem.isalpha() and not alone else "u"
                contents = Contents({own: contents.entries[path.stem]})
            return grouped_runs(contents, request) or runs_in(contents, request, str(path))
    if kind in NETCDF:
        with opened_netcdf(path) as dataset:
            return runs_of_dataset(dataset, request, str(path))
    if kind in (*SERIES, *READERS) and kind not in (".dat", ".tec"):
        return read_vtk(path, request)
    if kind == ".sww":
        return read_sww(path, request)
    return read_frame(path) if kind == ".q0000" else _of_text(path, request)


def _time_in_name(path: Path, part: Run, alone: bool, folders: int) -> float | None:
    """OpenFOAM names a folder after its time. Other solvers number the files, or their groups."""
    if is_number(path.parent.name) and ("postProcessing" in path.parts or folders > 1):
        return float(path.parent.name.replace(",", "."))
    own = path.stem if part.name == str(path) else part.name
    return float(found[1]) if not alone and (found := _LAST_NUMBER.search(own)) else None


def with_fields(run: Run, asked: Sequence[str], parameters: Iterable[str]) -> Run:
    """The fields that were asked for; by default, all that do not just repeat a parameter."""
    if not asked:
        names = {name.casefold() for name in parameters}
        repeats = {key for key in run.scalars if key.casefold() in names}
        own = {key: values for key, values in run.fields.items() if key not in repeats}
        return run._replace(fields=own or run.fields)
    found = {}
    for name in asked:
        parts = [key for key in run.fields if re.fullmatch(rf"{re.escape(name)}_([xyz]|\d+)", key)]
        found[name] = [name] if name in run.fields else parts
    nameless = all(re.fullmatch(r"[uq](_?[xyz\d]+)?", key) for key in run.fields)
    if nameless and not any(found.values()) and len(asked) == len(run.fields):
        return run._replace(fields=dict(zip(asked, run.fields.values(), strict=True)))
    for name, keys in found.items():
        if not keys:
            require_choice(f"A field of {run.name}", name, run.fields)
    chosen = {key: run.fields[key] for keys in found.values() for key in keys}
    return run._replace(fields=chosen)


def _volumes(pairs: list[tuple[Path, Run]]) -> list[tuple[Path, Run]]:
    """Where files hold meshes of several dimensions, the highest is the solution."""
    ranks = [0 if part.mesh is None else part.mesh.dimension for _, part in pairs]
    top = max(ranks)
    kept = [pair for pair, rank in zip(pairs, ranks, strict=True) if rank == top]
    lower = {
        re.sub(r"\d+", "*", p.name) for (p, _), rank in zip(pairs, ranks, strict=True) if rank < top
    }
    notes = (f"Read the volume solution, and left out {', '.join(sorted(lower))}.",) * bool(lower)
    return [(kept[0][0], kept[0][1]._replace(notes=kept[0][1].notes + notes)), *kept[1:]]


def _of_files(run: RunFiles, request: Request) -> Run:
    alone, folders = len(run.files) == 1, len({path.parent for path in run.files})
    pairs = _volumes([(path, part) for path in run.files for part in _parts(path, request, alone)])
    parts = []
    for path, part in pairs:
        if part.times is None:
            time = _time_in_name(path, part, len(pairs) == 1, folders)
            part = part._replace(times=None if time is None else np.array([time]))
        parts.append(part)
    return joined(run.name, parts)


def read_run(run: RunFiles, request: Request) -> Run:
    """All instants and fields of a run."""
    if (kind := ending(run.files[0])) in (SU2, OPENFOAM):
        whole = (read_su2 if kind == SU2 else read_case)(run.name, run.files[0], request)
    else:
        whole = _of_files(run, request)
    if isinstance(request.times, np.ndarray):
        if len(request.times) != (count := len(next(iter(whole.fields.values())))):
            raise ValueError(f"{run.name} has {count} instants, and times= {len(request.times)}.")
        whole = whole._replace(times=request.times)
    return whole

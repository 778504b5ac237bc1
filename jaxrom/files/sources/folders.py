"""Which files make up which run."""

import glob
import itertools
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxrom.files.openfoam.case import has_results
from jaxrom.files.openfoam.poly_mesh import is_case
from jaxrom.files.sources.clawpack import FRAME
from jaxrom.files.sources.names import in_order
from jaxrom.files.sources.run import is_counter
from jaxrom.files.sources.tecplot import is_tecplot
from jaxrom.files.su2.folder import su2_runs
from jaxrom.files.su2.restart import is_binary_restart
from jaxrom.files.vtk.library import READERS
from jaxrom.files.vtk.runs import SERIES

TEXT = (".csv", ".tsv", ".txt", ".dat")
SU2, OPENFOAM = ".cfg", ".foam"
_VOLUMES = [kind for kind in READERS if kind not in (".vtp", ".tec", ".dat")]
_ARRAYS = (".nc", ".nc4", ".h5", ".hdf5", ".mat", ".npz", ".npy")
# Where several kinds lie together, the first of these is the solution: volumes, then samples.
ENDINGS = (*SERIES, ".q0000", ".sww", *_VOLUMES, *_ARRAYS, ".tec", ".vtp", ".xy", ".raw")
ENDINGS += (".csv", ".tsv", ".dat", ".txt")
_LOGS = re.compile(r"readme.*|log|notes?|param(eter)?s?|residuals?|history", re.IGNORECASE)
_FRAME_NUMBER = re.compile(r"(.+?)[._-]+(?:t|time|step|frame|it|iter)?[_=]?\d+(?:\.\d+)?")
_DEEPEST = 3  # Folders between a campaign's and a solver's.


class RunFiles(NamedTuple):
    """The files of one run, in natural order; or its OpenFOAM case, or its settings for SU2."""

    name: str
    files: list[Path]


def ending(path: Path) -> str:
    """The file's ending in lower case, the same for all of Clawpack's frames."""
    if path.is_dir():
        return OPENFOAM
    return ".q0000" if FRAME.fullmatch(path.name) else path.suffix.lower()


def _rank(path: Path) -> int:
    stated = ending(path) == ".dat" and (is_tecplot(path) or is_binary_restart(path))
    return ENDINGS.index(".tec" if stated else ending(path))


def _solutions(paths: Iterable[Path], skipped: Sequence[Path]) -> list[Path]:
    """Those of the most telling kind."""
    known = [p for p in paths if ending(p) in ENDINGS and p.is_file()]
    known = [
        p
        for p in known
        if not (ending(p) in TEXT and (_LOGS.fullmatch(p.stem) or p.resolve() in skipped))
    ]
    best = min(ranks := list(map(_rank, known)), default=None)
    return in_order([path for path, rank in zip(known, ranks, strict=True) if rank == best])


def _visible(paths: Iterable[Path], root: Path) -> list[Path]:
    return [p for p in paths if not any(x[0] in ".~" for x in p.relative_to(root).parts)]


def _of_folder(
    folder: Path, skipped: Sequence[Path], is_input: Callable[[Path], bool] = lambda _: False
) -> RunFiles:
    """Files in a folder below others of their kind are parts of those, as patches are."""
    files = _solutions(
        itertools.filterfalse(is_input, _visible(folder.rglob("*"), folder)), skipped
    )
    holders = {file.parent for file in files if ending(file) in READERS}
    return RunFiles(folder.name, [file for file in files if holders.isdisjoint(file.parents[1:])])


def solver_results(path: Path, depth: int = _DEEPEST) -> list[Path]:
    """The OpenFOAM cases and the settings of SU2 that have results, at a path or below it."""
    if not path.is_dir():
        return {SU2: [path], OPENFOAM: [path.parent]}.get(ending(path), [])
    if is_case(path) and has_results(path):
        return [path]
    if not depth or (found := su2_runs(path)):
        return found if depth else []
    inside = in_order([p for p in _visible(path.iterdir(), path) if p.is_dir()])
    return [run for folder in inside for run in solver_results(folder, depth - 1)]


def results_in(folder: Path, is_input: Callable[[Path], bool]) -> tuple[RunFiles, str]:
    """The files of the one run in a folder, and their ending."""
    if len(solved := solver_results(folder)) > 1:
        raise ValueError(f"{folder} holds {len(solved)} solutions. Let the command keep only one.")
    found = RunFiles(folder.name, solved) if solved else _of_folder(folder, (), is_input)
    if not found.files:
        raise ValueError(f"{folder} holds no results that can be read.")
    return found, ending(found.files[0])


def _named(paths: list[Path]) -> list[RunFiles]:
    """Each by what sets its path apart from the others."""
    parts = [(p if p.is_dir() else p.with_suffix("")).absolute().parts for p in paths]
    if len(paths) == 1:
        return [RunFiles(parts[0][-1 if paths[0].is_dir() else -2], paths)]
    differ = [i for i, own in enumerate(itertools.zip_longest(*parts)) if len(set(own)) > 1] or [0]
    names = ("/".join(own[differ[0] : differ[-1] + 1]) for own in parts)
    return [RunFiles(name, [path]) for name, path in zip(names, paths, strict=True)]


def _is_frame(file: Path) -> bool:
    """Whether the last number counts instants, and is no second parameter as in mach1_angle_2."""
    word, number = re.findall(r"([^\W\d_]*)[._=-]*(\d+(?:\.\d+)?)$", file.stem)[0]
    only_number = len(re.findall(r"\d+(?:\.\d+)?", file.stem)) == 1
    padded = number.isdecimal() and number.startswith("0") and len(number) > 1
    return word in ("t", "time", "it", "iter") or is_counter(word) or only_number or padded


def _grouped(files: list[Path], count: int | None) -> list[RunFiles]:
    """A run per file; or per folder or stem, where the files are its instants."""
    by_folder: dict[str, list[Path]] = {}
    by_stem: dict[str, list[Path]] = {}
    shared = Path(os.path.commonpath([file.absolute().parent for file in files]))
    for file in files:
        by_folder.setdefault(file.absolute().relative_to(shared).parts[0], []).append(file)
        stem = FRAME.fullmatch(file.name) or _FRAME_NUMBER.fullmatch(file.stem)
        by_stem.setdefault(stem[1] if stem else "", []).append(file)
    if any(file.absolute().parent != shared for file in files):
        if count != len(files) or len(by_folder) == count:
            return [RunFiles(name, own) for name, own in by_folder.items()]
        return [RunFiles(str(f.absolute().relative_to(shared).with_suffix("")), [f]) for f in files]
    several = "" not in by_stem and len(by_stem) > 1 and min(map(len, by_stem.values())) > 1
    if ending(files[0]) == ".q0000" or (
        several and (_is_frame(files[0]) if count is None else count == len(by_stem))
    ):
        return [RunFiles(name, own) for name, own in by_stem.items()]
    return [RunFiles(file.stem, [file]) for file in files]


def _of_paths(paths: list[Path], skipped: Sequence[Path], count: int | None) -> list[RunFiles]:
    if not any(path.is_dir() for path in paths):
        return _grouped(paths, count) if paths else []
    runs = [_of_folder(p, skipped) if p.is_dir() else RunFiles(p.stem, [p]) for p in paths]
    if empty := [run.name for run in runs if not run.files]:
        raise ValueError(
            f"There are no results in {', '.join(empty):.200}. Move such folders away, or give a "
            f"pattern. The endings that can be read are {', '.join(ENDINGS)}."
        )
    return runs


def _left_out(matches: list[Path], runs: list[RunFiles]) -> list[str]:
    """What the user is told of the folders and the kinds of file that gave no run."""
    taken = {file for run in runs for file in run.files}
    used = {folder for file in taken for folder in (file, *file.parents)}
    idle = [path.name for path in matches if path.is_dir() and path not in used]
    notes = [f"Found no results in the folders {', '.join(idle):.200}."] * bool(idle)
    if (kind := ending(first := runs[0].files[0])) in (SU2, OPENFOAM):
        return notes
    folder = next((path for path in matches if path in first.parents), None)
    beside = matches if folder is None else _visible(folder.rglob("*"), folder)
    others = sorted(p.name for p in beside if p not in taken and ending(p) in ENDINGS)
    return notes + [
        f"Read the {kind} files, and not by themselves {', '.join(others):.200}."
    ] * bool(others)


def find_runs(
    source: Path | list[Path], skipped: Sequence[Path], count: int | None
) -> tuple[list[RunFiles], list[str]]:
    """The runs in a list, a folder or a pattern, and notes on what else is there.

    `count` is how many runs the parameters are for.
    """
    if isinstance(source, list):
        if missing := [path for path in source if not path.exists()]:
            raise FileNotFoundError(f"There is no file {missing[0]}. Check its name and folder.")
        paths = [path for path in source if path.resolve() not in skipped]
        if paths and all(solved := [solver_results(path) for path in paths]):
            return _named([run for own in solved for run in own]), []
        runs, matches = _of_paths(paths, skipped, count), []
    else:
        matches = _visible(source.iterdir(), source) if source.is_dir() else []
        matches = matches or [Path(name) for name in glob.glob(str(source), recursive=True)]
        if not (matches := in_order(matches)):
            raise FileNotFoundError(f"There is no file {source}. Check its name and folder.")
        places = [p for p in matches if p.is_dir() or not source.is_dir()]
        solved = [solver_results(path) for path in places]
        # A folder of runs may hold the base case too; and one case's folders are no runs.
        own = [run for found in solved for run in found] or (
            source.is_dir() and solver_results(source, 1)
        )
        runs = (
            _named(own)
            if own
            else _of_paths(_files_among(matches, source, skipped), skipped, count)
        )
        matches = [] if own == [source] else matches
    if not runs:
        raise ValueError(
            f"There are no results in {source}. It may hold runs of SU2 or OpenFOAM, or files "
            f"that end in {', '.join(ENDINGS)}."
        )
    return runs, _left_out(matches, runs) if matches else []


def _files_among(matches: list[Path], source: Path, skipped: Sequence[Path]) -> list[Path]:
    folders = [_of_folder(path, skipped) for path in matches if path.is_dir() and path != source]
    nested = _solutions((file for run in folders for file in run.files), ())
    paths = _solutions(matches, skipped)
    return nested if nested and (len(paths) < 2 or _rank(nested[0]) < _rank(paths[0])) else paths

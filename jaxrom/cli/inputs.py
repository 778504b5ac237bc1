"""Models, ROMs, points and file names, from what was typed."""

import argparse
import contextlib
import runpy
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrom import problems
from jaxrom.core.checkpoints import require_writable
from jaxrom.core.checks import require_choice
from jaxrom.files.archive import load
from jaxrom.files.snapshot_files import read_snapshots
from jaxrom.files.sources.names import in_order
from jaxrom.files.tables import read_columns
from jaxrom.files.text import is_number
from jaxrom.models.model import AbstractModel
from jaxrom.models.parameters import Parameters, as_vector
from jaxrom.models.solver import AbstractSolver
from jaxrom.rom.rom import Rom
from jaxrom.training.snapshots import Snapshots


def names_a_model(source: str) -> bool:
    """Whether the text is for `model_from`, and not the name of a saved ROM."""
    if source in problems.__all__ or source.endswith(".py") or ".py:" in source:
        return True
    return not Path(source).exists() and source.isidentifier()


def model_from(source: str, cells: int | None = None) -> AbstractModel:
    """A built-in problem, or `file.py:name` for a model or a function that returns one."""
    sizes: dict[str, Any] = {} if cells is None else {"cells": cells}
    if not source.endswith(".py") and ".py:" not in source:
        require_choice("A model that is not my_model.py:model", source, problems.__all__)
        return getattr(problems, source)(**sizes)
    file, name = (source, "model") if source.endswith(".py") else source.rsplit(":", 1)
    if not Path(file).is_file():
        raise FileNotFoundError(f"There is no file {file}. Check its name and folder.")
    sys.path.insert(0, str(Path(file).parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Its prints must not spoil --json.
            model = runpy.run_path(file).get(name)
            if callable(model):
                model, sizes = model(**sizes), {}
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        place = f"{file}, line {lines[-1]}" if lines else file
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from None
    if not isinstance(model, AbstractModel):
        raise ValueError(f"{file} must set {name} to a jaxrom.FiniteVolume or jaxrom.CustomModel.")
    if sizes:
        raise ValueError(
            f"--cells needs {name} to be a function that takes cells; set it in {file}."
        )
    return model


def solver_from(options: argparse.Namespace) -> AbstractSolver:
    """The saved ROM or the full model that the arguments name."""
    if names_a_model(options.source):
        return model_from(options.source, options.cells)
    if options.cells and not options.model:
        raise ValueError("A saved ROM keeps its grid; leave out --cells, or train again.")
    return load(options.source, options.model and model_from(options.model, options.cells))


def rom_from(options: argparse.Namespace) -> Rom:
    """The saved ROM that the arguments name."""
    if not isinstance(rom := solver_from(options), Rom):
        raise ValueError("This takes a saved ROM; make one with jaxrom train.")
    return rom


def snapshots_from(
    sources: list[str], options: argparse.Namespace, names: Sequence[str] | None = None
) -> Snapshots:
    """The runs that the arguments name. `names` are the parameters, unless they say otherwise."""
    parameters: Any = options.parameters or names
    if options.parameters and len(parameters) == 1:
        (only,) = parameters
        parameters = Path(only) if Path(only).is_file() or "." in only else only.split(",")
    elif not options.parameters:
        folder = Path(sources[0]).absolute()
        # A table beside the folder is taken only for a ROM, whose parameters it has to name.
        tables = [folder / "parameters.csv", *[Path(f"{folder}.csv")] * (names is not None)]
        parameters = next(filter(Path.is_file, tables), parameters)
    times = options.instants
    if times is not None:
        times = times[0] if len(times) == 1 and not is_number(times[0]) else times
    return read_snapshots(
        sources[0] if len(sources) == 1 else in_order(sources),
        parameters,
        variable=options.variable,
        axes=options.axes,
        times=times,
        fields=options.fields or (),
        grid=options.grid,
        steady=options.steady,
    )


def point_from(text: str, parameters: Parameters) -> np.ndarray:
    """One point, from `0.5`, `4.5,0.02` or `a=1,b=2`."""
    parts = [part.rpartition("=") for part in text.split(",")]
    names = [name.strip() for name, _, _ in parts]
    try:
        values = [float(value) for _, _, value in parts]
    except ValueError:
        values = []
    if len(values) != parameters.size or not np.all(np.isfinite(values)):
        raise ValueError(
            f"A point is {parameters.size} finite number(s), for {', '.join(parameters.names)}, "
            f"with decimal points and separated by commas; got {text!r}."
        )
    given = dict(zip(names, values, strict=True)) if any(names) else values
    return np.asarray(as_vector(parameters, given))


def points_from(options: argparse.Namespace, solver: AbstractSolver) -> np.ndarray | None:
    """The points that the arguments give, if any. Generated ones lie in a ROM's trained range."""
    parameters = solver.parameters
    if options.points:
        return np.array([point_from(text, parameters) for text in options.points])
    if options.csv:
        return np.asarray(parameters.table(read_columns(options.csv, parameters.names)))
    if options.lattice is not None:
        points = parameters.lattice(options.lattice)
    elif options.random is not None:
        points = parameters.sample(options.random, options.seed)
    else:
        return None
    if isinstance(solver, Rom):
        points = parameters.from_unit(parameters.unit(points), solver.trained_range)
    return np.asarray(points)


def check_output(path: str | None, endings: Sequence[str] = (), *inputs: str | None) -> None:
    """Refuse, before any work is done, a file that cannot be written or that is an input."""
    if path is None:
        return
    target = Path(path)
    if endings:
        require_choice("The output's ending", target.suffix.lower(), endings)
    if not target.parent.is_dir() or target.is_dir():
        raise ValueError(f"Cannot write {path}: name a file in a folder that exists.")
    require_writable(target.resolve().parent, path)
    if any(source and Path(source).resolve() == target.resolve() for source in inputs):
        raise ValueError(f"{path} is an input too; choose another name for the output.")

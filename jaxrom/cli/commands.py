"""The commands that work on a user's model or ROM. Each returns what is to be printed."""

import sys
import time
import webbrowser
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom import plots
from jaxrom.cli.cache import traced_once
from jaxrom.cli.inputs import (
    check_output,
    model_from,
    names_a_model,
    point_from,
    points_from,
    rom_from,
    snapshots_from,
    solver_from,
)
from jaxrom.core.arrays import real
from jaxrom.core.hints import AnyArray
from jaxrom.core.modules import replace, taken_apart
from jaxrom.core.status import Status
from jaxrom.files.archive import checksum_of, read_archive, summary
from jaxrom.files.results import WRITERS, output_path, write_maps, write_npz, write_solution
from jaxrom.files.schema import decode
from jaxrom.files.tables import unique_names, write_columns
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.models.tabulated import Tabulated
from jaxrom.models.walls import reported_walls
from jaxrom.rom.report import Report
from jaxrom.rom.rom import Rom
from jaxrom.studies import history
from jaxrom.studies.surface import surface
from jaxrom.studies.sweep import sweep as run_sweep
from jaxrom.training.train import train as run_training
from jaxrom.viewer import server

_COEFFICIENTS = (
    "lift",
    "drag",
    "moment",
    "friction_drag",
    "lift_error",
    "drag_error",
    "moment_error",
)
_LOADS = *_COEFFICIENTS, "force_x", "force_y", "force_z"


def report_of(report: Report | None) -> dict[str, object]:
    if report is None:
        return {}
    return {
        "choice": report.choice,
        "errors": {row.name: row.described() for row in report.scores},
        "expected_error": report.expected_error,
        "worst_error": report.worst_error,
        "worst_point": report.worst_point,
        "pays_after_at_least": report.payback,
        "stopped": report.stopped,
        "leave_one_out": dict(report.trials),
    }


def train(options: Namespace) -> dict[str, object]:
    """Train a ROM of a model, or from another solver's runs, and save it."""
    (source, *more), start, shown = options.source, time.perf_counter(), dict[str, object]()
    if more or options.parameters or not names_a_model(source):
        check_output(options.output, (), *options.source, *(options.parameters or ()))
        settings = "points", "csv", "lattice", "random", "tolerance", "max_members", "cells"
        if any(getattr(options, name) is not None for name in settings):
            raise ValueError("The runs are the members; give their points with --parameters alone.")
        snapshots = snapshots_from(options.source, options)
        shown = {"read": repr(snapshots).splitlines()[0].rstrip(":"), "runs": snapshots.described()}
        shown["notes"] = " ".join(snapshots.origin.notes) or None
        rom = run_training(snapshots, checkpoint=options.checkpoint)
    else:
        check_output(options.output, (), options.csv, source.rsplit(":", 1)[0])
        model = model_from(source, options.cells)
        rom = run_training(
            model,
            points_from(options, model),
            tolerance=options.tolerance,
            max_members=options.max_members,
            seed=options.seed,
            checkpoint=options.checkpoint,
        )
    rom.save(options.output)
    report = report_of(rom.report)
    seconds = time.perf_counter() - start
    result = {"file": options.output, "members": rom.members, "seconds": seconds}
    return {"ok": report["stopped"] in (None, "tolerance")} | shown | result | report


def _statistics(solver: AbstractSolver, state: AnyArray) -> dict[str, object]:
    return {
        f"{name}_{what}": getattr(values, what)()
        for name, values in zip(solver.fields, state, strict=True)
        for what in ("mean", "min", "max")
    }


def _loads(
    solver: AbstractSolver, solution: Solution, options: Namespace, errors: bool = False
) -> dict[str, object]:
    """On the boundaries that were named, or else on those that the runs' solver reports."""
    if not (names := options.boundary or reported_walls(solver)):
        return {}
    found = surface(solver, solution, boundary=names)
    if found.lift is None:
        return {f"force_{axis}": x for axis, x in zip("xyz", found.force, strict=False)}
    loads = {key: getattr(found, key) for key in _COEFFICIENTS[: None if errors else 4]}
    return {key: value for key, value in loads.items() if value is not None}


def _answer(
    solver: AbstractSolver, times: Sequence[float] | None, options: Namespace
) -> tuple[Solution, dict[str, object]]:
    """The solution and its loads. A ROM of runs is all in its file, so it is traced only once."""
    mu = point_from(options.mu, solver.parameters)
    if not (isinstance(solver, Rom) and isinstance(solver.model, Tabulated)):
        solution = solver.solve(mu, times=times)
        return solution, _loads(solver, solution, options, errors=True)
    # The error bars need the runs' parameters while they are traced.
    (skeleton, arrays), nodes = taken_apart(solver._bare()), solver.weights.nodes

    def program(mu: Array, times: Array | None, *given: Array | None) -> tuple[dict, dict]:
        rom = skeleton.filled([x if x is nodes else y for x, y in zip(arrays, given, strict=True)])
        solution = rom.solve(mu, times=times)
        parts = {name: x for name, x in vars(solution).items() if isinstance(x, jax.Array)}
        return parts, _loads(rom, solution, options, errors=True)

    instants = None if times is None else solver._checked_times(times)
    key = checksum_of(options.source), options.boundary
    parts, loads = jax.device_get(traced_once(program, [real(mu), instants, *arrays], key))
    return Solution(**parts, fields=solver.fields), {x: loads[x] for x in _LOADS if x in loads}


def predict(options: Namespace) -> dict[str, object]:
    """Solve at one point."""
    solver, times = solver_from(options), options.times
    origin = getattr(solver, "model", None)
    if options.output:
        options.output = output_path(options.output, solver, times is not None)
        if not Path(options.output).is_dir():
            check_output(options.output, (), options.source)
    if (
        isinstance(origin, Tabulated)
        and str(options.output).endswith((".pvd", ".sww"))
        and origin.steps
    ):
        times = times or origin.times
    solution, loads = _answer(solver, times, options)
    result = {"ok": solution.ok, "status": solution.message}
    if solution.status > Status.OUT_OF_RANGE:
        return result
    if options.output and options.output.lower().endswith(".png"):
        shown: Any = solution
        if solution.times is not None and solution.states is not None:
            shown = {
                f"t = {t:.3g}": replace(solution, state=w)
                for t, w in zip(solution.times, solution.states, strict=True)
            }
        plots.fields(solver, shown).savefig(options.output)
    elif options.output:
        write_solution(options.output, solver, solution)
    result |= {"error_estimate": solution.error_estimate, "indicator": solution.indicator}
    return (
        result | loads | _statistics(solver, np.asarray(solution.state)) | {"file": options.output}
    )


def _probe(text: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    index = [int(part) if part.strip().isdecimal() else -1 for part in text.split(",")]
    if len(index) != len(shape) or not all(0 <= i < n for i, n in zip(index, shape, strict=True)):
        raise ValueError(f"A probe is a cell's index within {shape}, counted from 0; got {text!r}.")
    return tuple(index)


def sweep(options: Namespace) -> dict[str, object]:
    """Solve at many points. CSV gets probes or each field's mean and range; .npz whole states."""
    check_output(options.output, (".csv", ".npz"), options.csv)
    solver, as_table = solver_from(options), Path(options.output).suffix.lower() == ".csv"
    if (points := points_from(options, solver)) is None:
        raise ValueError("Say where to solve, with --mu, --csv, --lattice or --random.")
    probes = [_probe(text, solver.shape) for text in options.probes or ()]

    def output(solution: Solution) -> dict[str, object]:
        loads = _loads(solver, solution, options)
        if probes:
            return loads | {
                f"{name}_at_{'_'.join(map(str, cell))}": solution.state[(index, *cell)]
                for index, name in enumerate(solver.fields)
                for cell in probes
            }
        return loads | (
            _statistics(solver, solution.state) if as_table else {"states": solution.state}
        )

    result = run_sweep(
        solver, points, output, tolerance=options.tolerance, checkpoint=options.checkpoint
    )
    columns = dict(zip(solver.parameters.names, points.T, strict=True))
    found = {"status": [Status(code).name for code in result.status]} | result.outputs
    if result.error_estimate is not None:
        found["error_estimate"] = result.error_estimate
    if options.tolerance is not None:
        found["from_full_model"] = np.asarray(result.from_full_model, int)
    columns |= zip(unique_names([*columns, *found])[len(columns) :], found.values(), strict=True)
    (write_columns if as_table else write_npz)(options.output, columns)
    counts = {"points": len(points), "failed": np.sum(~result.ok), "file": options.output}
    counts |= {"from_full_model": np.sum(found["from_full_model"])} if options.tolerance else {}
    return {"ok": result.ok.all(), "status": result.message} | counts


def exceedance(options: Namespace) -> dict[str, object]:
    """Map the chance that a field ever exceeds a threshold, with its mean peak and arrival."""
    check_output(options.output, (*WRITERS, ".png"), options.source, options.csv)
    solver = solver_from(options)
    points, field = points_from(options, solver), options.field or 0
    given = {"times": options.times, "seed": options.seed}
    given |= {} if points is None else {"samples": points}
    found = history.exceedance(solver, options.over, field, **given)
    names = "chance", "peak", "arrival"
    state = real(np.stack([getattr(found, name) for name in names]))
    maps = Solution(state, jnp.int32(0), fields=names)
    if options.output.lower().endswith(".png"):
        plots.fields(
            Tabulated(solver.parameters, solver.grid, names, solver.shape, (0.0,)), maps
        ).savefig(options.output)
    else:
        write_maps(options.output, solver, maps)
    shares = {"cells_at_risk": np.sum(found.chance > 0), "error_estimate": found.error_estimate}
    return shares | {"file": options.output}


def view(options: Namespace) -> dict[str, object]:
    """Show a ROM in a browser, with a slider for each parameter and for time."""
    viewer = server.view(rom_from(options), options.port)
    print(f"Serving {viewer.url} until Ctrl-C.", file=sys.stderr, flush=True)
    if not options.no_browser:
        webbrowser.open(viewer.url)
    viewer.wait()
    viewer.close()
    return {}


def info(options: Namespace) -> dict[str, object]:
    """Describe a saved ROM or a model."""
    if names_a_model(options.source):
        model = model_from(options.source, options.cells)
        return summary(model) | {"lower": model.parameters.lower, "upper": model.parameters.upper}
    description, arrays = read_archive(options.source)
    shown = {key: description[key] for key in ("version", "dtype", "problem", "model", "members")}
    return shown | report_of(decode(description["rom"]["report"], arrays))

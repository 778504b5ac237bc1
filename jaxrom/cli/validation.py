"""`jaxrom validate`: against the full model, against held-out files, or by cross-validation."""

import math
from argparse import Namespace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxrom import plots
from jaxrom.cli.comparison import baseline, compare, errors, scored
from jaxrom.cli.inputs import check_output, points_from, snapshots_from, solver_from
from jaxrom.files.sources.merging import same_points
from jaxrom.files.sources.run import product_points
from jaxrom.geometry.grid import CurvilinearGrid, Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.rom import Rom
from jaxrom.studies.sweep import sweep
from jaxrom.training.snapshots import Snapshots

Table = dict[str, Any]


def _against_model(rom: Rom, options: Namespace) -> tuple[Table, Figure]:
    if (points := points_from(options, rom)) is None:
        options.random = 10
        points = points_from(options, rom)
    surrogates = {"rom": rom, "interpolation": baseline(rom)}
    table, figure = compare(rom.model, surrogates, np.asarray(points))
    saved = (table["full model"]["ms_per_query"] - table["rom"]["ms_per_query"]) / 1e3
    table["pays_after"] = None
    if rom.report is not None and rom.report.training_seconds is not None:
        cost = rom.report.training_seconds + table["rom"]["first_call_seconds"]
        never = "never: the full model is as fast"
        table["pays_after"] = math.ceil(cost / saved) if saved > 0 else never
    return table, figure


def _points_of(grid: Grid) -> np.ndarray:
    centres = [np.asarray(x, float) for x in grid.centres]
    if isinstance(grid, CurvilinearGrid | Mesh):
        return np.stack([x.ravel() for x in centres], axis=1)
    return product_points(centres)


def _truths(rom: Rom, held: Snapshots) -> np.ndarray:
    """The held-out runs' last states, on the ROM's own cells."""
    truths = held.values[-1].reshape(*held.values.shape[1:3], -1)
    if set(rom.fields) <= set(held.fields):
        truths = truths[:, [held.fields.index(name) for name in rom.fields]]
    elif len(held.fields) != 1 or len(rom.fields) != 1:
        raise ValueError(f"The ROM has the fields {rom.fields}, and the runs {held.fields}.")
    order: Any = slice(None) if held.values.shape[3:] == rom.shape else None
    if rom.grid is not None and held.grid is not None:
        here, there = _points_of(rom.grid), _points_of(held.grid)
        order = same_points(there, here)
        if order is None and here.shape[1] == there.shape[1] == 1:
            x, rising = there[:, 0], np.argsort(there[:, 0])
            lines = truths.reshape(-1, len(x))[:, rising]
            truths, order = np.array([np.interp(here[:, 0], x[rising], u) for u in lines]), ...
    if order is None:
        raise ValueError("The held-out runs are not on the ROM's grid. Resample them onto it.")
    return truths[..., order].reshape(-1, len(rom.fields), *rom.shape)


def _against_files(rom: Rom, options: Namespace) -> tuple[Table, Figure]:
    held = snapshots_from(options.runs, options, rom.parameters.names)
    if missing := set(rom.parameters.names) - set(held.names):
        raise ValueError(f"The held-out runs lack the parameters {', '.join(sorted(missing))}.")
    points = held.points[:, [held.names.index(name) for name in rom.parameters.names]]
    truths, times = (
        _truths(rom, held),
        None if rom.steady or held.times is None else held.times[-1:],
    )
    table: Table = {"runs": held.described()}
    states, misses = {"held out": truths}, {}
    for name, surrogate in {"rom": rom, "interpolation": baseline(rom)}.items():
        result = sweep(surrogate, points, times=times)
        states[name] = result.outputs.reshape(truths.shape)
        misses[name] = errors(states[name], truths)
        table[name] = scored(result, misses[name], points)
    worst = np.argmax(misses["rom"])
    return table, plots.fields(rom, {name: found[worst] for name, found in states.items()})


def validate(options: Namespace) -> Table:
    """Compare a ROM with its full model or with held-out runs, and with plain interpolation."""
    check_output(options.plot, (".png",))
    rom = solver_from(options)
    if not isinstance(rom, Rom):
        raise ValueError("validate takes a saved ROM; make one with jaxrom train.")
    table: Table = {}
    if options.runs or not isinstance(rom.model, Tabulated):
        table, figure = (_against_files if options.runs else _against_model)(rom, options)
        if options.plot:
            figure.savefig(options.plot, dpi=120)
    elif options.plot or points_from(options, rom) is not None:
        raise ValueError(
            "This ROM was made from snapshots alone, so there is no full model to compare with. "
            "Give held-out runs: jaxrom validate ROM held_out/ --parameters table.csv."
        )
    if (report := rom.report) is not None and report.expected_error is not None:
        table["cross-validation"] = {
            "median_error": report.expected_error,
            "worst_error": report.worst_error,
            "worst_point": report.worst_point,
        }
    if (measured := table.get("rom") or table.get("cross-validation")) is None:
        raise ValueError("This ROM has no cross-validation to go by. Give held-out runs after it.")
    within = options.tolerance is None or measured["worst_error"] <= options.tolerance
    return {"ok": within and not measured.get("failed")} | table | {"plot": options.plot}

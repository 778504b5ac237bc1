"""`jaxrom validate`: against the full model, against held-out files, or by cross-validation."""

from __future__ import annotations

import dataclasses
import math
from argparse import Namespace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxrom import plots
from jaxrom.cli.comparison import baseline, compare, errors, scored
from jaxrom.cli.inputs import check_output, points_from, snapshots_from, solver_from
from jaxrom.core.modules import replace
from jaxrom.files.sources.merging import same_points
from jaxrom.geometry.grid import CurvilinearGrid, Grid, product_points
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.triangulation import can_triangulate
from jaxrom.models.solver import Solution
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.other_meshes import moved_to
from jaxrom.rom.rom import Rom
from jaxrom.studies.sweep import sweep
from jaxrom.training.scores import scores, side_by_side
from jaxrom.training.snapshots import Snapshots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


def _fields(rom: Rom, held: Snapshots) -> list[int]:
    """Where the ROM's fields are among the runs'."""
    if set(rom.fields) <= set(held.fields):
        return [held.fields.index(name) for name in rom.fields]
    if len(held.fields) != 1 or len(rom.fields) != 1:
        raise ValueError(f"The ROM has the fields {rom.fields}, and the runs {held.fields}.")
    return [0]


def _own_meshes(rom: Rom, held: Snapshots) -> list[Mesh] | None:
    """The held-out runs' meshes, if the ROM has to answer on those."""
    if isinstance(held.grid, list):
        return held.grid
    if not (can_triangulate(held.grid) and can_triangulate(rom.grid)):
        return None
    shaped = isinstance(rom.model, Tabulated) and rom.model.shapes is not None
    other = same_points(_points_of(held.grid), _points_of(cast(Mesh, rom.grid))) is None
    return [held.grid] * len(held.points) if shaped or other else None


def _truths(rom: Rom, held: Snapshots) -> np.ndarray:
    """The held-out runs' last states, on the ROM's own cells."""
    truths = held.values[-1].reshape(*held.values.shape[1:3], -1)[:, _fields(rom, held)]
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
    meshes, times = (
        _own_meshes(rom, held),
        None if rom.steady or held.times is None else held.times[-1:],
    )
    truths: Any = (
        [run[-1, _fields(rom, held)] for run in held.runs()] if meshes else _truths(rom, held)
    )
    table: Table = {"runs": held.described(), "errors": {}}
    surrogates = {"rom": rom, "interpolation": baseline(rom)}
    results = {name: sweep(own, points, times=times) for name, own in surrogates.items()}
    own = {name: x.outputs.reshape(-1, len(rom.fields), *rom.shape) for name, x in results.items()}
    states: dict[str, Any] = dict(own)
    if meshes:
        pairs = zip(meshes, np.stack(list(own.values()), axis=1), strict=True)
        moved = [moved_to(rom.model, Solution(both, both), mesh).state for mesh, both in pairs]
        states = dict(zip(own, zip(*moved, strict=True), strict=True))
    if meshes and rom.correction is not None:
        corrected = [rom.solve(mu, grid=mesh) for mu, mesh in zip(points, meshes, strict=True)]
        states["rom"] = [x.state for x in corrected]
        estimates = np.array([x.error_estimate for x in corrected])
        results["rom"] = dataclasses.replace(results["rom"], error_estimate=estimates)
    misses = {name: errors(found, truths) for name, found in states.items()}
    table |= {name: scored(results[name], misses[name], points) for name in states}
    mine, plain = (scores(rom.model, points, found, truths, meshes) for found in states.values())
    table["errors"] = {row.name: row.described() for row in side_by_side(mine, plain)}
    worst = int(np.argmax(misses["rom"]))
    shown = {name: found[worst] for name, found in ({"held out": truths} | states).items()}
    model = (
        replace(rom.model, grid=meshes[worst], shape=meshes[worst].shape, shapes=None)
        if meshes and isinstance(rom.model, Tabulated)
        else rom
    )
    return table, plots.fields(model, shown)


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
            "errors": {row.name: row.described() for row in report.scores},
            "median_error": report.expected_error,
            "worst_error": report.worst_error,
            "worst_point": report.worst_point,
        }
    if (measured := table.get("rom") or table.get("cross-validation")) is None:
        raise ValueError("This ROM has no cross-validation to go by. Give held-out runs after it.")
    within = options.tolerance is None or measured["worst_error"] <= options.tolerance
    return {"ok": within and not measured.get("failed")} | table | {"plot": options.plot}

"""Surrogates beside the full model: error, time and a figure."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrom import plots
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.solver import AbstractSolver, relative_error
from jaxrom.plots._canvas import panels
from jaxrom.plots._errors import draw_estimates
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import AbstractView, Dictionary
from jaxrom.studies.sweep import Sweep, sweep
from jaxrom.training.train import interpolate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def baseline(rom: Rom) -> Rom:
    """Plain interpolation of a ROM's runs."""
    space = rom.space.dictionary if isinstance(rom.space, AbstractView) else rom.space
    return interpolate(rom.model, space if isinstance(space, Dictionary) else rom.members)


def timed_sweep(solver: AbstractSolver, points: np.ndarray) -> tuple[Sweep, dict[str, float]]:
    """A sweep with its time per query, apart from compilation."""
    start = time.perf_counter()
    sweep(solver, points[:1])
    warm = time.perf_counter()
    result = sweep(solver, points)
    seconds = time.perf_counter() - warm
    # A short sweep is mostly set-up, so time one of up to a second instead.
    if (copies := min(int(1 / seconds), 2**23 // result.outputs.size)) > 1:
        again = time.perf_counter()
        sweep(solver, np.tile(points, (copies, 1)))
        seconds = (time.perf_counter() - again) / copies
    per_query = 1e3 * seconds / len(points)
    return result, {"ms_per_query": per_query, "first_call_seconds": warm - start}


def errors(states: np.ndarray, truths: np.ndarray) -> np.ndarray:
    """The relative L1 error at each point."""
    return np.array([relative_error(*pair) for pair in zip(states, truths, strict=True)])


def scored(result: Sweep, misses: np.ndarray, points: np.ndarray) -> dict[str, Any]:
    """A surrogate's row of a table."""
    row = {"median_error": np.median(misses), "worst_error": misses.max()}
    row |= {"failed": np.sum(~result.ok), "worst_point": points[np.argmax(misses)]}
    if result.error_estimate is not None:
        row["estimate_covers"] = np.mean(result.error_estimate >= misses)
    return row


def compare(
    model: AbstractSolver, surrogates: Mapping[str, AbstractSolver], points: np.ndarray
) -> tuple[dict[str, Any], Figure]:
    """A table, and a figure of the errors and of the first surrogate's worst state."""
    truth, timing = timed_sweep(model, points)
    if not truth.ok.all():
        raise RuntimeError(f"The full model failed at {points[~truth.ok][0]}: {truth.message}.")
    table: dict[str, Any] = {"full model": timing}
    states, misses, estimates = {"full model": truth.outputs}, {}, {}
    for name, surrogate in surrogates.items():
        result, timing = timed_sweep(surrogate, points)
        states[name], misses[name] = result.outputs, errors(result.outputs, truth.outputs)
        table[name] = scored(result, misses[name], points) | timing
        if result.error_estimate is not None:
            estimates[name] = result.error_estimate

    first = next(iter(surrogates))
    worst = np.argmax(misses[first])
    if len(model.shape) > 1 or isinstance(model.grid, Mesh):
        return table, plots.fields(model, {name: found[worst] for name, found in states.items()})
    figure, ((left, right, *last),) = panels(1, 2 + (first in estimates), width=5.5)
    if last:
        draw_estimates(last[0], misses[first], estimates[first])
    x = np.arange(model.shape[0]) if model.grid is None else model.grid.centres[0]
    left.plot(x, truth.outputs[worst, 0], color="0.75", linewidth=4, label="full model")
    for name, miss in misses.items():
        left.plot(x, states[name][worst, 0], linewidth=1.2, label=name)
        right.semilogy(points[:, 0], np.maximum(miss, 1e-17), "o")
    left.set(xlabel="x", title=f"{model.fields[0]} at the worst point, {points[worst].round(4)}")
    left.legend(fontsize="small")
    right.set(xlabel=model.parameters.names[0], title="relative L1 error")
    return table, figure

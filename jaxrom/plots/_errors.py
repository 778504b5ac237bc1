"""Plots of a ROM's error: against its estimate, and over the box."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrom.core.checks import require_type
from jaxrom.models.solver import AbstractSolver
from jaxrom.plots._canvas import panels
from jaxrom.studies.sweep import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SMALLEST = 1e-7  # A run's own error is zero, which a logarithmic axis cannot show.
_MOST_COLUMNS = 4


def _errors(solver: AbstractSolver, result: Sweep, truth: Sweep) -> np.ndarray:
    """The first field's relative L1 error at each point: the largest, if there are times."""
    state = (len(solver.fields), *solver.shape)
    for given in (result, truth):
        require_type(given, Sweep, "plots.estimates(rom, sweep(rom, mus), sweep(model, mus))")
        if getattr(given.outputs, "shape", ())[-len(state) :] != state:
            raise ValueError("Errors need whole states; sweep with no output function.")
    same = result.outputs.shape == truth.outputs.shape
    if not same or not np.allclose(result.parameters, truth.parameters, equal_nan=True):
        raise ValueError("The two sweeps must be at the same points and times.")
    shape = (len(result.parameters), -1, len(solver.fields), np.prod(solver.shape))
    found, true = (given.outputs.reshape(shape)[:, :, 0] for given in (result, truth))
    return np.max(np.abs(found - true).sum(axis=-1) / np.abs(true).sum(axis=-1), axis=1)


def draw_estimates(axes: Axes, errors: np.ndarray, estimated: np.ndarray) -> None:
    """One dot per point. Those under the diagonal are worse than their estimate."""
    errors, estimated = (np.maximum(values, _SMALLEST) for values in (errors, estimated))
    ends = np.array([np.nanmin([errors, estimated]) / 2, np.nanmax([errors, estimated]) * 2])
    axes.loglog(ends, ends, color="black", linewidth=1, label="estimate = error")
    axes.loglog(ends, 5 * ends, color="0.6", linewidth=1, linestyle=":", label="5 times the error")
    axes.loglog(errors, estimated, ".")
    title = f"covered at {np.mean(estimated >= errors):.0%} of {len(errors)} points"
    axes.set(xlabel="relative L1 error", ylabel="estimate", title=title, xlim=ends, ylim=ends)
    axes.legend(fontsize="small", loc="lower right")


def estimates(rom: AbstractSolver, result: Sweep, truth: Sweep) -> Figure:
    """The estimate against the true error, from sweeps of a ROM and of its full model."""
    errors = _errors(rom, result, truth)
    if result.error_estimate is None:
        raise ValueError("This sweep has no estimate; give that of a ROM from jaxrom.train first.")
    figure, axes = panels(1, 1, height=4.2)
    draw_estimates(axes[0, 0], errors, result.error_estimate)
    return figure


def error_map(rom: AbstractSolver, result: Sweep, truth: Sweep | None = None) -> Figure:
    """The error over the box, with the runs marked. Without `truth`, the estimate.

    Two parameters give a map, and any other number one panel for each.
    """
    require_type(result, Sweep, "plots.error_map(rom, sweep(rom, mus))")
    values = result.error_estimate if truth is None else _errors(rom, result, truth)
    if values is None:
        raise ValueError("This sweep has no estimate; give the full model's sweep as truth too.")
    label = "error estimate" if truth is None else "relative L1 error"
    box, points, values = rom.parameters, result.parameters, np.maximum(values, _SMALLEST)
    members = np.asarray(getattr(rom, "members", points[:0]))
    scales: list[Any] = ["log" if chosen else "linear" for chosen in box.logarithmic]
    if box.size == 2:
        figure, ((axes,),) = panels(1, 1, width=5.4, height=4.2)
        figure.colorbar(axes.scatter(*points.T, c=values, norm="log"), label=label)
        axes.plot(*members.T, "x", color="tab:red")
        axes.set(xlabel=box.names[0], ylabel=box.names[1], xscale=scales[0], yscale=scales[1])
    else:
        rows = -(-box.size // _MOST_COLUMNS)
        figure, grid = panels(rows, -(-box.size // rows), width=4)
        for index, axes in enumerate(grid.flat[: box.size]):
            axes.semilogy(points[:, index], values, ".")
            along = axes.get_xaxis_transform()
            axes.plot(members[:, index], np.full(len(members), 0.03), "rx", transform=along)
            axes.set(xlabel=box.names[index], ylabel=label, xscale=scales[index])
        for axes in grid.flat[box.size :]:
            axes.remove()
    figure.suptitle(f"{rom.fields[0]}; crosses mark the members", fontsize="medium")
    return figure

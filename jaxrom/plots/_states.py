"""Plots of states in one and two dimensions. A 3D state shows its middle slice."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from jaxrom.core.checks import require_type
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.plots._canvas import panels
from jaxrom.rom.rom import Rom
from jaxrom.rom.sample_points import sample_cells


def _state(solver: AbstractSolver, given: Any) -> np.ndarray:
    require_type(solver, AbstractSolver, "plots.fields(rom_or_model, solution), or the like")
    state = np.asarray(given.state if isinstance(given, Solution) else given)
    if state.shape != (shape := (len(solver.fields), *solver.shape)):
        raise ValueError(f"Expected a solution or one state of shape {shape}; got {state.shape}.")
    return state


def _centres(solver: AbstractSolver) -> list[np.ndarray]:
    grid = solver.grid
    return list(map(np.arange, solver.shape) if grid is None else map(np.asarray, grid.centres))


def _draw(axes: Any, solver: AbstractSolver, values: np.ndarray, **style: Any) -> Any:
    """One field, as a line or as an image with a colour bar."""
    x = _centres(solver)
    axes.set_xlabel("cell" if solver.grid is None else "x")
    if values.ndim == 1:
        return axes.plot(x[0], values, **style)[0]
    image = axes.pcolormesh(*x[:2], _plane(values), rasterized=True, **style)
    axes.set(ylabel="y", aspect="equal")
    axes.figure.colorbar(image, ax=axes)
    return image


def _plane(values: np.ndarray) -> np.ndarray:
    return (values[..., values.shape[2] // 2] if values.ndim == 3 else values).T


def fields(solver: AbstractSolver, solutions: Any) -> Figure:
    """Every field of a solution or state, or of several given as `{label: solution}`."""
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    named = {label: _state(solver, given) for label, given in named.items()}
    lines = len(solver.shape) == 1
    figure, axes = panels(1 if lines else len(named), len(solver.fields))
    for row, (label, state) in enumerate(named.items()):
        for column, values in enumerate(state):
            panel = axes[0 if lines else row, column]
            style = {"label": label, "lw": 1.2} if lines else {}
            if lines and row == 0 and len(named) > 1:
                style |= {"color": "0.75", "lw": 4}
            _draw(panel, solver, values, **style)
            panel.set_title(solver.fields[column] + ("" if lines or not label else f": {label}"))
    if lines and len(named) > 1:
        axes[0, 0].legend(fontsize="small")
    return figure


def error(solver: AbstractSolver, solution: Any, truth: Any) -> Figure:
    """The difference between two solutions or states, field by field."""
    difference = _state(solver, solution) - _state(solver, truth)
    figure, axes = panels(1, len(solver.fields))
    for panel, name, values in zip(axes[0], solver.fields, difference, strict=True):
        most = np.abs(values).max() or 1
        style = {} if values.ndim == 1 else {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
        _draw(panel, solver, values, **style)
        panel.set_title(f"error in {name}")
    return figure


def sample_points(rom: Rom, mu: Any) -> Figure:
    """Where a sampled ROM evaluates its residual at a parameter, over its first field."""
    steps, cells = sample_cells(rom, mu)
    shown = np.unique(np.linspace(0, len(steps) - 1, 4).astype(int))
    times = None if rom.steady else np.asarray(rom.time_of(steps[shown]))
    solution = rom.solve(mu, times=times)
    states = np.asarray(solution.state[None] if solution.states is None else solution.states)
    figure, axes = panels(1, len(shown), width=4)
    for number, (panel, state) in enumerate(zip(axes[0], states, strict=True)):
        index = np.unravel_index(cells[shown[number]], rom.shape)
        places = [x[i] for x, i in zip(_centres(rom), index, strict=True)]
        _draw(panel, rom, state[0])
        panel.plot(*[*places, state[0][index]][:2], "o", color="tab:red", markersize=4)
        panel.set_title(rom.fields[0] + ("" if times is None else f" at t = {times[number]:.3g}"))
    return figure


def animate(
    solver: AbstractSolver,
    states: Any,
    path: str | os.PathLike,
    *,
    labels: Sequence[str] | None = None,
    field: int = 0,
) -> Figure:
    """Write a GIF of states over time (`sol.states`) or a parameter (`sweep(...).outputs`)."""
    frames = np.array([_state(solver, state)[field] for state in states])
    titles = [solver.fields[field]] * len(frames) if labels is None else labels
    if len(titles) != len(frames):
        raise ValueError(f"Give one label for each of the {len(frames)} states; got {len(titles)}.")
    figure, axes = panels(1, 1)
    low, high = np.nanmin(frames), np.nanmax(frames)
    line = frames.ndim == 2
    drawn = _draw(axes[0, 0], solver, frames[0], **({} if line else {"vmin": low, "vmax": high}))
    if line and high > low:
        axes[0, 0].set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    writer = PillowWriter(fps=10)
    with writer.saving(figure, os.fspath(path), dpi=90):
        for values, title in zip(frames, titles, strict=True):
            (drawn.set_ydata if line else drawn.set_array)(_plane(values))
            axes[0, 0].set_title(title)
            writer.grab_frame()
    return figure

"""Plots of states in one and two dimensions. A 3D state shows its middle slice."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxrom.alignment.charts import lattice_of
from jaxrom.core.checks import require_type
from jaxrom.core.hints import FilePath, Numbers, Points
from jaxrom.core.tolerances import SAME, TINY
from jaxrom.geometry.faces import varying_axes
from jaxrom.geometry.grid import CurvilinearGrid, Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.models.walls import reported_walls
from jaxrom.plots._canvas import panels
from jaxrom.plots._meshes import Filling
from jaxrom.plots._walls import draw_pressure
from jaxrom.rom.rom import Rom
from jaxrom.rom.sample_points import sample_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ABREAST = 4  # Panels.
_DOT_AREA = 1.5e5  # Of all of a mesh's dots, in square points: they cover a panel.
_SHOWN, _FAR_FIELD = 0.65, 8  # The share of the cells; how much wider the whole grid is.


def _state(solver: AbstractSolver, given: Solution | Numbers) -> np.ndarray:
    require_type(solver, AbstractSolver, "plots.fields(rom_or_model, solution), or the like")
    state = np.asarray(given.state if isinstance(given, Solution) else given)
    cells = (getattr(given, "grid", None) or solver).shape
    if state.shape != (shape := (len(solver.fields), *cells)):
        raise ValueError(f"Expected a solution or one state of shape {shape}; got {state.shape}.")
    return state


class _Canvas(NamedTuple):
    """Where the cells are drawn, and what the first axis is called."""

    grid: Grid | None
    label: str
    filling: Filling | None

    @classmethod
    def of(cls, solver: AbstractSolver, guide: np.ndarray, *given: Solution | Numbers) -> "_Canvas":
        """Only a `Solution` knows its parameters, and so where a mapping has put its cells."""
        mus = [x.mu for x in given if isinstance(x, Solution) and x.mu is not None]
        grid = solver.grid_at(mus[0] if mus else solver.parameters.lower)
        label = "cell" if grid is None else "x"
        if not mus and grid is not solver.grid:
            grid, label = solver.grid, "x before the mapping"
        grid = next((getattr(x, "grid", None) for x in given), None) or grid
        if not (isinstance(grid, Mesh) and grid.dimension > 1):
            return cls(grid, label, None)
        return cls(grid, label, Filling(grid, guide))

    def places(self, index: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """The coordinates of some cells."""
        if self.grid is None:
            return list(index)
        pairs = zip(map(np.asarray, self.grid.centres), index, strict=True)
        return [x[i] if x.ndim == 1 else x[index] for x, i in pairs]

    def draw(self, axes: Axes, values: np.ndarray, **style: Any) -> Any:
        """One field, as a line or as an image with a colour bar."""
        axes.set_xlabel(self.label)
        if self.filling is not None:
            image = self.filling.draw(axes, values, **style)
            axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.035, 1)))
            return image
        if isinstance(self.grid, Mesh):
            return _draw_points(axes, self.grid, values, **style)
        if isinstance(self.grid, CurvilinearGrid):
            x = [along.T for along in np.asarray(self.grid.corners)]
            axes.set(**_window(self.grid))
        else:
            x = self.places(tuple(map(np.arange, values.shape)))
        if values.ndim == 1:
            return axes.plot(x[0], values, **style)[0]
        image = axes.pcolormesh(*x[:2], _plane(values), rasterized=True, **style)
        axes.set(ylabel="y", aspect="equal")
        axes.figure.colorbar(image, ax=axes)
        return image


def _as_lines(solver: AbstractSolver) -> bool:
    """Whether a field is drawn as a line along x."""
    if isinstance(solver.grid, Mesh):
        return solver.grid.dimension < 2 and _shown(solver.grid)[1]
    return len(solver.shape) == 1


def _shown(mesh: Mesh) -> tuple[np.ndarray, bool]:
    """The points to draw, in order, and whether they are a curve. A solid shows its middle slab."""
    if (lattice := lattice_of(mesh)) is not None and lattice.order.ndim == 1:
        return lattice.order, True
    points = np.asarray(mesh.points)
    if varying_axes(points).sum() < 3:
        return np.arange(len(points)), False
    off_middle = np.abs(points[:, 2] - np.median(points[:, 2]))
    return np.argsort(off_middle)[: round(2 * len(points) ** (2 / 3))], False


def _draw_points(axes: Axes, mesh: Mesh, values: np.ndarray, **style: Any) -> Any:
    """A line along a curve, and else a dot for each point."""
    (shown, curve), points = _shown(mesh), np.asarray(mesh.points)
    points = points[shown][:, varying_axes(points)][:, :2]
    if curve:
        return axes.plot(points[:, 0], values[shown], **style)[0]
    dots = axes.scatter(
        points[:, 0], points[:, 1], s=_DOT_AREA / len(shown), c=values[shown], lw=0, **style
    )
    low, high = np.quantile(points, [(1 - _SHOWN) / 2, (1 + _SHOWN) / 2], axis=0)
    if np.max(high - low) < np.ptp(points, axis=0).max() / _FAR_FIELD:
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set(ylabel="y", aspect="equal")
    axes.figure.colorbar(dots, ax=axes)
    return dots


def _window(grid: CurvilinearGrid) -> dict[str, tuple[float, float]]:
    """Limits round the finer cells, if a far field would shrink those to a dot."""
    centres, areas = np.array(grid.centres).reshape(2, -1), np.ravel(grid.volumes)
    fine = centres[:, areas <= np.quantile(areas, _SHOWN)]
    if np.ptp(fine, axis=1).max() > np.ptp(centres, axis=1).max() / _FAR_FIELD:
        return {}
    return {f"{name}lim": (x.min(), x.max()) for name, x in zip("xy", fine, strict=True)}


def _plane(values: np.ndarray) -> np.ndarray:
    return (values[..., values.shape[2] // 2] if values.ndim == 3 else values).T


def _worth_showing(states: Sequence[np.ndarray]) -> list[int]:
    """The fields that vary beyond round-off; or all, if none does."""
    every = np.nan_to_num(np.concatenate([x.reshape(len(x), -1) for x in states], axis=1))
    sizes = np.abs(every).max(axis=1)
    varying = np.ptp(every, axis=1) > SAME * sizes + TINY * sizes.max()
    return np.flatnonzero(varying | ~varying.any()).tolist()


def _wrapped(count: int) -> tuple[Figure, list[Axes]]:
    """So many panels, in rows that fit on a page."""
    rows = -(-count // _ABREAST)
    figure, axes = panels(rows, -(-count // rows))
    for spare in axes.ravel()[count:]:
        spare.remove()
    return figure, [*axes.ravel()[:count]]


def _lines(solver: AbstractSolver, named: Mapping, states: list[np.ndarray]) -> Figure:
    figure, axes = _wrapped(len(solver.fields))
    for row, (label, state) in enumerate(zip(named, states, strict=True)):
        canvas = _Canvas.of(solver, state[0], named[label], *named.values())
        style = {"color": "0.75", "lw": 4} if row == 0 and len(named) > 1 else {"lw": 1.2}
        for panel, name, values in zip(axes, solver.fields, state, strict=True):
            canvas.draw(panel, values, label=label, **style)
            panel.set_title(name)
    if len(named) > 1:
        axes[0].legend(fontsize="small")
    return figure


def fields(solver: AbstractSolver, solutions: Solution | Numbers | Mapping) -> Figure:
    """The fields of a solution or state, or of several given as `{label: solution}`.

    In 2D and 3D, those that are constant are left out. Walls that have loads add their pressure.
    """
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    states = [_state(solver, given) for given in named.values()]
    if _as_lines(solver):
        return _lines(solver, named, states)
    shown, known = _worth_showing(states), [getattr(x, "mu", None) for x in named.values()]
    walls = bool(reported_walls(solver)) and all(mu is not None for mu in known)
    if len(named) == 1:
        figure, flat = _wrapped(len(shown) + walls)
        axes = np.array([flat])
    else:  # The shorter of the two lies across.
        tall = len(shown) + walls > max(_ABREAST, len(named))
        figure, axes = panels(*(len(named), len(shown) + walls)[:: -1 if tall else 1])
        axes = axes.T if tall else axes
    for row, (label, state) in enumerate(zip(named, states, strict=True)):
        guide = np.mean([x[shown[0]] for x in states if x.shape == state.shape], axis=0)
        canvas = _Canvas.of(solver, guide, named[label], *named.values())
        for panel, field in zip(axes[row], shown, strict=False):
            ends = [
                f(x[field], axis=None) for x in states for f in (np.fmin.reduce, np.fmax.reduce)
            ]
            canvas.draw(panel, state[field], vmin=np.fmin.reduce(ends), vmax=np.fmax.reduce(ends))
            plane = canvas.filling.title if canvas.filling else ""
            panel.set_title(solver.fields[field] + plane + (f": {label}" if label else ""))
        if walls:
            draw_pressure(axes[row, -1], solver, dict([[*named.items()][at] for at in (0, row)]))
    return figure


def error(
    solver: AbstractSolver, solution: Solution | Numbers, truth: Solution | Numbers
) -> Figure:
    """The difference between two solutions or states, field by field."""
    found, true = _state(solver, solution), _state(solver, truth)
    shown = range(len(true)) if _as_lines(solver) else _worth_showing([found, true])
    (figure, axes), canvas = (
        _wrapped(len(shown)),
        _Canvas.of(solver, true[shown[0]], solution, truth),
    )
    for panel, field in zip(axes, shown, strict=True):
        most = np.abs(values := found[field] - true[field]).max() or 1
        style = {} if _as_lines(solver) else {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
        canvas.draw(panel, values, **style)
        panel.set_title(f"error in {solver.fields[field]}")
    return figure


def sample_points(rom: Rom, mu: Points) -> Figure:
    """Where a sampled ROM evaluates its residual at a parameter, over its first field."""
    steps, cells = sample_cells(rom, mu)
    shown = np.unique(np.linspace(0, len(steps) - 1, 4).astype(int))
    times = None if rom.steady else np.asarray(rom.time_of(steps[shown]))
    solution = rom.solve(mu, times=times)
    states = np.asarray(solution.state[None] if solution.states is None else solution.states)
    (figure, axes), canvas = (
        panels(1, len(shown), width=4),
        _Canvas.of(rom, states[-1, 0], solution),
    )
    for number, (panel, state) in enumerate(zip(axes[0], states, strict=True)):
        index = np.unravel_index(cells[shown[number]], rom.shape)
        canvas.draw(panel, state[0])
        places = canvas.places(index)
        second = state[0][index] if _as_lines(rom) else places[1]
        panel.plot(places[0], second, "o", color="tab:red", markersize=4)
        panel.set_title(rom.fields[0] + ("" if times is None else f" at t = {times[number]:.3g}"))
    return figure


def animate(
    solver: AbstractSolver,
    states: Array | np.ndarray | Sequence,
    path: FilePath,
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
    line = _as_lines(solver)
    style = {} if line else {"vmin": low, "vmax": high}
    drawn = (canvas := _Canvas.of(solver, frames.mean(axis=0))).draw(axes[0, 0], frames[0], **style)
    if line and high > low:
        axes[0, 0].set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    shown = _shown(solver.grid)[0] if isinstance(solver.grid, Mesh) and not canvas.filling else ...
    from matplotlib.animation import PillowWriter

    writer = PillowWriter(fps=10)
    with writer.saving(figure, os.fspath(path), dpi=90):
        for values, title in zip(frames, titles, strict=True):
            array = canvas.filling.array(values) if canvas.filling else _plane(values[shown])
            (drawn.set_ydata if line else drawn.set_array)(array)
            axes[0, 0].set_title(title)
            writer.grab_frame()
    return figure

"""The pressure along walls."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tables import means, stacked
from jaxrom.models.loads import Surface
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.plots._canvas import panels
from jaxrom.studies.surface import surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _chains(edges: np.ndarray) -> list[list[int]]:
    """Edges in the order in which they follow each other. A loop ends where it began."""
    after = {start: number for number, start in enumerate(edges[:, 0].tolist())}
    left, found = set(range(len(edges))), []
    for first in np.argsort(np.isin(edges[:, 0], edges[:, 1]), kind="stable").tolist():
        chain, edge = [], first
        while edge in left:
            left.remove(edge)
            chain.append(edge)
            edge = after.get(edges[edge, 1], -1)
        found += [chain + [first] * (edge == first)] * bool(chain)
    return found


def _section(found: Surface, mesh: Mesh) -> list[np.ndarray]:
    """The faces at half of a 3D wall's span, which is the longer of y and z."""
    centres, facets = np.c_[found.x, found.y, found.z], _facets(found, mesh)
    corners = np.asarray(mesh.nodes)[facets]
    span = 1 + int(np.ptp(centres[:, 2]) > np.ptp(centres[:, 1]))
    middle = np.median(centres[:, span])
    cut = (corners[..., span].min(axis=1) <= middle) & (middle < corners[..., span].max(axis=1))
    return [*np.flatnonzero(cut)[:, None]]


def _facets(found: Surface, mesh: Mesh) -> np.ndarray:
    """The nodes of each face."""
    every = stacked([np.asarray(patch.facets) for patch in mesh.patches])
    centres = np.stack([x for x in (found.x, found.y, found.z) if x is not None], axis=1)
    return every[KDTree(means(np.asarray(mesh.nodes), every)).query(centres)[1]]


def curves_of(found: Surface, mesh: object) -> list[np.ndarray]:
    """The faces of each stretch of wall, in order. In 3D they are lone ones, of one section."""
    if not isinstance(mesh, Mesh):
        return [np.arange(len(found.x))]
    if found.z is not None:
        return _section(found, mesh)
    return [*map(np.array, _chains(_facets(found, mesh)))]


def along(values: object, curves: list[np.ndarray]) -> np.ndarray:
    """Values on those curves, with NaN between two."""
    return np.concatenate([[], *(np.r_[np.asarray(values)[own], np.nan] for own in curves)])


def draw_pressure(
    panel: Axes, solver: AbstractSolver, named: Mapping[str, Solution], boundary: str | None = None
) -> None:
    """The first of several solutions is a broad grey line, for the truth."""
    for number, (label, solution) in enumerate(named.items()):
        found = surface(solver, solution, boundary=boundary)
        curves = curves_of(found, solution.grid or solver.grid_at(solution.mu))  # type: ignore[arg-type]
        relative, x = found.pressure_coefficient is not None, along(found.x, curves)
        broad = number == 0 and len(named) > 1
        style: dict = {"color": "0.75", "lw": 4, "ms": 9} if broad else {"lw": 1.3, "ms": 4}
        if found.lift is not None and found.drag is not None:
            label = f"{label}{': ' * bool(label)}$C_L$ {found.lift:.4f}, $C_D$ {found.drag:.5f}"
        values = along(found.pressure_coefficient if relative else found.pressure, curves)
        panel.plot(x, values, marker="" if found.z is None else ".", label=label, **style)
    panel.set(xlabel="x", ylabel="$C_p$" if relative else "pressure")
    panel.set_title("wall pressure" + " at half span" * (found.z is not None))
    panel.yaxis.set_inverted(relative)
    panel.grid(alpha=0.3)
    if any(panel.get_legend_handles_labels()[1]):
        panel.legend(fontsize="small", loc="lower right", bbox_to_anchor=(1, 0.2))
    if found.z is None:  # The wall itself, along the bottom.
        y, shape = along(found.y, curves), panel.inset_axes((0, 0, 1, 0.2), sharex=panel, zorder=0)
        shape.plot(x, y, color="0.55", lw=1)
        shape.set_axis_off()


def surface_pressure(
    solver: AbstractSolver, solutions: Solution | Mapping, *, boundary: str | None = None
) -> Figure:
    """The walls' pressure along x, over their outline, for a solution or for `{label: solution}`.

    With a free stream it is the pressure coefficient, with suction upwards. A 3D wall is cut at
    half of its span.
    """
    figure, ((panel,),) = panels(1, 1, width=6, height=4.2)
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    draw_pressure(panel, solver, named, boundary)
    return figure

"""Fill a mesh's cells, in the part where the flow varies. A solid shows a plane through it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxrom.geometry.faces import varying_axes
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.simplices import Simplices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Window = Float[np.ndarray, "2 axes"]
_VARYING = 0.12  # Of the largest departure from the ambient value.
_MARGIN = 0.15  # Of a window's longest side.
_ZOOM = 0.25  # Of the mesh. A larger window could hide what comes later or is faint.
_PIXELS = 300  # Along each side of a plane.


def window_of(mesh: Mesh, values: Float[np.ndarray, " n"]) -> Window:
    """The box in which a field leaves its ambient value; or the whole, if it has no far field."""
    points, nodes = np.asarray(mesh.points, float), np.asarray(mesh.nodes, float)
    whole, values = np.array([nodes.min(axis=0), nodes.max(axis=0)]), np.nan_to_num(values)
    # Points far from the others stand for the most space.
    remote = np.linalg.norm(points - np.median(points, axis=0), axis=1) ** points.shape[1]
    off = np.abs(values - np.quantile(values, 0.5, weights=remote, method="inverted_cdf"))
    if not off.any():
        return whole
    inside = points[off >= _VARYING * off.max()]
    margin = _MARGIN * np.ptp(inside, axis=0).max()
    found = np.clip([inside.min(axis=0) - margin, inside.max(axis=0) + margin], *whole)
    return found if 0 < np.ptp(found, axis=0).max() < np.ptp(whole, axis=0).max() * _ZOOM else whole


def crossed(mesh: Mesh, axis: int, place: float) -> np.ndarray:
    """Which cells a plane across an axis meets."""
    along = np.asarray(mesh.nodes)[:, axis][np.asarray(mesh.cells)]
    return (along.min(axis=1) <= place) & (place <= along.max(axis=1))


def telling_axis(mesh: Mesh, values: np.ndarray, window: Window) -> int:
    """Of y and z, that across which the window's middle plane shows the most of a field."""
    points = np.asarray(mesh.points)
    inside = np.all((window[0] <= points) & (points <= window[1]), axis=1)
    count, spreads = max(round(inside.sum() ** (2 / 3)), 2), []
    for along, middle in zip(points[inside].T[1:], window.mean(axis=0)[1:], strict=True):
        spreads.append(np.std(values[inside][np.argsort(np.abs(along - middle))[:count]]))
    return 1 + int(np.argmax(np.nan_to_num(spreads)))


class Filling:
    """How one mesh is drawn. The `guide` is the field that decides the window and the plane."""

    def __init__(self, mesh: Mesh, guide: np.ndarray) -> None:
        self.window, self.nodal, self.title = window_of(mesh, guide), mesh.at_nodes, ""
        (cells, xyz), self.solid = mesh._geometry(), mesh.dimension == 3
        spans = np.ptp(self.window, axis=0) * varying_axes(np.asarray(mesh.nodes))
        hidden = telling_axis(mesh, guide, self.window) if self.solid else spans.argmin()
        self.shown = [a for a in range(len(spans)) if a != hidden or len(spans) == 2]
        self.labels = ["xyz"[mesh.axes[a]] for a in self.shown]
        kept = np.ones(len(cells.kinds), bool)
        if self.solid:
            kept = crossed(mesh, int(hidden), place := self.window[:, hidden].mean())
            self.title = f", {'xyz'[hidden]} = {place:.3g}"
        simplices = Simplices(cells.select(kept), xyz, mesh.axes)
        self.from_nodes, self.corners = simplices.from_nodes, simplices.corners
        self.cell, self.places = (
            np.flatnonzero(kept)[simplices.cell],
            simplices.vertices.T[self.shown],
        )
        if self.solid:
            lines = [np.linspace(a, b, _PIXELS) for a, b in self.window.T[self.shown]]
            self.places = np.array(np.meshgrid(*lines))
            pixels = np.insert(self.places.reshape(2, -1), hidden, place, axis=0).T
            simplex, self.shares, self.inside = simplices.locate(pixels)
            self.cell, self.corners = self.cell[simplex], self.corners[simplex]

    def array(self, values: np.ndarray) -> np.ndarray:
        """What Matplotlib colours: at vertices, triangles or pixels."""
        found = self.from_nodes @ values if self.nodal else values[self.cell]
        if not self.solid:
            return found
        found = np.sum(found[self.corners] * self.shares, axis=1) if self.nodal else found
        return np.ma.array(found, mask=~self.inside).reshape(self.places.shape[1:])

    def draw(self, axes: Axes, values: np.ndarray, **style: Any) -> Any:
        """One field."""
        (x, y), found, style = self.places, self.array(values), style | {"rasterized": True}
        if self.solid:
            drawn: Any = axes.pcolormesh(x, y, found, **style)
        else:
            style |= {"shading": "gouraud"} if self.nodal else {"facecolors": found}
            drawn = axes.tripcolor(x, y, *[found] * self.nodal, triangles=self.corners, **style)
        limits, labels = self.window[:, self.shown].T, self.labels
        axes.set(xlim=limits[0], ylim=limits[1], xlabel=labels[0], ylabel=labels[1], aspect="equal")
        return drawn

"""From the sliders to all that the page shows, as plain data."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxrom.core.status import Status
from jaxrom.files.vtk.library import Data
from jaxrom.models.loads import Surface
from jaxrom.plots._walls import along, curves_of
from jaxrom.rom.rom import Rom
from jaxrom.viewer.answers import Answers
from jaxrom.viewer.charts import Chart
from jaxrom.viewer.scene import Scene

State = Mapping[str, Any]
_DIGITS = {"lift": 4, "drag": 5, "moment": 4}  # A tenth of a count.
# The same colours in the browser's VTK and in Matplotlib. That VTK draws specks in Viridis's green.
_COLOURS = {
    "state": ("Plasma (matplotlib)", "plasma"),
    "error": ("Inferno (matplotlib)", "inferno"),
}


def _bar(name: str) -> str:
    from matplotlib import colormaps, colors

    stops = map(colors.to_hex, colormaps[name](np.linspace(0, 1, 9)))
    return f"linear-gradient(to right, {', '.join(stops)})"


class Content:
    """`serialised` makes a surface ready for the browser."""

    def __init__(self, rom: Rom, serialised: Callable[[Data], dict]) -> None:
        self.rom, self.answers, self.serialised = rom, Answers(rom), serialised
        self.box, self.start = np.asarray(rom.trained_range, float), float(rom.time_of(0))
        self.last = self.answers(self._point(np.full(rom.parameters.size, 0.5)), rom.final_time)
        axes = 0 if rom.grid is None else len(rom.grid.centres)
        self.scene = Scene(rom, self.last.state[0]) if axes > 1 else None
        wall, shape = self.last.wall, rom.grid_at(self._point(np.full(rom.parameters.size, 0.5)))
        self.curves = [] if wall is None else curves_of(wall, shape)

    def _point(self, unit: np.ndarray) -> np.ndarray:
        return np.clip(self.rom.parameters.from_unit(unit, self.box), *self.box)

    def _mu(self, state: State) -> np.ndarray:
        return self._point(
            np.array([state[f"mu{n}"] for n in range(self.rom.parameters.size)], float)
        )

    def first(self) -> dict[str, Any]:
        """The controls."""
        names, scene = self.rom.parameters.names, self.scene
        controls = {f"mu{n}": 0.5 for n in range(len(names))} | {"time": 1, "field": 0, "cut": 0.5}
        controls |= {"axis": scene.axis if scene else 0, "across": 0, "up": min(1, len(names) - 1)}
        return controls | {"zoomed": True}

    def fixed(self) -> dict[str, Any]:
        """What never changes, and blanks for what a page may lack."""
        blanks = dict.fromkeys(
            ["wall", *(f"{x}_{y}" for x in _COLOURS for y in ("chart", "picture"))]
        )
        found = {"names": self.rom.parameters.names, "fields": self.rom.fields, "axes": [*"xyz"]}
        title = "error to expect" + " at the final time" * (not self.rom.steady)
        opaque, camera = self.scene is not None and self.scene.walls is not None, self._camera()
        looks = {
            "skin_opacity": 1 if opaque else 0.25,
            "camera": camera,
            "bars": {},
            "stale": False,
        }
        return blanks | found | looks | {"error_title": title * self.answers.doubted}

    def _camera(self) -> dict[str, Any]:
        if self.scene is None:
            return {}
        flat = int(np.ptp(self.scene.window, axis=0).argmin())
        towards = np.eye(3)[self.scene.axis if self.scene.solid else flat]
        up = [0, 1, 0] if towards[2] else [0, 0, 1]
        position = towards * [1, -1, 1] + (0.5 * (1 - towards) if self.scene.solid else 0)
        looking = {"position": position.tolist(), "focalPoint": [0, 0, 0], "viewUp": up}
        return looking | {"parallelProjection": True}

    def _shown(self, name: str, values: np.ndarray, state: State) -> dict[str, Any]:
        if self.scene is None:
            grid, values = self.rom.grid, values.ravel()
            x = np.arange(len(values)) if grid is None else np.asarray(grid.centres[0])
            order, label = np.argsort(x), "cell" if grid is None else "x"
            chart = Chart(x, values, (label, "")).add(x[order], values[order], "curve")
            return {f"{name}_chart": chart.content()}
        parts = self.scene.surfaces(values, self.last.nodes, state["axis"], state["cut"])
        seen = np.concatenate([[], *(part["values"] for part in parts if part.n_points)])
        ends = [float(f(np.nan_to_num(seen))) for f in (np.min, np.max)] if seen.size else [0, 1]
        picture: dict = {"meshes": [self.serialised(x) if x.n_points else None for x in parts]}
        picture |= {"range": ends, "ends": [f"{x:.4g}" for x in ends]}
        preset, colours = _COLOURS[name]
        return {f"{name}_picture": picture | {"preset": preset, "bar": _bar(colours)}}

    def _wall(self, wall: Surface, doubt: np.ndarray | None = None) -> dict[str, list]:
        relative = wall.pressure_coefficient is not None
        values = wall.pressure_coefficient if relative else wall.pressure
        x, y = along(wall.x, self.curves), along(values, self.curves)
        chart, joined = (
            Chart(x, y, ("x", "Cp" if relative else "pressure"), relative),
            wall.z is None,
        )
        for sign in () if doubt is None else (-1, 1):
            chart.add(x, y + sign * along(doubt, self.curves), "doubt", joined)
        return chart.add(x, y, "curve" if joined else "dot", joined).content()

    def _runs(self, state: State) -> dict[str, list]:
        shown = [state["across"], state["up"]]
        names: list[str | None] = [self.rom.parameters.names[axis] for axis in shown]
        (x, y), here = np.asarray(self.rom.members, float).T[shown], self._mu(state)[shown, None]
        if shown[0] == shown[1]:
            y[:], here[1], names[1] = 0, 0, None
        chart = Chart(x, y, names)
        return chart.add(x, y, "dot", joined=False).add(here[0], here[1], "here").content()

    @staticmethod
    def _loads(wall: Surface | None) -> list[dict[str, str]]:
        if wall is None or wall.lift is None:
            forces = zip("xyz", () if wall is None else wall.force, strict=False)
            return [{"name": f"force_{axis}", "value": f"{x:.5g}"} for axis, x in forces]
        return [{"name": k, "value": f"{getattr(wall, k):.{n}f}"} for k, n in _DIGITS.items()]

    def answered(self, state: State) -> dict[str, Any]:
        """All that costs one query."""
        mu, time = self._mu(state), self.start + state["time"] * (self.rom.final_time - self.start)
        self.last = found = self.answers(mu, time)
        if self.scene is not None and self.scene.zoomed != state["zoomed"]:
            self.scene.show(state["zoomed"])
        estimate = (
            "" if found.estimate is None else f"relative L1 error: about {found.estimate:.2g}"
        )
        texts = {"values": [f"{x:.5g}" for x in mu], "instant": f"{time:.4g}", "estimate": estimate}
        texts["status"] = Status(int(found.status)).message * bool(found.status)
        charts = {"runs": self._runs(state), "wall": found.wall and self._wall(found.wall)}
        rest = {"loads": self._loads(found.wall), "stale": self.answers.doubted}
        shown = self._shown("state", found.state[state["field"]], state)
        return texts | charts | rest | shown | {"framing": state["zoomed"]}

    def doubted(self, state: State) -> dict[str, Any]:
        """The errors of the last answer."""
        local, wall = self.answers.doubts(self._mu(state))
        found = self._shown("error", local[state["field"]], state) | {"stale": False, "bars": {}}
        if wall is not None and wall.lift_error is not None and state["time"] == 1:
            found["bars"] = {
                k: f" ± {getattr(wall, f'{k}_error'):.{n}f}" for k, n in _DIGITS.items()
            }
            found["wall"] = self._wall(wall, np.asarray(wall.pressure_coefficient_error))
        return found

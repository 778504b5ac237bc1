"""A transonic airfoil on triangles, by our own solver: the ROM beside POD."""

import sys
import time
from argparse import Namespace

import numpy as np

from jaxrom.geometry.mesh import Mesh
from jaxrom.models.euler import Euler
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.plots._canvas import panels
from jaxrom.plots._meshes import Filling
from jaxrom.plots._walls import draw_pressure
from jaxrom.problems._airfoil import airfoil_on_triangles
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import AbstractView
from jaxrom.spaces.pod import Pod
from jaxrom.studies.surface import surface
from jaxrom.studies.sweep import sweep
from jaxrom.training.scores import COUNTS, over_variation
from jaxrom.training.train import train

_CELLS, _INNER, _CHECKED = 56, 6, 4


def _pressure(solution: Solution) -> np.ndarray:
    return np.asarray(Euler(1.4, 2).pressure(solution.state))


def _scores(model: AbstractSolver, found: list[Solution], truths: list[Solution]) -> dict:
    """The median and the worst."""
    pairs = [*zip(found, truths, strict=True)]
    errors = {"pressure, %": [100 * over_variation(*map(_pressure, pair)) for pair in pairs]}
    for name, count in COUNTS.items():
        loads = np.array([[getattr(surface(model, x), name) for x in pair] for pair in pairs])
        errors[f"{name}, counts"] = count * np.ptp(loads, axis=1)
    return {name: f"{np.median(x):.2g} / {np.max(x):.2g}" for name, x in errors.items()}


def _plot(model: AbstractSolver, shown: dict[str, Solution], title: str, path: str) -> None:
    assert isinstance(model.grid, Mesh)
    figure, (row,) = panels(1, 1 + len(shown), width=3.6, height=4)
    truth = _pressure(next(iter(shown.values())))
    filling = Filling(model.grid, truth)
    for panel, (name, solution) in zip(row, shown.items(), strict=False):
        filling.draw(panel, values := _pressure(solution), vmin=truth.min(), vmax=truth.max())
        error = over_variation(values, truth)
        panel.set(title=name + f": {error:.1%} off" * bool(error), ylim=(-0.5, 1.1), ylabel="")
    draw_pressure(row[-1], model, shown)
    figure.suptitle(title)
    figure.savefig(path, dpi=90)


def airfoil_demo(options: Namespace) -> dict[str, object]:
    """Errors are of the pressure, in the L2 norm and over its deviation from its mean."""
    model, start = airfoil_on_triangles(options.cells or _CELLS), time.perf_counter()
    members = np.r_[model.parameters.lattice(2), model.parameters.sample(_INNER)]
    print(
        f"Solving {len(members)} flows on {model.shape[0]} triangles, and training...",
        file=sys.stderr,
    )
    rom, seconds = train(model, members), time.perf_counter() - start
    held = rom.space.dictionary if isinstance(rom.space, AbstractView) else rom.space
    pod = Rom(model, Pod(held, rank=len(members)), None, interpolation="cubic")  # type: ignore[arg-type]

    print(f"Checking {_CHECKED} new points against the solver...", file=sys.stderr)
    points, found = np.asarray(model.parameters.sample(_CHECKED, seed=1)), {}
    for name, solver in {"solver": model, "POD": pod, "jaxrom": rom}.items():
        if not (result := sweep(solver, points, chunk=1)).ok.all():
            raise RuntimeError(f"{name} failed: {result.message}.")
        found[name] = [Solution(w, 0, mu=mu) for w, mu in zip(result.outputs, points, strict=True)]  # type: ignore[arg-type]
    pairs = zip(found["jaxrom"], found["solver"], strict=True)
    worst = int(np.argmax([over_variation(*map(_pressure, pair)) for pair in pairs]))
    title = "Pressure at Mach {:.3f} and {:.2f}°".format(*points[worst])
    title += f", from {len(members)} runs: jaxrom's worst of {_CHECKED} new points"
    _plot(model, {name: own[worst] for name, own in found.items()}, title, options.output)
    scores = {name: _scores(model, found[name], found["solver"]) for name in ("POD", "jaxrom")}
    rest = {"choice": rom.report and rom.report.choice, "solving_and_training_seconds": seconds}
    return rest | {"median / worst error": scores, "plot": options.output}

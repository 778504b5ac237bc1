"""The paper's experiments with shocks. Each returns figures by name, and a table's rows."""

from typing import Any

import numpy as np

from jaxrom import problems
from jaxrom.cli.paper.advection import Results, Size
from jaxrom.core.status import Status
from jaxrom.minimisers.least_squares import LeastSquares
from jaxrom.minimisers.linear_program import L1LinearProgram
from jaxrom.minimisers.reweighted import L1IRLS, Huber
from jaxrom.models.euler import Euler
from jaxrom.models.solver import Solution, relative_error
from jaxrom.plots._canvas import panels
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.training.train import interpolate

_BURGERS_MEMBERS = (0, 0.2, 0.4, 0.6, 1)
_TRUTH: dict[str, Any] = {"color": "0.75", "linewidth": 5, "label": "full model"}


def _row(variant: str, solution: Solution, truth: Solution) -> dict[str, object]:
    row = {"variant": variant, "status": Status(int(solution.status)).name}
    if not solution.ok:
        return row | {"L1 error": None, "TV ratio": None}
    variation, true_variation = (np.abs(np.diff(s.state[0])).sum() for s in (solution, truth))
    error = float(relative_error(solution.state, truth.state))
    return row | {"L1 error": error, "TV ratio": float(variation / true_variation)}


def burgers_times(size: Size) -> Results:
    """Burgers at three times."""
    model, times = problems.burgers(**size), np.pi * np.array([0.25, 0.5, 1])
    dictionary, x = Dictionary.sample(model, _BURGERS_MEMBERS), model.grid.centres[0]
    methods = {
        "L2": LeastSquares(),
        "L1 (LP)": L1LinearProgram(),
        "L1 (IRLS)": L1IRLS(),
        "Huber": Huber(),
    }
    solvers = {name: Rom(model, dictionary, method) for name, method in methods.items()}
    solvers["linear interpolation"] = interpolate(model, dictionary)
    truth: Any = model.solve(0.5, times=times)
    found: Any = {name: solver.solve(0.5, times=times) for name, solver in solvers.items()}
    figure, (axes,) = panels(1, 3)
    for index, panel in enumerate(axes):
        panel.plot(x, truth.states[index, 0], **_TRUTH)
        for name, solution in found.items():
            panel.plot(x, solution.states[index, 0], linewidth=1, label=name)
        panel.set(xlim=(0, np.pi), xlabel="x", title=f"mu = 0.5, t = {times[index]:.3f}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return {"burgers_times": figure}, [_row(name, s, truth) for name, s in found.items()]


def burgers_dictionaries(size: Size) -> Results:
    """Burgers with three dictionaries."""
    model = problems.burgers(**size)
    sets = (_BURGERS_MEMBERS, (0.4, 0.45, 0.55, 0.6), (0, 0.2, 0.4, 0.45, 0.55, 0.6, 1))
    truth, x = model.solve(0.5), model.grid.centres[0]
    figure, (axes,) = panels(1, 3)
    rows = []
    for members, panel in zip(sets, axes, strict=True):
        solution = Rom(model, Dictionary.sample(model, members), L1LinearProgram()).solve(0.5)
        rows.append(_row(" ".join(map(str, members)), solution, truth))
        panel.plot(x, truth.state[0], **_TRUTH)
        panel.plot(x, solution.state[0], label="L1 (LP)")
        panel.set(xlim=(0, np.pi), xlabel="x", title=f"members {rows[-1]['variant']}")
    axes[0].legend()
    return {"burgers_dictionaries": figure}, rows


def euler_strategies(size: Size) -> Results:
    """The shock tube, with one expansion and with one per variable."""
    model = problems.shock_tube(**size)
    dictionary = Dictionary.sample(model, (0, 0.2, 0.4, 0.5, 0.8, 1))
    variants: dict[str, dict[str, Any]] = {
        "span, fitted on density": {"fit_on": "density"},
        "span, per variable": {"per_field": True},
        "convex, fitted on density": {"fit_on": "density", "constraint": "convex"},
        "convex, per variable": {"per_field": True, "constraint": "convex"},
        "convex, shared": {"constraint": "convex"},
    }
    truth, x = model.solve(0.6), model.grid.centres[0]
    found = {
        name: Rom(model, dictionary, **options).solve(0.6) for name, options in variants.items()
    }
    figure, axes = panels(2, 3)
    for index, name in enumerate(("density", "velocity", "pressure")):
        for mu, label in ((0, "Lax"), (1, "Sod")):
            axes[0, index].plot(x, Euler().to_primitive(model.solve(mu).state)[index], label=label)
        axes[1, index].plot(x, Euler().to_primitive(truth.state)[index], **_TRUTH)
        for label, solution in found.items():
            shown = label if solution.ok else f"{label} (failed)"
            axes[1, index].plot(x, Euler().to_primitive(solution.state)[index], lw=1, label=shown)
        axes[0, index].set_title(name)
        axes[1, index].set(xlabel="x", title=f"{name} at mu = 0.6")
    axes[0, 2].legend()
    axes[1, 2].legend(fontsize="x-small")
    return {"euler": figure}, [_row(name, s, truth) for name, s in found.items()]


def nozzle(size: Size) -> Results:
    """The nozzle."""
    model, gas = problems.nozzle(**size), Euler()
    dictionary = Dictionary.sample(model, (1.2, 1.3, 1.4, 1.45, 1.6, 1.7))
    truth, x = model.solve(1.5), model.grid.centres[0]
    found = {
        "L1 (LP), convex": Rom(model, dictionary, L1LinearProgram(), "convex").solve(1.5),
        "linear interpolation": interpolate(model, dictionary).solve(1.5),
    }
    figure, ((mach, density),) = panels(1, 2)
    for name, solution in ({"": truth} | found).items():
        w, style = solution.state, {"label": name} if name else _TRUTH
        mach.plot(x, w[1] / w[0] / gas.sound_speed(w), **style)
        density.plot(x, w[0], **style)
    mach.set(xlabel="x", title="Mach number at mu = 1.5")
    density.set(xlabel="x", title="density")
    mach.legend()
    return {"nozzle": figure}, [_row(name, s, truth) for name, s in found.items()]

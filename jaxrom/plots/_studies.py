"""Plots of sensitivities, Sobol indices and calibrations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrom.core.checks import require_type
from jaxrom.models.solver import AbstractSolver
from jaxrom.plots._canvas import panels
from jaxrom.studies.calibration import Calibration
from jaxrom.studies.sweep import Sweep
from jaxrom.studies.variance import Sobol

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_OUTPUTS = 8


def sensitivities(solver: AbstractSolver, result: Sweep) -> Figure:
    """The outputs and their derivatives against each parameter; of many, eight evenly spaced."""
    if result.derivatives is None:
        raise ValueError("This sweep has no derivatives; make it with jaxrom.sensitivities.")
    count, names = len(result.parameters), solver.parameters.names
    values = np.hstack([x.reshape(count, -1) for x in jax.tree.leaves(result.outputs)])
    slopes = np.hstack(
        [x.reshape(count, -1, len(names)) for x in jax.tree.leaves(result.derivatives)]
    )
    shown = np.unique(np.linspace(0, values.shape[1] - 1, _MOST_OUTPUTS).astype(int))
    figure, axes = panels(len(names), 2)
    for index, (name, (left, right)) in enumerate(zip(names, axes, strict=True)):
        left.plot(result.parameters[:, index], values[:, shown], ".", label=list(map(str, shown)))
        right.plot(result.parameters[:, index], slopes[:, shown, index], ".")
        left.set(xlabel=name, ylabel="output")
        right.set(xlabel=name, ylabel=f"d output / d {name}")
    if len(shown) > 1:
        figure.legend(handles=axes[0, 0].lines, loc="outside right upper", title="entry")
    return figure


def sobol(solver: AbstractSolver, result: Sobol) -> Figure:
    """The indices and their intervals: bars for up to eight outputs, and curves for more."""
    require_type(result, Sobol, "plots.sobol(solver, jaxrom.sobol(...))")
    names = solver.parameters.names

    def table(tree: PyTree, *lead: int) -> np.ndarray:
        return np.concatenate([x.reshape(*lead, -1, len(names)) for x in jax.tree.leaves(tree)], -2)

    figure, axes = panels(1, 2)
    kinds = {
        "first-order index": (table(result.first), table(result.first_interval, 2)),
        "total index": (table(result.total), table(result.total_interval, 2)),
    }
    for panel, (kind, (values, (low, high))) in zip(axes[0], kinds.items(), strict=True):
        entries, width = np.arange(len(values)), 0.8 / len(names)
        for index, name in enumerate(names):
            own, ends = values[:, index], (low[:, index], high[:, index])
            if len(values) > _MOST_OUTPUTS:
                panel.plot(entries, own, label=name)
                panel.fill_between(entries, *ends, alpha=0.25)
            else:
                places = entries + (index + 0.5) * width - 0.4
                panel.bar(places, own, width, yerr=ends[1] - own, capsize=2, label=name)
                panel.set_xticks(entries)
        panel.set(xlabel="entry of the output", ylabel=kind, ylim=(-0.05, 1.05))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def calibration(solver: AbstractSolver, result: Calibration) -> Figure:
    """The loss and the parameters of every start, step by step."""
    figure, axes = panels(1, 1 + solver.parameters.size)
    axes[0, 0].semilogy(np.maximum(np.asarray(result.history).T, 1e-32))
    axes[0, 0].set(xlabel="step", ylabel="best loss so far")
    for index, name in enumerate(solver.parameters.names):
        panel = axes[0, 1 + index]
        panel.plot(np.asarray(result.paths)[..., index].T)
        panel.axhline(float(result.value[index]), color="black", linestyle=":")
        panel.set(xlabel="step", ylabel=name)
    return figure

"""The paper's steady, linear experiments. Each returns figures by name, and a table's rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypedDict

import jax.numpy as jnp
import numpy as np

from jaxrom import problems
from jaxrom.core.hints import AnyArray
from jaxrom.minimisers.least_squares import Galerkin, LeastSquares
from jaxrom.minimisers.linear_program import L1LinearProgram
from jaxrom.minimisers.reweighted import L1IRLS, Huber
from jaxrom.plots._canvas import panels
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.pod import Pod
from jaxrom.studies.sweep import sweep
from jaxrom.training.greedy import greedy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results = tuple[dict[str, "Figure"], list[dict[str, object]]]

_METHODS = {
    "Galerkin": Galerkin(),
    "L2": LeastSquares(),
    "L1 (LP)": L1LinearProgram(),
    "L1 (IRLS)": L1IRLS(),
    "Huber": Huber(),
}
# The paper does not list its runs. These are what our greedy picks, and a variation.
_MEMBERS = {
    "greedy": (0.3, 0.32, 0.34, 0.35, 0.38, 0.4, 0.43, 0.45, 0.47, 0.48, 0.5),
    "wide gap": (0.3, 0.32, 0.34, 0.35, 0.37, 0.38, 0.4, 0.42, 0.47, 0.48, 0.5),
}
_TARGET = 0.4412
_ENERGIES = (1e-2, 1e-3, 1e-4)


class Size(TypedDict, total=False):
    """The grid of an experiment, if it is not the paper's."""

    cells: int


def _l2_error(states: AnyArray, truths: AnyArray) -> np.ndarray:
    return np.linalg.norm(states - truths, axis=(-2, -1)) / np.linalg.norm(truths, axis=(-2, -1))


def norms(size: Size) -> Results:
    """The three norms."""
    x = jnp.linspace(-3, 3, 121)[:, None]
    figure, ((axes,),) = panels(1, 1)
    for name, method, factor in (
        ("L2", LeastSquares(), 1),
        ("L1", L1IRLS(), 1),
        ("Huber, M = 1", Huber(1), 2),
    ):
        axes.plot(x, [factor * method.loss(r, r) for r in x], label=name)
    axes.set(xlabel="residual", ylabel="loss")
    axes.legend()
    return {"norms": figure}, []


def greedy_search(size: Size) -> Results:
    """Advection: the greedy search, the indicator, and the dictionary against POD."""
    model = problems.advection(**size)
    candidates = np.linspace(0.3, 0.5, 21)
    rom = greedy(model, candidates, max_members=11, first=0.4)
    members, truths = np.asarray(rom.members)[:, 0], sweep(model, candidates).outputs
    dictionary = Dictionary.sample(model, members)
    rows, pairs = [], []
    for count in range(1, len(members) + 1):
        # Repeated runs, and below repeated modes, keep one shape and so one compilation.
        part = dictionary.select(np.minimum(np.arange(len(members)), count - 1))
        states, indicators = sweep(
            Rom(model, part), candidates, lambda s: (s.state, s.indicator)
        ).outputs
        misses = _l2_error(states, truths)
        pairs.append((indicators, misses))
        row = {"members": count, "added": members[count - 1], "indicator": indicators.max()}
        row |= {"worst": misses.max(), "mean": misses.mean()}
        for energy in _ENERGIES:
            pod = Pod(dictionary.select(np.arange(count)), energy=1 - energy)
            modes = pod.modes[None, np.minimum(np.arange(len(members)), pod.rank - 1)]
            padded = Rom(model, Dictionary(modes, dictionary.parameters, dictionary.steps))
            misses = _l2_error(sweep(padded, candidates).outputs, truths)
            row |= {
                f"POD {energy:g} {k}": v
                for k, v in (("rank", pod.rank), ("worst", misses.max()), ("mean", misses.mean()))
            }
        rows.append({key: np.asarray(value).item() for key, value in row.items()})

    def column(name: str) -> list[float]:
        return [row[name] for row in rows]

    search, ((samples, shapes), (convergence, scatter)) = panels(2, 2)
    samples.plot(column("members"), members, "o")
    samples.set(xlabel="iteration", ylabel="mu", title="greedy samples")
    shapes.plot(model.grid.centres[0], dictionary.snapshots[0, :, 0].T)
    shapes.set(xlim=(0.2, 0.6), xlabel="x", title="members")
    for name in ("indicator", "worst", "mean"):
        convergence.semilogy(column("members"), column(name), "o-", label=name)
    convergence.set(xlabel="members", title="largest indicator, and L2 errors")
    convergence.legend()
    x, y = np.concatenate(pairs, axis=1)
    scatter.plot(x, y, ".")
    scatter.axline((0, 0), slope=x @ y / (x @ x), color="black")
    scatter.set(xlabel="indicator", ylabel="L2 error", title="error against indicator")

    against, (axes,) = panels(1, 3)
    for panel, what, own in zip(
        axes, ("rank", "worst", "mean"), ("members", "worst", "mean"), strict=True
    ):
        panel.plot(column("members"), column(own), color="0.75", linewidth=5, label="dictionary")
        for energy in _ENERGIES:
            panel.plot(
                column("members"), column(f"POD {energy:g} {what}"), ".-", label=f"POD {energy:g}"
            )
        panel.set(xlabel="snapshots", title="dimension" if what == "rank" else f"{what} L2 error")
    axes[0].legend()
    return {"greedy": search, "dictionary_against_pod": against}, rows


def five_methods(size: Size) -> Results:
    """Advection: the five methods and their coefficients."""
    model = problems.advection(**size)
    truth, x = model.solve(_TARGET).state, model.grid.centres[0]
    figure, axes = panels(2, 2, width=5.5)
    rows = []
    for (label, members), (states, weights) in zip(_MEMBERS.items(), axes, strict=True):
        dictionary = Dictionary.sample(model, members)
        states.plot(x, truth[0], color="0.75", linewidth=5, label="full model")
        row: dict[str, object] = {"members": label}
        for name, method in _METHODS.items():
            solution = Rom(model, dictionary, method).solve(_TARGET)
            row[name] = float(_l2_error(solution.state, truth))
            states.plot(x, solution.state[0], linewidth=1, label=name)
            weights.plot(members, solution.coefficients, "o-", linewidth=1)
        states.set(xlim=(0.25, 0.6), xlabel="x", title=f"mu = {_TARGET}, {label} members")
        weights.set(xlabel="member", title="coefficients")
        rows.append(row)
    axes[0, 0].legend(fontsize="small")
    return {"five_methods": figure}, rows

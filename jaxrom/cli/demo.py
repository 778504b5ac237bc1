"""Train, sweep and plot, with nothing to set."""

import sys
import time
from argparse import Namespace
from typing import Any

import numpy as np

from jaxrom import problems
from jaxrom.cli.comparison import errors, timed_sweep
from jaxrom.cli.inputs import check_output
from jaxrom.minimisers.least_squares import LeastSquares
from jaxrom.models.solver import relative_error
from jaxrom.plots._canvas import panels
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.pod import Pod
from jaxrom.training.train import train

_MEMBERS = (0, 0.2, 0.4, 0.6, 1)
_SHOWN = 0.5
_QUERIES, _CHECKED = 4096, 64


def demo(options: Namespace) -> dict[str, Any]:
    """Train a ROM of Burgers' equation, sweep it, and plot it beside POD and the paper's method."""
    check_output(options.output, (".png", ".pdf", ".svg"))
    model = problems.burgers(options.cells or 1000)
    print(f"Training on {len(_MEMBERS)} runs of Burgers' equation...", file=sys.stderr)
    start = time.perf_counter()
    rom = train(model, _MEMBERS)
    training = time.perf_counter() - start

    print(f"Sweeping {_QUERIES} parameters...", file=sys.stderr)
    points = 0.2 + 0.8 * np.asarray(model.parameters.sample(_QUERIES))
    found, fast = timed_sweep(rom, points)
    truth, slow = timed_sweep(model, points[:_CHECKED])
    misses = errors(found.outputs[:_CHECKED], truth.outputs)

    print("Solving with POD and with the paper's method...", file=sys.stderr)
    dictionary = Dictionary.sample(model, _MEMBERS)
    rivals = {
        "POD, 40 modes, least squares": Rom(model, Pod(dictionary, rank=40), LeastSquares()),
        "the paper's method": Rom(model, dictionary),
        "jaxrom": rom,
    }
    exact, x = model.solve(_SHOWN).state, model.grid.centres[0]
    figure, ((axes,),) = panels(1, 1, width=8, height=4)
    axes.plot(x, exact[0], color="0.75", linewidth=5, label="full model")
    at_shown = {}
    for (name, rival), colour in zip(rivals.items(), ("C0", "C1", "black"), strict=True):
        state = rival.solve(_SHOWN).state
        at_shown[name] = float(relative_error(state, exact))
        axes.plot(
            x, state[0], color=colour, linewidth=1.2, label=f"{name}: {at_shown[name]:.2%} off"
        )
    title = f"Burgers' equation at mu = {_SHOWN}, from the same five runs"
    axes.set(xlim=(0, np.pi), xlabel="x", ylabel="u", title=title)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(options.output, dpi=110)
    return {
        "ok": found.ok.all(),
        "choice": rom.report and rom.report.choice,
        "training_seconds": training,
        "full model": slow,
        "rom": fast | {"median_error": np.median(misses), "worst_error": misses.max()},
        "speed_up": slow["ms_per_query"] / fast["ms_per_query"],
        f"error at mu = {_SHOWN}": at_shown,
        "plot": options.output,
    }

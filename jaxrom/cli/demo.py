"""Train, sweep and plot, with nothing to set."""

import sys
import time
from argparse import Namespace

import numpy as np

from jaxrom import problems
from jaxrom.cli.airfoil_demo import airfoil_demo
from jaxrom.cli.comparison import baseline, errors, timed_sweep
from jaxrom.cli.inputs import check_output
from jaxrom.plots._canvas import panels
from jaxrom.studies.sweep import sweep
from jaxrom.training.train import train

_MEMBERS, _CHECKED = 40, 64


def demo(options: Namespace) -> dict[str, object]:
    """Train a ROM of a Riemann problem or of a transonic airfoil, check it, and plot it."""
    check_output(options.output, (".png", ".pdf", ".svg"))
    return (airfoil_demo if options.case == "airfoil" else _riemann)(options)


def _riemann(options: Namespace) -> dict[str, object]:
    model = problems.riemann6(options.cells or 400)
    print(f"Training on {_MEMBERS} runs of the Riemann problem...", file=sys.stderr)
    start = time.perf_counter()
    rom = train(model, model.parameters.sample(_MEMBERS))
    training = time.perf_counter() - start

    print(f"Solving at {_CHECKED} new points, and checking each in full...", file=sys.stderr)
    unit = model.parameters.unit(model.parameters.sample(_CHECKED, seed=1))
    points = np.asarray(model.parameters.from_unit(unit, rom.trained_range))
    (found, fast), (truth, slow) = timed_sweep(rom, points), timed_sweep(model, points)
    plain = sweep(baseline(rom), points)
    misses, plain_misses = (errors(result.outputs, truth.outputs) for result in (found, plain))

    ranked = np.argsort(misses)
    shown = {"median": ranked[len(ranked) // 2], "worst": ranked[-1]}
    figure, (row,) = panels(1, len(shown), width=4.8, height=3.8)
    x = model.grid.centres[0]
    for axes, (which, at) in zip(row, shown.items(), strict=True):
        axes.plot(x, truth.outputs[at, 0], color="0.75", linewidth=5, label="full model")
        axes.plot(x, plain.outputs[at, 0], linewidth=1.2, label="plain interpolation")
        axes.plot(x, found.outputs[at, 0], color="black", linewidth=1.2, label="jaxrom")
        title = f"jaxrom's {which} of {_CHECKED} points: {misses[at]:.2%} off"
        axes.set(xlim=(0.1, 0.9), xlabel="x", ylabel="density", title=title)
    figure.suptitle(f"Any Riemann problem of a gas (six parameters), from {_MEMBERS} runs")
    figure.legend(handles=row[0].lines, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(options.output, dpi=100)
    return {
        "ok": found.ok.all(),
        "choice": rom.report and rom.report.choice,
        "training_seconds": training,
        "full model": slow,
        "rom": fast | {"median_error": np.median(misses), "worst_error": misses.max()},
        "plain interpolation": {"median_error": np.nanmedian(plain_misses)},
        "speed_up": slow["ms_per_query"] / fast["ms_per_query"],
        "plot": options.output,
    }

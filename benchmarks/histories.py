"""A campaign in time, with and without its law, beside plain interpolation.

    python -m benchmarks.histories town|blast FOLDER

The runs are made in FOLDER, unless they are there. It needs `make solvers`.
"""

import runpy
import sys
from pathlib import Path

import jax
import numpy as np

import jaxrom
from benchmarks.measure import RESULTS, Table, fastest, once
from jaxrom.training.scores import over_variation


def measured(rom, held):
    """The first field's errors. Every second instant of a test run lies between the saved ones."""
    times = np.array([t for t in held.times if t >= rom.model.times[0]])
    truths = np.array(list(held.runs()))[:, -len(times) :, 0]
    states = np.array([rom.solve(mu, times=times).states[:, 0] for mu in held.points])
    final, peak = (
        np.array([over_variation(pick(a), pick(b)) for a, b in zip(states, truths, strict=True)])
        for pick in (lambda x: x[-1], lambda x: x.max(axis=0))
    )
    errors = np.abs(states - truths).sum(axis=2) / np.abs(truths).sum(axis=2)
    row = {"median": np.median(final), "worst": final.max()}
    row |= {"peak_median": np.median(peak), "peak_worst": peak.max()}
    row |= {"saved": errors[:, 2::2].mean(), "halfway": errors[:, 1::2].mean()}
    row["seconds"] = fastest(lambda: rom.solve(held.points[0], times=times[::2]).states)[1]
    if rom.estimator is not None:
        told = [[rom.solve(mu, times=[t]).error_estimate for t in times] for mu in held.points]
        row |= {"covered": np.mean(np.array(told) >= errors), "ratio": np.median(told / errors)}
    return row, final.argmax()


def main(name, folder):
    runs, held = (jaxrom.read_snapshots(folder / x, folder / f"{x}.csv") for x in ("train", "test"))
    table, law = Table(name), runs.law
    runs.law = None
    for method, make in {
        "with the law": lambda: jaxrom.train(runs, law=law),
        "with no law": lambda: jaxrom.train(runs),
        "plain cubic": lambda: jaxrom.interpolate(runs, scheme="cubic"),
    }.items():
        rom, seconds = once(make)
        row, worst = measured(rom, held)
        table.add(case=name, method=method, **row, training=seconds)
        if method == "with the law":
            shown = {
                "solver": list(held.runs())[worst][-1],
                "jaxrom": rom.solve(held.points[worst]),
            }
            jaxrom.plots.fields(rom, shown).savefig(RESULTS / f"{name}-worst.png", dpi=80)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, sys.argv[1:] = sys.argv[1], sys.argv[2:]
    runpy.run_module(f"benchmarks.solvers.{name}", run_name="__main__")
    main(name, Path(sys.argv[1]))

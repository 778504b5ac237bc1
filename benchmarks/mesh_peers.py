"""Other methods beside `train`, from the same runs of a solver.

    python -m benchmarks.mesh_peers FOLDER

FOLDER holds train/ and test/, with a table beside each, as the scripts in solvers/ leave them.
It needs the extra `peers`.
"""

import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks import mesh_rivals, rivals
from benchmarks.measure import RESULTS, Table, fastest, once
from jaxrom.rom.other_meshes import _prepared, moved_to
from jaxrom.spaces.weights import unit_points
from jaxrom.training.scores import over_variation

STEPS = 12_000


def judged(runs, state):
    """A steady gas's pressure, and else the first field."""
    if runs.times is not None:
        return np.asarray(state[0])
    gas = runs.law.equation
    return np.asarray(gas.pressure(np.asarray(state)[: len(gas.fields)]))


def meshes(runs):
    return runs.grid if isinstance(runs.grid, list) else [runs.grid] * len(runs.points)


def peers(runs, held):
    """(family, setting, builder, test inputs). Each learns the judged field, on morphed runs."""
    model, known = runs.as_model(), len(runs.points)
    values = np.array([judged(runs, state) for state in runs.dictionary().snapshots[-1]], float)
    unit, lower, size = unit_points(runs.points)
    asked, points = (held.points - lower) / size, np.asarray(model.grid.points)
    for name in ("squar_exp", "matern52", "matern32"):
        yield "SMT", name, partial(mesh_rivals.smt_kriging, unit, values, name), asked
    for name, degree in rivals.KERNELS.items():
        yield "EZyRB", name, partial(rivals.ezyrb_rbf, unit, values, name, degree), asked
    nodes = np.array([_prepared(model, mesh).nodes for mesh in meshes(runs) + meshes(held)])
    shapes = mesh_rivals.shape_embedding(np.r_[unit, asked], nodes, known)
    for nu in (1.5, 2.5):
        yield (
            "MMGP",
            f"Matern {nu}",
            partial(mesh_rivals.mmgp, shapes[:known], values, nu),
            shapes[known:],
        )
    for frequency in (0.5, 2):
        builder = partial(mesh_rivals.neural_field, unit, values, points, frequency, STEPS)
        yield "neural field", f"frequency {frequency}", builder, asked


def on_their_meshes(model, values, held):
    pairs = zip(values, meshes(held), strict=True)
    return [moved_to(model, jaxrom.Solution(x[None], 0), mesh).state[0] for x, mesh in pairs]


def main(folder):
    runs, held = (jaxrom.read_snapshots(folder / x, folder / f"{x}.csv") for x in ("train", "test"))
    table, truths = Table(f"mesh-peers-{folder.name}"), [judged(runs, x[-1]) for x in held.runs()]
    count, worst = 4 * len(truths), {}

    def add(family, setting, found, training, queries):
        errors = list(map(over_variation, found, truths))
        row = {"median": np.median(errors), "worst": max(errors), "train_s": training}
        ms = 1e3 * fastest(queries, 1)[1] / count
        table.add(case=folder.name, family=family, settings=setting, **row, ms=ms)
        at = np.argmax(errors)
        own = row["median"], meshes(held)[at].points, found[at] - truths[at], truths[at].std()
        worst[family] = min(worst.get(family, own), own, key=lambda x: x[0])

    rom, training = once(lambda: jaxrom.train(runs))
    pairs = zip(held.points, meshes(held), strict=True)
    found = [judged(runs, rom.solve(mu, grid=mesh).state) for mu, mesh in pairs]
    add(
        "jaxrom",
        "",
        found,
        training,
        lambda: jaxrom.sweep(rom, np.tile(held.points, (4, 1))).outputs,
    )
    rom.save(RESULTS / f"{folder.name}.jaxrom")
    for family, setting, builder, asked in peers(runs, held):
        predict, training = once(builder)
        found = on_their_meshes(rom.model, predict(asked), held)
        add(family, setting, found, training, partial(predict, np.tile(asked, (4, 1))))
    plot(worst).savefig(RESULTS / f"mesh-peers-{folder.name}.png", dpi=70)


def plot(worst):
    """Where each family's best setting errs, at its worst run."""
    figure = Figure((3.6 * len(worst), 2.8), layout="constrained")
    for axes, (family, own) in zip(figure.subplots(1, len(worst)), worst.items(), strict=True):
        (x, y), error = np.asarray(own[1]).T[:2], own[2] / own[3]
        dots = axes.scatter(x, y, 4, error, cmap="RdBu", vmin=-0.5, vmax=0.5)
        axes.set(title=family, xlim=np.quantile(x, [0.05, 0.95]), ylim=np.quantile(y, [0.05, 0.95]))
    figure.colorbar(dots, label="error over the deviation")
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]).resolve())

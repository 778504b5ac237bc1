"""Other methods beside `train`, from the same runs of a solver.

    python -m benchmarks.mesh_peers FOLDER [COUNT ...]

FOLDER holds train/ and test/, with a table beside each, as the scripts in solvers/ leave them.
With counts, each family's best setting so far learns from that many of the runs in more/.
It needs the extra `peers`.
"""

import json
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks import mesh_rivals, rivals
from benchmarks.measure import RESULTS, Table, fastest, once
from jaxrom.rom.other_meshes import way_onto
from jaxrom.spaces.weights import unit_points
from jaxrom.training.scores import over_variation

STEPS = 12_000  # Of the neural field, up to 40 runs. Beyond, they grow as the root of the runs.
MOST_FOR_SMT = 160  # Its search for each mode's lengths would take hours on more runs.


def judged(runs, state):
    """A steady gas's pressure, and else the first field."""
    if runs.times is not None:
        return np.asarray(state[0])
    gas = runs.law.equation
    return np.asarray(gas.pressure(np.asarray(state)[: len(gas.fields)]))


def meshes(runs):
    return runs.grid if isinstance(runs.grid, list) else [runs.grid] * len(runs.points)


class Contest:
    """The judged field of some runs, morphed to one mesh, and its truth on each test run's own."""

    def __init__(self, folder, learnt):
        self.runs, self.held = runs, held = [
            jaxrom.read_snapshots(folder / x, folder / f"{x}.csv") for x in (learnt, "test")
        ]
        self.model, finals = runs.as_model(), runs.dictionary().snapshots[-1]
        self.values = np.array([judged(runs, state) for state in finals], float)
        self.truths = [judged(runs, x[-1]) for x in held.runs()]
        self.ways = [way_onto(self.model, mesh) for mesh in meshes(held)]

    def peers(self, known):
        """(family, setting, builder, test inputs), for the first so many runs."""
        unit, lower, size = unit_points(self.runs.points[:known])
        asked, values = (self.held.points - lower) / size, self.values[:known]
        for name in ("squar_exp", "matern52", "matern32") if known <= MOST_FOR_SMT else ():
            yield "SMT", name, partial(mesh_rivals.smt_kriging, unit, values, name), asked
        for name, degree in rivals.KERNELS.items():
            yield "EZyRB", name, partial(rivals.ezyrb_rbf, unit, values, name, degree), asked
        ways = [way_onto(self.model, mesh) for mesh in meshes(self.runs)[:known]] + self.ways
        nodes = np.array([way.nodes for way in ways])
        shapes = mesh_rivals.shape_embedding(np.r_[unit, asked], nodes, known)
        for nu in (1.5, 2.5):
            builder = partial(mesh_rivals.mmgp, shapes[:known], values, nu)
            yield "MMGP", f"Matern {nu}", builder, shapes[known:]
        points, steps = np.asarray(self.model.grid.points), int(STEPS * max(known / 40, 1) ** 0.5)
        for frequency in (0.125, 0.5, 2):
            builder = partial(mesh_rivals.neural_field, unit, values, points, frequency, steps)
            yield "neural field", f"frequency {frequency}", builder, asked

    def on_their_meshes(self, values):
        pairs = zip(values, self.ways, strict=True)
        return [np.asarray(way.transfer(x[None]))[0] if way.transfer else x for x, way in pairs]

    def errors(self, found):
        return list(map(over_variation, found, self.truths))


def compared(folder):
    contest, table, worst = Contest(folder, "train"), Table(f"mesh-peers-{folder.name}"), {}
    runs, held = contest.runs, contest.held

    def add(family, setting, found, training, queries, inputs):
        errors, batch = contest.errors(found), np.tile(inputs, (4, 1))
        row = {"median": np.median(errors), "worst": max(errors), "train_s": training}
        ms = 1e3 * fastest(partial(queries, batch), 1)[1] / len(batch)
        table.add(case=folder.name, family=family, settings=setting, **row, ms=ms)
        truth, points = contest.truths[at := np.argmax(errors)], meshes(held)[at].points
        own = row["median"], points, found[at] - truth, truth.std()
        worst[family] = min(worst.get(family, own), own, key=lambda x: x[0])

    rom, training = once(lambda: jaxrom.train(runs))
    rom.save(RESULTS / f"{folder.name}.jaxrom")
    pairs = zip(held.points, meshes(held), strict=True)
    found = [judged(runs, rom.solve(mu, grid=mesh).state) for mu, mesh in pairs]
    add("jaxrom", "", found, training, lambda mus: jaxrom.sweep(rom, mus).outputs, held.points)
    for family, setting, builder, asked in contest.peers(len(runs.points)):
        predict, training = once(builder)
        add(family, setting, contest.on_their_meshes(predict(asked)), training, predict, asked)
    plot(worst).savefig(RESULTS / f"mesh-peers-{folder.name}.png", dpi=70)


def with_more_runs(folder, counts):
    rows = json.loads((RESULTS / f"mesh-peers-{folder.name}.json").read_text())["rows"]
    best = {row["family"]: row["settings"] for row in sorted(rows, key=lambda x: -x["median"])}
    contest, table = Contest(folder, "more"), Table(f"mesh-peers-{folder.name}-more")
    for count in counts:
        for family, setting, builder, asked in contest.peers(count):
            if best[family] == setting:
                errors = contest.errors(contest.on_their_meshes(builder()(asked)))
                row = {"runs": count, "median": np.median(errors), "worst": max(errors)}
                table.add(case=folder.name, family=family, settings=setting, **row)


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
    folder, counts = Path(sys.argv[1]).resolve(), [*map(int, sys.argv[2:])]
    with_more_runs(folder, counts) if counts else compared(folder)

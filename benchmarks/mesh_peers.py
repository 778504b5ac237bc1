"""Other methods beside `train`, from the same runs of a solver.

    python -m benchmarks.mesh_peers FOLDER [RUNS MORE ...]

FOLDER holds train/ and test/, with a table beside each, as the scripts in solvers/ leave them.
Given the number of runs in train/ and larger ones, each family's best setting so far learns
from that many of the runs in more/.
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

FREQUENCIES = 0.125, 0.5, 2, 8
STEPS, LONGER = 12_000, 4  # The neural field's best frequency then trains about as long as we do.
MOST_FOR_SMT = 80  # Its search for each mode's lengths takes hours on some hundred runs.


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

    def _known(self, count):
        unit, lower, size = unit_points(self.runs.points[:count])
        return unit, self.values[:count], (self.held.points - lower) / size

    def regressions(self, count):
        """(family, setting, builder, test inputs) of each, for the first so many runs."""
        unit, values, asked = self._known(count)
        for name in ("squar_exp", "matern52", "matern32") if count <= MOST_FOR_SMT else ():
            yield "SMT", name, partial(mesh_rivals.smt_kriging, unit, values, name), asked
        for name, degree in rivals.KERNELS.items():
            yield "EZyRB", name, partial(rivals.ezyrb_rbf, unit, values, name, degree), asked
        ways = [way_onto(self.model, mesh) for mesh in meshes(self.runs)[:count]] + self.ways
        nodes = np.array([way.nodes for way in ways])
        shapes = mesh_rivals.shape_embedding(np.r_[unit, asked], nodes, count)
        for nu in (1.5, 2.5):
            builder = partial(mesh_rivals.mmgp, shapes[:count], values, nu)
            yield "MMGP", f"Matern {nu}", builder, shapes[count:]

    def neural_field(self, count, frequency, steps):
        """Likewise."""
        (unit, values, asked), points = self._known(count), np.asarray(self.model.grid.points)
        builder = partial(mesh_rivals.neural_field, unit, values, points, frequency, steps)
        return "neural field", {"frequency": frequency, "steps": steps}, builder, asked

    def on_their_meshes(self, values):
        pairs = zip(values, self.ways, strict=True)
        return [np.asarray(way.transfer(x[None]))[0] if way.transfer else x for x, way in pairs]

    def errors(self, found):
        return list(map(over_variation, found, self.truths))


def best_settings(rows):
    """Each family's, by the test runs themselves, which favours the peers."""
    return {row["family"]: row["settings"] for row in sorted(rows, key=lambda x: -x["median"])}


class Comparison:
    """Errors and times of methods that learn from all the training runs."""

    def __init__(self, folder):
        self.name, self.contest, self.worst = folder.name, Contest(folder, "train"), {}
        self.table, self.count = Table(f"mesh-peers-{self.name}"), len(self.contest.values)

    def _add(self, family, setting, found, training, queries, inputs):
        errors, batch = self.contest.errors(found), np.tile(inputs, (4, 1))
        row = {"median": np.median(errors), "worst": max(errors), "train_s": training}
        ms = 1e3 * fastest(partial(queries, batch), 1)[1] / len(batch)
        self.table.add(case=self.name, family=family, settings=setting, **row, ms=ms)
        truth = self.contest.truths[at := np.argmax(errors)]
        own = row["median"], meshes(self.contest.held)[at].points, found[at] - truth, truth.std()
        self.worst[family] = min(self.worst.get(family, own), own, key=lambda x: x[0])

    def ours(self):
        runs, held = self.contest.runs, self.contest.held
        rom, training = once(lambda: jaxrom.train(runs))
        rom.save(RESULTS / f"{self.name}.jaxrom")
        pairs = zip(held.points, meshes(held), strict=True)
        found = [judged(runs, rom.solve(mu, grid=mesh).state) for mu, mesh in pairs]
        self._add(
            "jaxrom", "", found, training, lambda x: jaxrom.sweep(rom, x).outputs, held.points
        )

    def peer(self, family, setting, builder, asked):
        predict, training = once(builder)
        found = self.contest.on_their_meshes(predict(asked))
        self._add(family, setting, found, training, predict, asked)

    def all(self):
        self.ours()
        for peer in self.contest.regressions(self.count):
            self.peer(*peer)
        for frequency in FREQUENCIES:
            self.peer(*self.contest.neural_field(self.count, frequency, STEPS))
        best = best_settings(self.table.rows)["neural field"]["frequency"]
        self.peer(*self.contest.neural_field(self.count, best, LONGER * STEPS))
        plot(self.worst).savefig(RESULTS / f"mesh-peers-{self.name}.png", dpi=70)


def with_more_runs(folder, counts):
    """The neural field's steps grow as the runs to the power 3/4."""
    best = best_settings(
        json.loads((RESULTS / f"mesh-peers-{folder.name}.json").read_text())["rows"]
    )
    contest, table = Contest(folder, "more"), Table(f"mesh-peers-{folder.name}-more")
    for count in counts[1:]:
        steps = round(best["neural field"]["steps"] * (count / counts[0]) ** 0.75)
        peers = [peer for peer in contest.regressions(count) if best[peer[0]] == peer[1]]
        peers.append(contest.neural_field(count, best["neural field"]["frequency"], steps))
        for family, setting, builder, asked in peers:
            errors = contest.errors(contest.on_their_meshes(builder()(asked)))
            row = {"runs": count, "median": np.median(errors), "worst": max(errors)}
            table.add(case=folder.name, family=family, settings=setting, **row)


def plot(worst):
    """Where each family's best setting errs, at its worst run."""
    figure = Figure((3.6 * len(worst), 2.8), layout="constrained")
    for axes, (family, own) in zip(figure.subplots(1, len(worst)), worst.items(), strict=True):
        (x, y), error = np.asarray(own[1]).T[:2], own[2] / own[3]
        dots = axes.scatter(x, y, 4, error, cmap="RdBu", vmin=-0.25, vmax=0.25)
        near = np.abs(error) > np.quantile(np.abs(error), 0.9)  # Far fields would hide the body.
        xlim, ylim = np.quantile([x[near], y[near]], [0.02, 0.98], axis=1).T
        axes.set(title=family, xlim=xlim, ylim=ylim)
    figure.colorbar(dots, label="error over the deviation")
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, counts = Path(sys.argv[1]).resolve(), [*map(int, sys.argv[2:])]
    with_more_runs(folder, counts) if counts else Comparison(folder).all()

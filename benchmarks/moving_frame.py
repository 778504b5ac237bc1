"""`train(model, members)` on problems of the kind that users bring.

    python -m benchmarks.moving_frame textbook [--float32] [case ...]
    python -m benchmarks.moving_frame generated FIRST_SEED COUNT
    python -m benchmarks.moving_frame members [problem ...]
    python -m benchmarks.moving_frame parts [case ...]

Each table's worst state is drawn in results/.
"""

import argparse

import jax
import numpy as np

import jaxrom
from benchmarks.generator import generate
from benchmarks.measure import RESULTS, Table, once
from benchmarks.textbook import CASES
from benchmarks.truth import box_points, field_errors, full_solves
from jaxrom.alignment.rates import find_rates
from jaxrom.alignment.runs import Runs
from jaxrom.training.cross_validation import CrossValidation, predictions
from jaxrom.training.members import FRAMES, clock_steps, kept_steps, solve_members
from jaxrom.training.selection import Selection

POINTS, POINT_SEED = 40, 2024
MEMBER_COUNTS = (4, 5, 6, 7, 9, 12, 20, 40)
NEGLIGIBLE = 1e-5
LEAST_SQUARES_WIDTH = 1e3


class Worst:
    """Keeps a plot of the worst first field that it has been shown."""

    def __init__(self, name):
        self.path, self.error = RESULTS / f"{name}-worst.png", -1

    def consider(self, label, model, errors, states, truths):
        if errors.max() > self.error:
            self.error, at = errors.max(), errors.argmax()
            figure = jaxrom.plots.fields(model, {"full model": truths[at], "ROM": states[at]})
            figure.suptitle(f"{label}: {self.error:.2%} off")
            figure.savefig(self.path, dpi=80)


def final_states(rom, points):
    """What `solve` gives, from the programs that cross-validation has compiled already."""
    validation = CrossValidation(rom.model, getattr(rom.space, "dictionary", rom.space))
    size = max(len(fold.judged) for fold in validation.folds)
    batches = np.resize(points, (-(-len(points) // size), size, points.shape[1]))
    found = [predictions(rom, batch, validation.steps)[0][:, -1] for batch in batches]
    return np.concatenate(found)[: len(points)]


def measure(label, model, members, worst):
    """A row of errors, for the ROM and for plain interpolation of the same members."""
    rom, seconds = once(lambda: jaxrom.train(model, members))
    points = box_points(model, POINTS, POINT_SEED)
    truths, found = full_solves(model, points), jaxrom.sweep(rom, points)
    plain = jaxrom.interpolate(model, getattr(rom.space, "dictionary", rom.space))
    # Where it is unphysical, plain interpolation still has a first field to compare with.
    blends = np.einsum("pk,k...->p...", jax.vmap(plain.weights)(points), plain.space.snapshots[-1])
    errors, baseline = (field_errors(model, s, truths) for s in (found.outputs, blends))
    worst.consider(label, model, errors[:, 0], found.outputs, truths)
    box = np.concatenate([box_points(model, 400, 1), model.parameters.lattice(2)])
    failed = jaxrom.sweep(rom, box).status > jaxrom.Status.OUT_OF_RANGE
    hardest = np.median(errors, axis=0).argmax()
    counted = errors[:, 0] > NEGLIGIBLE
    ratios = found.error_estimate[counted] / errors[counted, 0] if counted.any() else np.ones(1)
    jax.clear_caches()
    return {
        "case": label,
        "median": np.median(errors[:, 0]),
        "worst": errors[:, 0].max(),
        "worst_field": model.fields[hardest],
        "its_median": np.median(errors[:, hardest]),
        "its_worst": errors[:, hardest].max(),
        "plain_median": np.median(baseline[:, 0]),
        "plain_worst": baseline[:, 0].max(),
        "failed": failed.sum(),
        "estimate_covers": np.mean(ratios >= 1),
        "estimate_least": ratios.min(),
        "estimate_median": np.median(ratios),
        "train_s": seconds,
        "choice": rom.report.choice,
    }


def textbook(table, worst, names):
    for name in names or CASES:
        table.add(**measure(name, *CASES[name](), worst))


def generated(table, worst, words):
    first, count = map(int, words)
    for seed in range(first, first + count):
        name, model, members = generate(seed)
        row = measure(f"{seed}: {name}", model, members, worst)
        good = row["median"] < max(row["plain_median"] / 10, 1e-3)
        table.add(**row, good=good, worse=row["median"] > max(row["plain_median"], NEGLIGIBLE))
    table.add(**{key: sum(row[key] for row in table.rows) for key in ("good", "worse", "failed")})


def members(table, worst, names):
    """The worst error with each number of even members, and its largest rise over fewer."""
    for name in names or ("burgers", "shock_tube"):
        for cells in (64, 100, 200):
            model = getattr(jaxrom.problems, name)(cells)
            points, found = box_points(model, POINTS, POINT_SEED), []
            truths = full_solves(model, points)
            for count in MEMBER_COUNTS:
                rom = jaxrom.train(model, model.parameters.lattice(count))
                states = final_states(rom, points)
                errors = field_errors(model, states, truths)[:, 0]
                worst.consider(
                    f"{name}, {cells} cells, {count} members", model, errors, states, truths
                )
                found.append(errors.max())
                jax.clear_caches()
            rise = np.max(found[1:] / np.maximum(np.minimum.accumulate(found)[:-1], NEGLIGIBLE))
            table.add(case=name, cells=cells, worst=[float(f"{e:.2g}") for e in found], rise=rise)


def _designs(model, points):
    """The candidates that `train` would choose if its parts were added one at a time."""
    solved = solve_members(model, points, kept_steps(model, FRAMES), clock_steps(model, FRAMES))
    selection = Selection(model, solved, FRAMES)
    framer, runs = selection.framer, selection.framer.runs
    framer.runs = Runs(runs.states, runs.times, runs.unit, runs.periodic)
    by_values = selection.in_moving_frame(framer.one_clock())
    framer.runs = runs
    by_family = selection.in_moving_frame(framer.one_clock())
    timed = selection.in_moving_frame(framer.own_clocks(find_rates(runs)))

    def best(entries):
        return min(entries, key=selection.rank)

    def fitted(entries, *width):
        return best(selection.conserving(entry.candidate, *width) for entry in entries)

    starts = min(by_family, timed, key=lambda entries: selection.rank(best(entries)))
    return {
        "plain": selection.interpolated(selection.dictionary),
        "aligned by values": best(by_values),
        "by family": best(by_family),
        "own clocks": best(timed),
        "L2 fit": fitted(starts, LEAST_SQUARES_WIDTH),
        "L1 fit": fitted(starts),
        "L1 fit, by values, one clock": fitted(by_values),
    }


def parts(table, worst, names):
    for name in names or CASES:
        model, points = CASES[name]()
        points, tests = (
            np.asarray(model.parameters.table(points)),
            box_points(model, POINTS, POINT_SEED),
        )
        truths = full_solves(model, tests)
        for part, (candidate, _) in _designs(model, points).items():
            rom = candidate.build(np.ones(len(points), bool))
            states = final_states(rom, tests)
            errors = field_errors(model, states, truths)[:, 0]
            worst.consider(f"{name}, {part}", model, errors, states, truths)
            table.add(case=name, part=part, median=np.median(errors), worst=errors.max())
        jax.clear_caches()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    tables = {run.__name__: run for run in (textbook, generated, members, parts)}
    parser.add_argument("table", choices=tables)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_intermixed_args()
    jax.config.update("jax_enable_x64", not options.float32)
    title = "-".join([options.table, *options.words[:1], *["float32"] * options.float32])
    tables[options.table](Table(title), Worst(title), options.words)

"""`train(model, members)` on problems of the kind that users bring.

    python -m benchmarks.moving_frame textbook [--float32] [case ...]
    python -m benchmarks.moving_frame generated FIRST_SEED COUNT
    python -m benchmarks.moving_frame wider [case ...]
    python -m benchmarks.moving_frame generated_wider FIRST_SEED COUNT
    python -m benchmarks.moving_frame generated_compound FIRST_SEED COUNT
    python -m benchmarks.moving_frame members [problem ...]
    python -m benchmarks.moving_frame parts [case ...]

Each table's worst state is drawn in results/.
"""

import argparse

import jax
import numpy as np

import jaxrom
from benchmarks.generator import generate, generate_compound, generate_wider
from benchmarks.measure import RESULTS, Table, once
from benchmarks.textbook import CASES
from benchmarks.truth import POINT_SEED, box_points, field_errors, full_solves
from benchmarks.wider import CASES as WIDER_CASES
from jaxrom.alignment.rates import find_rates
from jaxrom.alignment.runs import Runs
from jaxrom.plots._canvas import panels
from jaxrom.plots._errors import draw_estimates
from jaxrom.training.cross_validation import CrossValidation
from jaxrom.training.members import FRAMES, clock_steps, kept_steps, solve_members
from jaxrom.training.predictions import coefficients_at, states_at
from jaxrom.training.routes import route_for
from jaxrom.training.routes.route import Offer
from jaxrom.training.selection import Selection, logarithmic_axes

POINTS, MANY_POINTS = 40, 1000  # The errors are those at the first few; the estimate uses all.
TOLERANCES = (1e-2, 5e-3, 1e-3)
MEMBER_COUNTS = (4, 5, 6, 7, 9, 12, 20, 40)
NEGLIGIBLE = 1e-5
LEAST_SQUARES_WIDTH = 1e3


class Worst:
    """Keeps a plot of the worst first field that it has been shown, and a pool of estimates."""

    def __init__(self, name):
        self.path, self.error, self.pool = RESULTS / f"{name}-worst.png", -1, []

    def consider(self, label, model, errors, states, truths):
        if errors.max() > self.error:
            self.error, at = errors.max(), errors.argmax()
            figure = jaxrom.plots.fields(model, {"full model": truths[at], "ROM": states[at]})
            figure.suptitle(f"{label}: {self.error:.2%} off")
            figure.savefig(self.path, dpi=80)

    def pooled(self):
        """The estimate's figures over all problems. The points go into a .npz file and a plot."""
        labels, errors, estimates = map(np.array, zip(*self.pool, strict=True))
        stem = str(self.path).removesuffix("worst.png") + "estimates"
        np.savez(stem, labels=labels, errors=errors, estimates=estimates)
        figure, axes = panels(1, 1, width=6, height=5.5)
        draw_estimates(axes[0, 0], errors.ravel(), estimates.ravel())
        figure.savefig(stem, dpi=80)
        return estimate_figures(errors.ravel(), estimates.ravel())


def final_states(rom, points):
    """What `solve` gives, from the programs that cross-validation has compiled already."""
    validation = CrossValidation(rom.model, getattr(rom.space, "dictionary", rom.space))
    return states_at(rom, coefficients_at(rom, points), points, validation.steps[-1:])[:, 0]


def estimate_figures(errors, estimates):
    """The estimate over the error, and what a sweep to each tolerance would let through."""
    counted = errors > NEGLIGIBLE
    ratios = estimates[counted] / errors[counted] if counted.any() else np.ones(1)
    kept = [np.where(estimates <= tolerance, errors / tolerance, 0) for tolerance in TOLERANCES]
    return {
        "estimate_covers": np.mean(ratios >= 1),
        "estimate_least": ratios.min(),
        "estimate_median": np.median(ratios),
        "tolerance_met": np.mean(np.less_equal(kept, 1), axis=1).round(3),
        "over_tolerance": np.max(kept, axis=1).round(2),
        "from_full_model": [round(1 - np.mean(estimates <= t), 3) for t in TOLERANCES],
    }


def measure(label, model, members, worst):
    """A row of errors, for the ROM and for plain interpolation of the same members."""
    rom, seconds = once(lambda: jaxrom.train(model, members))
    points = box_points(model, MANY_POINTS, POINT_SEED)
    truths, found = full_solves(model, points), jaxrom.sweep(rom, points)
    everywhere = field_errors(found.outputs, truths)
    worst.pool.append((label, everywhere[:, 0], found.error_estimate))
    plain = jaxrom.interpolate(model, getattr(rom.space, "dictionary", rom.space))
    # Where it is unphysical, plain interpolation still has a first field to compare with.
    weights = jax.vmap(plain.weights)(points[:POINTS])
    blends = np.einsum("pk,k...->p...", weights, plain.space.snapshots[-1])
    errors, baseline = everywhere[:POINTS], field_errors(blends, truths[:POINTS])
    worst.consider(label, model, errors[:, 0], found.outputs, truths)
    status = np.r_[found.status, jaxrom.sweep(rom, model.parameters.lattice(2)).status]
    hardest = np.median(errors, axis=0).argmax()
    jax.clear_caches()
    return {
        "case": label,
        "median": np.median(errors[:, 0]),
        "worst": errors[:, 0].max(),
        "worst_of_many": everywhere[:, 0].max(),
        "worst_field": model.fields[hardest],
        "its_median": np.median(errors[:, hardest]),
        "its_worst": errors[:, hardest].max(),
        "plain_median": np.median(baseline[:, 0]),
        "plain_worst": baseline[:, 0].max(),
        "failed": np.sum(status > jaxrom.Status.OUT_OF_RANGE),
        **estimate_figures(everywhere[:, 0], found.error_estimate),
        "train_s": seconds,
        "fit": type(rom.fit).__name__,
        "choice": rom.report.choice,
    }


def textbook(table, worst, names, cases=CASES):
    for name in names or cases:
        table.add(**measure(name, *cases[name](), worst))
    table.add(**worst.pooled())


def wider(table, worst, names):
    textbook(table, worst, names, WIDER_CASES)


def generated(table, worst, words, generate=generate):
    first, count = map(int, words)
    for seed in range(first, first + count):
        name, model, members = generate(seed)
        row = measure(f"{seed}: {name}", model, members, worst)
        good = row["median"] < max(row["plain_median"] / 10, 1e-3)
        table.add(**row, good=good, worse=row["median"] > max(row["plain_median"], NEGLIGIBLE))
    counts = {key: sum(row[key] for row in table.rows) for key in ("good", "worse", "failed")}
    table.add(**counts, **worst.pooled())


def generated_wider(table, worst, words):
    generated(table, worst, words, generate_wider)


def generated_compound(table, worst, words):
    generated(table, worst, words, generate_compound)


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
                errors = field_errors(states, truths)[:, 0]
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
    route = route_for(model, solved, FRAMES, logarithmic_axes(model, solved.points))
    selection, framer, runs = Selection(route), route.framer, route.framer.runs
    framer.runs = Runs(runs.states, runs.times, runs.unit, runs.periodic)
    by_values = [*map(selection.interpolated, route.one_clock())]
    framer.runs = runs
    by_family = [*map(selection.interpolated, route.one_clock())]
    timed = [*map(selection.interpolated, route.offers(framer.own_clocks(find_rates(runs))))]

    def best(entries):
        return min(entries, key=selection.rank)

    def fitted(entries, *width):
        return best(selection.best_of(route.fits(entry.candidate, *width)) for entry in entries)

    starts = min(by_family, timed, key=lambda entries: selection.rank(best(entries)))
    return {
        "best plain interpolation": selection.interpolated(Offer(route.dictionary)),
        "aligned by values": best(by_values),
        "by families": best(by_family),
        "own clocks": best(timed),
        "the fit, in L2": fitted(starts, LEAST_SQUARES_WIDTH),
        "the fit, in L1": fitted(starts),
        "L1 fit, without families or clocks": fitted(by_values),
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
            errors = field_errors(states, truths)[:, 0]
            worst.consider(f"{name}, {part}", model, errors, states, truths)
            table.add(case=name, part=part, median=np.median(errors), worst=errors.max())
        jax.clear_caches()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    runs = textbook, wider, generated, generated_wider, generated_compound, members, parts
    tables = {run.__name__: run for run in runs}
    parser.add_argument("table", choices=tables)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_intermixed_args()
    jax.config.update("jax_enable_x64", not options.float32)
    title = "-".join([options.table, *options.words[:1], *["float32"] * options.float32])
    tables[options.table](Table(title), Worst(title), options.words)

"""Searches and sweeps that meet a tolerance, and the gradients of the default ROM.

python -m benchmarks.tolerance search [case ...]
python -m benchmarks.tolerance fallback
python -m benchmarks.tolerance gradients [case ...]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from benchmarks import exact, textbook
from benchmarks.measure import MEMBERS, RESULTS, Table, once, side_by_side
from benchmarks.truth import POINT_SEED, box_points, field_errors, full_solves
from jaxrom.plots._canvas import panels

SEARCHED, SWEPT = 3e-3, 1e-3
GRADIENT_POINTS = 40


def search(table, names):
    for name in names or ("sod4", "riemann6", "shu_osher"):
        model = getattr(textbook, name)()[0]
        rom, seconds = once(lambda model=model: jaxrom.train(model, tolerance=SEARCHED))
        points = box_points(model, 1000 if rom.report.stopped != "stalled" else 40, POINT_SEED)
        errors = field_errors(jaxrom.sweep(rom, points).outputs, full_solves(model, points))
        table.add(
            case=name,
            runs=len(rom.members),
            stopped=rom.report.stopped,
            median=np.median(errors[:, 0]),
            worst=errors[:, 0].max(),
            met=np.mean(errors[:, 0] <= SEARCHED),
            train_s=seconds,
        )
        jax.clear_caches()


def fallback(table, _):
    """What it costs to ask a ROM first, on a problem that will not reduce."""
    model, members = textbook.shu_osher()
    rom, points = jaxrom.train(model, members), box_points(model, 200, POINT_SEED)
    (found, both), (_, alone) = side_by_side(
        lambda: jaxrom.sweep(rom, points, tolerance=SWEPT),
        lambda: jaxrom.sweep(model, points),
        rounds=2,
    )
    table.add(from_full_model=found.from_full_model.mean(), time_over_full_model=both / alone)


def weight(x):
    return jnp.exp(-8 * (x - 0.6) ** 2)


def integral(solution):
    cells = solution.state.shape[1]
    return jnp.mean(solution.state[0] * weight((jnp.arange(cells) + 0.5) / cells))


def exact_nozzle_slope(mu, step=1e-4):
    def value(mu):
        # The shock falls between two pieces, so the rule is smooth in mu.
        nodes, shares = np.polynomial.legendre.leggauss(40)
        ends = np.array([0, 0.5, exact.nozzle_shock(mu), 1])
        x = ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2
        return np.sum(exact.nozzle_density(mu, x) * weight(x) * np.diff(ends)[:, None] * shares / 2)

    return (value(mu + step) - value(mu - step)) / (2 * step)


def gradients(table, names):
    """The length of the gradient's error over the gradient's, with the box scaled to a cube."""
    for name in names or ("sod4", "leaving", "burgers", "nozzle"):
        if name == "nozzle":
            model, members = jaxrom.problems.nozzle(), MEMBERS[name]
        else:
            model, members = textbook.CASES[name]()
        rom, points = jaxrom.train(model, members), box_points(model, GRADIENT_POINTS, POINT_SEED)
        found, truth = (jaxrom.sensitivities(s, points, integral).derivatives for s in (rom, model))
        pairs = {"full model": (found, truth)}
        if name == "nozzle":
            slopes = np.array([[exact_nozzle_slope(mu)] for (mu,) in points])
            pairs = {"exact": (found, slopes), "exact, for the full model": (truth, slopes)}
        box = np.asarray(model.parameters.upper - model.parameters.lower)
        figure, ((axes,),) = panels(1, 1)
        for against, (ours, true) in pairs.items():
            miss, size = (np.linalg.norm(x * box, axis=1) for x in (ours - true, true))
            typical = np.sqrt(np.mean(size**2))  # Where a slope crosses zero, `size` is no measure.
            table.add(
                case=name,
                against=against,
                median=np.median(miss / size),
                worst=max(miss / size),
                median_of_rms=np.median(miss) / typical,
                worst_of_rms=max(miss) / typical,
            )
            axes.plot(points[:, 0], ours[:, 0], ".", points[:, 0], true[:, 0], "k+")
        axes.set(xlabel=model.parameters.names[0], title="slopes; crosses are the reference")
        figure.savefig(RESULTS / f"gradients-{name}.png", dpi=80)
        jax.clear_caches()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = {run.__name__: run for run in (search, fallback, gradients)}
    if len(sys.argv) < 2 or sys.argv[1] not in tables:
        sys.exit(__doc__)
    tables[sys.argv[1]](Table("-".join(["tolerance", *sys.argv[1:3]])), sys.argv[2:])

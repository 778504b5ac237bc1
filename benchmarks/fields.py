"""`train(model, members)` in two and three dimensions.

    python -m benchmarks.fields [CASE ...]
    python -m benchmarks.fields generated FIRST_SEED COUNT

The cases are airfoil, ramp, spot, basin, boxed_blast, double_mach, dam_break and blast_3d.
Full solves are kept in results/cache, and each worst state is drawn in results/.
"""

import sys
from typing import NamedTuple

import jax
import numpy as np

import jaxrom
from benchmarks import planar
from benchmarks.measure import RESULTS, Table, once, peak_gigabytes, per_query
from benchmarks.moving_frame import Worst, estimate_figures
from benchmarks.truth import POINT_SEED, box_points, field_errors, full_solves
from jaxrom import problems
from jaxrom.plots._canvas import panels

CACHE = RESULTS / "cache"


class Compared(NamedTuple):
    """A ROM, plain interpolation of its members, and final states at some points."""

    rom: jaxrom.Rom
    plain: jaxrom.Rom
    points: np.ndarray
    truths: np.ndarray
    states: np.ndarray
    blends: np.ndarray
    row: dict


def l2_errors(states, truths):
    """Relative L2 errors of the first field. Every cell counts alike, as in published figures."""
    misses, sizes = (x[:, 0].reshape(len(x), -1) for x in (states - truths, truths))
    return np.linalg.norm(misses, axis=1) / np.linalg.norm(sizes, axis=1)


def compare(label, model, members, points, worst):
    if np.ndim(points) == 0:
        points = box_points(model, points, POINT_SEED)
    rom, seconds = once(lambda: jaxrom.train(model, members, checkpoint=CACHE))
    gigabytes = peak_gigabytes()
    truths, found = full_solves(model, points), jaxrom.sweep(rom, points)
    plain = jaxrom.interpolate(model, getattr(rom.space, "dictionary", rom.space))
    blends = np.tensordot(jax.vmap(plain.weights)(points), plain.space.snapshots[-1], 1)
    errors, baseline = (field_errors(x, truths) for x in (found.outputs, blends))
    worst.consider(label, model, errors[:, 0], found.outputs, truths)
    worst.pool += [(label, *pair) for pair in zip(errors[:, 0], found.error_estimate, strict=True)]
    row = {
        "case": label,
        "median": np.median(errors[:, 0]),
        "worst": errors[:, 0].max(),
        "worst_field": np.median(errors, axis=0).max(),
        "plain_median": np.median(baseline[:, 0]),
        "plain_worst": baseline[:, 0].max(),
        "gain": np.median(baseline[:, 0]) / np.median(errors[:, 0]),
        "failed": np.sum(found.status > jaxrom.Status.OUT_OF_RANGE),
        **estimate_figures(errors[:, 0], found.error_estimate),
        "train_s": seconds,
        "train_gb": gigabytes,
        "choice": rom.report.choice,
    }
    return Compared(rom, plain, points, truths, found.outputs, blends, row)


def speeds(found, solves=2):
    model = found.rom.model
    _, rom_ms, compiling = per_query(found.rom, box_points(model, 128, 0))
    full_ms = per_query(model, found.points[:solves], repeats=1)[1]
    return {"rom_ms": rom_ms, "compile_s": compiling, "speed_up": full_ms / rom_ms}


def shock_face(pressures, faces):
    """Where the pressure rises most from one face to the next, and by how much."""
    rises = np.diff(pressures[:, faces], axis=1)
    return rises.argmax(axis=1), rises.max(axis=1)


def airfoil(table, worst):
    model = problems.airfoil()
    found = compare("airfoil", model, model.parameters.lattice(4), 24, worst)
    loads = [
        jaxrom.sweep(
            solver, found.points, lambda s: jaxrom.surface(model, s), checkpoint=CACHE
        ).outputs
        for solver in (model, found.rom)
    ]
    true, guessed = loads
    upper = np.flatnonzero((true.y[0] > 0) & (true.x[0] > 0.1) & (true.x[0] < 0.95))[::-1]
    (there, rise), (here, _) = (shock_face(x.pressure_coefficient, upper) for x in loads)
    shocked = rise > 0.1
    lift, drag = np.abs(guessed.lift - true.lift), np.abs(guessed.drag - true.drag)
    table.add(
        **found.row,
        mean_l2=l2_errors(found.states, found.truths).mean(),
        plain_mean_l2=l2_errors(found.blends, found.truths).mean(),
        lift=[np.median(lift).round(5), lift.max().round(5)],
        drag=[np.median(drag).round(5), drag.max().round(5)],
        shocks_by_cells_off=np.bincount(np.abs(here - there)[shocked]),
        **speeds(found),
    )
    figure, axes = panels(1, 2)
    for ax, at in zip(axes[0], (lift.argmax(), drag.argmax()), strict=True):
        for name, each in zip(("full model", "ROM"), loads, strict=True):
            ax.plot(each.x[at], -each.pressure_coefficient[at], ".-", label=name)
        ax.set(title=f"Mach, angle = {found.points[at].round(3)}", xlabel="x", ylabel="-Cp")
    axes[0, 0].legend()
    figure.savefig(RESULTS / "airfoil-pressure.png", dpi=80)


def ramp(table, worst):
    model = problems.ramp()
    found = compare("ramp", model, model.parameters.lattice(3), 24, worst)
    table.add(**found.row, **speeds(found))


def spot(table, worst):
    found = compare("spot", *planar.spot(), 40, worst)
    table.add(**found.row, **speeds(found, 32))


def basin(table, worst):
    found = compare("basin", *planar.basin(), 40, worst)
    table.add(**found.row, **speeds(found, 16))


def boxed_blast(table, worst):
    found = compare("boxed_blast", *planar.boxed_blast(), 24, worst)
    table.add(**found.row, trials=str(found.rom.report.trials), **speeds(found, 8))


def double_mach(table, worst):
    """The published angles first. The second is the end of the box, and so a member."""
    model = problems.double_mach()
    points = np.r_[[[0.225], [0.675]], box_points(model, 16, POINT_SEED)]
    found = compare("double_mach", model, model.parameters.lattice(8), points, worst)
    l2 = l2_errors(found.states, found.truths)
    table.add(
        **found.row,
        published_l2=l2[:2].round(5),
        median_l2=np.median(l2[2:]),
        worst_l2=l2[2:].max(),
        **speeds(found),
    )


def dam_break(table, worst):
    model, times = problems.radial_dam_break(), np.linspace(0, 1, 101)
    found = compare("dam_break", model, model.parameters.lattice(10), 16, worst)

    def mean_l2(solver, mu, truth):
        return l2_errors(np.asarray(solver.solve(mu, times=times).states), truth).mean()

    runs = ((mu, np.asarray(model.solve(mu, times=times).states)) for mu in found.points)
    l2 = np.array([[mean_l2(s, *run) for s in (found.rom, found.plain)] for run in runs])
    table.add(
        **found.row, mean_l2=l2[:, 0].mean(), worst_l2=l2[:, 0].max(), plain_l2=l2[:, 1].mean()
    )


def blast_3d(table, worst):
    model = problems.blast_3d()
    table.add(**compare("blast_3d", model, model.parameters.lattice(5), 8, worst).row)


def generated(table, worst, first, count):
    for seed in range(int(first), int(first) + int(count)):
        name, model, members = planar.generate(seed)
        table.add(**compare(f"{seed}: {name}", model, members, 100, worst).row)
        jax.clear_caches()
    gains = np.array([row["gain"] for row in table.rows])
    table.add(worse=np.sum(gains < 1), three_times_better=np.sum(gains >= 3), **worst.pooled())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["generated"]:
        title = f"planar-{sys.argv[2]}"
        generated(Table(title), Worst(title), *sys.argv[2:])
    for case in (airfoil, ramp, spot, basin, boxed_blast, double_mach, dam_break, blast_3d):
        if case.__name__ in sys.argv or not sys.argv[1:]:
            case(Table(case.__name__), Worst(case.__name__))

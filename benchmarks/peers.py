"""Error against time for every approach, from the same runs, on one core.

    python -m benchmarks.peers [CASE ...]

It needs the extra `peers`. Each case writes results/peers-CASE.json, and all are drawn together.
"""

import importlib.util
import json
import os
import sys
from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import zoom

import jaxrom
from benchmarks import rivals, textbook
from benchmarks.measure import RESULTS, Table, fastest, once
from benchmarks.truth import POINT_SEED, box_points, field_errors, full_solves


def double_mach():
    model = jaxrom.problems.double_mach()
    return model, model.parameters.lattice(8)


CASES = {name: textbook.CASES[name] for name in ("burgers", "sod4", "riemann6", "blast")}
CASES["double_mach"] = double_mach


def swept(solver):
    return lambda mus: jaxrom.sweep(solver, mus).outputs


def blended(model, members):
    """Linear interpolation alone: `jaxrom.interpolate` would refuse an unphysical blend."""
    plain = jaxrom.interpolate(model, members)
    weights, finals = jax.jit(jax.vmap(plain.weights)), np.asarray(plain.space.snapshots[-1])
    return lambda mus: np.tensordot(np.asarray(weights(mus)), finals, 1)


def regressions(model, members):
    """(family, settings, builder) for the peers that learn from final states."""
    box, finals = model.parameters, full_solves(model, members)
    lower, size = np.array(box.lower), np.subtract(box.upper, box.lower)

    def scaled(builder, *settings):
        predict = builder((members - lower) / size, finals, *settings)
        return lambda mus: predict((mus - lower) / size)

    for kernel, degree in rivals.KERNELS.items():
        yield "EZyRB", kernel, partial(scaled, rivals.ezyrb_rbf, kernel, degree)
    for length in (0.1, 0.2, 0.5, 1, 2, 5):
        yield "pyMOR, kernels", f"length {length}", partial(scaled, rivals.pymor_kernels, length)


def projections(model, members):
    """The same for the methods that step a reduced Burgers equation."""
    dictionary = jaxrom.Dictionary.sample(model, members)

    def sampled(rank):
        pod = jaxrom.Rom(model, jaxrom.Pod(dictionary, rank=rank), jaxrom.LeastSquares())
        return swept(jaxrom.hyper_reduce(pod, 4 * rank))

    yield "the paper's method", "", lambda: swept(jaxrom.Rom(model, dictionary))
    for modes, points in ((80, 200), (140, 300), (200, 400)):
        builder = partial(rivals.pymor_burgers, members, *model.shape, modes, points)
        yield "pyMOR, POD and DEIM", f"{modes} modes", builder
    for rank in (80, 140, 200):
        yield "our sampled POD", f"{rank} modes", partial(sampled, rank)


def on_another_grid(model, factor, order):
    """The same problem with `factor` times the cells along each axis."""
    grid, box = model.grid, model.parameters
    cells = tuple(round(factor * count) for count in grid.shape)
    spans, periodic = [(edges[0], edges[-1]) for edges in grid.edges], all(grid.periodic)
    return jaxrom.FiniteVolume(
        model.equation,
        jaxrom.Grid.uniform(cells, *spans, periodic=periodic),
        model.initial,
        dict(zip(box.names, np.transpose([box.lower, box.upper]), strict=True)),
        final_time=model.final_time,
        boundaries=None if periodic else list(model.scheme.sides),
        flux=model.scheme.flux,
        order=order,
    )


def converged(model, points):
    """MUSCL on a finer grid, averaged over the model's cells."""
    factor = 8 if len(model.shape) == 1 else 2
    states = full_solves(on_another_grid(model, factor, 2), points)
    blocks = states.reshape(*states.shape[:2], *(n for size in model.shape for n in (size, factor)))
    return blocks.mean(axis=tuple(range(3, blocks.ndim, 2)))


def resampled(states, model):
    """States of a coarser grid, interpolated linearly to the model's cells."""
    factors = (1, 1, *np.divide(model.shape, states.shape[2:]))
    mode = "grid-wrap" if all(model.grid.periodic) else "nearest"
    return zoom(states, factors, order=1, mode=mode, grid_mode=True)


def approaches(name, model, members):
    yield "jaxrom", "", lambda: swept(jaxrom.train(model, members))
    yield "plain interpolation", "", partial(blended, model, members)
    yield from regressions(model, members)
    if name == "burgers":
        yield from projections(model, members)
    for scheme, order in (("MUSCL", 2), ("WENO5", 5)):
        for factor in (0.12, 0.36, 0.5, 0.7, 1) if order == 2 else (0.12, 0.36, 0.7):
            full = on_another_grid(model, factor, order)
            cells = " x ".join(map(str, full.shape))
            yield f"full model, {scheme}", f"{cells} cells", partial(swept, full)


def milliseconds(predict, points):
    """Per query, in a batch that grows until it takes half a second, or holds all the points."""
    count = 4
    while (seconds := fastest(partial(predict, points[:count]), 1)[1]) < 0.5 and count < len(
        points
    ):
        count = min(count * 8, len(points))
    return 1e3 * seconds / count


def measure(name):
    table, (model, members) = Table(f"peers-{name}"), CASES[name]()
    members = np.asarray(model.parameters.table(members))
    points = box_points(model, 40 if len(model.shape) == 1 else 8, POINT_SEED)
    truths, reference = full_solves(model, points), converged(model, points)
    many = box_points(model, min(4096, 2**24 // truths[0].size), 0)
    for family, settings, builder in approaches(name, model, members):
        predict, training = once(builder)
        states = predict(points)
        errors, misses = (
            field_errors(resampled(states, model), x)[:, 0] for x in (truths, reference)
        )
        table.add(
            case=name,
            family=family,
            settings=settings,
            median=np.median(errors),
            worst=errors.max(),
            to_converged=np.median(misses),
            ms=milliseconds(predict, many),
            train_s=training,
        )


def plot():
    paths = {name: RESULTS / f"peers-{name}.json" for name in CASES}
    found = {k: json.loads(path.read_text())["rows"] for k, path in paths.items() if path.exists()}
    families = list(dict.fromkeys(row["family"] for rows in found.values() for row in rows))
    figure, lines = Figure(figsize=(3 * len(found) + 1, 7), layout="constrained"), {}
    grid = figure.subplots(2, len(found), sharex="col", squeeze=False)
    for column, (name, rows) in zip(grid.T, found.items(), strict=True):
        for axes, key in zip(column, ("median", "to_converged"), strict=True):
            for colour, family in enumerate(families):
                # The model itself has no error, but for its time step.
                own = [r for r in rows if r["family"] == family and r[key] > 1e-9]
                style = "o-" if "model" in family or "POD" in family else "o"
                (lines[family],) = axes.loglog(
                    *([row[k] for row in own] for k in ("ms", key)),
                    style if colour else "*",
                    color=f"C{colour}",
                    markersize=4 if colour else 16,
                )
        column[0].set_title(name)
        column[1].set_xlabel("ms per query, in a batch")
    grid[0, 0].set_ylabel("error against the model")
    grid[1, 0].set_ylabel("error against a finer run")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=5)
    figure.savefig(RESULTS / "peers.png", dpi=80)


if __name__ == "__main__":
    if not all(map(importlib.util.find_spec, ("pymor", "ezyrb"))):
        raise SystemExit("This needs pyMOR and EZyRB: pip install '.[peers]'.")
    if hasattr(os, "sched_getaffinity") and len(cores := os.sched_getaffinity(0)) > 1:
        os.sched_setaffinity(0, {min(cores)})  # And start again: BLAS has made its threads.
        os.execv(sys.executable, sys.orig_argv)
    jax.config.update("jax_enable_x64", True)
    for case in sys.argv[1:] or CASES:
        measure(case)
    plot()

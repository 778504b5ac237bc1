"""Error against time for every approach, from the same runs: `python -m benchmarks.peers`.

It needs the extra `peers`. Memory is the size of what a trained model keeps.
"""

import importlib.util

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks import exact, rivals
from benchmarks.measure import (
    MEMBERS,
    RESULTS,
    Table,
    errors,
    fastest,
    on_fine_grid,
    once,
    per_query,
    random_points,
    variation_ratio,
)
from jaxrom import Rom, problems

CELLS = 1000


def surrogates(name, model):
    """(family, settings, queries to time, builder)."""
    members = MEMBERS[name]
    dictionary = jaxrom.Dictionary.sample(model, members)
    finals = np.asarray(dictionary.snapshots[-1])
    convex = "convex" if name == "shock_tube" else "span"
    yield "jaxrom", "", 4096, lambda: jaxrom.train(model, members)
    yield "paper", convex, 4, lambda: Rom(model, dictionary, constraint=convex)
    yield "plain interpolation", "", 4096, lambda: jaxrom.interpolate(model, members)
    yield (
        "aligned interpolation",
        "polynomial",
        4096,
        lambda: jaxrom.interpolate(model, members, aligned=True, scheme="polynomial"),
    )
    for rank in (20, 80) if name == "burgers" else (20,):  # On Euler, POD loses positivity.

        def pod(rank=rank):
            return Rom(model, jaxrom.Pod(dictionary, rank=rank), jaxrom.LeastSquares())

        yield "POD", rank, 4, pod
        yield (
            "POD, sampled",
            rank,
            4,
            lambda pod=pod, rank=rank: jaxrom.hyper_reduce(pod(), 4 * rank),
        )
    for kernel, degree in (("linear", 0), ("thin_plate_spline", 1), ("cubic", 1), ("gaussian", 0)):
        yield (
            "EZyRB",
            kernel,
            4096,
            lambda k=kernel, d=degree: rivals.ezyrb_rbf(members, finals, k, d),
        )
    if name == "burgers":
        for size in ((40, 120), (80, 200), (140, 300)):
            yield "pyMOR", size, 8, lambda size=size: rivals.pymor_burgers(members, CELLS, *size)


def measure(name, table):
    build = getattr(problems, name)
    model = build(CELLS)
    mus, x = random_points(model, 4096), np.asarray(model.grid.centres[0])
    truth = jaxrom.sweep(model, mus[:8]).outputs
    solution = (
        exact.shock_tube_density
        if name == "shock_tube"
        else lambda mu, x: exact.burgers(mu, x, np.pi)
    )
    true = np.array([[solution(mu, x)] for mu in mus[:8, 0]])

    def add(family, settings, states, ms, **more):
        count = min(len(states), 8)
        table.add(
            problem=name,
            family=family,
            settings=str(settings),
            error=np.median(errors(states, truth[:count])),
            to_exact=np.median(errors(states, true[:count])),
            tv_ratio=variation_ratio(states, truth[:count]),
            ms=ms,
            **more,
        )

    for family, settings, queries, builder in surrogates(name, model):
        solver, training = once(builder)
        if callable(solver):
            states, seconds, _ = fastest(lambda s=solver, n=queries: s(mus[:n]), 1)
            ms, alone = 1e3 * seconds / queries, lambda s=solver: s(mus[:1])
        else:
            states, ms, _ = per_query(
                solver, mus[:queries], repeats=1, chunk=1 if queries < 8 else None
            )
            alone = (lambda s=solver: s.solve(mus[0])) if queries > 8 else None
        held = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(solver))
        add(
            family,
            settings,
            states,
            ms,
            one_query_ms=alone and 1e3 * fastest(alone)[1],
            train_s=training,
            model_mb=held / 1e6 or None,
        )

    hllc = {"flux": "hllc"} if name == "shock_tube" else {}
    for family, scheme, sizes in (
        ("coarse", hllc, (125, 250, 500, 1000)),
        ("MUSCL", hllc | {"order": 2}, (64, 100, 160, 250)),
    ):
        for cells in sizes:
            # The longest stable step: the fastest wave crosses 0.76 cells per step in the shock
            # tube, and 0.55 in Burgers.
            steps = int(cells * (0.8 if hllc else 0.58)) + 1
            states, ms, _ = per_query(build(cells, steps=steps, **scheme), mus[:128])
            add(
                f"full model, {family}",
                cells,
                on_fine_grid(states[:8], x / model.grid.edges[0][-1], not hllc),
                ms,
            )


def plot(rows):
    figure = Figure(figsize=(11, 8), layout="constrained")
    families = list(dict.fromkeys(row["family"] for row in rows))
    labels = {
        "error": "error against the 1,000-cell model",
        "to_exact": "error against the exact solution",
    }
    for pair, (key, label) in zip(figure.subplots(2, 2), labels.items(), strict=True):
        for axes, problem in zip(pair, ("burgers", "shock_tube"), strict=True):
            for colour, family in enumerate(families):
                own = [
                    r
                    for r in rows
                    if (r["problem"], r["family"]) == (problem, family) and r[key] > 1e-9
                ]
                style = {
                    "color": f"C{colour}",
                    "label": family,
                    "markersize": 14 if colour == 0 else 6,
                }
                axes.loglog(
                    [r["ms"] for r in own],
                    [r[key] for r in own],
                    "*" if colour == 0 else "o-",
                    **style,
                )
            axes.set(xlabel="ms per query, in a batch", ylabel=label, title=problem)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(RESULTS / "peers.png", dpi=90)


if __name__ == "__main__":
    if not all(map(importlib.util.find_spec, ("pymor", "ezyrb"))):
        raise SystemExit("This needs pyMOR and EZyRB: pip install '.[peers]'.")
    jax.config.update("jax_enable_x64", True)
    results = Table("peers")
    for case in ("burgers", "shock_tube"):
        measure(case, results)
    plot(results.rows)

"""Timed work that any release can run: `python benchmarks/workloads.py NAME` prints JSON.

It uses the released interface only, and nothing else of this folder.
"""

import json
import os
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from jaxrom import problems

TUBE_MEMBERS, BURGERS_MEMBERS = [0, 0.2, 0.4, 0.5, 0.8, 1], [0, 0.2, 0.4, 0.6, 1]


def timed(work, repeats=1):
    """The result, and the best time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return result, min(times)


def points_of(model, count):
    box = model.parameters
    return np.random.default_rng(0).uniform(box.lower, box.upper, (count, box.size))


def error(model, points, states, count=16):
    """The median relative L1 error of the first field."""
    truths = jaxrom.sweep(model, points[:count]).outputs[:, 0]
    misses = np.abs(np.asarray(states)[:count, 0] - truths)
    return float(np.median(misses.sum(axis=1) / np.abs(truths).sum(axis=1)))


def dam_break():
    """A user's system, with no wave speed."""
    water = jaxrom.Equation(
        lambda w, mu: [w[1], w[1] ** 2 / w[0] + w[0] ** 2 / 2],
        ("depth", "discharge"),
        positive=lambda w, mu: w[0],
    )
    return jaxrom.FiniteVolume(
        water,
        jaxrom.Grid.uniform(1000, (0, 1)),
        lambda x, mu: [jnp.where(x < 0.5, mu[0], 1.0), 0.0],
        {"depth": (1.5, 3)},
        final_time=0.2,
    )


def cold(build, members):
    """From nothing to 1,000 fields, with every compilation."""
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiled.append(seconds) if "backend_compile" in event else None
    )

    def work():
        model = build()
        given = model.parameters.sample(members) if isinstance(members, int) else members
        points = points_of(model, 1000)
        rom = jaxrom.train(model, given)
        return model, points, jaxrom.sweep(rom, points).outputs

    found, seconds = timed(work)
    counts = {"compilations": len(compiled), "compile_s": sum(compiled)}
    return {"seconds": seconds, **counts, "error": error(*found)}


def queries(cells=1000, members=TUBE_MEMBERS, count=4096):
    """The shock tube's ROM: a whole field in a sweep, a probe, and one query alone."""
    model = problems.shock_tube(cells)
    rom, training = timed(lambda: jaxrom.train(model, members))
    points = points_of(model, count)
    states, seconds = timed(lambda: jaxrom.sweep(rom, points).outputs, 4)
    probe = timed(lambda: jaxrom.sweep(rom, points, lambda s: s.state[0, 7 * cells // 10]), 3)[1]
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {
        "seconds": seconds / count,
        "probe_s": probe / count,
        "alone_s": timed(lambda: rom.solve(0.6).state, 300)[1],
        "train_s": training,
        "peak_gb": memory,
        "error": error(model, points, states, 16 if cells <= 1000 else 2),
    }


def paper(model, members, **options):
    rom = jaxrom.Rom(model, jaxrom.Dictionary.sample(model, members), **options)
    points = points_of(model, 4)
    states, seconds = timed(lambda: jaxrom.sweep(rom, points, chunk=1).outputs, 2)
    return {"seconds": seconds / len(points), "error": error(model, points, states, 4)}


def full(model, repeats=5):
    """One solve. The state's mean square shows that two releases solved the same problem."""
    mu = points_of(model, 1)[0]
    program = jax.jit(lambda model, mu: model.solve(mu).state).lower(model, mu).compile()
    state, seconds = timed(lambda: program(model, mu), repeats)
    return {
        "seconds": seconds,
        "updates_per_s": model.steps * float(np.prod(model.shape)) / seconds or None,
        "mean_square": float(jnp.mean(state**2)),
    }


def blast_3d(cells=48):
    gas = jaxrom.Euler(dimensions=3)

    def initial(x, mu):
        inside = sum((along - 0.5) ** 2 for along in x) < 0.04
        return gas.to_conserved([1.0, 0.0, 0.0, 0.0, jnp.where(inside, mu[0], 0.1)])

    grid, options = jaxrom.Grid.uniform(cells, *[(0, 1)] * 3), {"flux": "hllc", "order": 2}
    return jaxrom.FiniteVolume(
        gas, grid, initial, {"pressure": (1, 2)}, final_time=0.02, steps=16, **options
    )


WORKLOADS = {
    "cold_shock_tube": lambda: cold(problems.shock_tube, TUBE_MEMBERS),
    "cold_user_system": lambda: cold(dam_break, np.linspace(1.5, 3, 6)),
    "cold_riemann6": lambda: cold(problems.riemann6, 40),
    "queries": queries,
    "queries_40_members": lambda: queries(members=np.linspace(0, 1, 40)),
    "queries_60_members": lambda: queries(members=np.linspace(0, 1, 60)),
    "queries_10000_cells": lambda: queries(cells=10_000),
    "queries_40960_points": lambda: queries(count=40_960),
    "paper_burgers": lambda: paper(problems.burgers(), BURGERS_MEMBERS),
    "paper_shock_tube": lambda: paper(problems.shock_tube(), TUBE_MEMBERS, constraint="convex"),
    "full_burgers": lambda: full(problems.burgers(), 30),
    "full_shock_tube": lambda: full(problems.shock_tube(), 20),
    "full_muscl_hllc": lambda: full(problems.shock_tube(flux="hllc", order=2), 10),
    "full_user_system": lambda: full(dam_break(), 20),
    "full_riemann_2d": lambda: full(problems.riemann_2d(128)),
    "full_muscl_hllc_3d": lambda: full(blast_3d(), 3),
    "full_implicit_burgers_2d": lambda: full(problems.burgers_2d(), 1),
    "full_nozzle": lambda: full(problems.nozzle()),
}

if __name__ == "__main__":
    if sys.argv[1].startswith("full") and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    print(json.dumps(WORKLOADS[sys.argv[1]]()))

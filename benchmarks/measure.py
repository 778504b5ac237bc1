"""What all benchmarks share: timing, errors, and writing results with the hardware's name."""

import json
import os
import platform
import resource
import time
from pathlib import Path

import jax
import numpy as np

import jaxrom

RESULTS = Path("results")
MEMBERS = {
    "burgers": [0, 0.2, 0.4, 0.6, 1],
    "shock_tube": [0, 0.2, 0.4, 0.5, 0.8, 1],
    "nozzle": np.linspace(1.2, 1.7, 6),
    "advection": [0.3, 0.4, 0.5],
}


def once(work):
    """The result and the seconds that it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def fastest(work, repeats=3):
    """The result, the best time, and how much longer the first call took: its compilation."""
    result, first = once(work)
    best = min(once(work)[1] for _ in range(repeats))
    return result, best, max(first - best, 0)


def side_by_side(*works, rounds=5, repeats=1):
    """Each one's result and best time. They take turns, so a busy moment slows all alike."""
    runs = [[fastest(work, repeats)[:2] for work in works] for _ in range(rounds)]
    return [min(own, key=lambda run: run[1]) for own in zip(*runs, strict=True)]


def per_query(solver, mus, output=None, repeats=2, **options):
    """A sweep's outputs, its milliseconds per query, and its seconds of compilation."""
    _, compiling = once(lambda: jaxrom.sweep(solver, mus[:1], output, **options))
    runs = [once(lambda: jaxrom.sweep(solver, mus, output, **options)) for _ in range(repeats)]
    return runs[0][0].outputs, 1e3 * min(seconds for _, seconds in runs) / len(mus), compiling


def random_points(model, count, seed=0):
    """Uniform points in the whole declared box."""
    lower, upper = np.array(model.parameters.lower), np.array(model.parameters.upper)
    return np.random.default_rng(seed).uniform(lower, upper, (count, len(lower)))


def errors(states, truths):
    """The relative L1 error of the first field, for states (points, fields, *cells)."""
    states, truths = (np.asarray(x)[:, 0].reshape(len(x), -1) for x in (states, truths))
    return np.abs(states[: len(truths)] - truths).sum(axis=1) / np.abs(truths).sum(axis=1)


def on_fine_grid(states, x, periodic=False):
    """The first field of 1D states, interpolated to the points x of [0, 1]."""
    coarse = (np.arange(states.shape[-1]) + 0.5) / states.shape[-1]
    period = 1 if periodic else None
    return np.array([[np.interp(x, coarse, state[0], period=period)] for state in states])


def variation_ratio(states, truths):
    """The worst ratio of total variations, in 1D."""
    found, true = (np.abs(np.diff(np.asarray(x)[:, 0])).sum(axis=1) for x in (states, truths))
    return np.max(found[: len(true)] / true)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


class Table:
    """Prints rows as they come, and keeps them in results/NAME.json."""

    def __init__(self, name):
        RESULTS.mkdir(exist_ok=True)
        self.path, self.rows = RESULTS / f"{name}.json", []
        self.machine = {
            "processor": platform.processor() or platform.machine(),
            "cores": os.cpu_count(),
            "devices": [device.device_kind for device in jax.devices()],
            "python": platform.python_version(),
            "jax": jax.__version__,
        }

    def add(self, **row):
        row = {key: np.asarray(value).tolist() for key, value in row.items()}
        self.rows.append(row)
        cells = (f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
        print("  ".join(cells), flush=True)
        self.path.write_text(json.dumps({"machine": self.machine, "rows": self.rows}, indent=1))

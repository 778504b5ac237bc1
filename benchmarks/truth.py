"""Test points, full solves at them (kept in results/cache), and errors against those."""

import numpy as np

import jaxrom
from benchmarks.measure import RESULTS

POINT_SEED = 2024


def box_points(model, count, seed):
    """Uniform points in the whole declared box; in the logarithm for `Log` parameters."""
    unit = np.random.default_rng(seed).uniform(size=(count, model.parameters.size))
    return np.asarray(model.parameters.from_unit(unit))


def full_solves(model, points):
    """Final states. The cache's key holds the compiled model, so it is never stale."""
    found = jaxrom.sweep(model, points, checkpoint=RESULTS / "cache")
    if not found.ok.all():
        raise RuntimeError(f"The full model failed: {found.message}")
    return found.outputs


def field_errors(states, truths):
    """Relative L1 errors (points, fields)."""
    axes = tuple(range(2, truths.ndim))
    return np.sum(np.abs(states - truths), axes) / np.sum(np.abs(truths), axes)

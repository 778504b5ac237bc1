"""Sobol indices: the shares of an output's variance that are due to each parameter."""

import dataclasses
import math

import jax
import numpy as np
import scipy
from jaxtyping import Float, PyTree

from jaxrom.core.checks import require_count
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import Numbers
from jaxrom.core.memory import require_memory
from jaxrom.models.solver import AbstractSolver
from jaxrom.studies.distributions import (
    Distributions,
    OutputFunction,
    drawn,
    extrapolated,
    sobol_points,
    solved,
    warn_of_doubt,
)
from jaxrom.studies.outputs import Output

# Runs of the sequence, each a balanced design of its own. With 16, Student's t is within 9% of the
# normal quantile.
_BATCHES = 16
_LEAST_SAMPLES = 4 * _BATCHES
_COPIES = 5  # Of all outputs, while SciPy works.
_ROUND_OFFS = 64  # An output that varies by less than this is constant.


@dataclasses.dataclass(frozen=True)
class Sobol:
    """NumPy arrays of the output's shape, with one more axis for the parameters at the end.

    Attributes:
        first: the share of the variance that each parameter causes alone.
        total: the share that it causes alone or with others. Both are 0 for a constant output.
        first_interval: the lower and upper ends of the confidence interval, along a first axis.
            It covers the error of sampling, and not that of a ROM.
        total_interval: the same for `total`.
        variance: of the output; it has no axis for the parameters.
        names: of the parameters.
        extrapolated: how many solves lay outside a ROM's trained range.
    """

    first: PyTree
    total: PyTree
    first_interval: PyTree
    total_interval: PyTree
    variance: PyTree
    names: tuple[str, ...]
    extrapolated: int


def _indices(values: Float[np.ndarray, "2+d entries n"]) -> Float[np.ndarray, "2 entries d"]:
    # A copy, which SciPy may centre. It fails on one entry and one parameter, so one is repeated.
    own = np.concatenate([values, values[:, :1]], axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        found = scipy.stats.sobol_indices(
            func={"f_A": own[0], "f_B": own[1], "f_AB": own[2:]}, n=own.shape[-1]
        )
    return np.reshape([found.first_order, found.total_order], (2, own.shape[1], -1))[:, :-1]


def _of_leaf(outputs: np.ndarray, samples: int, confidence: float) -> tuple[np.ndarray, ...]:
    shape, precision = outputs.shape[1:], np.finfo(np.result_type(outputs, np.float32)).eps
    values = outputs.reshape(-1, samples, math.prod(shape)).swapaxes(1, 2).astype(float)
    variance = values[:2].var(axis=(0, 2))
    varies = np.sqrt(variance) > _ROUND_OFFS * precision * np.abs(values[0]).mean(axis=1)
    found = _indices(values) * varies[:, None]
    batches = [_indices(batch) * varies[:, None] for batch in np.split(values, _BATCHES, axis=2)]
    quantile = scipy.stats.t.ppf((1 + confidence) / 2, _BATCHES - 1)
    half = quantile * np.std(batches, axis=0, ddof=1) / math.sqrt(_BATCHES)
    intervals = np.stack([found - half, found + half], axis=1).reshape(2, 2, *shape, -1)
    return *found.reshape(2, *shape, -1), *intervals, variance.reshape(shape)


def sobol(
    solver: AbstractSolver,
    output: OutputFunction | None = None,
    samples: int = 4096,
    *,
    distribution: Distributions | None = None,
    confidence: float = 0.95,
    times: Numbers | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Sobol:
    """First-order and total Sobol indices, from `samples` x (2 + parameters) solves.

    The estimator is that of `scipy.stats.sobol_indices` (Saltelli and others, 2010). The intervals
    come from its spread over 16 parts of the sample, and err on the wide side.

    Args:
        solver: a ROM or a full model.
        output: as in `sweep`: a number, an array, a whole field, or a dict of these.
        samples: a power of two, at least 64.
        distribution: independent SciPy distributions by name. A parameter without one is uniform
            in its box, or in its logarithm for `Log`.
        confidence: the intervals' level.
        times: as in `solve`.
        tolerance: as in `sweep`.
        seed: for the scrambling of the points.
        progress: show a bar; by default only on a terminal.
    """
    if (samples := require_count("samples", samples, _LEAST_SAMPLES)) & (samples - 1):
        raise ValueError(f"samples must be a power of two, such as {1 << samples.bit_length()}.")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence}.")
    with numpy_promotion():
        shapes, tree = jax.tree.flatten(Output(solver, output, times).shapes)
    parameters = solver.parameters
    size = 8.0 * _COPIES * samples * (2 + parameters.size) * sum(x.size for x in shapes)
    require_memory(size, "These outputs", "Use fewer samples, or keep fewer cells in the output")
    units = np.split(sobol_points(samples, 2 * parameters.size, seed), 2, axis=1)
    a, b = (drawn(parameters, distribution, unit) for unit in units)
    points = np.concatenate([a, b, *(np.where(own, b, a) for own in np.eye(parameters.size))])
    found = solved(solver, points, output, times=times, tolerance=tolerance, progress=progress)
    outside, doubtful = extrapolated(found).tolist()
    warn_of_doubt(doubtful, len(points))
    leaves = [_of_leaf(leaf, samples, confidence) for leaf in jax.tree.leaves(found.outputs)]
    first, total, *rest = (jax.tree.unflatten(tree, own) for own in zip(*leaves, strict=True))
    return Sobol(first, total, rest[0], rest[1], rest[2], parameters.names, outside)

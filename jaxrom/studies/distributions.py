"""Points drawn from distributions of the parameters, and the outputs there."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Float, Int, PyTree

from jaxrom.core.checks import require_choice
from jaxrom.core.memory import require_memory
from jaxrom.core.status import Status
from jaxrom.models.parameters import Parameters
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.studies.sweep import Sweep, sweep

OutputFunction = Callable[[Solution], PyTree]
# By name: anything with SciPy's `ppf` or `icdf`.
Distributions = Mapping[str, object]
_BITS = 30  # Of a Sobol point's coordinates.
# Random runs leave a rim of any box outside their range, which is no cause for alarm in itself.
_DOUBTFUL = 0.01  # An error estimate.
_FEW = 0.01  # A share of the samples.


def sobol_points(count: int, dimensions: int, seed: int) -> Float[np.ndarray, "count dimensions"]:
    """The start of a scrambled Sobol sequence, strictly inside the unit cube."""
    require_memory(48.0 * count * dimensions, "These samples", "Use fewer")
    sequence = scipy.stats.qmc.Sobol(dimensions, bits=_BITS, seed=seed)
    return sequence.random_base2((count - 1).bit_length())[:count] + 0.5 ** (_BITS + 1)


def drawn(
    parameters: Parameters, distribution: Distributions | None, unit: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, "n d"]:
    """Points with these quantiles. A parameter that is not named is uniform in its box."""
    if not isinstance(distribution, Mapping | None):
        raise TypeError(
            'distribution must be by name, as in {"mach": scipy.stats.norm(0.8, 0.01)}.'
        )
    points = parameters.from_unit(unit, np.array([parameters.lower, parameters.upper], float))
    for name, own in (distribution or {}).items():
        require_choice("A distribution's name", name, parameters.names)
        if (quantile := getattr(own, "ppf", None) or getattr(own, "icdf", None)) is None:
            raise TypeError(
                f"The distribution of {name} must be one of SciPy's, such as "
                f"scipy.stats.uniform(lower, width); got {own!r:.60}."
            )
        column = parameters.names.index(name)
        points[:, column] = quantile(unit[:, column])
    return points


def solved(
    solver: AbstractSolver, points: np.ndarray, output: OutputFunction | None, **options: Any
) -> Sweep:
    """A sweep in which nothing failed: leaving points out would bias any statistic."""
    found = sweep(solver, points, output, **options)
    if (failed := found.status > Status.OUT_OF_RANGE).any():
        first = dict(zip(solver.parameters.names, points[failed][0].tolist(), strict=True))
        raise RuntimeError(
            f"{failed.sum()} of {len(points)} solves failed, the first at {first}: "
            f"{Status(int(found.status[failed][0])).message}. Or narrow the distribution."
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found.outputs)):
        raise ValueError("output gave NaN or infinity for a solve that succeeded; check it.")
    return found


def extrapolated(found: Sweep) -> Int[np.ndarray, " 2"]:
    """How many answers lie outside a ROM's trained range, and how many of those are in doubt."""
    outside = found.status == Status.OUT_OF_RANGE
    estimates = np.inf if found.error_estimate is None else found.error_estimate
    return np.array([outside.sum(), np.sum(outside & (estimates > _DOUBTFUL))])


def warn_of_doubt(doubtful: int, count: int) -> None:
    """Say how many extrapolated answers may be far off."""
    if doubtful > _FEW * count:
        warnings.warn(
            f"{doubtful} of {count} samples lie outside the trained range, and may be more than "
            f"{_DOUBTFUL:.0%} off. Truncate the distribution, train with members that surround "
            "it, or give tolerance= to let the full model answer there.",
            stacklevel=3,
        )

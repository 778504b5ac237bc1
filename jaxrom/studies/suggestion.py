"""Where to run the solver next.

A ROM's error is taken for a Gaussian process that vanishes at the runs, with a local amplitude.
Each new point is the one that most lowers the integral of that error's fourth power.
"""

from collections.abc import Mapping
from typing import cast

import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.core.checks import require_count, require_type
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import Points
from jaxrom.core.memory import require_memory
from jaxrom.core.tolerances import FLAT, SMALL, UNDERFLOW
from jaxrom.models.parameters import Parameters
from jaxrom.rom.local_error import contrasts
from jaxrom.rom.rom import Rom
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.kriging import KrigingWeights, matern
from jaxrom.spaces.weights import twins
from jaxrom.studies.sweep import sweep
from jaxrom.training.predictions import states_at

Table = Float[np.ndarray, "n d"]
_CANDIDATES = 1024  # At least. Their covariance costs the square.
_MOST_WITH_CORNERS = 2  # Parameters. With more, a first design cannot afford its corners.
_WIDEST_MARGIN = 0.05  # Of the box: candidates so far outside are put on its sides.
_LENGTH = 2.0  # Of the process, in gaps between runs: a front's error is soon new.
_REACH = 4  # Shepard's power, at which the nearest few runs decide.


def first_points(box: Parameters, seed: int = 0) -> Table:
    """The fewest that span the box and leave some to cross-validate."""
    count = 2 * box.size + 1
    if box.size <= _MOST_WITH_CORNERS:
        inner = scipy.stats.qmc.LatinHypercube(box.size, seed=seed).random(box.size + 1)
        unit = np.r_[[*np.ndindex(*[2] * box.size)], (0.5 + 2 * inner) / 3]
    else:
        unit = scipy.stats.qmc.LatinHypercube(box.size, seed=seed, optimization="random-cd")
        unit = unit.random(count)
        unit = (unit - unit.min(axis=0)) / np.ptp(unit, axis=0)
    return box.from_unit(unit, _ends(box))


def _ends(box: Parameters) -> np.ndarray:
    return np.array([box.lower, box.upper], float)


def _candidates(size: int, count: int, seed: int) -> Table:
    """Some lie on the sides of the unit box, where an error is often largest."""
    count = max(_CANDIDATES, 4 * count)
    require_memory(32.0 * count**2, "Choosing so many points", "Ask for fewer at a time")
    margin = min(count ** (-1 / size), _WIDEST_MARGIN)
    even = scipy.stats.qmc.Halton(size, seed=seed).random(count)
    return np.unique((even * (1 + 2 * margin) - margin).clip(0, 1), axis=0)


def _shepard(unit: Table, nodes: Table, values: np.ndarray) -> np.ndarray:
    weights = (scipy.spatial.distance.cdist(unit, nodes) + FLAT) ** -_REACH
    return weights @ values / weights.sum(axis=1)


class _Process:
    """Of unit variance, with the length of the gaps between some nodes."""

    def __init__(self, nodes: Table, metric: np.ndarray) -> None:
        gaps = scipy.spatial.distance.cdist(nodes @ metric, nodes @ metric)
        nearest = np.where(gaps > FLAT, gaps, np.linalg.norm(metric)).min(axis=1, initial=np.inf)
        self.nodes, self.metric = (
            nodes,
            metric / (_LENGTH * (np.median(nearest) if len(nodes) else 1)),
        )
        self.inverse = np.linalg.inv(self.prior(nodes, nodes) + FLAT * np.eye(len(nodes)))

    def prior(self, one: Table, other: Table) -> np.ndarray:
        return matern(
            scipy.spatial.distance.cdist(one @ self.metric, other @ self.metric)[..., None]
        )

    def posterior(self, unit: Table) -> Float[np.ndarray, "n n"]:
        across = self.prior(unit, self.nodes)
        return self.prior(unit, unit) - across @ self.inverse @ across.T


def _picked(
    covariance: np.ndarray, sizes: np.ndarray, chances: np.ndarray, count: int
) -> list[int]:
    """`sizes` are the error's amplitudes, and `chances` those that a run succeeds."""
    weights, picked = chances * (sizes / sizes.max()) ** 4, list[int]()
    for _ in range(count):
        variances = np.diag(covariance).clip(0)
        gains = chances * ((weights * variances) @ covariance**2) / (variances + FLAT)
        gains[picked] = -1
        picked.append(best := int(gains.argmax()))
        covariance = covariance - np.outer(covariance[best], covariance[best]) / (
            variances[best] + FLAT
        )
    return picked


def _chances(unit: Table, done: Table, failed: Table) -> np.ndarray:
    """Squared, since a failure costs a whole run."""
    if not len(failed):
        return np.ones(len(unit))
    return (
        _shepard(unit, np.r_[done, failed], np.arange(len(done) + len(failed)) < len(done)) ** 2
        + FLAT
    )


def spread_points(box: Parameters, count: int, done: Table, failed: Table, seed: int) -> Table:
    """Points away from those that were tried, while there is no ROM to ask."""
    done, failed = (box.unit(x, _ends(box)) for x in (done, failed))
    unit, process = (
        _candidates(box.size, count, seed),
        _Process(np.r_[done, failed], np.eye(box.size)),
    )
    picked = _picked(
        process.posterior(unit), np.ones(len(unit)), _chances(unit, done, failed), count
    )
    return box.from_unit(unit[picked], _ends(box))


def _left_out_errors(rom: Rom) -> Float[np.ndarray, " runs"] | None:
    """The first field's, at each run as the others blend it."""
    space, points = rom.space, np.asarray(rom.members)
    held = space.dictionary if isinstance(space, AlignedDictionary) else space
    if not isinstance(held, Dictionary) or len(np.unique(twins(points))) < 3:
        return None
    rows, last = np.eye(len(points)) - np.asarray(contrasts(rom)), np.array([rom.steps], np.int32)
    found = []
    for q, mu, run in zip(
        rows.astype(rom.dtype), points, np.asarray(held.snapshots)[-1], strict=True
    ):
        found.append(np.linalg.norm(states_at(rom, q[None], mu[None], last)[0, 0, 0] - run[0]))
    return np.nan_to_num(found, nan=np.nanmax(found))[twins(points)]


def _amplitudes(rom: Rom, mus: Table, unit: Table, process: _Process) -> np.ndarray:
    """From the estimate where that sees the equations, and else from the runs that are left out."""
    if rom.indicator is not None and rom.estimator is not None:
        found = sweep(rom, mus, lambda solution: solution.status, progress=False).error_estimate
        assert found is not None
        deviations = np.sqrt(np.diag(process.posterior(unit)).clip(0))
        sizes = found / (deviations + np.median(deviations) / 2)
        return np.nan_to_num(sizes, nan=np.fmax.reduce(sizes, initial=UNDERFLOW)) + UNDERFLOW
    if (errors := _left_out_errors(rom)) is None or not errors.any():
        return np.ones(len(unit))
    sizes = errors * np.sqrt(np.diag(process.inverse).clip(0, 1 / SMALL))
    return np.exp(_shepard(unit, process.nodes, np.log(sizes + SMALL * sizes.max())))


@numpy_promotion()
def suggest(
    rom: Rom,
    count: int = 1,
    *,
    box: Mapping[str, tuple[float, float]] | None = None,
    avoid: Points | None = None,
    seed: int = 0,
) -> Float[np.ndarray, "count d"]:
    """The most useful points to run next, as a batch: each counts on those before it.

    Args:
        rom: any ROM. `extend` adds the new runs to it.
        count: how many.
        box: bounds for some parameters, in place of the ROM's own.
        avoid: points at which the solver failed. Their surroundings are avoided too.
        seed: for the candidates.
    """
    require_type(rom, Rom, "suggest(rom, count)")
    count, own = require_count("count", count), rom.parameters
    region = own.within(box or {})
    ends, members = _ends(region), np.asarray(rom.members, float)
    given = avoid is not None and np.asarray(avoid, object).size
    failed = np.asarray(own.table(cast(Points, avoid)), float) if given else members[:0]
    done, failed = (np.asarray(region.unit(x, ends)) for x in (members, failed))
    if not np.isfinite(failed).all():
        raise ValueError("A point to avoid is NaN or infinite; give finite values.")
    unit, metric = _candidates(own.size, count, seed), np.eye(own.size)
    if isinstance(rom.weights, KrigingWeights) and len(done) > own.size + 2:
        metric = np.asarray(rom.weights.metric, float) / np.ptp(done, axis=0).clip(SMALL)[:, None]
    mus, process = region.from_unit(unit, ends), _Process(done, metric)
    sizes = _amplitudes(rom, mus, unit, process)
    covariance = (_Process(np.r_[done, failed], metric) if len(failed) else process).posterior(unit)
    return mus[_picked(covariance, sizes, _chances(unit, done, failed), count)]

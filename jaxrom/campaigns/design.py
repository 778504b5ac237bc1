"""Optimise through a ROM, and let the solver check each optimum."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrom.campaigns.campaign import Campaign
from jaxrom.campaigns.record import DONE, FAILED
from jaxrom.campaigns.results import as_solution
from jaxrom.campaigns.rounds import Rounds
from jaxrom.campaigns.settings import CAMPAIGN
from jaxrom.core.arrays import real
from jaxrom.core.checks import require_choice, require_count
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import Numbers
from jaxrom.models.parameters import Parameters
from jaxrom.models.solver import AbstractSolver
from jaxrom.rom.rom import Rom
from jaxrom.spaces.kriging import Kriging, KrigingWeights, centred_products
from jaxrom.studies.optimum import Avoided, Bounds, Goal, Quantity, Search, Slopes


@dataclasses.dataclass(frozen=True)
class Optimum:
    """What `optimise` found. With a campaign, its values are the solver's.

    Attributes:
        point: the parameters by name, as `solve` takes them.
        objective: its value there.
        constraints: the constrained quantities there, in their order.
        ok: whether those are met, to 0.3% of their deviation over the box. If not, this is the
            point that breaks them least.
        rom: the last ROM that was searched.
        run: the folder of the solver's run at that point; None without a campaign.
    """

    point: dict[str, float]
    objective: float
    constraints: tuple[float, ...]
    ok: bool
    rom: AbstractSolver = dataclasses.field(repr=False)
    run: Path | None = None


def _optimum(search: Search, mu: np.ndarray, values: np.ndarray, *rest: object) -> Optimum:
    point, (first, *others) = dict(zip(search.box.names, mu.tolist(), strict=True)), values.tolist()
    return Optimum(point, first, tuple(others), search.rank(values)[0] == 0, *rest)  # type: ignore[arg-type]


def _ends(box: Parameters, ends: Numbers, fixed: Mapping[str, float]) -> Float[np.ndarray, "2 d"]:
    found = np.array(ends, float)
    for name, value in fixed.items():
        require_choice("A fixed parameter", name, box.names)
        low, high = found[:, column := box.names.index(name)]
        if not low <= np.asarray(ends).dtype.type(value) <= high:
            raise ValueError(f"{name} must be fixed within {low:g} to {high:g}; got {value}.")
        found[:, column] = value
    if not np.ptp(found, axis=0).any():
        raise ValueError("All parameters are fixed, so there is nothing to choose. Use solve.")
    return found


@eqx.filter_jit
def _kriged(table: KrigingWeights, mu: Array) -> tuple[Array, Array]:
    return table.combined(mu), jax.jacfwd(table.combined)(mu)


def _correction(search: Search, points: np.ndarray, truths: np.ndarray) -> Slopes:
    """Kriging of what the ROM misses at the runs. It learns from one in far less time."""
    misses = np.nan_to_num(truths - [search.slopes(mu)[0] for mu in points])
    way = Kriging.fitted(points, centred_products(misses / search.scales), search.box.logarithmic)
    table = way.weights(points, table=misses)
    return lambda mu: tuple(map(np.asarray, _kriged(table, real(mu))))  # type: ignore[return-value]


def _with_the_solver(
    rounds: Rounds,
    goal: Goal,
    searcher: Callable[[Rom], Search],
    times: Numbers | None,
    budget: int,
) -> Optimum:
    record, truths = rounds.record, dict[str, np.ndarray]()
    rounds.explore(min(max(math.ceil(CAMPAIGN.exploring * budget), len(rounds.first)), budget - 1))
    search = searcher(rom := rounds.best())
    while True:
        done, runs = record.having(DONE), rounds.snapshots()
        model = runs.as_model()
        for number, row in enumerate(done):
            if row.name not in truths:
                truths[row.name] = np.asarray(goal(model, as_solution(runs, number, times)), float)
        known, failed = search.unit(runs.points), search.unit(record.points(FAILED))
        eligible = [row for row, x in zip(done, known, strict=True) if np.isfinite(x).all()]
        best = min(eligible, key=lambda row: search.rank(truths[row.name]), default=None)
        if best is not None:
            rounds.note(f"best so far {truths[best.name][0]:.6g}, in {best.name}")
        if len(record.rows) >= budget:
            break
        if len(done) >= CAMPAIGN.regrowth * len(rom.members):
            search = searcher(rom := rounds.best())
        gaps = np.linalg.norm(
            (failed := failed[np.isfinite(failed).all(axis=1)])[:, None] - known, axis=2
        )
        avoided = Avoided(failed, np.minimum(gaps.min(axis=1, initial=1), 1) / 2)
        correction = _correction(search, runs.points, np.array([truths[x.name] for x in done]))
        mu, hoped = search.best(correction, [] if best is None else [np.array(best.mu)], avoided)
        new = np.abs(search.unit(mu) - known).max(axis=1).min() > CAMPAIGN.settled
        if new and (best is None or search.gains(hoped, truths[best.name])):
            rounds.add(mu[None], exact=np.ptp(search.ends, axis=0) == 0)
            rounds.make(rom)
        elif len(rom.members) < len(done):
            search = searcher(rom := rounds.best())
        else:
            break
    rounds.save(rom)
    if best is None:
        raise RuntimeError("No run has succeeded at the fixed values. Allow more runs.")
    return _optimum(search, np.array(best.mu), truths[best.name], rom, record.path(best))


@numpy_promotion()
def optimise(
    source: AbstractSolver | Campaign,
    objective: Quantity,
    constraints: Mapping[Quantity, Bounds] | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    max_runs: int = 40,
    times: Numbers | None = None,
    starts: int = 8,
    seed: int = 0,
) -> Optimum:
    """Minimise an output under constraints, by its gradients through a ROM.

    A `Campaign` spends half of its budget on a ROM. Then its solver runs each optimum, which
    corrects the ROM, until no more is to be gained. The best run is reported.

    Args:
        source: a ROM, searched within its trained range; a full model; or a `Campaign`.
        objective: "drag", "lift", "moment" or "friction_drag"; or a differentiable `f(solution)`
            or `f(rom, solution)` that gives one number.
        constraints: for each such output its value, or `(lower, upper)` with None for no bound.
        fixed: parameters that keep a value. A campaign does better with those in its template.
        max_runs: a campaign's budget, with the runs that its folder holds already.
        times: as in `solve`.
        starts: of the search.
        seed: for those.
    """
    if not isinstance(source, AbstractSolver | Campaign):
        raise TypeError(f"Give a ROM, a model or a Campaign first; got a {type(source).__name__}.")
    goal, box = Goal(objective, constraints), source.parameters
    ends: Any = source.trained_range if isinstance(source, Rom) else [box.lower, box.upper]
    ends = [*zip(*source._box.values(), strict=True)] if isinstance(source, Campaign) else ends
    parts: tuple = goal, box, _ends(box, ends, fixed or {}), times, require_count("starts", starts)

    def searcher(solver: AbstractSolver) -> Search:
        return Search(solver, *parts, seed=seed)

    if isinstance(source, Campaign):
        budget = require_count("max_runs", max_runs, box.size + 3)
        with source._opened() as rounds:
            return _with_the_solver(rounds, goal, searcher, times, budget)
    search = searcher(source)
    return _optimum(search, *search.best(), source)

"""Add runs until the error estimate meets a tolerance."""

import dataclasses
import time
import warnings

import numpy as np
from jaxtyping import Array

from jaxrom.core.checks import require_count
from jaxrom.core.hints import FilePath
from jaxrom.core.modules import replace
from jaxrom.core.parallel import map_points
from jaxrom.core.status import Status
from jaxrom.core.tolerances import ROUND_OFFS
from jaxrom.models.model import AbstractModel
from jaxrom.models.parameters import Parameters
from jaxrom.models.solver import relative_error
from jaxrom.rom.report import REMEDIES
from jaxrom.rom.rom import Rom
from jaxrom.training.assemble import assemble
from jaxrom.training.greedy import Search
from jaxrom.training.members import Members, clock_steps, kept_steps
from jaxrom.training.predictions import AT_ONCE
from jaxrom.training.settings import SEARCH

_MOST_CORNER_PARAMETERS = 2  # Beyond this, corners would use up the budget and test nothing.


def _estimate(rom: Rom, mu: Array) -> tuple[Array | None, Array]:
    solution = rom.solve(mu)
    return solution.error_estimate, solution.status


def _first_members(box: Parameters, budget: int, seed: int) -> np.ndarray:
    """Points that span the whole box, so that nothing in it is out of range."""
    if box.size <= _MOST_CORNER_PARAMETERS:
        unit = np.concatenate([box.unit(box.lattice(2)), np.full((1, box.size), 0.5)])
    else:
        unit = np.array(box.unit(box.sample(min(2 * box.size + 1, budget), seed + 1)))
        unit = (unit - unit.min(axis=0)) / np.ptp(unit, axis=0)
    return np.asarray(box.from_unit(np.asarray(unit, box.lower.dtype)))[:budget]


def hoped_for(typical: dict[int, float], budget: int) -> float:
    """The least that the typical estimate may come down to, from its value by number of runs.

    It takes twice the order that was seen since there were half as many, and at least the first.
    Until there is such a trend, anything is possible.
    """
    count = max(typical)
    earlier = [known for known in typical if 2 * known <= count]
    if count < SEARCH.least_for_a_trend or not earlier or not 0 < typical[count] < np.inf:
        return 0.0
    then = max(earlier)
    order = np.log(max(typical[then] / typical[count], 1)) / np.log(count / then)
    return float(typical[count] * (count / budget) ** max(2 * order, 1))


def _confirmed(before: Rom, newest: Members, worst: float, tolerance: float) -> bool:
    """Whether a ROM whose worst estimate is `worst` meets the tolerance.

    The estimate alone is not trusted. The ROM `before` must also have met the tolerance at the
    newest runs, which were its worst candidates and which it had never seen. Enough of them
    also show how far the estimate errs on the high side.
    """
    few = len(newest.points) < SEARCH.witnesses
    if few and worst > tolerance:
        return False
    found = [before.solve(mu) for mu in newest.points]
    truths = newest.dictionary().snapshots[-1]
    errors = np.array([relative_error(*pair) for pair in zip(found, truths, strict=True)])
    estimates = np.array([solution.error_estimate for solution in found])
    return bool(
        np.all(errors <= tolerance) and (few or np.all(worst * errors <= tolerance * estimates))
    )


def to_tolerance(
    model: AbstractModel,
    tolerance: float,
    max_members: int,
    seed: int,
    frames: int,
    progress: bool | None,
    checkpoint: FilePath | None,
) -> Rom:
    """The ROM of the last round, with the search's history in its report."""
    began = time.perf_counter()
    box, least = model.parameters, ROUND_OFFS * float(np.finfo(model.dtype).eps)
    if tolerance < least:
        remedy = ', or call jax.config.update("jax_enable_x64", True) first' * (least > 1e-9)
        raise ValueError(
            f"A tolerance of {tolerance:g} is below what {model.dtype} can give; ask for at least "
            f"{least:.1g}{remedy}."
        )
    budget = require_count("max_members", max_members, 2 if box.size == 1 else box.size + 2)
    fewest, most = SEARCH.candidates
    tried = min(fewest * 2 ** max(box.size - 2, 0), most)
    candidates, steps = np.asarray(box.sample(tried, seed)), kept_steps(model, frames)
    search = Search(
        model,
        steps,
        clock_steps(model, frames),
        candidates,
        budget,
        progress,
        checkpoint,
        SEARCH.growth,
        SEARCH.least_padded,
    )
    rounds: list[tuple[Rom, int]] = []
    typical: dict[int, float] = {}

    def score(members: Members, count: int) -> tuple[np.ndarray, str | None]:
        rom = assemble(model, members, frames, began, final=False)
        estimates, status = map_points(_estimate, rom._bare(), candidates, AT_ONCE)
        scores = np.where(status > Status.OUT_OF_RANGE, np.inf, estimates)
        met = False
        if rounds:
            before, known = rounds[-1]
            newest = members.select(np.arange(known, count))
            met = _confirmed(before, newest, float(np.max(scores)), tolerance)
        rounds[:], typical[count] = [(rom, count)], float(np.median(scores))
        stalled = hoped_for(typical, budget) > tolerance
        return scores, "tolerance" if met else "stalled" if stalled else None

    members, found = search.run(_first_members(box, budget, seed), score)
    rom = assemble(model, members, frames, began)
    assert rom.report is not None
    if found.stopped != "tolerance":
        cause = (
            f"This problem will not reduce that far: the error falls too slowly for {budget} "
            "members to get there, so the search stopped. "
        ) * (found.stopped == "stalled")
        warnings.warn(
            f"The tolerance {tolerance:g} was not confirmed with {len(found.history)} members; the "
            f"worst estimate is {found.history[-1].worst:.2g}. {cause}Raise max_members or the "
            f"tolerance. {REMEDIES}",
            stacklevel=4,
        )
    return replace(
        rom, report=dataclasses.replace(rom.report, history=found.history, stopped=found.stopped)
    )

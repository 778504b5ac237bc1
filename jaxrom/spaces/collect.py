"""Run the full model at the members' parameters and keep some of its instants."""

import math
import os
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.checks import require_memory
from jaxrom.core.parallel import map_points
from jaxrom.core.status import Status
from jaxrom.models.solver import AbstractSolver


def _states(shared: tuple[AbstractSolver, Array | None], mu: Array) -> tuple[Array, Array]:
    model, times = shared
    solution = model.solve(mu, times=times)
    return solution.state[None] if solution.states is None else solution.states, solution.status


def snapshot_bytes(model: AbstractSolver, members: int, instants: int) -> float:
    """The memory that snapshots take, with the copies made while they are arranged."""
    values = float(members) * instants * len(model.fields) * math.prod(model.shape)
    return 3 * values * model.dtype.itemsize if values < 2**31 else np.inf


def require_room(model: AbstractSolver, members: int, instants: int) -> None:
    """Refuse snapshots that will not fit."""
    require_memory(
        snapshot_bytes(model, members, instants),
        f"Keeping {members} members at {instants} instants",
        "Use fewer members, cells or instants (stride= in Dictionary.sample, frames= in train)",
    )


def collect(
    model: AbstractSolver,
    points: Float[Array | np.ndarray, "members d"],
    steps: Sequence[int] | np.ndarray,
    *,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    seconds: list[float] | None = None,
) -> Float[np.ndarray, "instants members fields *cells"]:
    """The states after `steps`. No solve holds more than those instants."""
    if not np.all(np.isfinite(points)):
        raise ValueError("A member's parameter is NaN or infinite; give finite values.")
    require_room(model, len(points), len(steps))
    times = None if model.steady else model.time_of(np.asarray(steps))
    states, status = map_points(
        _states,
        (model, times),
        points,
        1,
        what="full solves",
        progress=progress,
        checkpoint=checkpoint,
        seconds=seconds,
    )
    if status.any():
        failed = np.flatnonzero(status)[0]
        unit = model.parameters.unit(points[failed])
        where = ", which is outside its parameter box" if np.any((unit < 0) | (unit > 1)) else ""
        raise RuntimeError(
            f"The full model failed at {np.asarray(points[failed]).tolist()}{where}: "
            f"{Status(status[failed]).message}."
        )
    return states.swapaxes(0, 1)

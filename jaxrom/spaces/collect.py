"""Run the full model at the training points and keep some of its instants."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.hints import FilePath
from jaxrom.core.memory import memory_limit, require_memory
from jaxrom.core.parallel import map_points
from jaxrom.core.status import Status
from jaxrom.models.solver import AbstractSolver

_MOST_VALUES = 2**31
_MOST_AT_ONCE = 64


def _states(shared: tuple[AbstractSolver, Array | None], mu: Array) -> tuple[Array, Array]:
    model, times = shared
    solution = model.solve(mu, times=times)
    return solution.state[None] if solution.states is None else solution.states, solution.status


def _values(model: AbstractSolver, members: int, instants: int) -> float:
    return float(members) * instants * len(model.fields) * math.prod(model.shape)


def _bytes(model: AbstractSolver, values: float) -> float:
    """With the copies that are made while snapshots are arranged."""
    return 3 * values * model.dtype.itemsize


def has_room(model: AbstractSolver, members: int, instants: int) -> bool:
    """Whether so many snapshots fit."""
    values = _values(model, members, instants)
    return values < _MOST_VALUES and _bytes(model, values) <= memory_limit()


def require_room(model: AbstractSolver, members: int, instants: int) -> None:
    """Refuse snapshots that will not fit."""
    values, what = (
        _values(model, members, instants),
        f"Keeping {members} members at {instants} instants",
    )
    remedy = "Use fewer members, cells or instants (stride= in Dictionary.sample, frames= in train)"
    if values >= _MOST_VALUES:
        raise MemoryError(
            f"{what} takes {values:.3g} values. A dictionary has 32-bit indices, so it holds "
            f"fewer than 2^31 (2.1e9) on any machine. {remedy}."
        )
    require_memory(_bytes(model, values), what, remedy)


def solves_at_once() -> int:
    """A CPU's cores take one run each. A GPU takes as many as its memory holds."""
    return 1 if jax.default_backend() == "cpu" else _MOST_AT_ONCE


def collect(
    model: AbstractSolver,
    points: Float[Array | np.ndarray, "members d"],
    steps: Sequence[int] | np.ndarray,
    *,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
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
        solves_at_once(),
        what="full solves",
        progress=progress,
        checkpoint=checkpoint,
        seconds=seconds,
        free=1,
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

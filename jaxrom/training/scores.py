"""Errors as an engineer reads them: over each field's variation, on the wall, and in the loads."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array

from jaxrom.core.programs import quick_jit
from jaxrom.geometry.grid import Grid
from jaxrom.models.loads import Surface, loads
from jaxrom.models.model import AbstractModel
from jaxrom.models.solver import Solution
from jaxrom.models.walls import on_a_mesh, reported_walls
from jaxrom.rom.report import Score

COUNTS = {"lift": 1e3, "drag": 1e4}


def over_variation(found: np.ndarray, truth: np.ndarray) -> float:
    """The L2 error over the truth's deviation from its mean; NaN if it has none."""
    spread = np.linalg.norm(truth - truth.mean()) if np.ptp(truth) else np.nan
    return float(np.linalg.norm(found - truth) / spread)


@quick_jit
def _surface(model: AbstractModel, state: Array, mu: Array, grid: Grid | None) -> Surface:
    return loads(*on_a_mesh(model, Solution(state, mu, mu=mu, grid=grid), None))


def scores(
    model: AbstractModel,
    points: np.ndarray,
    states: Sequence[np.ndarray] | np.ndarray,
    truths: Sequence[np.ndarray] | np.ndarray,
    grids: Sequence[Grid] | None = None,
) -> dict[str, tuple[float, float]]:
    """The median and the worst over some points: in per cent of the variation, or in counts."""
    found: dict[str, list[float]] = {}
    for number, (mu, state, truth) in enumerate(zip(points, states, truths, strict=True)):
        row = {}
        if reported_walls(model):
            grid = None if grids is None else grids[number]
            mine, true = (
                _surface(model, *(np.asarray(x, model.dtype) for x in (own, mu)), grid)
                for own in (state, truth)
            )
            row["wall pressure, %"] = 100 * over_variation(
                *map(np.asarray, (mine.pressure, true.pressure))
            )
            for name, count in COUNTS.items() if mine.lift is not None else ():
                miss = float(getattr(mine, name)) - float(getattr(true, name))
                row[f"{name}, counts"] = count * abs(miss)
        for name, own, wanted in zip(model.fields, np.asarray(state), truth, strict=True):
            row[f"{name}, %"] = 100 * over_variation(own, np.asarray(wanted, float))
        for name, value in row.items():
            found.setdefault(name, []).extend([value] * (not np.isnan(value)))
    return {name: (float(np.median(x)), max(x)) for name, x in found.items() if x}


def side_by_side(
    own: dict[str, tuple[float, float]], plain: dict[str, tuple[float, float]]
) -> tuple[Score, ...]:
    """A ROM's `scores` beside plain interpolation's."""
    return tuple(Score(name, own[name], plain[name]) for name in own if name in plain)

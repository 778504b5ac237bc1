"""From leave-one-out errors to the error to expect between the members."""

import numpy as np

from jaxrom.core.arrays import real
from jaxrom.rom.estimate import ErrorModel
from jaxrom.spaces.weights import Weights, unit_points
from jaxrom.training.selection import (
    LEAVE_ONE_OUT_PENALTY,
    Candidate,
    Judge,
    distance,
    variation,
    weights_at,
)


def _resampling_error(judge: Judge) -> float:
    """The error of linear interpolation between cells, which moving a member incurs."""
    final = judge.truth[:, -1]
    bends = sum(variation(np.diff(final, axis=axis)) for axis in range(1, final.ndim))
    return np.sum(bends) / 8 / (np.abs(final).sum() + 1e-30)


def _next_order(judge: Judge, chosen: Candidate) -> float:
    """The fall in error from the nearest member to linear interpolation, continued once more."""
    space = judge.space(chosen.aligned, chosen.bend)
    mus = 0.7 * judge.between + 0.3 * real(np.unique(judge.points, axis=0).mean(axis=0))
    best = weights_at(Weights.fit(judge.points, chosen.scheme, chosen.bend), mus)
    found = []
    for q, linear in zip(best, weights_at(space.weights, mus), strict=True):
        state = judge.states(space, q)
        first = distance(judge.states(space, linear), state)[-1]
        nearest = distance(judge.truth[np.argmax(linear)], state)[-1]
        found.append(first * min(2 * first / (nearest + 1e-30), 1))
    return float(np.mean(found))


def error_model(judge: Judge, chosen: Candidate) -> ErrorModel:
    """The estimate at the final time. With one member there is none, and it is NaN."""
    levels = np.full(len(judge.points), np.nan)
    if len(judge.held):
        unit = unit_points(judge.points)[0]
        closeness = 1 / (np.linalg.norm(unit[:, None] - unit[judge.held], axis=-1) + 0.2) ** 2
        levels = closeness @ chosen.errors[:, -1] / closeness.sum(axis=1) / LEAVE_ONE_OUT_PENALTY
        # On a lattice the other members all but fix the missing one: leave-one-out is too kind.
        if unit.shape[1] > 1:
            levels = np.maximum(levels, _next_order(judge, chosen))
    floor = _resampling_error(judge) if chosen.aligned else 0
    return ErrorModel(real(0), real(levels), real(floor), judge.dictionary.weights)

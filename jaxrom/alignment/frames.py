"""Keyframes: all runs at one scaled time, in reference coordinates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrom.alignment.curves import at_nodes
from jaxrom.alignment.registration import register, rotations
from jaxrom.alignment.runs import Runs
from jaxrom.alignment.settings import LINES
from jaxrom.alignment.smoothing import smoothed
from jaxrom.core.tolerances import ROUND_OFF


class Frame(NamedTuple):
    """Aligned runs.

    Attributes:
        paths: at each point of the common coordinate, the position in cells, then the fields.
        curve: the runs' mean wave curve at those points.
        reached: the runs that go this far. The others have their nearest's path.
        period: what a path gains in one turn of a periodic grid.
    """

    paths: Float[np.ndarray, "members points 1+fields"]
    curve: Float[np.ndarray, "points channels"]
    reached: Bool[np.ndarray, " members"]
    period: Float[np.ndarray, "members 1+fields"] | None

    def at(
        self, points: Float[np.ndarray, " n"], members: np.ndarray | slice = slice(None)
    ) -> Float[np.ndarray, "members n 1+fields"]:
        """The paths of all runs, or of some, at fractional points."""
        paths, period = self.paths[members], None if self.period is None else self.period[members]
        return at_nodes(paths, np.tile(points, (len(paths), 1)), period)


def _unwound(runs: Runs, curves: np.ndarray, before: np.ndarray) -> np.ndarray:
    """How far round a periodic grid each run is, in turns.

    Neighbours are compared, and the keyframe `before` says what to expect, so whole turns add up.
    """
    turns = np.zeros(runs.members)
    if runs.links:
        parents, children = np.transpose(runs.links)
        shifts = rotations(curves[parents], curves[children], before[children] - before[parents])
        for parent, child, shift in zip(parents, children, shifts, strict=True):
            turns[child] = turns[parent] + shift
    return turns


def frames(
    runs: Runs, times: Float[np.ndarray, "frames members"], drift: float = 0.0
) -> Iterator[Frame]:
    """Align the runs at each row of times, one row after another.

    Between two kept instants, a run is aligned at both, and its path is interpolated.
    Positions are given less `drift` times the time.
    """
    turns = np.zeros(runs.members) if runs.periodic else None
    for row in times:
        reached = runs.reaching(row)
        place = np.interp(np.minimum(row, runs.ends), runs.times, np.arange(len(runs.times)))
        earlier = np.floor(place + ROUND_OFF).astype(int)
        gone = np.where(reached & (place - earlier > ROUND_OFF), place - earlier, 0)
        between = np.flatnonzero(gone)
        members = np.r_[: runs.members, between]
        profiles, curves = runs.waves(np.r_[earlier, earlier[between] + 1], members)
        if turns is not None:
            turns = _unwound(runs, curves, turns)
        used = np.flatnonzero(reached[members])
        nearest = np.linalg.norm(runs.unit - runs.unit[runs.root], axis=1)[members[used]]
        root = int(np.lexsort((nearest, ~runs.active[members[used]]))[0])
        curves = curves[used]
        nodes = register(curves, root, None if turns is None else turns[members[used]])

        table = np.concatenate([profiles.positions[:, None], profiles.values], axis=1)[used]
        table = np.ascontiguousarray(table.swapaxes(1, 2))
        period = runs.cells * (np.arange(table.shape[2]) == 0) * np.ones((len(table), 1))
        found = at_nodes(table, nodes, period if runs.periodic else None)
        curve = at_nodes(curves, nodes, curves[:, -1] if runs.periodic else None).mean(axis=0)
        paths = np.empty((runs.members, *found.shape[1:]))
        paths[reached] = found[: reached.sum()]
        paths[between] += gone[between, None, None] * (found[reached.sum() :] - paths[between])
        paths[reached & runs.active, :, 0] -= drift * row[reached & runs.active, None]
        if not runs.sampled:  # Any slide would take a knot off a jump that has no width.
            paths[reached] = smoothed(
                paths[reached], runs.unit[reached], period[0, 0] * runs.periodic
            )
        apart = np.linalg.norm(runs.unit[~reached, None] - runs.unit[reached], axis=-1)
        paths[~reached] = paths[reached][apart.argmin(axis=1)]
        yield Frame(paths, curve, reached, period[[0] * runs.members] if runs.periodic else None)


class Passage(NamedTuple):
    """Points of an earlier and a later keyframe that hold the same waves. Both rise."""

    earlier: Float[np.ndarray, " points"]
    later: Float[np.ndarray, " points"]

    def then(self, following: "Passage", periodic: bool) -> "Passage":
        """On through the next passage, which starts at the keyframe where this one ends."""
        first, second = self, following
        if periodic:
            turns = LINES.pieces * (
                np.floor((self.later[0] - following.earlier[0]) / LINES.pieces) + np.arange(2)
            )
            second = Passage(*((side + turns[:, None]).ravel() for side in following))
        # A wave that is born in one passage has many points in one keyframe and few in the other.
        middle = np.union1d(first.later, second.earlier.clip(first.later[0], first.later[-1]))
        ends = np.interp(middle, first.later, first.earlier), np.interp(middle, *second)
        along = ends[0] + ends[1]
        even = np.linspace(along[0], along[-1], LINES.pieces + 1)
        return Passage(*(np.interp(even, along, end) for end in ends))


def passage(earlier: Frame, later: Frame) -> Passage:
    """Follow the waves from one keyframe to the next. One match serves all runs."""
    curves, turns = np.stack([earlier.curve, later.curve]), None
    if earlier.period is not None:
        offset = (curves[0, :1, 0] - curves[1, :1, 0]) / LINES.domain_length
        turns = np.r_[0, rotations(curves[:1], curves[1:], offset)]
    return Passage(*register(curves - curves[:, :1], 1, turns))

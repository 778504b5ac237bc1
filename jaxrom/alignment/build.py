"""From the runs' histories to slabs, at each resolution that is wanted."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrom.alignment.curves import at_nodes, nodes_of
from jaxrom.alignment.frames import Frame, Passage, frames, passage
from jaxrom.alignment.runs import Runs
from jaxrom.alignment.slabs import slab

_DRIFT_FRAMES = 8


class Layout(NamedTuple):
    """Slabs that end at some of the keyframes, given by index, with this many knots."""

    ends: Sequence[int]
    knots: int


class Aligned(NamedTuple):
    """The paths for each layout, in conserved variables, and who has reached each keyframe."""

    paths: list[Float[np.ndarray, "slabs members 2 1+fields knots"]]
    reached: Bool[np.ndarray, "frames members"]


def drift(runs: Runs, rates: np.ndarray) -> float:
    """On a periodic grid: how far patterns drift, beyond what their scaled time accounts for.

    It is the slope of the runs' mean positions against when they reach one scaled time.
    """
    if not runs.periodic:
        return 0.0
    times = np.linspace(0, 1, _DRIFT_FRAMES + 1)[:, None] / rates
    *_, last = frames(runs, times)
    known = last.reached & runs.active
    return float(np.polyfit(times[-1, known], last.paths[known, :, 0].mean(axis=1), 1)[0])


def moving_slabs(
    runs: Runs,
    times: Float[np.ndarray, "frames members"],
    layouts: Sequence[Layout],
    drift: float = 0.0,
) -> Aligned:
    """Align the runs at each row of times. Only the keyframes that open a slab stay in memory."""
    paths: list[list[np.ndarray]] = [[] for _ in layouts]
    opening: list[tuple[Frame, list[Passage]]] = []
    reached, before = [], None
    joined = functools.partial(Passage.then, periodic=runs.periodic)
    for index, frame in enumerate(frames(runs, times, drift)):
        reached.append(frame.reached)
        if before is None:
            opening = [(frame, []) for _ in layouts]
        else:
            way = passage(before, frame)
            for number, (layout, (first, ways)) in enumerate(zip(layouts, opening, strict=True)):
                ways.append(way)
                if index in layout.ends:
                    paths[number].append(
                        slab(first, frame, functools.reduce(joined, ways), layout.knots)
                    )
                    opening[number] = frame, []
        before = frame
    if len(times) == 1:  # A steady flow, or final states alone: a slab in which nothing moves.
        assert before is not None
        still = Passage(*[np.arange(before.paths.shape[1], dtype=float)] * 2)
        paths = [[slab(before, before, still, layout.knots)] for layout in layouts]
    return Aligned([np.stack(slabs) for slabs in paths], np.array(reached))


def fixed_slabs(runs: Runs, instants: np.ndarray, knots: int) -> np.ndarray:
    """Slabs between some instants, on even knots that stand still."""
    x, ends = np.linspace(0, runs.cells, knots), []
    for instant in instants:
        profiles, _ = runs.waves(np.full(runs.members, instant), np.arange(runs.members))
        table = np.concatenate([profiles.positions[:, None], profiles.values], axis=1)
        ends.append(at_nodes(table.swapaxes(1, 2), nodes_of(profiles.positions, x[None])))
    pairs = list(itertools.pairwise(ends)) or [(ends[0], ends[0])]
    return np.array(pairs).transpose(0, 2, 1, 4, 3)

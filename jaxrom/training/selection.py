"""Choose the space and the interpolation by leaving out one member at a time."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import real
from jaxrom.models.grid import Grid
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.weights import SCHEMES, Weights, unit_points
from jaxrom.training.alignment import align_at
from jaxrom.training.member_graph import spanning_links

_BENDS = (-0.5, -0.25, 0.3, 0.6, 1.0, 2.0)
_MOST_HELD_OUT = 12
_JUDGED_INSTANTS = 4
_PROBES = 10
# Leaving a member out doubles a gap, which multiplies the error by about this much.
LEAVE_ONE_OUT_PENALTY = 3.0

Space = Dictionary | AlignedDictionary


class Candidate(NamedTuple):
    """A way to interpolate, with its leave-one-out errors (held-out members, instants)."""

    aligned: bool
    scheme: str
    bend: np.ndarray
    errors: np.ndarray
    score: float

    @property
    def name(self) -> str:
        """The candidate in words."""
        bent = f" (bend {', '.join(f'{b:g}' for b in self.bend)})" if self.bend.any() else ""
        return f"{'aligned' if self.aligned else 'plain'} {self.scheme} interpolation{bent}"


def distinct(points: np.ndarray) -> np.ndarray:
    """The index of each distinct member, in an order that does not depend on theirs."""
    return np.unique(points, axis=0, return_index=True)[1]


def held_out(points: np.ndarray) -> np.ndarray:
    """The members to leave out: where possible, those that the others still surround."""
    members = distinct(points)
    spans = (
        [np.ptp(points[members[members != j]], axis=0) for j in members] if len(members) > 1 else []
    )
    inner = [
        j for j, span in zip(members, spans, strict=False) if np.all(span == np.ptp(points, 0))
    ]
    chosen = np.array(inner or members[: len(spans)], int)
    return chosen[:: max(-(-len(chosen) // _MOST_HELD_OUT), 1)]


def without(points: np.ndarray, member: int) -> np.ndarray:
    """Indices in which another member stands in for one, so that no shape changes."""
    same = np.all(points == points[member], axis=1)
    return np.where(same, np.flatnonzero(~same)[0], np.arange(len(points)))


def weights_without(points: np.ndarray, member: int, scheme: str, bend: Any) -> Array:
    """The weights of the other members at one member's parameter."""
    index = without(points, member)
    found = np.asarray(weights_at(Weights.fit(points[index], scheme, bend), real(points[[member]])))
    return real(np.bincount(index, found[0], len(points)))


@jax.jit
def weights_at(weights: Weights, mus: Array) -> Array:
    """The weights at several points."""
    return jax.vmap(weights)(mus)


@eqx.filter_jit
def _first_field(space: Space, q: Array, steps: Array) -> Array:
    return jax.lax.map(lambda step: space.present(q, step, None, True)[0], steps)


def variation(states: np.ndarray) -> np.ndarray:
    """The total variation of each state along the first axis."""
    jumps = [np.abs(np.diff(states, axis=axis)) for axis in range(1, states.ndim)]
    return sum(jump.reshape(len(states), -1).sum(axis=1) for jump in jumps)  # type: ignore[return-value]


def distance(states: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The relative L1 error of each state along the first axis."""
    misses, sizes = (np.abs(x).reshape(len(truth), -1).sum(axis=1) for x in (states - truth, truth))
    return misses / np.maximum(sizes, 1e-3 * sizes.max() + 1e-30)


def _between(members: np.ndarray) -> np.ndarray:
    """A fixed number of points, each a third of the way from a member to a neighbour."""
    unit = unit_points(members)[0]
    _, links = spanning_links(unit, np.ones(len(unit), bool))
    links.sort(key=lambda link: -np.linalg.norm(unit[link[0]] - unit[link[1]]).round(9))
    ends = members[np.resize(links or [(0, 0)], (_PROBES // 2, 2))]
    return (2 * ends + ends[:, ::-1]).reshape(_PROBES, -1) / 3


class Judge:
    """Scores candidates on a few instants of a dictionary."""

    def __init__(self, dictionary: Dictionary, grid: Grid | None) -> None:
        self.dictionary, self.grid = dictionary, grid
        self.points = np.asarray(dictionary.parameters)
        steps = np.asarray(dictionary.steps)

        def evenly(count: int) -> np.ndarray:
            wanted = steps[-1] * np.arange(1, count + 1) / count
            return np.unique(np.abs(steps[:, None] - wanted).argmin(axis=0))

        self.slots = evenly(_JUDGED_INSTANTS)
        # On a periodic grid the maps need the history between the judged instants too.
        periodic = grid is not None and grid.periodic == (True,)
        self.frames = np.union1d(self.slots, evenly(12)) if periodic else self.slots
        self.steps = jnp.asarray(steps[self.slots], jnp.int32)
        self.emphasis = np.where(self.slots == self.slots[-1], 3, 1)  # Most users want the end.
        self.truth = np.asarray(dictionary.snapshots)[self.slots, :, 0].swapaxes(0, 1)
        self.held = held_out(self.points)
        members = self.points[distinct(self.points)]
        self.between = real(_between(members))
        self.for_totals = Weights.fit(self.points, "polynomial" if len(members) < 10 else "cubic")
        self.spaces: dict[tuple, Space] = {}

    def space(self, aligned: bool, bend: np.ndarray) -> Space:
        """The plain dictionary, or the one aligned on the judged instants."""
        if not aligned or self.grid is None:
            return self.dictionary
        key = tuple(bend) if len(self.grid.shape) == 1 else ()
        if key not in self.spaces:
            space = align_at(self.dictionary, self.grid, self.frames, bend)
            # Restoring the totals would hide lost mass, which is the one sure sign of an error.
            self.spaces[key] = dataclasses.replace(space, balance=None)
        return self.spaces[key]

    def states(self, space: Space, q: Any) -> np.ndarray:
        """The first field at the judged instants."""
        return np.asarray(_first_field(space, real(q), self.steps))

    def predict(self, chosen: Candidate, mu: Array) -> np.ndarray:
        """The first field at the final time."""
        q = weights_at(Weights.fit(self.points, chosen.scheme, chosen.bend), mu[None])[0]
        return self.states(self.space(chosen.aligned, chosen.bend), q)[-1]

    def __call__(self, aligned: bool, scheme: str, bend: np.ndarray) -> Candidate:
        space = self.space(aligned, bend)
        errors = np.array(
            [
                distance(
                    self.states(space, weights_without(self.points, j, scheme, bend)), self.truth[j]
                )
                for j in self.held
            ]
        )
        # Leave-one-out never sees the interpolant of all members, so look at that for ringing.
        weights = np.asarray(weights_at(Weights.fit(self.points, scheme, bend), self.between))
        states = np.array([self.states(space, q) for q in weights])
        variations = np.array([variation(state) for state in states])
        usual = np.array([variation(member) for member in self.truth])
        linear = np.asarray(weights_at(self.dictionary.weights, self.between))
        ringing = np.max(variations / (np.maximum(weights @ usual, linear @ usual) + 1e-30), axis=0)
        penalty = 1 + 20 * np.clip(np.median(ringing) - 1.01, 0, None)
        amplification = np.abs(weights).sum(axis=1).max()
        penalty *= amplification**0.2 * max(amplification / 6, 1)
        # Roots keep one hard instant, and one trivial one, from deciding alone.
        typical = np.average(np.sqrt(errors.mean(axis=0)), weights=self.emphasis) ** 2
        typical += np.finfo(errors.dtype).eps ** 0.75
        cells = tuple(range(2, states.ndim))
        totals = np.asarray(weights_at(self.for_totals, self.between)) @ self.truth.sum(axis=cells)
        lost = np.abs(states.sum(axis=cells) - totals) / (np.abs(states).sum(axis=cells) + 1e-30)
        typical += LEAVE_ONE_OUT_PENALTY * np.median(lost.max(axis=0))
        return Candidate(
            aligned, scheme, bend, errors, float(np.nan_to_num(typical * penalty, nan=np.inf))
        )


def choose(judge: Judge) -> tuple[Candidate, list[Candidate]]:
    """The best candidate, and the best of each kind."""
    points = judge.points
    straight = np.zeros(points.shape[1])
    kinds = (False, True) if judge.grid is not None else (False,)
    if len(distinct(points)) < 3:  # Too few to judge: leaving one out leaves nothing to blend.
        errors = judge(False, "linear", straight).errors if len(judge.held) else np.ones((0, 1))
        return Candidate(kinds[-1], "linear", straight, errors, np.inf), []
    tried = [judge(aligned, scheme, straight) for aligned in kinds for scheme in SCHEMES]

    def rank(candidate: Candidate) -> float:
        """Near-ties go to the plain space, to no bend, and to higher order: with one member
        left out the schemes can coincide, and with all of them the higher order gains."""
        handicap = (1.25 if candidate.aligned else 1) * (1.1 if candidate.bend.any() else 1)
        return candidate.score * handicap * {"linear": 1.5, "cubic": 1.05}.get(candidate.scheme, 1)

    best = min(tried, key=rank)
    for axis in range(points.shape[1]):
        if len(np.unique(points[:, axis])) >= 4:
            start = best
            bends = [np.where(np.arange(len(straight)) == axis, b, start.bend) for b in _BENDS]
            bent = [judge(start.aligned, scheme, bend) for bend in bends for scheme in SCHEMES[1:]]
            best = min([start, *bent], key=rank)
    return best, tried if not best.bend.any() else [*tried, best]

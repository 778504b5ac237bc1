"""Histories at any parameters: the march from an interpolated start, and the runs' defects."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrom.core.arrays import real
from jaxrom.core.checkpoints import digest
from jaxrom.core.phases import each
from jaxrom.core.tolerances import UNDERFLOW
from jaxrom.geometry.operators import averaging_step
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.euler import Euler
from jaxrom.models.law import Conversion
from jaxrom.models.shallow_water import ShallowWater
from jaxrom.training.in_time.march import March, Numerics, Slab, State
from jaxrom.training.in_time.own_defects import OwnDefects
from jaxrom.training.settings import IN_TIME

Runs = Float[np.ndarray, "instants runs fields n"]


@eqx.filter_jit
def conserved(
    equation: AbstractEquation, conversion: Conversion, states: Array, mu: Array
) -> Float[Array, "instants fields n"]:
    """The equation's fields, from those of one run."""
    return jax.vmap(lambda state: conversion.conserved(equation.at(mu), state))(states)


@eqx.filter_jit
def _unmixed(equation: AbstractEquation, w: Array, mu: Array, back: bool) -> Array:
    law = equation.at(mu)
    return law.to_conserved(w) if back else law.to_primitive(w)


def plainest(
    equation: AbstractEquation, w: State, mu: np.ndarray, back: bool = False
) -> Float[np.ndarray, "fields n"]:
    """A gas in primitive variables, or `back`. Users set those, so they interpolate best."""
    if not isinstance(equation, Euler):
        return w
    return np.asarray(_unmixed(equation, real(w), real(mu), back))


def bounded_blend(
    equation: AbstractEquation, weights: np.ndarray, states: Float[np.ndarray, "runs fields n"]
) -> State:
    """Within the runs' range. For water so are the velocities, which a thin blend would blow up."""
    blend = np.tensordot(weights, states, 1).clip(states.min(axis=0), states.max(axis=0))
    if isinstance(equation, ShallowWater):
        speeds = states[:, 1:] / np.maximum(states[:, :1], float(equation.dry_depth))
        depth = np.maximum(blend[0], 0)
        blend[1:] = blend[1:].clip(depth * speeds.min(axis=0), depth * speeds.max(axis=0))
    return blend


@eqx.filter_jit
def _changed(
    equation: AbstractEquation, conversion: Conversion, start: Array, w: Array, mu: Array
) -> Array:
    return conversion.changed(equation.at(mu), start, w)


class Flow(NamedTuple):
    """One history to be made: where, from which runs with which weights, and its first state."""

    mu: np.ndarray
    usable: Bool[np.ndarray, " runs"]
    weights: Float[np.ndarray, " runs"]
    start: State


class Reached(NamedTuple):
    """A flow at the times of a slab after its first: as marched, the runs' part, and the totals."""

    marched: Float[np.ndarray, "times fields n"]
    defects: Float[np.ndarray, "times fields n"]
    totals: Float[np.ndarray, "times fields"]


class Histories:
    """`runs` are in their own fields, and `waves` in the equation's.

    Attributes:
        work: the cells times the stages of one history.
        marched: each run, from its own first state; NaN where that failed.
    """

    def __init__(
        self,
        march: March,
        numerics: Numerics,
        conversion: Conversion,
        runs: Runs,
        waves: Runs,
        points: np.ndarray,
        times: np.ndarray,
    ) -> None:
        self.march, self.numerics, self.conversion = march, numerics, conversion
        self.runs, self.times = runs, times
        beside = (zip(own[..., march.beside], points, strict=True) for own in waves)
        self._beside = np.array([[plainest(march.equation, *x) for x in own] for own in beside])
        self.volumes = np.asarray(march.metrics.volumes, float)
        self.units = march.units(runs, conversion.rows)
        known = [*conversion.rows, *conversion.derived(march.equation)]
        self._others = np.setdiff1d(np.arange(runs.shape[2]), known)
        self._step = averaging_step(march.table.links())
        every, alone = np.ones(len(points), bool), np.eye(len(points))
        self.own = [Flow(x[0], every, *x[1:]) for x in zip(points, alone, runs[0], strict=True)]
        self._blended = np.unique(np.linspace(0, len(points) - 1, IN_TIME.blended_runs).astype(int))
        self.marched, self.work = runs.copy(), 0.0
        for slot, (found, stages) in enumerate(self._marched(self.own, [1] * len(runs[1:]), None)):
            self.marched[slot + 1] = [own[-1] for own in found]
            self.work += stages * runs.shape[3] / len(points)

    def _waves(self, flow: Flow) -> State:
        parts = self.march.equation, self.conversion, real(flow.start[None]), real(flow.mu)
        return np.asarray(conserved(*parts))[0]

    def consistent(self, flow: Flow) -> Flow:
        """With a first pressure and temperature that follow from the conserved fields."""
        if not (rows := self.conversion.derived(self.march.equation)):
            return flow
        start, w, mu = flow.start.copy(), real(self._waves(flow)), real(flow.mu)
        shown = (
            _changed(self.march.equation, self.conversion, real(x), w, mu) for x in self.runs[0]
        )
        start[rows] = np.tensordot(flow.weights, [np.asarray(x)[rows] for x in shown], 1)
        return flow._replace(start=start)

    def slab(
        self, flow: Flow, w: State, slot: int, parts: int
    ) -> tuple[Float[np.ndarray, "parts fields n"], int]:
        """Conserved states at even times in a slab, and its stages. One that fails is retried."""
        beside = self._beside[slot : slot + 2]
        blends = [bounded_blend(self.march.equation, flow.weights, own) for own in beside]
        ends = [plainest(self.march.equation, v, flow.mu, True) for v in blends]
        states = np.array([self._waves(flow)[:, self.march.beside], *ends])
        slab = Slab(flow.mu, states, np.linspace(self.times[slot], self.times[slot + 1], parts + 1))
        careful = self.numerics._replace(stages=2, courant=min(IN_TIME.courants))
        for numerics in (self.numerics, careful):
            found, stages = self.march(numerics, w, slab)
            if np.isfinite(found[-1]).all() or not np.isfinite(w).all():
                break
        return found, stages

    def in_fields(self, flow: Flow, waves: np.ndarray, slot: int) -> np.ndarray:
        """States of a slab in the runs' fields. Those that the law lacks follow the weights."""
        parts = self.march.equation, self.conversion, real(flow.start)
        found = np.array([_changed(*parts, real(w), real(flow.mu)) for w in waves], np.float32)
        ends = np.tensordot(flow.weights, self.runs[slot : slot + 2][:, :, self._others], (0, 1))
        found[:, self._others] = _between(ends[0], ends[1], len(waves))
        return found

    def _advanced(self, slot: int, parts: int, job: tuple[Flow, State]) -> list[np.ndarray]:
        """The last conserved state of a slab, all in the runs' fields, and the stages it took."""
        found, stages = self.slab(*job, slot, parts)
        return [found[-1], self.in_fields(job[0], found, slot), np.array(stages)]

    def _marched(
        self, flows: Sequence[Flow], parts: Sequence[int], inputs: np.ndarray | None
    ) -> Iterator[tuple[Sequence[np.ndarray], int]]:
        """Each slab's states, and its stages over all flows."""
        states: Sequence[State] = [self._waves(flow) for flow in flows]
        for slot, count in enumerate(parts):
            what, jobs = (
                f"marching slab {slot + 1} of {len(parts)}",
                [*zip(flows, states, strict=True)],
            )
            known = None if inputs is None else (inputs, count)
            found = each(what, partial(self._advanced, slot, count), jobs, known)
            states, fields, stages = zip(*found, strict=True)
            yield fields, int(np.sum(stages))

    def __call__(self, flows: Sequence[Flow], parts: Sequence[int]) -> Iterator[list[Reached]]:
        """Slab by slab, since all instants of all flows may not fit in memory."""
        before = [(0 * flow.start, 0 * flow.start[:, 0]) for flow in flows]
        # The law's functions cannot be hashed, but the runs that they gave can.
        inputs = digest((self.runs, self.marched, self.times))
        for slot, (found, _) in enumerate(self._marched(flows, parts, inputs)):
            defects = self.runs[slot + 1] - self.marched[slot + 1]
            some = self._blended
            blend = OwnDefects(self.marched[slot + 1, some], defects[some], self.units, self._step)
            missing, reached = defects @ self.volumes, []
            for number, (flow, states) in enumerate(zip(flows, found, strict=True)):
                now = blend(states[-1], flow.usable[some]), flow.weights @ missing
                pairs = zip(before[number], now, strict=True)
                own, lacking = (_between(*pair, len(states)) for pair in pairs)
                reached.append(
                    Reached(states, own.astype(np.float32), states @ self.volumes + lacking)
                )
                before[number] = now
            yield reached


def _between(before: np.ndarray, after: np.ndarray, parts: int) -> np.ndarray:
    return np.linspace(before, after, parts + 1)[1:]


def relative(misses: np.ndarray, states: np.ndarray) -> np.ndarray:
    """L1 norms over the cells. A field that is zero has no error."""
    return np.abs(misses).sum(axis=-1) / (np.abs(states).sum(axis=-1) + UNDERFLOW)

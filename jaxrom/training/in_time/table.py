"""Make histories all over the box, and keep them as a space that kriging reads."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxrom.core.arrays import real
from jaxrom.core.tolerances import SAME, SMALL
from jaxrom.models.shallow_water import ShallowWater
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.history import History
from jaxrom.spaces.kriging import centred_products
from jaxrom.spaces.limits import Limits, never_negative, wet_speeds
from jaxrom.spaces.weights import Weights
from jaxrom.training.in_time.compression import Modes, compressed
from jaxrom.training.in_time.histories import Flow, Histories
from jaxrom.training.in_time.smoothing import Denoiser, best_smoother, smoother


class Table(NamedTuple):
    """The space, and its relative L1 errors at each sample that is left out."""

    space: History
    errors: Float[np.ndarray, "instants samples fields"]


class _Instant(NamedTuple):
    """The `errors` are relative, and the `doubts` are each cell's mean error in the first field."""

    modes: Modes
    totals: Float[np.ndarray, "samples fields"]
    errors: Float[np.ndarray, "samples fields"]
    doubts: Float[np.ndarray, " n"]
    speeds: np.ndarray | None


class _Slab(NamedTuple):
    """Instants that share kriging's metric and noise. They hold the samples that are `sound`."""

    sound: Bool[np.ndarray, " samples"]
    metric: np.ndarray
    noise: float
    instants: list[_Instant]


class Tabulation:
    """`shares` are of the runs' defects at each saved instant, and `tolerances` of the modes."""

    def __init__(self, histories: Histories, shares: np.ndarray, tolerances: np.ndarray) -> None:
        self.histories, self.shares, self.tolerances = histories, shares, tolerances
        runs, conversion, equation = histories.runs, histories.conversion, histories.march.equation
        self.units = histories.units
        self.flow = conversion.rows if isinstance(equation, ShallowWater) else ()
        rows = conversion.rows[:1] if conversion.primitive else conversion.rows
        # A flow that never turns back has positive momenta, which nothing keeps from being zero.
        momenta = {equation.normal_momentum(axis) for axis in range(equation.dimensions)}
        self.conserved = tuple(
            row for n, row in enumerate(rows) if n not in momenta and never_negative(runs)[row]
        )
        self._deepest = runs[:, :, 0].max()

    def _scaled(self, states: np.ndarray) -> np.ndarray:
        return np.asarray(states, np.float32) / self.units[:, None].astype(np.float32)

    def _instant(
        self, states: np.ndarray, totals: np.ndarray, denoiser: Denoiser, slot: int
    ) -> _Instant:
        smooth, misses = denoiser(scaled := self._scaled(states))
        modes = compressed(smooth.reshape(len(states), -1), self.tolerances[slot])
        kept = modes.amounts.astype(np.float32) @ modes.rows
        wrong = np.abs(misses), np.abs(kept.reshape(states.shape) - smooth)
        sizes = np.maximum(sizes := np.abs(scaled).sum(axis=2), SMALL * sizes.max(axis=0))
        errors = np.hypot(*(x.sum(axis=2) for x in wrong)) / sizes.clip(SAME)
        doubts = np.hypot(*(x[:, 0].mean(axis=0) for x in wrong)) * self.units[0]
        speeds = wet_speeds(states[:, self.flow], self._deepest).max(axis=0) if self.flow else None
        return _Instant(modes, totals, errors, doubts, speeds)

    def _samples(self, flows: Sequence[Flow], parts: Sequence[int]) -> Iterator[list[tuple]]:
        """For the start and then each slab, every flow's states and totals at its instants."""
        starts = np.array([flow.start for flow in flows])
        volumes, runs = self.histories.volumes, self.histories.runs
        # Moving a front does not keep a total, and the runs' own are smooth.
        totals = np.array([flow.weights for flow in flows]) @ (runs[0] @ volumes)
        yield [*zip(starts[:, None], totals[:, None], strict=True)]
        gaps = totals - starts @ volumes
        for share, reached in zip(self.shares[1:], self.histories(flows, parts), strict=True):
            states = (x.marched + np.float32(share) * x.defects for x in reached)
            yield [*zip(states, [x.totals for x in reached] + gaps[:, None], strict=True)]

    def _slab(self, samples: list[tuple], nodes: np.ndarray, sound: np.ndarray, slot: int) -> _Slab:
        def at(part: int) -> tuple[np.ndarray, np.ndarray]:
            states, totals = zip(*itertools.compress(samples, sound), strict=True)
            return np.array([x[part] for x in states]), np.array([x[part] for x in totals])

        last = self._scaled(at(-1)[0]).reshape(sound.sum(), -1)
        metric, noise, _ = best_smoother(nodes[sound], centred_products(last.astype(float)))
        denoiser, parts = Denoiser(nodes[sound], metric), range(len(samples[0][0]))
        return _Slab(sound, metric, noise, [self._instant(*at(x), denoiser, slot) for x in parts])

    def _limits(self, found: Sequence[_Instant]) -> Limits:
        speeds = None
        if self.flow:
            fastest = wet_speeds(self.histories.runs[:, :, self.flow], self._deepest).max()
            speeds = real(np.array([x.speeds for x in found]).clip(0, fastest))
        return Limits(real(self.histories.volumes), self.conserved, self.flow, speeds)

    def _factors(self, slab: _Slab, nodes: np.ndarray, sound: np.ndarray, most: int) -> Iterator:
        """Each instant's metric and modes, the factors for amounts and totals, and its errors."""
        exact, smooth = (smoother(nodes, slab.metric, *x).fit for x in ((), (slab.noise,)))
        kept = sound[slab.sound]
        for own in slab.instants:
            rows, amounts = own.modes.padded(most)
            factors = exact @ amounts[kept], smooth @ own.totals[kept][:, self.conserved]
            yield slab.metric, rows.reshape(most, len(self.units), -1), *factors, own.errors[kept]

    def __call__(
        self, dictionary: Dictionary, flows: Sequence[Flow], parts: Sequence[int], box: Weights
    ) -> Table | None:
        """Samples whose march failed are left out. If those are most, there is no table."""
        nodes = np.asarray(jax.vmap(box.unit)(real(np.array([x.mu for x in flows]))), float)
        slabs, sound = [], np.ones(len(flows), bool)
        for slot, samples in enumerate(self._samples(flows, parts)):
            sound = sound & [np.isfinite(states).all() for states, _ in samples]
            if sound.mean() < 1 / 2:
                return None
            slabs.append(self._slab(samples, nodes, sound, slot))
        found = [own for slab in slabs for own in slab.instants]
        most = max(len(x.modes.rows) for x in found)
        every = (x for slab in slabs for x in self._factors(slab, nodes[sound], sound, most))
        metrics, modes, amounts, totals, errors = map(np.array, zip(*every, strict=True))
        steps = np.concatenate([[0], *(n + np.arange(1, x + 1) / x for n, x in enumerate(parts))])
        space = History(
            dictionary,
            box,
            real(nodes[sound]),
            real(steps),
            real(metrics),
            jax.device_put(modes),
            real(amounts.astype(np.float32)),  # Further digits would only fill the file.
            real(totals),
            real(self.units),
            real(np.array([x.doubts for x in found])),
            self._limits(found),
        )
        return Table(space, errors)

"""Make histories all over the box, and keep them as a space that kriging reads."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxrom.core.arrays import real
from jaxrom.core.tolerances import SAME, SMALL
from jaxrom.models.shallow_water import ShallowWater
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.history import History
from jaxrom.spaces.limits import Limits, never_negative, wet_speeds
from jaxrom.spaces.weights import Weights
from jaxrom.training.in_time.compression import Modes, compressed
from jaxrom.training.in_time.histories import Flow, Histories
from jaxrom.training.in_time.smoothing import Smoother, best_smoother


class Table(NamedTuple):
    """The space, and its relative L1 errors at each sample that is left out."""

    space: History
    errors: Float[np.ndarray, "instants samples fields"]


class _Instant(NamedTuple):
    modes: Modes
    totals: Float[np.ndarray, "samples fields"]
    lost: Float[np.ndarray, "samples fields"]
    rounded: Float[np.ndarray, " n"]
    speeds: np.ndarray | None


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
        self._sound: np.ndarray | bool = True

    def _instant(self, states: np.ndarray, totals: np.ndarray, slot: int) -> _Instant:
        sound = np.isfinite(states).all(axis=(1, 2))
        self._sound &= sound
        states = np.where(
            sound[:, None, None], states, states[sound.argmax()] if sound.any() else 0
        )
        scaled = (states / self.units[:, None].astype(states.dtype)).reshape(len(states), -1)
        modes = compressed(scaled, self.tolerances[slot])
        kept = modes.amounts.astype(np.float32) @ modes.rows
        lost = np.abs(kept - scaled).reshape(states.shape)
        speeds = wet_speeds(states[:, self.flow], self._deepest).max(axis=0) if self.flow else None
        return _Instant(modes, totals, lost.sum(axis=2), lost[:, 0].mean(axis=0), speeds)

    def _instants(self, flows: Sequence[Flow], parts: Sequence[int]) -> list[_Instant]:
        starts = np.array([flow.start for flow in flows])
        volumes, runs = self.histories.volumes, self.histories.runs
        # Moving a front does not keep a total, and the runs' own are smooth.
        gaps = np.array([flow.weights for flow in flows]) @ (runs[0] @ volumes) - starts @ volumes
        found = [self._instant(starts, starts @ volumes + gaps, 0)]
        for slot, reached in enumerate(self.histories(flows, parts), 1):
            for part in range(parts[slot - 1]):
                states = [x.marched[part] + self.shares[slot] * x.defects[part] for x in reached]
                totals = np.array([x.totals[part] for x in reached]) + gaps
                found.append(self._instant(np.asarray(states, np.float32), totals, slot))
        return found

    def _limits(self, found: Sequence[_Instant]) -> Limits:
        speeds = None
        if self.flow:
            fastest = wet_speeds(self.histories.runs[:, :, self.flow], self._deepest).max()
            speeds = real(np.array([x.speeds for x in found]).clip(0, fastest))
        return Limits(real(self.histories.volumes), self.conserved, self.flow, speeds)

    def _misses(self, own: _Instant, smoother: Smoother) -> tuple[np.ndarray, np.ndarray]:
        """The relative error of each sample, and the mean error in each cell of the first field."""
        rows, amounts = np.asarray(own.modes.rows, np.float32), own.modes.amounts[self._sound]
        states, misses = (
            np.abs(np.asarray(x, np.float32) @ rows).reshape(len(x), len(self.units), -1)
            for x in (amounts, smoother.misses @ amounts)
        )
        sizes = np.maximum(sizes := states.sum(axis=2), SMALL * sizes.max(axis=0)).clip(SAME)
        doubts = np.hypot(misses[:, 0].mean(axis=0), own.rounded) * self.units[0]
        return np.hypot(misses.sum(axis=2), own.lost[self._sound]) / sizes, doubts

    def __call__(
        self, dictionary: Dictionary, flows: Sequence[Flow], parts: Sequence[int], box: Weights
    ) -> Table | None:
        """Samples whose march failed are left out. If those are most, there is no table."""
        found = self._instants(flows, parts)
        if np.mean(sound := np.asarray(self._sound)) < 1 / 2:
            return None
        nodes = np.asarray(jax.vmap(box.unit)(real(np.array([x.mu for x in flows]))), float)[sound]
        smoothers: list[Smoother] = []
        for end, count in zip(np.cumsum([0, *parts]), [1, *parts], strict=True):
            rows, shares = found[end].modes
            rows, shares = rows.astype(np.float32), shares[sound] - shares[sound].mean(axis=0)
            smoothers += [best_smoother(nodes, shares @ (rows @ rows.T) @ shares.T)] * count
        pairs, most = [*zip(found, smoothers, strict=True)], max(len(x.modes.rows) for x in found)
        errors, doubts = map(np.array, zip(*(self._misses(*x) for x in pairs), strict=True))
        padded = [own.modes.padded(most) for own in found]
        amounts = [b.fit @ a.amounts[sound] for a, b in zip(padded, smoothers, strict=True)]
        steps = np.concatenate([[0], *(n + np.arange(1, x + 1) / x for n, x in enumerate(parts))])
        space = History(
            dictionary,
            box,
            real(nodes),
            real(steps),
            real(np.array([x.metric for x in smoothers])),
            jax.device_put(np.array([x.rows.reshape(most, len(self.units), -1) for x in padded])),
            real(np.array(amounts, np.float32)),  # Further digits would only fill the file.
            real(np.array([b.fit @ a.totals[sound][:, self.conserved] for a, b in pairs])),
            real(self.units),
            real(doubts),
            self._limits(found),
        )
        return Table(space, errors)

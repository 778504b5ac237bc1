"""The boundaries and the scheme with which a march is most like the runs."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxrom.core.parallel import in_threads
from jaxrom.core.tolerances import UNDERFLOW
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.euler import Euler
from jaxrom.models.fluxes import Hllc
from jaxrom.models.law import Law
from jaxrom.training.in_time.march import March, Numerics, Slab
from jaxrom.training.in_time.rim import Crossing, Kind, crossing, stretches
from jaxrom.training.law_fit.checks import LawMismatch, require_cancelling
from jaxrom.training.settings import IN_TIME

_TRIED_RUNS = 3
_MOST_STRETCHES = 12  # Those with the most flow through them are tried; the rest are guessed.


def _size(defect: np.ndarray) -> float:
    """The L1 norm; infinite where a march failed."""
    return float(np.nan_to_num(np.abs(defect).sum(), nan=np.inf, posinf=np.inf))


def best_kind(defects: Mapping[Kind, np.ndarray]) -> Kind:
    """The first with the least defect, or a wall if that one does not clearly beat it.

    An open stretch reads the run that it is judged by, so it mends a little of any error nearby.
    """
    best = min(defects, key=lambda kind: _size(defects[kind]))
    if (wall := defects.get(Kind.WALL)) is None or not np.isfinite(wall).all():
        return best
    gain, apart = _size(wall) - _size(defects[best]), _size(wall - defects[best])
    return Kind.WALL if gain < IN_TIME.clear_gain * apart else best


class Likeness:
    """Measures numerics by their defect: what a march misses of a run's next saved state."""

    def __init__(
        self,
        march: March,
        runs: Float[np.ndarray, "instants runs fields n"],
        points: np.ndarray,
        times: np.ndarray,
    ) -> None:
        self.march, self.runs, self.points, self.times = march, runs, points, times
        self.scales = march.units(runs, range(runs.shape[2]))[:, None]
        some = np.unique(np.linspace(0, len(points) - 1, _TRIED_RUNS).astype(int))
        changes = np.abs(np.diff(runs[:, some], axis=0) / self.scales).sum(axis=(2, 3))
        self.busiest = int(changes[:, len(some) // 2].argmax()), some[len(some) // 2]
        slots = sorted({self.busiest[0], len(times) // 2 - 1, len(times) - 2})
        self.slabs = [(slot, run) for slot in slots for run in some]

    def _defect(
        self, numerics: Numerics, slot: int, run: int, order: np.ndarray | slice = slice(None)
    ) -> Float[np.ndarray, "fields n"]:
        """Over the L1 norm of the change that the run makes."""
        states, scales = self.runs[[0, slot, slot + 1], run][:, order], self.scales[order]
        slab = Slab(self.points[run], states[..., self.march.beside], self.times[slot : slot + 2])
        (found,), _ = self.march(numerics, states[1], slab)
        change = np.abs((states[1] - states[2]) / scales).sum()
        return (found - states[2]) / scales / (change + UNDERFLOW)

    def _defects(self, tried: Iterable[Numerics], slabs: Sequence[tuple[int, int]]) -> np.ndarray:
        """For each of the numerics, those in all the slabs, over their number."""
        jobs = [(numerics, *slab) for numerics in tried for slab in slabs]
        found = np.array([*in_threads(lambda job: self._defect(*job), jobs)])
        return found.reshape(len(jobs) // len(slabs), -1) / len(slabs)

    def _crossing(self, stretch: np.ndarray) -> Crossing | None:
        """At the ends of the slabs. None if the equation has no momentum, and so no walls."""
        march, axes = self.march, range(self.march.mesh.dimension)
        if None in (momenta := [march.equation.normal_momentum(axis) for axis in axes]):
            return None
        flow = self.runs[1:, :, np.array(momenta)].reshape(-1, len(axes), *march.mesh.shape)
        return crossing(flow, march.named, np.asarray(march.metrics.areas), stretch)

    def boundaries(self, law: Law) -> Numerics:
        """The usual numerics, with the best kind for each stretch that the law leaves open."""
        march, mesh = self.march, self.march.mesh
        flow = self._crossing(stretch := stretches(march.named, march.metrics))
        shares = np.ones(stretch.max() + 1) if flow is None else flow.shares
        names = np.repeat([*mesh.boundaries, ""], np.diff(march.named.starts))
        for name in law.walls:
            own = np.unique(stretch[names == mesh.boundary(name).name])
            if flow and (leak := flow.leaks[own].max(initial=0)) > IN_TIME.leak:
                raise LawMismatch(
                    f"The law has a wall at {name!r}, and {leak:.0%} of the runs' flow there "
                    "passes through it. Leave that boundary out of the law."
                )
            shares[own] = 0
        kinds = np.where(shares > IN_TIME.open_share[1], Kind.GIVEN, Kind.WALL)
        for number in np.argsort(-shares)[
            : min(_MOST_STRETCHES, np.sum(shares > IN_TIME.open_share[0]))
        ]:
            # The guess comes first, so that it stays in a tie.
            choices = sorted(list(Kind)[: None if flow else -1], key=lambda x: x != kinds[number])
            tried = [np.where(np.arange(len(kinds)) == number, x, kinds) for x in choices]
            slabs = [(0, self.busiest[1]), self.slabs[-1]]
            slabs += [divmod(int(flow.busiest[number]), len(self.points))] if flow else []
            defects = self._defects((march.usual(x[stretch]) for x in tried), slabs)
            kinds[number] = best_kind(dict(zip(choices, defects, strict=True)))
        return march.usual(kinds[stretch])

    def require_law(self, numerics: Numerics, fields: Sequence[str]) -> None:
        """Refuse a law whose march misses much of what a run does."""
        equation, tried = self.march.equation, [numerics]
        if equation.normal_momentum(0) is not None:  # A wrong law may have misled the boundaries.
            tried.append(numerics._replace(kinds=np.full_like(numerics.kinds, Kind.WALL)))

        def imbalance(other: AbstractEquation, order: np.ndarray) -> float:
            self.march.equation = other
            try:
                return min(_size(self._defect(own, *self.busiest, order)) for own in tried)
            finally:
                self.march.equation = equation

        require_cancelling(imbalance, equation, fields)

    def scheme(self, numerics: Numerics) -> Numerics:
        """One setting at a time is changed, and kept if the defect falls by more than it costs."""
        changes: list[dict] = [{"steepness": x} for x in IN_TIME.steepnesses[1:]]
        if isinstance(self.march.equation, Euler):
            changes += [{"edges": True}, {"flux": Hllc()}]
        changes += [{"stages": 1}, *({"courant": x} for x in IN_TIME.courants[1:])]

        def score(own: Numerics) -> float:
            cost = np.log2(own.stages / own.courant)
            return _size(self._defects([own], self.slabs)) * IN_TIME.worth**cost

        best = score(numerics)
        for change in changes:
            if (found := score(tried := numerics._replace(**change))) < best:
                numerics, best = tried, found
        return numerics

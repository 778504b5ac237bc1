"""Choose the space, the interpolant and the fit by cross-validation."""

from typing import NamedTuple

import numpy as np

from jaxrom.alignment.rates import find_rates
from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.minimisers.reweighted import Huber
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.conservation import ConservationFit, ControlVolumes
from jaxrom.rom.rom import Rom
from jaxrom.spaces.moving_frame import MovingFrame
from jaxrom.spaces.positivity import Positivity
from jaxrom.spaces.space import AbstractSpace
from jaxrom.spaces.variables import Variables
from jaxrom.spaces.weights import SCHEMES, Interpolant, unit_points
from jaxrom.training.alignment import align
from jaxrom.training.candidates import Candidate
from jaxrom.training.cross_validation import CrossValidation, Measurement
from jaxrom.training.frames import Alignment, Framer
from jaxrom.training.members import Members, on_a_line
from jaxrom.training.row_selection import hyper_reduce

_BENDS = (-0.5, -0.25, 0.3, 0.6, 1.0, 2.0)
# Near-ties go to higher order, which gains most from the member that a fold lacks, and to what is
# simpler. These factors are about the scatter of a mean over a handful of folds.
_HANDICAPS = {"linear": 1.5, "cubic": 1.05, "polynomial": 1.0}
_ELABORATION = 1.1
HUBER_WIDTH = 0.1  # Of the mean |row|: narrow enough to act as L1, wide enough to stay smooth.
_LEAST_CLOCK_GAIN = 0.2  # Clocks that explain less of the difference between neighbours are chance.
_SMALL = 2e-4  # With a member missing. No further design is tried below this: the knots' own error is near.
_WORTH_SAMPLING = 0.015  # Below this the sampled residual is mostly resampling noise.


class Measured(NamedTuple):
    """A candidate with its cross-validated errors."""

    candidate: Candidate
    measurement: Measurement

    @property
    def rank(self) -> float:
        """The score with its handicaps; lower is better."""
        rom, interpolant, alignment = self.candidate
        extras = [not rom.space.linear, np.any(interpolant.bend), alignment and alignment.timing]
        handicap = _ELABORATION ** sum(map(bool, extras))
        return self.measurement.score * handicap * _HANDICAPS[interpolant.scheme]


def logarithmic_axes(model: AbstractModel, points: np.ndarray) -> np.ndarray:
    """The parameters that are declared `Log`, or whose members were evidently spread that way."""
    positive = np.all(points > 0, axis=0)

    def widest_gap(logarithmic: np.ndarray) -> np.ndarray:
        unit = np.sort(unit_points(points, 0.0, logarithmic)[0], axis=0)
        return np.diff(unit, axis=0).max(axis=0, initial=0)

    evident = 2 * widest_gap(positive) < widest_gap(np.zeros_like(positive))
    return positive & (np.array(model.parameters.logarithmic) | evident)


class Selection:
    """Tries candidates on one set of members. `tried` keeps the best of each kind."""

    def __init__(self, model: AbstractModel, members: Members, frames: int) -> None:
        self.model, self.members, self.frames = model, members, frames
        self.dictionary = members.dictionary(model.steps)
        self.plain = replace(Rom(model, self.dictionary, None), positivity=Positivity.of(self.dictionary.snapshots))
        self.validation = CrossValidation(model, self.dictionary)
        self.logarithmic = logarithmic_axes(model, members.points)
        self.framer = None
        if on_a_line(model.grid):
            self.framer = Framer(model, members, self.dictionary, frames, self.logarithmic)
        self.has_law = self.framer is not None and isinstance(model, FiniteVolume)
        self.tried: list[Measured] = []

    def _best(self, candidates: list[Candidate], *rivals: Measured) -> Measured:
        measured = [Measured(c, self.validation(c.build)) for c in candidates]
        return min([*rivals, *measured], key=lambda entry: entry.rank)

    def _interpolated(self, space: AbstractSpace, alignment: Alignment | None = None) -> Measured:
        """The best scheme for a space, and then the best bend of each parameter in turn."""
        rom = self.plain if space.linear else replace(Rom(self.model, space, None), positivity=self.plain.positivity)
        straight = np.zeros(self.model.parameters.size)

        def candidates(bends: list[np.ndarray], schemes: tuple[str, ...]) -> list[Candidate]:
            ways = (Interpolant(s, bend, self.logarithmic) for bend in bends for s in schemes)
            return [Candidate(rom, way, alignment) for way in ways]

        best = self._best(candidates([straight], SCHEMES))
        # Only along a line or a lattice do the folds tell one parameter's bend from chance.
        counts = [len(np.unique(column)) for column in self.members.points.T]
        promising = all(best.rank < 10 * other.rank for other in self.tried)
        for axis, count in enumerate(counts):
            if promising and count >= 4 and np.prod(counts, dtype=float) <= len(self.members.points):
                here, bend = np.arange(len(counts)) == axis, best.candidate.interpolant.bend
                best = self._best(candidates([np.where(here, b, bend) for b in _BENDS], SCHEMES[1:]), best)
        self.tried.append(best)
        return best

    def _in_moving_frame(self, alignment: Alignment) -> list[Measured]:
        assert self.framer is not None
        spaces = (self.framer.space(alignment, v) for v in self.framer.variables())
        return [self._interpolated(space, alignment) for space in spaces]

    def volumes(self, candidate: Candidate) -> ControlVolumes:
        """Control volumes that go with a candidate's space."""
        framer, space, alignment = self.framer, candidate.rom.space, candidate.alignment
        assert framer is not None
        if isinstance(space, MovingFrame) and alignment is not None:
            return framer.volumes(framer.slabs(alignment.coarse, space.slabs.variables, alignment.timing))
        conserved = Variables(False, np.zeros(len(self.model.fields), bool))
        return framer.volumes(framer.slabs(framer.standing(), conserved, None))

    def _conserving(self, start: Candidate) -> Measured:
        """The fit from an interpolant, or from the linear one, which cannot lead it astray."""
        old, everyone = start.rom.fit, real(np.ones(len(self.members.points)))
        fit = ConservationFit(old.constraint, old.window, old.fitted, False, self.volumes(start), everyone, real(HUBER_WIDTH))
        fitted = start._replace(rom=replace(start.rom, fit=fit))
        linear = fitted._replace(interpolant=start.interpolant._replace(scheme="linear"))
        found = [Measured(c, self.validation(c.build)) for c in (fitted, linear)]
        best = min(found, key=lambda entry: entry.measurement.score)
        self.tried.append(best)
        return best

    def _sampled(self, best: Measured) -> Measured:
        """A fit of the scheme's own residual, where the conservation law is not known."""
        start = best.candidate
        rom = Rom(self.model, start.rom.space, Huber(), "affine", window="all", linearise=True)
        weights = start.interpolant.weights(self.members.points)
        rom = hyper_reduce(replace(rom, weights=weights, positivity=start.rom.positivity))
        self.tried.append(found := self._best([start._replace(rom=rom)]))
        # It can fail to converge, so it has to be clearly better.
        return found if 3 * found.measurement.score < best.measurement.score else best

    def choose(self) -> Measured:
        """The best candidate."""
        grid, framer = self.model.grid, self.framer
        if framer is not None:
            found = self._in_moving_frame(framer.one_clock())
        elif grid is not None:
            found = [self._interpolated(align(self.dictionary, grid, frames=self.frames))]
        else:
            found = []
        if not self.validation.surrounded:  # Too few members to judge by: trust the design.
            first = found[0] if found else self._interpolated(self.dictionary)
            first = first._replace(candidate=first.candidate._replace(interpolant=first.candidate.interpolant._replace(scheme="linear")))
            return self._conserving(first.candidate) if self.has_law and len(self.validation.folds) else first
        found.append(plain := self._interpolated(self.dictionary))
        if framer is not None and min(entry.rank for entry in found) > _SMALL:
            rates = find_rates(framer.runs)
            if rates is not None and rates.gain > _LEAST_CLOCK_GAIN:
                found += self._in_moving_frame(framer.own_clocks(rates))
        best = min(found, key=lambda entry: entry.rank)
        if best.rank <= _SMALL or isinstance(self.model, Tabulated):
            return best
        if not self.has_law:
            alignment = best.candidate.alignment
            if best.measurement.final.mean() < _WORTH_SAMPLING or (alignment and alignment.timing):
                return best
            return self._sampled(best)
        # A fit gains most where members are aligned, so the plain space has to lead to get one.
        aligned = min((e for e in found if e.candidate.alignment), key=lambda entry: entry.rank)
        starts = [e for e in found if e.candidate.alignment is aligned.candidate.alignment]
        fits = [self._conserving(entry.candidate) for entry in starts if entry.rank < 3 * best.rank]
        best = min([best, *fits], key=lambda entry: entry.measurement.score)
        if plain.rank < 1.5 * aligned.rank and best.rank > _SMALL:
            best = min(best, self._conserving(plain.candidate), key=lambda entry: entry.measurement.score)
        return best

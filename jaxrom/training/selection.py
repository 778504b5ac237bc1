"""Choose the space, the interpolant and the fit by cross-validation."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrom.alignment.rates import find_rates
from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.triangulation import can_triangulate
from jaxrom.minimisers.reweighted import Huber
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.conservation import ConservationFit, ControlVolumes
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.kriging import Kriging
from jaxrom.spaces.moving_frame import MovingFrame
from jaxrom.spaces.positivity import Positivity
from jaxrom.spaces.space import AbstractSpace
from jaxrom.spaces.variables import Variables
from jaxrom.spaces.weights import SCHEMES, Interpolant, unit_points
from jaxrom.training import field_clocks
from jaxrom.training.candidates import Candidate
from jaxrom.training.control_volumes import control_volumes
from jaxrom.training.cross_validation import CrossValidation, Measurement
from jaxrom.training.field_frames import one_clock
from jaxrom.training.flow_frames import inner_products
from jaxrom.training.frames import Alignment, Framer
from jaxrom.training.members import Members, on_a_line
from jaxrom.training.mesh_frames import as_points, on_mesh
from jaxrom.training.row_selection import hyper_reduce

HUBER_WIDTH = 0.1  # Of the mean |row|: narrow enough to act as L1, wide enough to stay smooth.
_PULLS = (0.03, 0.3)  # A unit change of the weights must lower the defect by 1.5%, or by 15%.
_BENDS = (-0.5, -0.25, 0.3, 0.6, 1.0, 2.0)
# Near-ties go to higher order, which gains most from the members that a fold lacks, and to what is
# simpler. These factors are about the scatter of a mean over a handful of folds.
_HANDICAPS = {"linear": 1.5, "cubic": 1.05, "polynomial": 1.0, "kriging": 1.0}
_ELABORATION = 1.1
# No fold tests the outermost gaps of a lattice, where an interpolant swings most. So it pays this
# power of its Lebesgue constant: the best on 140 generated problems, with 5 to 8 members.
_SWING_POWER = 0.3
# On a lattice, restoring a fold halves a gap. That at least halves the error of plain
# interpolation. An aligned space may be near the noise of where its shocks stand in their cells,
# and a fit, which makes up for the gap anyway, gains least.
_PLAIN_CREDIT, _ALIGNED_CREDIT = 2.5, 1.25
# Times a state's fourth differences: the least such noise on generated problems.
_LEAST_NOISE = 0.003
_FAR_BEHIND = 3.0  # No bend or fit is tried on a space that trails by more than this.
_FLATTERY = 1.3  # Flows minimise the very misses that the folds measure, so they must lead by this.
_LEAST_CLOCK_GAIN = 0.2  # Clocks that explain less of how neighbours differ are chance.
_SMALL = 1e-4  # Ten times the knots' own error. Below it, nothing dearer is tried.
_WORTH_RERUNNING = 0.01  # The mean error over the folds; the ROM's own is a few times less.
_WORTH_SAMPLING = 0.015  # Below this error, the sampled residual is mostly resampling noise.


class Measured(NamedTuple):
    """A candidate with its cross-validated errors."""

    candidate: Candidate
    measurement: Measurement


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
        self.model, self.points, self.frames = model, members.points, frames
        self.dictionary, self.options = members.dictionary(), members.options
        positivity = Positivity.of(self.dictionary.snapshots)
        self.plain = replace(Rom(model, self.dictionary, None), positivity=positivity)
        self.validation = CrossValidation(model, self.dictionary)
        self.logarithmic = logarithmic_axes(model, self.points)
        self.counts, self.on_lattice = self.validation.counts, self.validation.on_lattice
        self.framer, self.in_cells = None, can_triangulate(model.grid)
        if on_a_line(model.grid):
            self.framer = Framer(model, members, self.dictionary, frames, self.logarithmic)
        self.has_law = self.framer is not None and isinstance(model, FiniteVolume)
        self.roughness = float(self.validation.roughness(4)[:, -1, 0].mean())
        self.tried: list[Measured] = []

    def rank(self, entry: Measured) -> float:
        """A candidate's score with its handicaps; lower is better."""
        (rom, interpolant, alignment), score = entry.candidate, entry.measurement.score
        extras = [not rom.space.linear, np.any(interpolant.bend), alignment and alignment.timing]
        extras.append(fitted := isinstance(rom.fit, ConservationFit))
        if isinstance(rom.space, MovingFrame):
            extras.append(np.asarray(rom.space.slabs.variables.logarithmic).any())
        if self.on_lattice and rom.space.linear:
            # Resampling costs less than the roughness. Far above that, all spaces gain alike.
            near_noise = (self.roughness + _SMALL) / max(score, self.roughness + _SMALL)
            score /= _ALIGNED_CREDIT + (_PLAIN_CREDIT - _ALIGNED_CREDIT) * near_noise
        elif self.on_lattice and not fitted:
            score /= _ALIGNED_CREDIT
        if not rom.space.linear:
            score = float(np.hypot(score, _LEAST_NOISE * self.roughness))
        score *= _ELABORATION ** sum(map(bool, extras))
        return score if fitted else score * _HANDICAPS[interpolant.scheme]

    def _measured(self, candidates: list[Candidate]) -> list[Measured]:
        return [
            Measured(c, self.validation(c.build, self.on_lattice and not c.rom.space.linear))
            for c in candidates
        ]

    def _best(self, candidates: list[Candidate]) -> Measured:
        return min(self._measured(candidates), key=self.rank)

    def _rank_with_swing(self, entry: Measured) -> float:
        """The rank among interpolants of one space."""
        way = entry.candidate.interpolant
        assert isinstance(way, Interpolant)
        swing = way.lebesgue_constant(self.points) if self.on_lattice else 1
        return self.rank(entry) * swing**_SWING_POWER

    def interpolated(self, space: AbstractSpace, alignment: Alignment | None = None) -> Measured:
        """The best scheme for a space, and then the best bend of each parameter in turn."""
        rom = replace(self.plain, space=space)

        def best_of(
            bends: list[np.ndarray], schemes: tuple[str, ...], *rivals: Measured
        ) -> Measured:
            ways = (Interpolant(s, bend, self.logarithmic) for bend in bends for s in schemes)
            measured = self._measured([Candidate(rom, way, alignment) for way in ways])
            return min([*rivals, *measured], key=self._rank_with_swing)

        if self.in_cells and not self.on_lattice and isinstance(space, FlowFrame | Dictionary):
            way = Kriging.fitted(self.points, inner_products(space), self.logarithmic)
            self.tried.append(self._best([Candidate(rom, way)]))
            return self.tried[-1]
        schemes = SCHEMES if self.validation.surrounded else SCHEMES[:1]
        # Folds of three values cannot tell a spline from a polynomial. Only a moving frame's maps
        # are made polynomial in the parameters; for others the spline is the safer guess.
        if not space.linear and alignment is None and self.counts.max() <= 3:
            schemes = schemes[:2]
        best = best_of([np.zeros(len(self.counts))], schemes)
        # Only along a line or a lattice do the folds tell one parameter's bend from chance.
        if self.on_lattice and all(
            self.rank(best) < _FAR_BEHIND * self.rank(e) for e in self.tried
        ):
            for axis in np.flatnonzero(self.counts >= 4):
                here, bend = np.arange(len(self.counts)) == axis, best.candidate.interpolant.bend
                bends = [np.where(here, new, bend) for new in _BENDS]
                best = best_of(bends, SCHEMES[1:], best)
        self.tried.append(best)
        return best

    def tried_plain(self) -> Measured:
        """The best plain interpolation that was tried; else the linear one."""
        for entry in self.tried:
            if entry.candidate.rom.space.linear and entry.candidate.rom.fit is self.plain.fit:
                return entry
        return self._best([Candidate(self.plain, Interpolant("linear", 0.0, self.logarithmic))])

    def in_moving_frame(self, alignment: Alignment) -> list[Measured]:
        """The best interpolation in each of the variables."""
        assert self.framer is not None
        spaces = (self.framer.space(alignment, v) for v in self.framer.variables())
        return [self.interpolated(space, alignment) for space in spaces]

    def volumes(self, candidate: Candidate, check: bool = False) -> ControlVolumes:
        """Control volumes that go with a candidate's space: to fit on, or to check on."""
        framer, space, alignment = self.framer, candidate.rom.space, candidate.alignment
        assert framer is not None and isinstance(self.model, FiniteVolume)
        if isinstance(space, MovingFrame) and alignment is not None:
            slabs = framer.slabs(
                alignment.check if check else alignment.fit, space.slabs.variables, alignment.timing
            )
        else:
            conserved = Variables(False, jnp.zeros(len(self.model.fields), bool))
            slabs = framer.slabs(framer.standing(check), conserved, None)
        states = framer.runs.states[framer.slots][:, framer.back]
        return control_volumes(self.model, slabs, self.points, states, check)

    def conserving(self, start: Candidate, width: float = HUBER_WIDTH) -> Measured:
        """The fit from an interpolant, or from the linear one, which cannot lead it astray."""
        old, everyone = start.rom.fit, real(np.ones(len(self.points)))
        settings = old.constraint, old.window, old.fitted, old.per_field
        volumes = self.volumes(start)
        fits = [ConservationFit(*settings, volumes, everyone, real(width), real(p)) for p in _PULLS]
        schemes = dict.fromkeys([start.interpolant.scheme, "linear"])
        ways = [start.interpolant._replace(scheme=scheme) for scheme in schemes]
        roms = [replace(start.rom, fit=fit) for fit in fits]
        self.tried.append(
            self._best([Candidate(r, w, start.alignment) for r in roms for w in ways])
        )
        return self.tried[-1]

    def _sampled(self, best: Measured) -> Measured:
        """A fit of the scheme's own residual, for a model whose conservation law is not known."""
        start = best.candidate
        if best.measurement.final.mean() < _WORTH_SAMPLING or (
            start.alignment and start.alignment.timing
        ):
            return best
        rom = Rom(self.model, start.rom.space, Huber(), "affine", window="all", linearise=True)
        weights = start.interpolant.weights(self.points)
        rom = hyper_reduce(replace(rom, weights=weights, positivity=start.rom.positivity))
        self.tried.append(found := self._best([start._replace(rom=rom)]))
        # It can fail to converge, so it has to be far ahead.
        return found if _FAR_BEHIND * self.rank(found) < self.rank(best) else best

    def _aligned(self) -> list[Measured]:
        if self.framer is not None:
            return self.in_moving_frame(self.framer.one_clock())
        if (grid := self.model.grid) is None:
            return []
        align = functools.partial(one_clock, frames=self.frames, logarithmic=self.logarithmic)
        if isinstance(grid, Mesh):
            spaces = [on_mesh(self.dictionary, grid, align, self.model, self.logarithmic)]
            if self.in_cells and not self.model.steady:
                # A raster's maps follow the waves through time, which may outweigh its walls.
                spaces.append(as_points(self.dictionary, grid, align))
            own, *others = map(self.interpolated, spaces)
            return [x for x in others if self.rank(x) < _FLATTERY * self.rank(own)] or [own]
        return [self.interpolated(align(self.dictionary, grid))]

    def _staged(self, best: Measured) -> Measured:
        """Own clocks in 2D and 3D. They cost a second, longer run of each member."""
        if self.options is None or best.measurement.final.mean() < _WORTH_RERUNNING:
            return best
        rates = field_clocks.field_rates(self.model, self.dictionary, self.logarithmic)
        if rates is None or rates.gain <= _LEAST_CLOCK_GAIN:
            return best
        space = field_clocks.own_clocks(
            self.model, self.dictionary, rates, self.frames, self.logarithmic, self.options
        )
        if space is None:
            return best
        found = self.interpolated(space)
        return found if _ELABORATION * self.rank(found) < self.rank(best) else best

    def _far_ahead(self, aligned: Measured, plain: Measured) -> bool:
        """Whether a lead in the first field is more than any handicap could make up.

        In 2D and 3D the score dilutes it with momenta, which may be smooth or all but zero.
        """
        own, other = aligned.measurement, plain.measurement
        error = np.hypot(own.final.mean(), _LEAST_NOISE * self.roughness)
        return bool(own.score < other.score and _FAR_BEHIND * error < other.final.mean())

    def choose(self) -> Measured:
        """The best candidate."""
        aligned = self._aligned()
        if (
            aligned and not self.validation.surrounded
        ):  # Too few members to cross-validate: trust the design.
            fits = self.has_law and len(self.validation.tested)
            return self.conserving(aligned[0].candidate) if fits else aligned[0]
        plain = self.interpolated(self.dictionary)
        best = min([plain, *aligned], key=self.rank)
        if self.framer is None and aligned and self._far_ahead(aligned[0], plain):
            best = aligned[0]
        if self.framer is not None and self.rank(best) > _SMALL:
            rates = find_rates(self.framer.runs)
            if rates is not None and rates.gain > _LEAST_CLOCK_GAIN:
                timed = self.in_moving_frame(self.framer.own_clocks(rates))
                aligned = min(aligned, timed, key=lambda found: min(map(self.rank, found)))
                best = min([plain, *aligned], key=self.rank)
        # No fold sees along a parameter that has two values, so a small score proves nothing then.
        if (self.rank(best) <= _SMALL and 2 not in self.counts) or isinstance(
            self.model, Tabulated
        ):
            return best
        if self.framer is None and aligned:  # In 2D and 3D a fit has not been seen to win.
            return best if isinstance(self.model.grid, Mesh) else self._staged(best)
        if not self.has_law:
            return self._sampled(best) if len(self.validation.tested) else best
        starts = [entry for entry in aligned if self.rank(entry) < _FAR_BEHIND * self.rank(best)]
        best = min([best, *(self.conserving(entry.candidate) for entry in starts)], key=self.rank)
        if _FAR_BEHIND * self.validation.projection_error() < best.measurement.final.mean():
            return min(best, self.conserving(plain.candidate), key=self.rank)
        return best

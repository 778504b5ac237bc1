"""Choose the space, the interpolant and the fit by cross-validation."""

from typing import NamedTuple

import numpy as np

from jaxrom.core.modules import replace
from jaxrom.minimisers.reweighted import Huber
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.rom import Rom
from jaxrom.spaces.kriging import Kriging
from jaxrom.spaces.positivity import Positivity
from jaxrom.spaces.weights import SCHEMES, Interpolant, unit_points
from jaxrom.training.candidates import Candidate
from jaxrom.training.cross_validation import CrossValidation, Measurement
from jaxrom.training.members import is_lattice
from jaxrom.training.routes.route import Offer, Route
from jaxrom.training.row_selection import hyper_reduce
from jaxrom.training.settings import CHOICE, ESTIMATE

_SMALL = 10 * ESTIMATE.knot_error


class Measured(NamedTuple):
    """A candidate with its cross-validated errors."""

    candidate: Candidate
    measurement: Measurement


def logarithmic_axes(model: AbstractModel, points: np.ndarray) -> np.ndarray:
    """The parameters that are declared `Log`, or whose runs were evidently spread that way."""
    positive = np.all(points > 0, axis=0)

    def widest_gap(logarithmic: np.ndarray) -> np.ndarray:
        unit = np.sort(unit_points(points, 0.0, logarithmic)[0], axis=0)
        return np.diff(unit, axis=0).max(axis=0, initial=0)

    evident = 2 * widest_gap(positive) < widest_gap(np.zeros_like(positive))
    return positive & (np.array(model.parameters.logarithmic) | evident)


class Selection:
    """Tries what a route offers. `tried` keeps the best candidate of each kind."""

    def __init__(self, route: Route) -> None:
        self.route, self.points, dictionary = route, route.members.points, route.dictionary
        positivity = Positivity.of(dictionary.snapshots)
        self.plain = replace(Rom(route.model, dictionary, None), positivity=positivity)
        self.validation = CrossValidation(route.model, dictionary, route.judged)
        self.counts = np.array([len(np.unique(column)) for column in self.points.T])
        self.on_lattice = is_lattice(self.points)
        self.roughness = float(self.validation.roughness(4)[:, -1, 0].mean())
        self.tried: list[Measured] = []

    def rank(self, entry: Measured) -> float:
        """A candidate's score with its handicaps; lower is better."""
        candidate, score = entry.candidate, entry.measurement.score
        linear, (plain_credit, aligned_credit) = candidate.rom.space.linear, CHOICE.credits
        if self.on_lattice and linear:
            # Resampling costs less than the roughness. Far above that, all spaces gain alike.
            near_noise = (self.roughness + _SMALL) / max(score, self.roughness + _SMALL)
            score /= aligned_credit + (plain_credit - aligned_credit) * near_noise
        elif self.on_lattice and not candidate.conserves:  # A fit makes up for the gap anyway.
            score /= aligned_credit
        if not linear:
            score = float(np.hypot(score, CHOICE.least_noise * self.roughness))
        extras = [not linear, bool(np.any(candidate.interpolant.bend)), candidate.conserves]
        score *= candidate.handicap * CHOICE.elaboration ** (sum(extras) + len(candidate.extras))
        handicaps = {} if candidate.conserves else dict(CHOICE.handicaps)
        return score * handicaps.get(candidate.interpolant.scheme, 1)

    def _measured(self, candidates: list[Candidate]) -> list[Measured]:
        return [
            Measured(c, self.validation(c.build, self.on_lattice and not c.rom.space.linear))
            for c in candidates
        ]

    def best_of(self, candidates: list[Candidate]) -> Measured:
        """The best of some candidates of one kind."""
        self.tried.append(min(self._measured(candidates), key=self.rank))
        return self.tried[-1]

    def _rank_with_swing(self, entry: Measured) -> float:
        """The rank among interpolants of one space."""
        way = entry.candidate.interpolant
        assert isinstance(way, Interpolant)
        swing = way.lebesgue_constant(self.points) if self.on_lattice else 1
        return self.rank(entry) * swing**CHOICE.swing_power

    def interpolated(self, offer: Offer) -> Measured:
        """Kriging, where it suits. Else the best scheme, and then each parameter's best bend."""
        (space, alignment, handicap), logarithmic = offer, self.route.logarithmic
        rom = replace(self.plain, space=space)
        if (products := self.route.products(space)) is not None:
            way = Kriging.fitted(self.points, products, logarithmic)
            return self.best_of([Candidate(rom, way, alignment, handicap)])

        def best_of(
            bends: list[np.ndarray], schemes: tuple[str, ...], *rivals: Measured
        ) -> Measured:
            ways = (Interpolant(s, bend, logarithmic) for bend in bends for s in schemes)
            measured = self._measured([Candidate(rom, way, alignment, handicap) for way in ways])
            return min([*rivals, *measured], key=self._rank_with_swing)

        schemes = SCHEMES if self.validation.surrounded else SCHEMES[:1]
        # Folds of three values cannot tell a spline from a polynomial. Only a moving frame's maps
        # are made polynomial in the parameters; for others the spline is the safer guess.
        if not space.linear and alignment is None and self.counts.max() <= 3:
            schemes = schemes[:2]
        best = best_of([np.zeros(len(self.counts))], schemes)
        # Only along a line or a lattice do the folds tell one parameter's bend from chance.
        if self.on_lattice and all(self._near(best, other) for other in self.tried):
            for axis in np.flatnonzero(self.counts >= 4):
                here, bend = np.arange(len(self.counts)) == axis, best.candidate.interpolant.bend
                bends = [np.where(here, new, bend) for new in CHOICE.bends]
                best = best_of(bends, SCHEMES[1:], best)
        self.tried.append(best)
        return best

    def tried_plain(self) -> Measured:
        """The best plain interpolation that was tried; else the linear one."""
        for entry in self.tried:
            if entry.candidate.rom.space.linear and entry.candidate.rom.fit is self.plain.fit:
                return entry
        way = Interpolant("linear", 0.0, self.route.logarithmic)
        return self._measured([Candidate(self.plain, way)])[0]

    def _near(self, entry: Measured, other: Measured) -> bool:
        return self.rank(entry) < CHOICE.far_behind * self.rank(other)

    def _leader(self, plain: Measured, aligned: list[Measured]) -> Measured:
        """The best by rank, unless an aligned lead in the first field is beyond any handicap.

        The score dilutes that lead with momenta, which may be smooth or all but zero.
        """
        best = min(aligned, key=self.rank, default=plain)
        own, other = best.measurement, plain.measurement
        error = np.hypot(own.final.mean(), CHOICE.least_noise * self.roughness)
        if own.score < other.score and CHOICE.far_behind * error < other.final.mean():
            return best
        return min(plain, best, key=self.rank)

    def _fitted(self, starts: list[Measured]) -> list[Measured]:
        fits = (self.route.fits(entry.candidate) for entry in starts)
        return [self.best_of(candidates) for candidates in fits if candidates]

    def _sampled(self, best: Measured) -> Measured:
        """A fit of the scheme's own residual, for a model whose conservation law is not known."""
        start, model = best.candidate, self.route.model
        if (
            not self.route.samples_residual
            or isinstance(model, Tabulated | FiniteVolume)
            or (start.alignment and start.alignment.timing)
            or not len(self.validation.tested)
            or best.measurement.final.mean() < CHOICE.worth_more
        ):
            return best
        rom = Rom(model, start.rom.space, Huber(), "affine", window="all", linearise=True)
        weights = start.interpolant.weights(self.points)
        rom = hyper_reduce(replace(rom, weights=weights, positivity=start.rom.positivity))
        found = self.best_of([start._replace(rom=rom)])
        return best if self._near(best, found) else found  # It can fail to converge.

    def choose(self, offline: bool = True, marched: Measured | None = None) -> Measured:
        """The best candidate. Beside one that was `marched`, aligning may not be worth its time."""
        if marched is None:
            return self._blended(offline)
        self.tried.append(marched)
        own, plain = marched.measurement, self.interpolated(Offer(self.route.dictionary))
        if CHOICE.far_behind * own.score < plain.measurement.score:
            return marched
        self.tried.pop()  # Plain interpolation is tried again, beside the aligned spaces.
        return min(marched, self._blended(offline), key=lambda found: found.measurement.score)

    def _blended(self, offline: bool) -> Measured:
        """The best blend of the runs: each step is dearer than the last, and is kept where it wins.

        `offline` allows fits that are made all over the box beforehand.
        """
        aligned = one_clock = [*map(self.interpolated, self.route.one_clock())]
        if aligned and not self.validation.surrounded:  # Too few runs: trust the design.
            return [*self._fitted(aligned[:1] if len(self.validation.tested) else []), *aligned][0]
        plain = self.interpolated(Offer(self.route.dictionary))
        best = self._leader(plain, aligned)
        if aligned and self.rank(best) > _SMALL:
            offers = self.route.own_clocks(float(best.measurement.final.mean()))
            timed = [*map(self.interpolated, offers)] or aligned
            aligned = min(aligned, timed, key=lambda found: min(map(self.rank, found)))
            best = self._leader(plain, aligned)
        starts = aligned if self.route.fits_own_clocks else one_clock
        start = min(starts, key=self.rank, default=None) if offline else None
        if start and (found := self.route.regressed_fit(*start, self.validation)):
            self.tried.append(Measured(*found))
            return self._leader(plain, self.tried[-1:] + aligned * (aligned is not starts))
        # No fold sees along a parameter that has two values, so a small score proves nothing then.
        if self.rank(best) <= _SMALL and 2 not in self.counts:
            return best
        fitted = self._fitted([entry for entry in aligned if self._near(entry, best)])
        # Handicaps settle near-ties between small errors. Large ones come from waves that meet in
        # some runs only, and then a fit gains more from the full lattice than a blend does.
        large = best.measurement.final.mean() > CHOICE.worth_more
        best = min([best, *fitted], key=(lambda x: x.measurement.score) if large else self.rank)
        if self.route.fits_plain_blends and (
            CHOICE.far_behind * self.validation.projection_error() < best.measurement.final.mean()
        ):
            best = min([best, *self._fitted([plain])], key=self.rank)
        return self._sampled(best)

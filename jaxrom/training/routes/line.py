"""Runs on a 1D grid: moving frames, and the fit on control volumes that move with them."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxrom.alignment.build import Layout, moving_slabs
from jaxrom.alignment.rates import find_rates
from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import WithLaw
from jaxrom.rom.conservation import ConservationFit, ControlVolumes
from jaxrom.rom.defect import ConservationDefect
from jaxrom.rom.estimate import SlabLosses
from jaxrom.rom.rom import Rom
from jaxrom.spaces.line_maps import LineMaps
from jaxrom.spaces.moving_frame import MovingFrame
from jaxrom.spaces.space import AbstractSpace
from jaxrom.spaces.variables import Variables
from jaxrom.spaces.warped import WarpedDictionary
from jaxrom.spaces.weights import Interpolant
from jaxrom.training.candidates import Candidate
from jaxrom.training.control_volumes import control_volumes
from jaxrom.training.cross_validation import CrossValidation, Measurement
from jaxrom.training.frames import Alignment, Framer
from jaxrom.training.law_fit import line
from jaxrom.training.members import Members, frame_slots, histories, is_lattice
from jaxrom.training.offline_fit import sampled_fit
from jaxrom.training.point_samples import path_products
from jaxrom.training.routes.route import Offer, Route
from jaxrom.training.settings import CHOICE, FRAMING
from jaxrom.training.slab_losses import slab_losses


def _rigid(knots: np.ndarray, period: int) -> np.ndarray:
    """Knots (runs, knots) that move each front as one piece.

    Stretched within its few cells, a front would gain or lose mass whenever it is resampled.
    """
    mean = knots.mean(axis=0)
    gaps = mean[:, None] - mean
    gaps = (gaps + period / 2) % period - period / 2 if period else gaps
    kernel = np.exp(-((gaps / FRAMING.front_width) ** 2) / 2)
    shifts = (knots - mean) @ (kernel / kernel.sum(axis=0))
    if not period:
        shifts[:, [0, -1]] = 0
    return np.maximum.accumulate(mean + shifts, axis=-1)


def _line_maps(members: Members, periodic: bool, bend: np.ndarray | float) -> LineMaps:
    times = members.steps / max(members.steps[-1], 1)
    runs, back = histories(members, times, periodic, bend=bend)
    layout = Layout(range(len(times)), FRAMING.knots[0] // 2 + 1)
    (paths,), _ = moving_slabs(runs, times[:, None] * np.ones(runs.members), [layout])
    period = runs.cells * runs.periodic
    faces = np.array([[_rigid(slab[:, end, 0], period)[back] for end in (0, 1)] for slab in paths])
    knots = np.concatenate([faces, faces[-1:, [1, 1]]])[: len(times)] - 0.5
    return LineMaps(real(knots), (runs.cells,), (periodic,))


class LineRoute(Route):
    """A finite-volume model has a law to fit; any other has its residual."""

    def __init__(
        self, model: AbstractModel, members: Members, frames: int, logarithmic: np.ndarray
    ) -> None:
        if members.law is not None:
            model = line.with_law(model, members.law, members.points, logarithmic)
        super().__init__(model, members, frames, logarithmic)

    @property
    def fits_plain_blends(self) -> bool:
        return isinstance(self.model, FiniteVolume)

    @functools.cached_property
    def framer(self) -> Framer:
        """What aligns the runs."""
        return Framer(self.model, self.members, self.dictionary, self.frames, self.logarithmic)

    def offers(self, alignment: Alignment) -> list[Offer]:
        """The space of an alignment, in each of the variables."""
        return [Offer(self.framer.space(alignment, v), alignment) for v in self.framer.variables()]

    def one_clock(self) -> list[Offer]:
        alignment = self.framer.one_clock()
        if isinstance(self.model, WithLaw) and not self.model.steady:
            slabs = self.framer.slabs(alignment.fit, self._as_they_are(), None)
            line.require_balance(self.model, slabs, self.members.points)
        return self.offers(alignment)

    def _as_they_are(self) -> Variables:
        return Variables(False, jnp.zeros(len(self.model.fields), bool))

    def own_clocks(self, error: float) -> list[Offer]:
        rates = find_rates(self.framer.runs)
        if rates is None or rates.gain <= CHOICE.least_clock_gain:
            return []
        return self.offers(self.framer.own_clocks(rates))

    def warped(self, bend: np.ndarray | float) -> WarpedDictionary:
        assert self.model.grid is not None
        members = self.members
        slots = frame_slots(members.steps, self.dictionary.last_step, self.frames)
        members = members._replace(states=members.states[slots], steps=members.steps[slots])
        maps = _line_maps(members, self.model.grid.periodic[0], bend)
        return WarpedDictionary(self.dictionary, maps, tuple(members.steps.tolist()))

    def products(self, space: AbstractSpace) -> np.ndarray | None:
        """A point sample places its jumps only to a cell, and kriging smooths that noise."""
        if isinstance(space, MovingFrame) and space.sampled and space.slabs.clocks is None:
            return path_products(np.asarray(space.slabs.paths[-1, :, 1], float))
        return None

    def _volumes(self, candidate: Candidate, check: bool) -> ControlVolumes:
        """Control volumes that go with a candidate's space: to fit on, or to check on."""
        framer, space, alignment = self.framer, candidate.rom.space, candidate.alignment
        assert isinstance(self.model, FiniteVolume | WithLaw)
        if isinstance(space, MovingFrame) and alignment is not None:
            slabs = framer.slabs(
                alignment.check if check else alignment.fit, space.slabs.variables, alignment.timing
            )
        else:
            slabs = framer.slabs(framer.standing(check), self._as_they_are(), None)
        states = framer.runs.states[framer.slots][:, framer.back]
        if isinstance(self.model, WithLaw):
            states = line.conserved_runs(self.model, states, self.members.points)
        return control_volumes(self.model, slabs, self.members.points, states, check)

    def fits(self, start: Candidate, width: float = CHOICE.huber_width) -> list[Candidate]:
        return self._conserving(start, width) if isinstance(self.model, FiniteVolume) else []

    def _conserving(self, start: Candidate, width: float) -> list[Candidate]:
        """From the candidate's interpolant, and from the linear one, which cannot lead astray."""
        old, everyone = start.rom.fit, real(np.ones(len(self.members.points)))
        parts = old.constraint, old.window, old.fitted, old.per_field, self._volumes(start, False)
        fits = [ConservationFit(*parts, everyone, real(width), real(p)) for p in CHOICE.pulls]
        ways = [way := start.interpolant]
        if isinstance(way, Interpolant) and way.scheme != "linear":
            ways.append(way._replace(scheme="linear"))
        roms = [replace(start.rom, fit=fit) for fit in fits]
        return [start._replace(rom=rom, interpolant=way) for rom in roms for way in ways]

    def regressed_fit(
        self, start: Candidate, measured: Measurement, validation: CrossValidation
    ) -> tuple[Candidate, Measurement] | None:
        """A ROM of runs keeps no law, so the errors of the fit's regression count as its own."""
        if not isinstance(self.model, WithLaw):
            return None
        aliased, fits = is_lattice(self.members.points), self._conserving(start, CHOICE.huber_width)
        tried = ((fit, validation(fit.build, aliased)) for fit in fits)
        best, own = min(tried, key=lambda pair: pair[1].score)
        rom = best.build(np.ones(len(self.members.points), bool))
        if own.score >= measured.score or (sampled := sampled_fit(rom)) is None:
            return None
        points, wanted, regressions = sampled
        tried_out = (
            (fit, validation.widened(own, validation.differences(rom, points, wanted, q), aliased))
            for fit, q in regressions
        )
        fit, own = min(tried_out, key=lambda pair: pair[1].score)
        return (
            (best._replace(rom=replace(rom, fit=fit)), own) if own.score < measured.score else None
        )

    def finished(self, rom: Rom) -> Rom:
        model = rom.model
        return replace(rom, model=line.without_law(model)) if isinstance(model, WithLaw) else rom

    def checked(self, rom: Rom, candidate: Candidate) -> Rom:
        if not isinstance(self.model, FiniteVolume):
            return super().checked(rom, candidate)
        volumes = self._volumes(candidate, True)
        return replace(rom, indicator=ConservationDefect.of(volumes, rom.space, self.model.grid))

    def losses_by_stage(self, rom: Rom) -> SlabLosses | None:
        unsteady = isinstance(rom.space, MovingFrame) and len(self.framer.slots) > 1
        return slab_losses(rom, self.framer) if unsteady else None

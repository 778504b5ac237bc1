"""One way to build a ROM from the runs: a space, an interpolant and perhaps a fit."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.rom.conservation import ConservationFit
from jaxrom.rom.kriged_fit import KrigedFit
from jaxrom.rom.regressed_fit import RegressedFit
from jaxrom.rom.rom import Rom
from jaxrom.rom.windows import ResidualFit
from jaxrom.spaces.field_frame import FieldFrame
from jaxrom.spaces.history import History
from jaxrom.spaces.kriging import Kriging
from jaxrom.spaces.moving_frame import MovingFrame
from jaxrom.spaces.weights import Interpolant, distinct
from jaxrom.training.frames import Alignment


class Candidate(NamedTuple):
    """A ROM of all runs, with what it takes to build it again from some of them."""

    rom: Rom
    interpolant: Interpolant | Kriging
    alignment: Alignment | None = None
    handicap: float = 1.0

    @property
    def conserves(self) -> bool:
        """Whether it is fitted to the conservation law."""
        return isinstance(self.rom.fit, ConservationFit | KrigedFit | RegressedFit)

    @property
    def extras(self) -> list[str]:
        """What its space has beyond maps."""
        if isinstance(space := self.rom.space, MovingFrame):
            logarithms = bool(np.asarray(space.slabs.variables.logarithmic).any())
            timed = space.slabs.clocks is not None
            return ["own clocks"] * timed + ["logarithms blended"] * logarithms
        return ["own clocks"] * (isinstance(space, FieldFrame) and space.staged is not None)

    @property
    def name(self) -> str:
        """The candidate in words."""
        space, way = self.rom.space, self.interpolant
        if isinstance(space, History):
            return "march of the law, with the runs' own defects"
        bend, logarithmic = way.bend, way.logarithmic
        scheme = way.scheme if isinstance(way, Kriging) else f"{way.scheme} interpolation"
        notes = [f"bend {', '.join(f'{b:g}' for b in np.ravel(bend))}"] if np.any(bend) else []
        notes += [f"in log {name}" for name in np.array(self.rom.parameters.names)[logarithmic]]
        notes += self.extras
        name = f"{'plain' if space.linear else 'aligned'} {scheme}"
        name += f" ({', '.join(notes)})" if notes else ""
        if isinstance(self.rom.fit, KrigedFit) and not self.rom.steady:
            return f"local fit to coarse solves, from {name}"
        if self.conserves:
            count = self.rom.fit.corrections if isinstance(self.rom.fit, KrigedFit) else 0
            corrected = f" with {count} correction{'s' * (count > 1)}" * bool(count)
            return f"Huber fit of the conservation defect{corrected}, from {name}"
        if isinstance(self.rom.fit, ResidualFit):
            return f"sampled space-time Huber fit from {name}"
        return name

    def build(self, usable: np.ndarray) -> Rom:
        """The ROM that gives weight to the usable runs only. No array changes its shape."""
        rom, points = self.rom, np.asarray(self.rom.members)
        if isinstance(rom.fit, ResidualFit):  # It weighs every column, so others stand in.
            index = np.where(usable, np.arange(len(points)), np.argmax(usable))
            weights = self.interpolant.weights(points[index])
            return replace(rom, space=rom.space.select(index), weights=weights)
        rom = replace(rom, weights=self.interpolant.weights(points, usable))
        if isinstance(rom.fit, ConservationFit):
            once = np.isin(np.arange(len(points)), distinct(points))
            rom = replace(rom, fit=replace(rom.fit, usable=real(usable & once)))
        if self.alignment is not None and (timing := self.alignment.timing) is not None:
            assert isinstance(self.interpolant, Interpolant)
            clocks = timing.clocks(points, self.interpolant, usable)
            rom = eqx.tree_at(lambda rom: rom.space.slabs.clocks, rom, clocks)
            if isinstance(rom.fit, ConservationFit):
                rom = eqx.tree_at(lambda rom: rom.fit.volumes.slabs.clocks, rom, clocks)
        return rom

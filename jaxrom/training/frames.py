"""Moving frames for a set of members, with one clock or with their own."""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrom.alignment.build import Layout, drift, fixed_slabs, moving_slabs
from jaxrom.alignment.rates import Rates
from jaxrom.core.arrays import real
from jaxrom.core.checks import require_memory
from jaxrom.core.modules import quick_jit, replace
from jaxrom.models.equations import Euler
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.model import AbstractModel
from jaxrom.rom.conservation import ControlVolumes
from jaxrom.spaces.clocks import Clocks
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.moving_frame import MovingFrame, Slabs
from jaxrom.spaces.variables import Variables
from jaxrom.spaces.weights import Interpolant
from jaxrom.training.alignment import frame_slots
from jaxrom.training.members import Members, frame_steps, geometric, histories

E = lambda n, d: float(os.environ.get(n, d))
_LEAST_KNOTS, _MOST_KNOTS = int(E("M", 256)), 1024
_KNOTS_PER_EXTREMUM = 32
_FIT_SLABS, _FIT_KNOTS = int(E("L", 6)), int(E("K", 40))
_BEYOND_FASTEST = 1.1  # A corner of the box may be a little faster than every member.
_WIDEST_RANGE = 1e8  # A field that spans more is all but zero in places, and has no useful logarithm.


class Timing(NamedTuple):
    """The members' own clocks, and which members reach each of the `levels` of stage."""

    rates: Rates
    drift: float
    levels: np.ndarray
    present: Bool[np.ndarray, "levels members"]

    def clocks(self, points: np.ndarray, interpolant: Interpolant, usable: np.ndarray) -> Clocks:
        """Clocks whose stand-ins interpolate between the usable members that are present."""
        groups = [usable & present for present in self.present]
        groups = [group if group.any() else usable for group in groups]
        known = {group.tobytes(): group for group in groups}
        tables = {key: interpolant.stand_ins(points, group) for key, group in known.items()}
        values, logarithmic, _ = self.rates
        return Clocks(
            real(np.log(values) if logarithmic else values),
            jnp.asarray(logarithmic),
            real(self.drift),
            real(self.levels),
            real(np.array([tables[group.tobytes()] for group in groups])),
        )


class Resolution(NamedTuple):
    """Slabs as they come from alignment: in conserved variables."""

    paths: Float[np.ndarray, "slabs members 2 1+fields knots"]
    stages: np.ndarray


class Alignment(NamedTuple):
    """Fine slabs for the states, and coarse ones for the conservation defect."""

    fine: Resolution
    coarse: Resolution
    timing: Timing | None


@quick_jit
def _own_defects(model: AbstractModel, volumes: ControlVolumes, points: Array) -> Array:
    units = jnp.eye(len(points), dtype=points.dtype)
    return jax.lax.map(lambda own: volumes.raw_defect(model, own[1])(own[0]), (units, points))


def _nearest(stages: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.unique(np.abs(stages[:, None] - wanted).argmin(axis=0))


class Framer:
    """Aligns one set of members on a 1D grid, and makes spaces and control volumes of the result."""

    def __init__(
        self,
        model: AbstractModel,
        members: Members,
        dictionary: Dictionary,
        frames: int,
        logarithmic: np.ndarray,
    ) -> None:
        assert model.grid is not None
        self.model, self.dictionary, self.frames = model, dictionary, frames
        self.points, (self.periodic,) = members.points, model.grid.periodic
        self.slots = frame_slots(members.steps, model.steps, frames)
        times = model.shares_of_run(members.steps)
        self.runs, self.back = histories(members, times, self.periodic, model, 0.0, logarithmic)
        self.times = times[: len(dictionary.steps)]
        self.gas = isinstance(model, FiniteVolume) and isinstance(model.equation, Euler)
        values = np.moveaxis(members.states, 2, 0).reshape(len(model.fields), -1).astype(float)
        if self.gas:
            values = np.stack([values[0], 0 * values[1], values[2] - values[1] ** 2 / (2 * values[0])])
        self.least = values.min(axis=1) / 2
        self.has_logarithm = self.least * _WIDEST_RANGE > values.max(axis=1)
        self.has_logarithm &= self.least > 0

    def _knots(self) -> int:
        """Enough for the member whose final state turns most often."""
        rises = np.diff(self.runs.states[self.slots[-1]])
        large = np.abs(rises) > 0.01 * np.abs(rises).mean(axis=-1, keepdims=True)
        signs = (np.sign(row[kept]) for row, kept in zip(rises.reshape(-1, rises.shape[-1]), large.reshape(-1, rises.shape[-1]), strict=True))
        turns = max(np.count_nonzero(np.diff(row)) for row in signs)
        doublings = np.ceil(np.log2(max(_KNOTS_PER_EXTREMUM * turns / _LEAST_KNOTS, 1)))
        return int(min(_LEAST_KNOTS * 2**doublings, _MOST_KNOTS))

    def _aligned(self, stages: np.ndarray, rates: np.ndarray, coarse: np.ndarray, speed: float) -> tuple:
        knots = self._knots()
        size = len(stages) * len(self.points) * 2 * (1 + len(self.model.fields)) * knots
        require_memory(24.0 * size, "Aligning these members", "Use fewer members or frames")
        layouts = Layout(range(len(stages)), knots), Layout(coarse.tolist(), _FIT_KNOTS)
        paths, present = moving_slabs(self.runs, stages[:, None] / rates, layouts, speed)
        ends = (stages, stages[coarse]) if len(stages) > 1 else [stages - np.array([1, 0])] * 2
        found = [Resolution(p[:, self.back], s) for p, s in zip(paths, ends, strict=True)]
        return *found, present[:, self.back]

    def _coarse_frames(self) -> np.ndarray:
        stages = self.times[self.slots]
        return _nearest(stages, np.linspace(stages[0], stages[-1], _FIT_SLABS + 1))

    def one_clock(self) -> Alignment:
        """Members are blended at the same time."""
        stages = self.times[self.slots]
        fine, coarse, _ = self._aligned(stages, np.ones(self.runs.members), self._coarse_frames(), 0.0)
        return Alignment(fine, coarse, None)

    def own_clocks(self, rates: Rates) -> Alignment:
        """Members are blended at the same stage."""
        last, steps = _BEYOND_FASTEST * rates.values.max(), self.model.steps
        early = np.array(frame_steps(16 * self.frames, self.frames)) / (16 * self.frames)
        stages = np.r_[early[:-1], geometric(1, last, 2 / self.frames)]
        wanted = np.r_[np.arange(_FIT_SLABS) / _FIT_SLABS, geometric(1, last, 2 / _FIT_SLABS)]
        speed = drift(self.runs, rates.values)
        fine, coarse, present = self._aligned(stages, rates.values, _nearest(stages, wanted), speed)
        # A member is used up to the frame before its last, and fades out on the way there.
        ahead = np.concatenate([present[1:], present[-1:]])
        changes = np.flatnonzero(np.any(ahead[1:] != ahead[:-1], axis=1))
        levels = np.unique(np.r_[0, changes, changes + 1, len(stages) - 1])
        given = rates._replace(values=rates.values[self.back])
        return Alignment(fine, coarse, Timing(given, speed, stages[levels], ahead[levels]))

    def standing(self) -> Resolution:
        """Coarse slabs that do not move, for the plain dictionary."""
        slots = self.slots[self._coarse_frames()]
        stages = self.times[slots] if len(slots) > 1 else np.array([0.0, 1])
        return Resolution(fixed_slabs(self.runs, slots, _FIT_KNOTS)[:, self.back], stages)

    def variables(self) -> list[Variables]:
        """The variables worth trying: as they are, and with logarithms of the positive ones."""
        choices = [np.zeros_like(self.has_logarithm)] + [self.has_logarithm] * int(self.has_logarithm.any())
        return [Variables(self.gas, jnp.asarray(choice)) for choice in choices]

    def slabs(self, resolution: Resolution, variables: Variables, timing: Timing | None) -> Slabs:
        """Slabs in the given variables."""
        everyone = np.ones(len(self.points), bool)
        clocks = timing and timing.clocks(self.points, Interpolant("linear"), everyone)
        paths = variables.from_conserved(resolution.paths, self.least)
        return Slabs(real(paths), real(resolution.stages), variables, clocks)

    def space(self, alignment: Alignment, variables: Variables) -> MovingFrame:
        """The space of an alignment."""
        slabs = self.slabs(alignment.fine, variables, alignment.timing)
        return MovingFrame(self.dictionary, slabs, real(self.times), self.periodic)

    def volumes(self, slabs: Slabs) -> ControlVolumes:
        """Control volumes on coarse slabs."""
        assert isinstance(model := self.model, FiniteVolume)
        states = np.asarray(self.dictionary.snapshots)[self.slots]
        sizes = np.abs(states).mean(axis=(0, 3))
        if E("STD", 0): sizes = states.std(axis=(0, 3)) + 1e-3 * sizes
        sizes += 1e-6 * sizes.mean(axis=0)
        widths = np.diff(np.asarray(model.grid.edges[0], float))
        sizes = np.where(sizes > 0, sizes, 1) * widths.sum()
        even = np.ptp(widths) < 1e-3 * widths[0] and not (model.scheme.area or model.scheme.mapping)
        volumes = ControlVolumes(slabs, real(0), real(sizes), bool(even))
        own = np.nan_to_num(_own_defects(model, volumes, real(self.points)), posinf=0, neginf=0)
        return replace(volumes, own=real(own))

"""Moving frames for a set of members, with one clock or with their own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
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


class Coarseness(NamedTuple):
    """Control volumes: the slabs in a run, and the knots of each."""

    slabs: int
    knots: int

    def layout(self, stages: np.ndarray) -> Layout:
        """Even slabs up to the stage 1. Beyond it, where clocks are fast, they grow in step."""
        wanted = np.linspace(stages[0], 1, self.slabs + 1)
        wanted = np.r_[wanted, geometric(1, max(stages[-1], 1), 1 / self.slabs)]
        return Layout(
            np.unique(np.abs(stages[:, None] - wanted).argmin(axis=0)).tolist(), self.knots
        )


_LEAST_KNOTS, _MOST_KNOTS = 256, 1024  # The least hold a few waves to about 1e-5.
_KNOTS_PER_TURN = 32  # For each maximum or minimum of a field.
_RIPPLE = 1e-3  # Of a field's total variation: a smaller swing is no turn.
# On generated problems, errors change by under 10% from 3 to 6 slabs and from 24 to 64 knots.
_FIT = Coarseness(4, 56)
_CHECK = Coarseness(7, 48)  # No slab or knot in common with the fit, but for the ends.
# With own clocks the final time falls between frames, and they must resolve collisions. That
# matters less the more members there are, so frames times members is held to this many `frames`.
_STAGE_BUDGET = 30
_BEYOND_FASTEST = 1.1  # A corner of the box may be a little faster than every member.
_WIDEST_RANGE = (
    1e8  # A field that spans more is all but zero in places, and has no useful logarithm.
)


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
    """Fine slabs for the states, coarse ones for the fit, and others to check the fit on."""

    fine: Resolution
    fit: Resolution
    check: Resolution
    timing: Timing | None


@quick_jit
def _own_defects(model: AbstractModel, volumes: ControlVolumes, points: Array) -> Array:
    units = jnp.eye(len(points), dtype=points.dtype)
    return jax.lax.map(lambda own: volumes.raw_defect(model, own[1])(own[0]), (units, points))


def _resolution(paths: np.ndarray, stages: np.ndarray, layout: Layout) -> Resolution:
    return Resolution(paths, stages[list(layout.ends)] if len(stages) > 1 else np.array([0.0, 1]))


class Framer:
    """Aligns one set of members on a 1D grid, and makes spaces and control volumes of that."""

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
        within = members.steps[members.steps <= model.steps]
        self.slots = frame_slots(within, model.steps, frames)
        times = model.shares_of_run(members.steps)
        self.runs, self.back = histories(members, times, self.periodic, model, 0.0, logarithmic)
        self.times = times
        self.gas = isinstance(model, FiniteVolume) and isinstance(model.equation, Euler)
        values = np.moveaxis(members.states, 2, 0).reshape(len(model.fields), -1).astype(float)
        if self.gas:
            values = np.stack(
                [values[0], 0 * values[1], values[2] - values[1] ** 2 / (2 * values[0])]
            )
        self.least = values.min(axis=1) / 2
        self.has_logarithm = self.least * _WIDEST_RANGE > values.max(axis=1)
        self.has_logarithm &= self.least > 0

    def _knots(self) -> int:
        """Enough for the member whose final state turns most often."""
        rows = self.runs.states[self.slots[-1]].reshape(-1, self.runs.cells)
        swings = _RIPPLE * np.abs(np.diff(rows)).sum(axis=1)
        peaks = (
            scipy.signal.find_peaks(row, prominence=swing)[0]
            for row, swing in zip(rows, swings, strict=True)
        )
        doublings = np.ceil(
            np.log2(max(2 * max(map(len, peaks)) * _KNOTS_PER_TURN / _LEAST_KNOTS, 1))
        )
        return int(min(_LEAST_KNOTS * 2**doublings, _MOST_KNOTS))

    def _aligned(
        self, stages: np.ndarray, rates: np.ndarray, speed: float
    ) -> tuple[list[Resolution], np.ndarray]:
        layouts = (
            Layout(range(len(stages)), self._knots()),
            _FIT.layout(stages),
            _CHECK.layout(stages),
        )
        size = len(stages) * len(self.points) * 2 * (1 + len(self.model.fields)) * layouts[0].knots
        require_memory(24.0 * size, "Aligning these members", "Use fewer members or frames")
        paths, present = moving_slabs(self.runs, stages[:, None] / rates, layouts, speed)
        found = [
            _resolution(p[:, self.back], stages, layout)
            for p, layout in zip(paths, layouts, strict=True)
        ]
        return found, present[:, self.back]

    def one_clock(self) -> Alignment:
        """Members are blended at the same time."""
        (fine, fit, check), _ = self._aligned(
            self.times[self.slots], np.ones(self.runs.members), 0.0
        )
        return Alignment(fine, fit, check, None)

    def own_clocks(self, rates: Rates) -> Alignment:
        """Members are blended at the same stage."""
        last, frames = _BEYOND_FASTEST * rates.values.max(), self.frames
        early = np.array(frame_steps(16 * frames, max(frames // 2, 1))[:-1]) / (16 * frames)
        count = np.clip(_STAGE_BUDGET * frames / self.runs.members, frames / 2, 3 * frames)
        stages = np.r_[early, geometric(1, last, max(np.log(last) / count, 0.5 / frames))]
        speed = drift(self.runs, rates.values)
        (fine, fit, check), present = self._aligned(stages, rates.values, speed)
        # A member is used up to the frame before its last, and fades out on the way there.
        ahead = np.concatenate([present[1:], present[-1:]])
        changes = np.flatnonzero(np.any(ahead[1:] != ahead[:-1], axis=1))
        levels = np.unique(np.r_[0, changes, changes + 1, len(stages) - 1])
        given = rates._replace(values=rates.values[self.back])
        return Alignment(fine, fit, check, Timing(given, speed, stages[levels], ahead[levels]))

    def standing(self, check: bool) -> Resolution:
        """Coarse slabs that do not move, for the plain dictionary."""
        stages = self.times[self.slots]
        layout = (_CHECK if check else _FIT).layout(stages)
        paths = fixed_slabs(self.runs, self.slots[list(layout.ends)], layout.knots)
        return _resolution(paths[:, self.back], stages, layout)

    def variables(self) -> list[Variables]:
        """The variables worth trying: as they are, and with logarithms of the positive ones."""
        choices = [np.zeros_like(self.has_logarithm)] + [self.has_logarithm] * int(
            self.has_logarithm.any()
        )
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
        times = self.model.shares_of_run(np.array(self.dictionary.steps))
        return MovingFrame(self.dictionary, slabs, real(times), self.periodic)

    def volumes(self, slabs: Slabs) -> ControlVolumes:
        """Control volumes on coarse slabs."""
        model = self.model
        assert isinstance(model, FiniteVolume)
        states = self.runs.states[self.slots][:, self.back]
        sizes = states.std(axis=(0, 3)) + _RIPPLE * np.abs(states).mean(axis=(0, 3))
        sizes += _RIPPLE**2 * sizes.mean(axis=0)
        widths = np.diff(np.asarray(model.grid.edges[0], float))
        sizes = np.where(sizes > 0, sizes, 1) * widths.sum()
        even = np.ptp(widths) < 1e-3 * widths[0] and not (model.scheme.area or model.scheme.mapping)
        volumes = ControlVolumes(slabs, real(0), real(sizes), bool(even))
        own = np.nan_to_num(_own_defects(model, volumes, real(self.points)), posinf=0, neginf=0)
        return replace(volumes, own=real(own))

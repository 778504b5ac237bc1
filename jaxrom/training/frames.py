"""Moving frames for a set of runs, with one time scale or with their own."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.alignment.build import Layout, drift, fixed_slabs, moving_slabs
from jaxrom.alignment.events import set_by_events
from jaxrom.alignment.rates import Rates
from jaxrom.core.arrays import real
from jaxrom.core.memory import require_memory
from jaxrom.core.tolerances import SMALL
from jaxrom.models.euler import Euler
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.moving_frame import MovingFrame, Slabs
from jaxrom.spaces.variables import Variables
from jaxrom.spaces.weights import Interpolant
from jaxrom.training.control_volumes import CHECK, FIT
from jaxrom.training.members import Members, frame_slots, histories, own_law
from jaxrom.training.point_samples import are_point_samples
from jaxrom.training.settings import FRAMING
from jaxrom.training.timing import Timing, frame_stages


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


def _resolution(paths: np.ndarray, stages: np.ndarray, layout: Layout) -> Resolution:
    return Resolution(paths, stages[list(layout.ends)] if len(stages) > 1 else np.array([0.0, 1]))


class Framer:
    """Aligns one set of runs on a 1D grid, and makes slabs and spaces of the result."""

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
        self.times = model.shares_of_run(members.steps)
        self.runs, self.back = histories(
            members, self.times, self.periodic, model, 0.0, logarithmic
        )
        finals = self.runs.states[self.slots[-1]].astype(float)
        self.runs.sampled = isinstance(model, Tabulated) and are_point_samples(
            finals, self.periodic
        )
        self.gas = (scheme := own_law(model)) is not None and isinstance(scheme.equation, Euler)
        values = np.moveaxis(members.states, 2, 0).reshape(len(model.fields), -1).astype(float)
        if self.gas:
            values = np.stack(
                [values[0], 0 * values[1], values[2] - values[1] ** 2 / (2 * values[0])]
            )
        self.least = values.min(axis=1) / 2
        self.has_logarithm = self.least * FRAMING.widest_range > values.max(axis=1)
        self.has_logarithm &= self.least > 0

    def _knots(self) -> int:
        """Enough for the run whose final state turns most often."""
        rows = self.runs.states[self.slots[-1]].reshape(-1, self.runs.cells)
        swings = SMALL * np.abs(np.diff(rows)).sum(axis=1)
        peaks = (
            scipy.signal.find_peaks(row, prominence=swing)[0]
            for row, swing in zip(rows, swings, strict=True)
        )
        least, most = FRAMING.knots
        doublings = np.ceil(
            np.log2(max(2 * max(map(len, peaks)) * FRAMING.knots_per_turn / least, 1))
        )
        return int(min(least * 2**doublings, most))

    def _aligned(
        self, stages: np.ndarray, rates: np.ndarray, speed: float
    ) -> tuple[list[Resolution], np.ndarray]:
        layouts = (
            Layout(range(len(stages)), self._knots()),
            FIT.layout(stages),
            CHECK.layout(stages),
        )
        size = len(stages) * len(self.points) * 2 * (1 + len(self.model.fields)) * layouts[0].knots
        require_memory(24.0 * size, "Aligning these members", "Use fewer members or frames")
        paths, reached = moving_slabs(self.runs, stages[:, None] / rates, layouts, speed)
        found = [
            _resolution(p[:, self.back], stages, layout)
            for p, layout in zip(paths, layouts, strict=True)
        ]
        return found, reached[:, self.back]

    def one_clock(self) -> Alignment:
        """Runs are blended at the same time."""
        (fine, fit, check), _ = self._aligned(
            self.times[self.slots], np.ones(self.runs.members), 0.0
        )
        return Alignment(fine, fit, check, None)

    def own_clocks(self, rates: Rates) -> Alignment:
        """Runs are blended at the same scaled time."""
        rates = set_by_events(self.runs, rates)
        stages, speed = frame_stages(rates, self.frames), drift(self.runs, rates.values)
        (fine, fit, check), reached = self._aligned(stages, rates.values, speed)
        given = rates._replace(values=rates.values[self.back])
        return Alignment(fine, fit, check, Timing.of(given, speed, stages, reached))

    def standing(self, check: bool) -> Resolution:
        """Coarse slabs that do not move, for the plain dictionary."""
        stages = self.times[self.slots]
        layout = (CHECK if check else FIT).layout(stages)
        paths = fixed_slabs(self.runs, self.slots[list(layout.ends)], layout.knots)
        return _resolution(paths[:, self.back], stages, layout)

    def variables(self) -> list[Variables]:
        """The variables worth trying: as they are, and with logarithms of the positive ones."""
        choices = [np.zeros_like(self.has_logarithm)]
        if self.has_logarithm.any():
            choices.append(self.has_logarithm)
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
        return MovingFrame(self.dictionary, slabs, real(times), self.periodic, self.runs.sampled)

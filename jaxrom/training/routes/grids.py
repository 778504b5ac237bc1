"""Members on a structured grid."""

import numpy as np

from jaxrom.models.model import AbstractModel
from jaxrom.spaces.warped import WarpedDictionary
from jaxrom.training import field_clocks, field_frames
from jaxrom.training.members import Members, frame_slots
from jaxrom.training.routes.line import LineRoute
from jaxrom.training.routes.route import Offer, Route
from jaxrom.training.settings import CHOICE


class GridRoute(Route):
    """In two or three dimensions, registered as images."""

    samples_residual = False

    def warped(self, bend: np.ndarray | float) -> WarpedDictionary:
        assert self.model.grid is not None
        steps = np.array(self.dictionary.steps)
        slots = frame_slots(steps, self.dictionary.last_step, self.frames)
        maps = field_frames.node_maps(
            self.dictionary, slots, self.model.grid, bend, self.logarithmic
        )
        return WarpedDictionary(self.dictionary, maps, tuple(steps[slots].tolist()))

    def one_clock(self) -> list[Offer]:
        return [Offer(field_frames.one_clock(self.warped(0.0)))]

    def own_clocks(self, error: float) -> list[Offer]:
        """They cost a second, longer run of each member."""
        if (options := self.members.options) is None or error < CHOICE.worth_more:
            return []
        rates = field_clocks.field_rates(self.model, self.dictionary, self.logarithmic)
        if rates is None or rates.gain <= CHOICE.least_clock_gain:
            return []
        space = field_clocks.own_clocks(
            self.model, self.dictionary, rates, self.frames, self.logarithmic, options
        )
        return [] if space is None else [Offer(space)]


def grid_route(
    model: AbstractModel, members: Members, frames: int, logarithmic: np.ndarray
) -> Route:
    """The route for a model on a structured grid."""
    return (LineRoute if len(model.shape) == 1 else GridRoute)(model, members, frames, logarithmic)

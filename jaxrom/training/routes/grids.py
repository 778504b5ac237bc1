"""Runs on a structured grid."""

import numpy as np

from jaxrom.core.modules import replace
from jaxrom.geometry.grid_cells import as_mesh
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.model import AbstractModel
from jaxrom.spaces.warped import WarpedDictionary
from jaxrom.training import field_clocks, field_frames
from jaxrom.training.candidates import Candidate
from jaxrom.training.cross_validation import CrossValidation, Measurement
from jaxrom.training.in_time.coarse_fit import CoarseFit
from jaxrom.training.law_fit.balance import Balance, GridBalance
from jaxrom.training.law_fit.law_balance import LawBalance
from jaxrom.training.law_fit.offline import LawFit
from jaxrom.training.law_fit.stated import why_not_fitted
from jaxrom.training.members import Members, frame_slots
from jaxrom.training.routes.line import LineRoute
from jaxrom.training.routes.route import Offer, Route
from jaxrom.training.settings import CHOICE, IN_TIME


class GridRoute(Route):
    """In two or three dimensions, registered as images."""

    samples_residual = fits_own_clocks = False

    def __init__(
        self, model: AbstractModel, members: Members, frames: int, logarithmic: np.ndarray
    ) -> None:
        super().__init__(model, members, frames, logarithmic)
        self.balance: Balance | None = None
        if members.law is not None and model.grid is not None:
            mesh, states = as_mesh(model.grid), members.states
            flat = members._replace(states=states.reshape(*states.shape[:3], -1))
            meshed = replace(model, grid=mesh, shape=mesh.shape)
            self.balance = LawBalance(members.law, meshed, flat, logarithmic)
        elif isinstance(model, FiniteVolume) and not why_not_fitted(model):
            self.balance = GridBalance(model)

    def regressed_fit(
        self, start: Candidate, measured: Measurement, validation: CrossValidation
    ) -> tuple[Candidate, Measurement] | None:
        model, options = self.model, self.members.options
        if model.steady:
            return (
                LawFit(self.balance, start).regressed(validation, measured)
                if self.balance
                else None
            )
        worth = (
            measured.final.mean() > CHOICE.worth_more and min(model.shape) >= IN_TIME.least_cells
        )
        if not (worth and options is not None and isinstance(model, FiniteVolume)):
            return None
        coarse = model._halved()
        return CoarseFit(coarse, start, options).regressed(validation, measured) if coarse else None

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
        """They cost a second, longer solve of each run."""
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

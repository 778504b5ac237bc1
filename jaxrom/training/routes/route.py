"""What training asks of a domain."""

from typing import NamedTuple

import numpy as np

from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.estimate import SlabLosses
from jaxrom.rom.rom import Rom
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.history import History
from jaxrom.spaces.space import AbstractSpace
from jaxrom.training.between_instants import fading_errors, with_fading
from jaxrom.training.candidates import Candidate
from jaxrom.training.cross_validation import CrossValidation, Measurement
from jaxrom.training.frames import Alignment
from jaxrom.training.members import Members
from jaxrom.training.row_selection import hyper_reduce

NO_GRID = (
    "Alignment needs the snapshots' Grid, of shape {}; pass model.grid, or for other meshes a "
    "jaxrom.Mesh of their points."
)
SMALLER = "Use fewer runs, instants or fields, or jaxrom.interpolate"


class Offer(NamedTuple):
    """A space to try, with the factor on its cross-validated score."""

    space: AbstractSpace
    alignment: Alignment | None = None
    handicap: float = 1.0


class Route:
    """The spaces and fits that suit some runs. Without coordinates there are none.

    Attributes:
        judged: the fields by whose errors candidates are ranked.
        samples_residual: whether a fit of the scheme's own residual has been seen to pay here.
        fits_own_clocks: whether `regressed_fit` takes those too; else it competes with them.
    """

    judged = slice(None)
    samples_residual = fits_own_clocks = True

    @property
    def fits_plain_blends(self) -> bool:
        """Whether `fits` takes the plain dictionary too."""
        return False

    def __init__(
        self, model: AbstractModel, members: Members, frames: int, logarithmic: np.ndarray
    ) -> None:
        self.model, self.members, self.frames = model, members, frames
        self.logarithmic, self.dictionary = logarithmic, members.dictionary()

    def one_clock(self) -> list[Offer]:
        """Spaces that blend the runs at the same time, the simplest first."""
        return []

    def own_clocks(self, error: float) -> list[Offer]:
        """Spaces that blend them at the same scaled time, if that promises to lower this error."""
        return []

    def warped(self, bend: np.ndarray | float) -> AlignedDictionary:
        """The space of `align`, in which each run is exact at every step that it keeps."""
        raise ValueError(NO_GRID.format(self.model.shape))

    def products(self, space: AbstractSpace) -> np.ndarray | None:
        """The runs' inner products in a space, where kriging suits it."""
        return None

    def fits(self, start: Candidate) -> list[Candidate]:
        """The candidate with each fit to the conservation law, if that is known."""
        return []

    def regressed_fit(
        self, start: Candidate, measured: Measurement, validation: CrossValidation
    ) -> tuple[Candidate, Measurement] | None:
        """A fit that is made offline, and so measures itself; None unless it gains."""
        return None

    def checked(self, rom: Rom, candidate: Candidate) -> Rom:
        """The candidate's ROM with an indicator, if there are equations."""
        return rom if rom.indicator or isinstance(self.model, Tabulated) else hyper_reduce(rom)

    def for_new_meshes(self, rom: Rom, measured: Measurement, validation: CrossValidation) -> Rom:
        """The ROM with a correction of its answers on meshes of the user's, if that gains."""
        return rom

    def losses_by_stage(self, rom: Rom) -> SlabLosses | None:
        """What the runs lose between keyframes."""
        return None

    def as_given(self, space: AbstractSpace) -> AbstractSpace:
        """A space of this route, with its points in the user's order."""
        return space

    def finished(self, rom: Rom) -> Rom:
        """A ROM of this route, for the user's model."""
        model = rom.model
        if not isinstance(model, Tabulated) or model.steady or isinstance(rom.space, History):
            return rom
        runs = np.asarray(self.dictionary.snapshots)
        errors = fading_errors(runs.reshape(*runs.shape[:3], -1), np.array(model.times))
        return with_fading(rom, errors)

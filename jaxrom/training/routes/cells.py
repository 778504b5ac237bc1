"""Runs on a mesh with cells."""

import numpy as np

from jaxrom.alignment.mesh_registration import leading_fields
from jaxrom.core.memory import require_memory
from jaxrom.core.modules import replace
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.history import History
from jaxrom.spaces.space import AbstractSpace
from jaxrom.training.between_instants import drifting
from jaxrom.training.candidates import Candidate
from jaxrom.training.cross_validation import CrossValidation, Measurement
from jaxrom.training.flow_frames import flow_frame, inner_products
from jaxrom.training.law_fit.balance import Balance, MeshBalance
from jaxrom.training.law_fit.law_balance import LawBalance
from jaxrom.training.law_fit.offline import LawFit
from jaxrom.training.law_fit.own_meshes import mesh_correction
from jaxrom.training.law_fit.stated import why_not_fitted
from jaxrom.training.members import Members, is_lattice
from jaxrom.training.rounding import rounded_frame
from jaxrom.training.routes.points import point_route
from jaxrom.training.routes.route import SMALLER, Offer, Route
from jaxrom.training.settings import CHOICE, MEMORY


def require_room_on_cells(vertices: int, simplices: int, members: Members) -> None:
    """Refuse runs whose registration on so large a triangulation will not fit in memory."""
    instants, runs, fields = members.states.shape[:3]
    of_a_run = MEMORY.per_path + fields * (MEMORY.per_registered + instants * MEMORY.per_kept)
    size = MEMORY.per_simplex * simplices + vertices * (MEMORY.per_vertex + runs * of_a_run)
    require_memory(size, "Registering these runs on their cells", SMALLER)


class CellRoute(Route):
    """They are registered on the mesh itself."""

    # The others hold wakes and turbulence, whose relative errors would decide alone.
    judged = slice(1)
    samples_residual = False

    def __init__(
        self, model: AbstractModel, members: Members, frames: int, logarithmic: np.ndarray
    ) -> None:
        super().__init__(model, members, frames, logarithmic)
        self.balance: Balance | None = None
        if members.law is not None:
            self.balance = LawBalance(members.law, model, members, logarithmic)
        elif isinstance(model, FiniteVolume) and not why_not_fitted(model):
            self.balance = MeshBalance(model)

    @property
    def mesh(self) -> Mesh:
        """The model's."""
        assert isinstance(self.model.grid, Mesh)
        return self.model.grid

    def warped(self, bend: np.ndarray | float) -> FlowFrame:
        shapes = self.model.shapes if isinstance(self.model, Tabulated) else None
        nodes = None if shapes is None else np.asarray(shapes.of(self.dictionary.parameters), float)
        return flow_frame(self.dictionary, self.mesh, self.logarithmic, self.model.fields, nodes)

    def one_clock(self) -> list[Offer]:
        if self.model.steady:
            return [Offer(self.warped(0.0))]
        # A raster's maps follow the waves through time, which may outweigh its walls.
        bare = point_route(self.model, self.members, self.frames, self.logarithmic)
        rival = bare.as_given(bare.one_clock()[0].space)
        return [Offer(self.warped(0.0), handicap=CHOICE.flattery), Offer(rival)]

    def regressed_fit(
        self, start: Candidate, measured: Measurement, validation: CrossValidation
    ) -> tuple[Candidate, Measurement] | None:
        return LawFit(self.balance, start).regressed(validation, measured) if self.balance else None

    def for_new_meshes(self, rom: Rom, measured: Measurement, validation: CrossValidation) -> Rom:
        if not (isinstance(self.balance, LawBalance) and self.members.originals and rom.estimator):
            return rom
        folds = validation.tested, validation.finals(rom, measured)
        return replace(
            rom, correction=mesh_correction(self.balance, self.members.originals, *folds)
        )

    def finished(self, rom: Rom) -> Rom:
        if isinstance(rom.space, FlowFrame):
            rom = replace(rom, space=rounded_frame(rom.space, rom.weights))
        done = self.model.steady or isinstance(rom.space, History)
        return rom if done else drifting(rom, self.dictionary, self.mesh)

    def products(self, space: AbstractSpace) -> np.ndarray | None:
        if is_lattice(self.members.points) or not isinstance(space, FlowFrame | Dictionary):
            return None
        return inner_products(space, leading_fields(self.mesh))

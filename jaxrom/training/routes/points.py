"""Runs at bare points. They are aligned on a structured grid that stands in for them."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.alignment.charts import Lattice, Raster, lattice_of, raster_of
from jaxrom.alignment.settings import BARE_POINTS
from jaxrom.core.arrays import real
from jaxrom.core.memory import require_memory
from jaxrom.core.modules import replace
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.rom import Rom
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.mesh_frames import Rastered, Reordered, at_places
from jaxrom.spaces.space import AbstractSpace
from jaxrom.spaces.weights import unit_points
from jaxrom.training.members import Members
from jaxrom.training.routes.grids import GridRoute
from jaxrom.training.routes.line import LineRoute
from jaxrom.training.routes.route import SMALLER, Offer, Route
from jaxrom.training.row_selection import hyper_reduce
from jaxrom.training.settings import MEMORY

# Beyond this many values in all, about a gigabyte, a raster is no finer than its mesh.
_MOST_VALUES = 2**27
_MOST_STENCILS = 2**19  # For the final states, and again for all earlier ones: half a minute each.
_at_places = jax.jit(at_places)


def stand_in(model: AbstractModel, grid: Grid) -> Tabulated:
    """The model's description on a lattice. It has no equations, which need the mesh's order."""
    times = np.linspace(0, model.final_time, model.steps + 1).tolist()
    instants = model.times if isinstance(model, Tabulated) else tuple(times)
    return Tabulated(model.parameters, grid, model.fields, grid.shape, instants)


def _shared(details: np.ndarray, dictionary: Dictionary) -> np.ndarray:
    """The details, as far as neighbouring runs agree in them.

    Those of a front that moves belong to one run, and in a blend would be its ghost.
    """
    unit = unit_points(np.asarray(dictionary.parameters))[0]
    apart = np.linalg.norm(unit[:, None] - unit, axis=-1)
    neighbours = np.argsort(apart, axis=1)[:, 1 : 1 + 2 * unit.shape[1]]
    for instant in details:
        beside = (
            np.stack([instant[own].mean(axis=0) for own in neighbours])
            if len(unit) > 1
            else instant
        )
        energy = np.sum(instant**2, axis=0) + np.finfo(details.dtype).tiny
        instant *= np.clip(np.sum(instant * beside, axis=0) / energy, 0, 1)
    return details


def _on_raster(dictionary: Dictionary, raster: Raster) -> tuple[Dictionary, Dictionary]:
    """The runs on a raster, and what they lose on the way there and back."""
    states = np.asarray(dictionary.snapshots)
    count = states.shape[-1]
    images = np.empty((*states.shape[:-1], *raster.grid.shape), states.dtype)
    details, places = np.empty_like(states), real(raster.places)
    for at in np.ndindex(states.shape[:2]):
        most = count if at[0] == len(states) - 1 else _MOST_STENCILS // math.prod(states.shape[:2])
        images[at] = raster.reader(
            states[at], min(most, _MOST_STENCILS // states.shape[1])
        ).reshape(images.shape[2:])
        details[at] = states[at] - np.asarray(_at_places(images[at], places))
    like = dictionary.parameters, dictionary.steps
    return Dictionary(images, *like), Dictionary(_shared(details, dictionary), *like)


class RasterRoute(Route):
    """Points that fill a region or a surface."""

    samples_residual = False

    @property
    def _most_cells(self) -> int:
        return max(_MOST_VALUES // math.prod(self.members.states.shape[:-1]), *self.model.shape)

    def require_room(self) -> None:
        """Refuse runs whose raster will not fit in memory."""
        mesh = self.model.grid
        assert isinstance(mesh, Mesh)
        solid, (points,) = len(mesh.axes) > 2, mesh.shape
        cells = points * BARE_POINTS.refinement[solid] ** (2 + solid)
        cells = min(cells, self._most_cells, BARE_POINTS.most_cells)
        values = self.members.states.size * (1 + cells / points)
        size = points * MEMORY.per_point[solid] + cells * MEMORY.per_pixel[solid]
        require_memory(size + values * MEMORY.per_kept, "Aligning these runs", SMALLER)

    def _rastered(self, bend: np.ndarray | float | None) -> Rastered:
        assert isinstance(self.model.grid, Mesh)
        raster = raster_of(self.model.grid, self._most_cells)
        images, details = _on_raster(self.dictionary, raster)
        model = stand_in(self.model, raster.grid)
        route = GridRoute(model, Members.of(images), self.frames, self.logarithmic)
        inner = route.one_clock()[0].space if bend is None else route.warped(bend)
        assert isinstance(inner, AlignedDictionary)
        nearest = jnp.asarray(raster.reader.index[raster.reader.nearest].astype(np.int32))
        return Rastered(self.dictionary, inner, real(raster.places), nearest, details)

    def one_clock(self) -> list[Offer]:
        return [Offer(self._rastered(None))]

    def warped(self, bend: np.ndarray | float) -> Rastered:
        return self._rastered(bend)


class _InOrder(Route):
    """Points that form a curve or a Cartesian grid, trained in its order."""

    def __init__(self, given: Route, lattice: Lattice) -> None:
        self.given, self.order = given, lattice.order.ravel().astype(np.int32)
        states = given.members.states[..., lattice.order]
        members = given.members._replace(states=states, options=None)
        super().__init__(
            stand_in(given.model, lattice.grid), members, given.frames, given.logarithmic
        )

    def as_given(self, space: AbstractSpace) -> AbstractSpace:
        if not isinstance(space, AlignedDictionary):
            return self.given.dictionary
        places = np.argsort(self.order).astype(np.int32)
        return Reordered(self.given.dictionary, space, jnp.asarray(places), jnp.asarray(self.order))

    def finished(self, rom: Rom) -> Rom:
        rom = replace(rom, model=self.given.model, space=self.as_given(rom.space))
        if isinstance(rom.model, Tabulated):
            return rom
        return replace(hyper_reduce(rom), estimator=rom.estimator)


class _CurveRoute(_InOrder, LineRoute):
    pass


class _LatticeRoute(_InOrder, GridRoute):
    pass


def point_route(
    model: AbstractModel, members: Members, frames: int, logarithmic: np.ndarray
) -> Route:
    """The route for a mesh's points, whatever its cells."""
    assert isinstance(model.grid, Mesh)
    route = RasterRoute(model, members, frames, logarithmic)
    if (lattice := lattice_of(model.grid)) is None:
        route.require_room()
        return route
    return (_CurveRoute if len(lattice.grid.shape) == 1 else _LatticeRoute)(route, lattice)

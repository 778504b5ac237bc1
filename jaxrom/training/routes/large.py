"""Runs on very many points. Candidates are measured at a sample of those."""

import functools
import math

import numpy as np

from jaxrom.alignment.settings import IMAGES
from jaxrom.core.memory import require_memory
from jaxrom.core.modules import replace
from jaxrom.geometry.grid import Grid, product_points
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.model import AbstractModel
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.kriging import centred_products
from jaxrom.spaces.positivity import Positivity
from jaxrom.spaces.raster_frame import RasterFrame
from jaxrom.spaces.space import AbstractSpace
from jaxrom.training.flow_frames import inner_products
from jaxrom.training.members import Members, is_lattice
from jaxrom.training.raster_frames import raster_frame
from jaxrom.training.routes.points import stand_in
from jaxrom.training.routes.route import SMALLER, Offer, Route
from jaxrom.training.settings import LARGE, MEMORY


def _points(grid: Grid | None) -> np.ndarray:
    assert grid is not None
    points = (
        grid.points if isinstance(grid, Mesh) else product_points(map(np.asarray, grid.centres))
    )
    return np.asarray(points, float)


class LargeRoute(Route):
    """They are aligned on a raster, which knows no walls."""

    judged = slice(1)
    samples_residual = False

    def __init__(
        self, model: AbstractModel, members: Members, frames: int, logarithmic: np.ndarray
    ) -> None:
        count, (per_point, per_value) = math.prod(model.shape), MEMORY.per_large
        pixels = min(count, max(IMAGES.most_pixels)) * math.prod(members.states.shape[1:3])
        size = count * per_point + members.states.size * per_value + members.states.nbytes
        size += pixels * MEMORY.per_registered
        require_memory(size, "Aligning these runs", SMALLER)
        self.given = Route(model, members, frames, logarithmic)
        self.sample = np.sort(np.random.default_rng(0).permutation(count)[: LARGE.sampled])
        states = members.states.reshape(*members.states.shape[:3], -1)[..., self.sample]
        few = stand_in(model, Mesh(_points(model.grid)[self.sample]))
        super().__init__(few, members._replace(states=states), frames, logarithmic)

    @functools.cached_property
    def _whole(self) -> RasterFrame:
        given = self.given
        return raster_frame(given.dictionary, _points(given.model.grid), self.logarithmic)

    def warped(self, bend: np.ndarray | float) -> RasterFrame:
        return self._whole

    def one_clock(self) -> list[Offer]:
        own = {
            name: getattr(self._whole, name)[..., self.sample] for name in ("places", "in_place")
        }
        return [Offer(replace(self._whole, dictionary=self.dictionary, **own))]

    def products(self, space: AbstractSpace) -> np.ndarray | None:
        if is_lattice(self.members.points):
            return None
        if isinstance(space, Dictionary):
            return inner_products(space, slice(None))
        # Aligned runs differ mostly by their maps.
        return centred_products(np.asarray(self._whole.maps.knots[-1, 0], float))

    def as_given(self, space: AbstractSpace) -> AbstractSpace:
        return self._whole if isinstance(space, RasterFrame) else self.given.dictionary

    def finished(self, rom: Rom) -> Rom:
        whole = self.given.dictionary.snapshots
        parts = {"space": self.as_given(rom.space), "positivity": Positivity.of(whole)}
        return replace(super().finished(rom), model=self.given.model, **parts)

"""What the page shows at one setting of its sliders."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.modules import replace
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.loads import Surface
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.rom import Rom
from jaxrom.studies.surface import surface


class Answer(NamedTuple):
    """The state at a time, on the mesh's `nodes` if those move."""

    state: np.ndarray
    status: np.ndarray
    estimate: np.ndarray | None
    wall: Surface | None
    nodes: np.ndarray | None


class Doubts(NamedTuple):
    """The errors to expect at the final time."""

    local: np.ndarray
    wall: Surface | None


def _has_walls(rom: Rom) -> bool:
    try:
        jax.eval_shape(lambda mu: surface(rom, rom.solve(mu)), rom.parameters.lower)
    except ValueError:
        return False
    return True


class Answers:
    """An answer costs one query. Its doubts cost 13, so they are asked for apart."""

    @numpy_promotion()
    def __init__(self, rom: Rom) -> None:
        self.rom, walls = rom, _has_walls(rom)
        self.doubted = rom.solve(rom.members[0]).field_estimates is not None
        moves = isinstance(rom.model, Tabulated) and rom.model.shapes is not None
        moves |= isinstance(rom.grid, Mesh) and rom.grid_at(rom.members[0]) is not rom.grid

        @eqx.filter_jit
        def answer(rom: Rom, mu: Array, time: Array | None) -> tuple:
            found = rom.solve(mu, times=time)
            found = found if found.states is None else replace(found, state=found.states[0])
            wall = surface(rom, replace(found, field_estimates=None)) if walls else None
            nodes = rom.grid_at(mu).xyz if moves else None  # type: ignore[union-attr]
            return found.state, found.status, found.error_estimate, wall, nodes

        self._answer, self._walls = answer, walls

    @numpy_promotion()
    def __call__(self, mu: np.ndarray, time: float) -> Answer:
        at = None if self.rom.steady else np.array([time], self.rom.dtype)
        found = self._answer(self.rom._bare(), mu.astype(self.rom.dtype), at)  # type: ignore[arg-type]
        return Answer(*jax.tree.map(np.asarray, found))

    def doubts(self, mu: np.ndarray) -> Doubts:
        """For a ROM that is `doubted`."""
        wall = surface(self.rom, self.rom.solve(mu)) if self._walls else None
        return Doubts(*jax.tree.map(np.asarray, (self.rom.local_error(mu), wall)))

"""Answer a wall at the cost of its own points, in sweeps and inside a user's own programs."""

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary, WeakValueDictionary

import jax
import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import is_concrete
from jaxrom.core.hints import AnyArray
from jaxrom.core.modules import replace
from jaxrom.models.solver import Probes, Solution
from jaxrom.models.tabulated import Tabulated
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.wall_frame import WallFrame

if TYPE_CHECKING:
    from jaxrom.rom.rom import Rom

_MOST_WALLS = 8  # That are kept for a ROM.

_WALLS: "WeakKeyDictionary[Rom, dict[tuple, Rom]]" = WeakKeyDictionary()
_TRACED: "WeakKeyDictionary[Rom, WeakValueDictionary[int, Solution]]" = WeakKeyDictionary()


def of_the_wall(rom: "Rom", space: FlowFrame, probes: Probes) -> "Rom":
    """The ROM with a `WallFrame` in place of its space."""
    if not isinstance(rom.model, Tabulated):  # A model's limiter mixes the fields.
        probes = probes._replace(fields=np.arange(len(rom.fields)))
    kept, key = _WALLS.setdefault(rom, {}), tuple(tuple(x.tolist()) for x in probes)
    if (found := kept.get(key)) is None:
        with jax.ensure_compile_time_eval():
            found = replace(rom._bare(), space=WallFrame.of(space, *probes))
        if len(kept) >= _MOST_WALLS:
            kept.clear()
        kept[key] = found
    return found


def noted(rom: "Rom", solution: Solution) -> Solution:
    """Remember that a solution, if it is being traced, is this ROM's own and unchanged."""
    if not is_concrete(solution.state):
        _TRACED.setdefault(rom, WeakValueDictionary())[id(solution)] = solution
    return solution


def solved_again(
    rom: "Rom", solution: Solution, fields: np.ndarray, cells: AnyArray
) -> Array | None:
    """Entries of a `noted` solution from a query of their own, where that is the cheaper one.

    The compiler then drops the whole state, unless something else reads it.
    """
    if id(solution) not in _TRACED.get(rom, ()) or not is_concrete(cells):
        return None
    if not rom._narrows((probes := Probes(np.unique(fields), np.unique(cells))).cells):
        return None
    assert solution.mu is not None
    state = rom._narrowed(probes).solve(solution.mu, probes=probes.cells).state
    return state[fields, np.searchsorted(probes.cells, cells)]

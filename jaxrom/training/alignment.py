"""`align`: a map for each member, for fits of the scheme's own residual."""

import functools

import numpy as np

from jaxrom.alignment.build import Layout, moving_slabs
from jaxrom.alignment.displacements import field_knots
from jaxrom.core.arrays import real
from jaxrom.core.checks import require_count, require_type
from jaxrom.core.contexts import numpy_promotion
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.line_maps import LineMaps
from jaxrom.spaces.maps import AbstractMaps
from jaxrom.spaces.node_maps import NodeMaps
from jaxrom.spaces.warped import WarpedDictionary
from jaxrom.spaces.weights import unit_points
from jaxrom.training.members import FRAMES, Members, frame_steps, histories
from jaxrom.training.mesh_frames import on_mesh

_KNOTS = 129
_FRONT_WIDTH = 5.0  # In cells: a captured shock with its tails.


def frame_slots(steps: np.ndarray, last_step: int, frames: int) -> np.ndarray:
    """The indices of the kept steps that are nearest to the frames."""
    return np.unique(np.abs(steps[:, None] - frame_steps(last_step, frames)).argmin(axis=0))


def _rigid(knots: np.ndarray, period: int) -> np.ndarray:
    """Knots (members, knots) that move each front as one piece.

    Stretched within its few cells, a front would gain or lose mass whenever it is resampled.
    """
    mean = knots.mean(axis=0)
    gaps = mean[:, None] - mean
    gaps = (gaps + period / 2) % period - period / 2 if period else gaps
    kernel = np.exp(-((gaps / _FRONT_WIDTH) ** 2) / 2)
    shifts = (knots - mean) @ (kernel / kernel.sum(axis=0))
    if not period:
        shifts[:, [0, -1]] = 0
    return np.maximum.accumulate(mean + shifts, axis=-1)


def _line_maps(members: Members, grid: Grid, bend: np.ndarray | float) -> LineMaps:
    times = members.steps / max(members.steps[-1], 1)
    runs, back = histories(members, times, grid.periodic[0], bend=bend)
    layout = Layout(range(len(times)), _KNOTS)
    (paths,), _ = moving_slabs(runs, times[:, None] * np.ones(runs.members), [layout])
    period = runs.cells * runs.periodic
    faces = np.array([[_rigid(slab[:, end, 0], period)[back] for end in (0, 1)] for slab in paths])
    knots = np.concatenate([faces, faces[-1:, [1, 1]]])[: len(times)] - 0.5
    return LineMaps(real(knots), grid.shape, grid.periodic)


def node_maps(
    dictionary: Dictionary,
    slots: np.ndarray,
    grid: Grid,
    bend: np.ndarray | float = 0.0,
    logarithmic: np.ndarray | bool = False,
) -> NodeMaps:
    """Maps in two or three dimensions, with a frame at each of some kept instants."""
    # Sorted, distinct members make the result independent of their order and of repeats.
    points, first, back = np.unique(
        np.asarray(dictionary.parameters), axis=0, return_index=True, return_inverse=True
    )
    states = [np.asarray(dictionary.snapshots)[slot] for slot in slots]
    times = np.array(dictionary.steps)[slots] / max(dictionary.last_step, 1)
    unit = unit_points(points, bend, logarithmic)[0]
    knots = field_knots(states, first, unit, times, grid.periodic)
    return NodeMaps(real(knots[:, :, back.ravel()]), grid.shape, grid.periodic)


def require_grid(grid: object, dictionary: Dictionary) -> Grid:
    """Refuse to align without the snapshots' own grid."""
    if not isinstance(grid, Grid) or grid.shape != dictionary.shape[1:]:
        raise ValueError(
            f"Alignment needs the snapshots' Grid, of shape {dictionary.shape[1:]}; "
            "pass model.grid, or for other meshes a jaxrom.Mesh of their points."
        )
    return grid


@numpy_promotion()
def align(
    dictionary: Dictionary, grid: Grid, *, frames: int = FRAMES, bend: np.ndarray | float = 0.0
) -> AlignedDictionary:
    """Find the maps that bring the members' waves into line.

    Args:
        dictionary: the members.
        grid: their `Grid` or `Mesh`, usually `model.grid`; it tells which axes are periodic.
        frames: the number of time intervals; within one the maps move at constant speed.
        bend: the maps are made smooth in u (1 + bend) / (1 + bend u), where u is a parameter
            scaled to [0, 1].
    """
    require_type(dictionary, Dictionary, "align(Dictionary.sample(model, members), model.grid)")
    require_grid(grid, dictionary)
    if isinstance(grid, Mesh):
        return on_mesh(dictionary, grid, functools.partial(align, frames=frames, bend=bend))
    members = Members.of(dictionary)
    slots = frame_slots(members.steps, dictionary.last_step, require_count("frames", frames))
    steps = members.steps[slots]
    if len(grid.shape) > 1:
        maps: AbstractMaps = node_maps(dictionary, slots, grid, bend)
    else:
        maps = _line_maps(members._replace(states=members.states[slots], steps=steps), grid, bend)
    return WarpedDictionary(dictionary, maps, None, tuple(steps.tolist()))

"""Moving frames for a set of runs in two or three dimensions."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.alignment.displacements import field_knots
from jaxrom.alignment.settings import IMAGES
from jaxrom.core.arrays import real
from jaxrom.core.parallel import in_threads
from jaxrom.core.phases import resumed
from jaxrom.geometry.grid import Grid
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.field_frame import FieldFrame
from jaxrom.spaces.node_maps import NodeMaps, hats
from jaxrom.spaces.warped import WarpedDictionary
from jaxrom.spaces.weights import unit_points
from jaxrom.training.settings import FRAMING


def _continued(field: np.ndarray, cells: int, periodic: tuple[bool, ...]) -> np.ndarray:
    """Past a side a field keeps its slope. Mirrored, it would be biased at a wall."""
    for axis, wraps in enumerate(periodic):
        widths = [(cells * (other == axis),) * 2 for other in range(field.ndim)]
        field = (
            np.pad(field, widths, "wrap")
            if wraps
            else np.pad(field, widths, "reflect", reflect_type="odd")
        )
    return field


def in_reference(
    state: Float[np.ndarray, "fields *cells"],
    shift: np.ndarray,
    periodic: tuple[bool, ...],
    refinement: int = FRAMING.refinement,
) -> Float[np.ndarray, "fields *points"]:
    """A run by cubic splines, within the values of the nearest cells."""
    shape, margin = state.shape[1:], 12  # A spline forgets its ends over this many cells.
    for nodes, count, wraps in zip(shift.shape[1:], shape, periodic, strict=True):
        shift = np.moveaxis(shift, 1, -1) @ hats(nodes - (not wraps), refinement * count, wraps)
    at = (np.indices(shift.shape[1:]) + 0.5) / refinement - 0.5 + shift
    for axis, wraps in enumerate(periodic):
        at[axis] = margin + (at[axis] % shape[axis] if wraps else at[axis])
    below, inner = tuple(at.astype(int)), (slice(1, -1),) * len(shape)

    def resampled(field: np.ndarray) -> np.ndarray:
        field = _continued(field, margin, periodic)
        found = scipy.ndimage.map_coordinates(field, at)
        # The mean blur of a linear read.
        found -= scipy.ndimage.laplace(_continued(found, 1, periodic))[inner] / 12
        filters = scipy.ndimage.minimum_filter, scipy.ndimage.maximum_filter
        return found.clip(*(bound(field, 2, origin=-1)[below] for bound in filters))

    return np.array([resampled(field) for field in state])


def _finals(dictionary: Dictionary, maps: NodeMaps) -> np.ndarray:
    pairs = zip(np.asarray(dictionary.snapshots)[-1], np.asarray(maps.knots)[-1, 0], strict=True)
    return np.array(
        list(in_threads(lambda pair: in_reference(pair[0], pair[1], maps.periodic), pairs))
    )


def node_maps(
    dictionary: Dictionary,
    slots: np.ndarray,
    grid: Grid,
    bend: np.ndarray | float = 0.0,
    logarithmic: np.ndarray | bool = False,
) -> NodeMaps:
    """Maps in two or three dimensions, with a keyframe at each of some kept instants."""
    # Sorted, distinct runs make the result independent of their order and of repeats.
    points, first, back = np.unique(
        np.asarray(dictionary.parameters), axis=0, return_index=True, return_inverse=True
    )
    states = [np.asarray(dictionary.snapshots)[slot] for slot in slots]
    times = np.array(dictionary.steps)[slots] / max(dictionary.last_step, 1)
    unit = unit_points(points, bend, logarithmic)[0]
    inputs = states, first, unit, times, grid.periodic
    (knots,) = resumed("registering", lambda: [field_knots(*inputs)], (inputs, IMAGES))
    return NodeMaps(real(knots[:, :, back.ravel()]), grid.shape, grid.periodic)


def one_clock(warped: WarpedDictionary) -> FieldFrame:
    """The same space, with its final states kept in the reference coordinates."""
    dictionary, maps = warped.dictionary, warped.maps
    assert isinstance(maps, NodeMaps)
    return FieldFrame(dictionary, maps, real(_finals(dictionary, maps)), None, warped.frames)

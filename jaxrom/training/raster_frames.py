"""Align the runs of a large mesh on a raster, one run at a time."""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrom.alignment.charts import places_of
from jaxrom.alignment.displacements import field_knots
from jaxrom.alignment.images import pixels_of
from jaxrom.alignment.settings import IMAGES
from jaxrom.core.arrays import computed_once, empty_for_device, real
from jaxrom.core.phases import each_in_turn, resumed
from jaxrom.geometry.elements import Points, Sparse
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.maps import corners
from jaxrom.spaces.node_maps import NodeMaps
from jaxrom.spaces.raster_frame import RasterFrame, in_reference
from jaxrom.spaces.weights import unit_points
from jaxrom.training.invariants import shared_bounds
from jaxrom.training.settings import LARGE

Image = Float[np.ndarray, "*raster fields"]
_LARGEST = np.iinfo(np.int16).max


def _rows(positions: list[Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
    around = corners(positions, shape, (False,) * len(shape))
    index, shares = (jnp.stack(part, axis=1).ravel() for part in zip(*around, strict=True))
    return shares.astype(jnp.float32), index.astype(jnp.int32)


@eqx.filter_jit
def _moved(maps: NodeMaps, shift: Array, places: Array, raster: tuple[int, ...]) -> tuple:
    return _rows([*map(computed_once, in_reference(maps, shift, places, raster))], raster)


@eqx.filter_jit
def _unmoved(places: Array, pixels: tuple[int, ...]) -> tuple:
    return _rows([x * count - 0.5 for x, count in zip(places, pixels, strict=True)], pixels)


def _reader(rows: tuple[Array, Array], raster: tuple[int, ...]) -> Sparse:
    """From the raster's nodes to the points."""
    starts = np.arange(0, len(rows[0]) + 1, 2 ** len(raster), dtype=np.int32)
    return Sparse((*map(np.asarray, rows), starts), (len(starts) - 1, math.prod(raster)))


def _filled(sums: Image) -> Image:
    """Over their last field, the weight. Where that is small they follow a raster half as fine."""
    if max(sums.shape[:-1]) == 1:
        return sums[..., :-1] / sums[..., -1:]
    coarse, axes = sums, tuple(range(sums.ndim - 1))
    for axis in axes:
        coarse = np.add.reduceat(coarse, np.arange(0, sums.shape[axis], 2), axis)
    coarse = _filled(coarse)[np.ix_(*(np.arange(count) // 2 for count in sums.shape[:-1]))]
    coarse = LARGE.emptiness * scipy.ndimage.uniform_filter(coarse, 3, mode="nearest", axes=axes)
    return (sums[..., :-1] + coarse) / (sums[..., -1:] + LARGE.emptiness)


def _means(reader: Sparse, run: Float[np.ndarray, "n fields"], raster: tuple[int, ...]) -> Image:
    """Of the points round each node."""
    return _filled(
        (reader.T @ np.pad(run, [(0, 0), (0, 1)], constant_values=1)).reshape(*raster, -1)
    )


def _aligned(
    maps: NodeMaps, places: Array, raster: tuple[int, ...], job: tuple[np.ndarray, np.ndarray]
) -> list[np.ndarray]:
    """The image whose reading is nearest to a run, with no new extrema; and what that leaves."""
    run, reader = job[0], _reader(_moved(maps, real(job[1]), places, raster), raster)
    image, axes = _means(reader, run, raster), tuple(range(len(raster)))
    filters = scipy.ndimage.minimum_filter, scipy.ndimage.maximum_filter
    bounds = [f(image, 5, axes=axes).reshape(-1, run.shape[1]) for f in filters]
    image, weights = image.reshape(bounds[0].shape), reader.sum(axis=0)[:, None] + LARGE.emptiness
    for _ in range(LARGE.sharpenings):
        image = (image + reader.T @ (run - reader @ image) / weights).clip(*bounds)
    parts = (image := np.rint(image)), np.rint(run - reader @ image)
    return [x.T.clip(-_LARGEST, _LARGEST).astype(np.int16) for x in parts]


def raster_frame(dictionary: Dictionary, points: Points, logarithmic: np.ndarray) -> RasterFrame:
    """The runs are registered as coarse images, and then kept on a raster as fine as the points."""
    states = np.asarray(dictionary.snapshots)
    states, (places, raster) = states.reshape(*states.shape[:3], -1), places_of(points)
    low, high = (f(states, axis=(0, 1, 3)) for f in (np.min, np.max))
    middles, units, at = (low + high) / 2, (high - low) / _LARGEST, real(places)

    def whole(run: np.ndarray) -> Float[np.ndarray, "n fields"]:
        return ((run.T - middles) / np.where(units > 0, units, 1)).astype("f4", "C")

    # Sorted, distinct runs make the maps independent of their order and of repeats.
    mus, first, back = np.unique(
        np.asarray(dictionary.parameters), axis=0, return_index=True, return_inverse=True
    )
    reader = _reader(_unmoved(at, pixels := pixels_of(raster)), pixels)
    images = [np.array([_means(reader, whole(run), pixels) for run in runs]) for runs in states]
    times, walls = np.array(dictionary.steps) / max(dictionary.last_step, 1), (False,) * len(raster)
    unit = unit_points(mus, 0.0, logarithmic)[0]
    inputs = [np.moveaxis(own, -1, 1) for own in images], first, unit, times, walls
    (knots,) = resumed("registering", lambda: [field_knots(*inputs)], (inputs, IMAGES))
    del reader
    maps = NodeMaps(real(knots := knots[:, :, back.ravel()]), pixels, walls)
    shapes = [(*states.shape[:3], n) for n in (math.prod(raster), len(points))]
    aligned, in_place = (empty_for_device(shape, np.int16) for shape in shapes)
    every = [*np.ndindex(states.shape[:2])]
    jobs = ((whole(states[slot, run]), knots[slot, 0, run]) for slot, run in every)
    found = each_in_turn("aligning", partial(_aligned, maps, at, raster), jobs, len(every))
    for own, parts in zip(every, found, strict=True):
        aligned[own], in_place[own] = parts
    tables: list = [*jax.device_put((aligned, in_place)), real(middles), real(units)]
    tables += [real(shared_bounds(states)), raster]
    return RasterFrame(dictionary, at, maps, *tables)

"""The aligned space of a mesh that is too large to register on: one product, one resampling."""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int16

from jaxrom.core.arrays import added, computed_once, take
from jaxrom.core.hints import Numbers, Step
from jaxrom.core.modules import replace
from jaxrom.spaces.aligned import AbstractDecodedBlend
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.maps import brackets
from jaxrom.spaces.node_maps import NodeMaps
from jaxrom.spaces.space import combine


def in_reference(
    maps: NodeMaps, shift: Array, places: Float[Array, "axes n"], raster: tuple[int, ...]
) -> list[Array]:
    """The points that a shift carries to these places, in steps of the raster."""
    back = maps.inverse(shift, [*map(np.arange, maps.shape)]) - jnp.indices(maps.shape, shift.dtype)
    back = computed_once(back)
    at = [x * pixels - 0.5 for x, pixels in zip(places, maps.shape, strict=True)]
    image, axes = _Lattice(at, maps.shape), zip(places, back, maps.shape, raster, strict=True)
    return [(x + image(partial(take, own.ravel())) / m) * (n - 1) for x, own, m, n in axes]


class _Lattice:
    """Multilinear interpolation at some positions, by one index and a share for each axis."""

    def __init__(self, positions: list[Array], shape: tuple[int, ...]) -> None:
        found = brackets(positions, shape, (False,) * len(shape))
        self.axes = [(t, math.prod(shape[a + 1 :])) for a, (_, _, t) in enumerate(found)]
        self.first = added(x[0] * stride for x, (_, stride) in zip(found, self.axes, strict=True))

    def __call__(self, read: Callable[[Array], Array], axis: int = 0, offset: int = 0) -> Array:
        if axis == len(self.axes):
            return read(self.first + offset)
        share, stride = self.axes[axis]
        low, high = (self(read, axis + 1, offset + step) for step in (0, stride))
        return low + share * (high - low)


def _blended(q: Array, runs: Int16[Array, "runs ..."]) -> Array:
    """Term by term, since a matrix product would first make a copy in floats."""
    return added(weight * run.astype(q.dtype) for weight, run in zip(q, runs, strict=True))


class RasterFrame(AbstractDecodedBlend):
    """sum q_j in_place_j + (sum q_j aligned_j, read through the inverse of sum q_j X_j).

    Attributes:
        places: of the points, in the raster's unit box.
        maps: the X_j at each instant, on a coarse image of that box.
        aligned: the runs in reference coordinates, at the nodes of the `raster`.
        in_place: the rest of each run.
        middles: each field is so much, and a whole number of `units`.
        bounds: the least and the greatest value of each field, where all runs reach the same.
    """

    dictionary: Dictionary
    places: Float[Array, "axes n"]
    maps: NodeMaps
    aligned: Int16[Array, "instants runs fields nodes"]
    in_place: Int16[Array, "instants runs fields n"]
    middles: Float[Array, " fields"]
    units: Float[Array, " fields"]
    bounds: Float[Array, "2 fields"]
    raster: tuple[int, ...] = eqx.field(static=True)

    @property
    def room(self) -> int:
        return math.prod(self.aligned.shape[2:]) + self.places.size

    def select(self, members: Numbers) -> "RasterFrame":
        """The space of some runs, by index, with their maps unchanged."""
        index = np.asarray(members)
        return replace(
            self,
            dictionary=self.dictionary.select(members),
            maps=replace(self.maps, knots=self.maps.knots[:, :, index]),
            aligned=self.aligned[:, index],
            in_place=self.in_place[:, index],
        )

    def _instant(self, q: Array, slot: Array, cells: Array | None) -> Array:
        # Sixteen bits need no more than single precision, and fresh memory costs the most here.
        places = (self.places if cells is None else self.places[:, cells]).astype(jnp.float32)
        shift, single = combine(q, self.maps.knots[slot, 0]), q.astype(jnp.float32)
        at = in_reference(self.maps, shift.astype(jnp.float32), places, self.raster)
        raster = _Lattice([computed_once(x)[None] for x in at], self.raster)
        runs, rest = self.aligned[slot].reshape(len(q), -1), self.in_place[slot]
        rows = jnp.arange(len(self.units), dtype=jnp.uint32)[:, None] * math.prod(self.raster)
        if cells is None:
            image = computed_once(_blended(single, runs))
            state = raster(lambda x: take(image, rows + x)) + _blended(single, rest)
        else:
            state = raster(lambda x: _blended(single, take(runs, rows + x)))
            state += _blended(single, take(rest, cells))
        state = self.middles[:, None] + self.units[:, None] * state.astype(q.dtype)
        low, high = self.bounds[..., None]
        return jnp.where(state < low, low, jnp.where(state > high, high, state))

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        flat = None if cells is None else cells.ravel()
        instants = self.dictionary.around(step, stored)
        state = added(weight * self._instant(q, slot, flat) for slot, _, weight in instants)
        return state.reshape(self.shape if cells is None else (-1, *cells.shape))

"""Aligned spaces on a mesh: the blend is made on a structured grid, and read at the points."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import computed_once, take
from jaxrom.core.hints import Numbers, Step
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.resampling import bounded_cubic, cubic_taps


class Reordered(AlignedDictionary):
    """The points are the cells of the `inner` space, in another order.

    Attributes:
        places: the flat cell of each point.
        order: the point of each flat cell.
    """

    dictionary: Dictionary
    inner: AlignedDictionary
    places: Int[Array, " n"]
    order: Int[Array, " n"]

    @property
    def room(self) -> int:
        return self.inner.room + math.prod(self.shape)

    def select(self, members: Numbers) -> "Reordered":
        """The space of some runs, by index, with their maps unchanged."""
        parts = self.dictionary.select(members), self.inner.select(members)
        return Reordered(*parts, self.places, self.order)

    def start(self, weights: Array) -> Array:
        return self.inner.start(weights)

    def rate(self, q: Array) -> Array:
        return self.inner.rate(q)

    def _cells(self, cells: Array | None) -> Array | None:
        return None if cells is None else self.places[cells]

    def _as_given(self, state: Array, cells: Array | None) -> Array:
        if cells is not None:
            return state
        return take(computed_once(state).reshape(len(state), -1), self.places)

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        return self._as_given(self.inner.decode(q, step, self._cells(cells), stored), cells)

    def reconstruct(
        self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array
    ) -> Array:
        return self._as_given(
            self.inner.reconstruct(q, step, self._cells(cells), stored, mu), cells
        )

    def follow(self, q: Array, step: Step, cells: Array) -> Array:
        return self.order[self.inner.follow(q, step, self.places[cells])]


class Rastered(AlignedDictionary):
    """The points lie between the cells of the `inner` space.

    Attributes:
        places: of the points, in cells.
        nearest: the point that is nearest to each flat cell.
        details: what the runs lose on their way to the raster and back. It is blended in
            place, which is right for what is too fine for the raster and stays, as at a wall.
    """

    dictionary: Dictionary
    inner: AlignedDictionary
    places: Float[Array, "axes n"]
    nearest: Int[Array, " cells"]
    details: Dictionary

    @property
    def room(self) -> int:
        return self.inner.room + math.prod(self.inner.shape)

    def select(self, members: Numbers) -> "Rastered":
        """The space of some runs, by index, with their maps unchanged."""
        parts = self.dictionary.select(members), self.inner.select(members)
        return Rastered(*parts, self.places, self.nearest, self.details.select(members))

    def _read(
        self, state_at: Callable, q: Array, step: Step, cells: Array | None, stored: bool
    ) -> Array:
        shape = self.inner.shape[1:]
        if cells is None:
            found = at_places(computed_once(state_at(None)), self.places)
        else:  # One call for all the cells around, so that the program holds one blend.
            places, walls = list(self.places[:, cells]), (False,) * len(shape)
            around = iter(jnp.moveaxis(state_at(cubic_taps(places, shape, walls)), 0, -1))
            found = jnp.moveaxis(bounded_cubic(lambda _: next(around), places, shape, walls), -1, 0)
        return found + self.details.decode(q, step, cells, stored)

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        return self._read(lambda at: self.inner.decode(q, step, at, stored), q, step, cells, stored)

    def blend(self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array) -> Array:
        return self._read(
            lambda at: self.inner.blend(q, step, at, stored, mu), q, step, cells, stored
        )

    def reconstruct(
        self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array
    ) -> Array:
        return self.or_member(self.blend(q, step, cells, stored, mu), step, cells, mu)

    def follow(self, q: Array, step: Step, cells: Array) -> Array:
        index = tuple(jnp.round(self.places[:, cells]).astype(cells.dtype))
        flat = jnp.ravel_multi_index(index, self.inner.shape[1:], mode="clip")
        return self.nearest[self.inner.follow(q, step, flat)]


def at_places(
    state: Float[Array, "fields *cells"], places: Float[Array, "axes n"]
) -> Float[Array, "fields n"]:
    """A state between its cells."""
    flat, walls = state.reshape(len(state), -1), (False,) * len(places)
    return bounded_cubic(lambda at: take(flat, at).T, list(places), state.shape[1:], walls).T

"""Carry a mesh's vertices along a velocity field, and read values where they arrive.

Corners and axes are unrolled in Python, each an array over the points. XLA fuses those into one
loop, and is five times slower at sums over a short last axis.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import added, cast, computed_once, indices, real, rows_at
from jaxrom.core.hints import AnyArray
from jaxrom.core.loops import fori_loop, while_loop
from jaxrom.geometry.elements import Elements
from jaxrom.geometry.gradients import Gradients
from jaxrom.geometry.triangulation import Triangulation

_SQUARINGS = 5  # A flow is 2⁵ Euler steps: one-to-one until a strain rate of 32.
_MOST_STEPS = 48  # Of one walk. It starts a few simplices from its goal.

_FOUND = "simplex"
# Reverse mode keeps what the walks found. The rest is cheaper to work out again than to store.
_lean = functools.partial(
    jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(_FOUND)
)

Columns = Sequence[Float[Array, " n"]]


class Places(NamedTuple):
    """Points, each as a simplex and its barycentric coordinates there."""

    simplex: Int[Array, " n"]
    shares: tuple[Float[Array, " n"], ...]

    def some(self, points: slice) -> "Places":
        """Those of some points."""
        return Places(self.simplex[points], tuple(share[points] for share in self.shares))

    def on_host(self) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n corners"]]:
        """As a `Triangulation`'s readers take them."""
        return np.asarray(self.simplex), np.stack([np.asarray(x) for x in self.shares], axis=1)


def _row(table: Array, index: Array) -> list[Array]:
    """Each column, at some rows."""
    width = table.shape[1]
    return [rows_at(table.ravel(), index * width + column) for column in range(width)]


class Tracker(eqx.Module):
    """What a query needs of a `Triangulation`.

    A point gets anywhere only by walking from simplex to neighbour, so it never crosses a wall.
    The first `len(home)` vertices move. They may be those of a boundary alone.

    Attributes:
        frames: a simplex's first corner, and the gradients of the others' barycentric coordinates.
        home: a simplex at each vertex.
    """

    vertices: Float[Array, "vertices d"]
    corners: Int[Array, "simplices corners"]
    neighbours: Int[Array, "simplices corners"]
    frames: Float[Array, "simplices corners*d"]
    rank: Int[Array, " vertices"]
    home: Int[Array, " moving"]
    gradients: Gradients

    @classmethod
    def of(cls, mesh: Triangulation) -> "Tracker":
        """The tables of a triangulation, on the device."""
        return cls.on(mesh, mesh.neighbours, mesh.rank, mesh.count)

    @classmethod
    def rebuilt(cls, vertices: Array, corners: Array, neighbours: Array, rank: Array) -> "Tracker":
        """From the tables that files keep."""
        mesh = Elements(np.asarray(vertices, float), np.asarray(corners))
        found = cls.on(mesh, neighbours, rank, mesh.count)
        return found if found.vertices.dtype == vertices.dtype else cast(found, vertices.dtype)

    @classmethod
    def on(cls, mesh: Elements, neighbours: AnyArray, rank: AnyArray, moving: int) -> "Tracker":
        """For the first so many vertices of some simplices."""
        home = np.zeros(mesh.count, int)
        home[mesh.corners] = np.arange(len(mesh.corners))[:, None]
        frames = np.concatenate([mesh.vertices[mesh.corners[:, :1]], mesh.slopes[:, 1:]], axis=1)
        return cls(
            real(mesh.vertices),
            indices(mesh.corners),
            indices(neighbours),
            real(frames.reshape(len(frames), -1)),
            indices(rank),
            indices(home[:moving]),
            Gradients.of(mesh, moving),
        )

    def _shares(self, simplex: Array, points: Columns) -> list[Array]:
        row, axes = _row(self.frames, simplex), len(points)
        spokes = [x - origin for x, origin in zip(points, row, strict=False)]
        slopes = (row[start:] for start in range(axes, len(row), axes))
        others = [added(map(jnp.multiply, slope, spokes)) for slope in slopes]
        return [1 - added(others), *others]

    def _walked(self, points: Columns, start: Array) -> Array:
        def step(state: tuple) -> tuple:
            count, simplex, before, _ = state
            # On a curved surface a point may lie in no simplex, so the tolerance grows.
            least, ahead = -((count / _MOST_STEPS) ** 4), simplex
            sides = zip(self._shares(simplex, points), _row(self.neighbours, simplex), strict=True)
            for share, beyond in sides:
                further = (share < least) & (beyond >= 0) & (beyond != before)
                least, ahead = jnp.where(further, share, least), jnp.where(further, beyond, ahead)
            moving = ahead != simplex
            return count + 1, ahead, jnp.where(moving, simplex, before), moving.any()

        first = jnp.ones((), points[0].dtype), start, start, jnp.array(True)
        return while_loop(lambda s: s[3] & (s[0] <= _MOST_STEPS), step, first)[1]

    def _walk(self, points: Columns, start: Array) -> Places:
        """Find where the vertices have gone from simplices near there. Each keeps its `rank`."""
        frozen, goals = jax.lax.stop_gradient((self, points))
        simplex = checkpoint_name(frozen._walked(goals, start), _FOUND)
        rank = self.rank[: len(start)]
        shares = [jnp.maximum(share, 0) for share in self._shares(simplex, points)]
        pairs = zip(_row(self.corners, simplex), shares, strict=True)
        kept = [jnp.where(rows_at(self.rank, corner) >= rank, share, 0) for corner, share in pairs]
        shares = [jnp.where(added(kept) > 0, *pair) for pair in zip(kept, shares, strict=True)]
        return Places(simplex, tuple(share / added(shares) for share in shares))

    def linear(self, values: Float[Array, "vertices m"], places: Places) -> Float[Array, "n m"]:
        """Linear interpolation."""
        corners = _row(self.corners, places.simplex)

        def of_field(own: Array) -> Array:
            return added(map(jnp.multiply, places.shares, (rows_at(own, x) for x in corners)))

        return jax.lax.map(of_field, values.T).T

    def twice(self, places: Places) -> Places:
        """A map of the vertices, composed with itself."""
        corners, shares = _row(self.corners, places.simplex), places.shares

        def mapped(x: Array) -> Array:
            return added(map(jnp.multiply, shares, (rows_at(x, corner) for corner in corners)))

        goals = [mapped(computed_once(mapped(x))) for x in self.vertices.T]
        most, nearest = shares[0], corners[0]
        for share, corner in zip(shares[1:], corners[1:], strict=True):
            most, nearest = jnp.maximum(share, most), jnp.where(share > most, corner, nearest)
        return self._walk(goals, rows_at(places.simplex, nearest))

    def _squared(self, velocity: Array, times: int) -> Places:
        goals = self.vertices[: len(velocity)] + velocity / 2**_SQUARINGS
        twice = _lean(lambda _, x: self.twice(x))
        return fori_loop(times, twice, self._walk(list(goals.T), self.home))

    def halfway(self, velocity: Float[Array, "moving d"]) -> Places:
        """Where the vertices are after half a unit of time, by scaling and squaring."""
        return self._squared(velocity, _SQUARINGS - 1)

    def flow(self, velocity: Float[Array, "moving d"]) -> Places:
        """Where the vertices are after a unit of time. The opposite velocity gives the inverse."""
        return self._squared(velocity, _SQUARINGS)

    def _hermite(self, places: Places) -> list[Array]:
        """For each corner, the factors on its value and on its derivative along each axis."""
        spots = [_row(self.vertices, x) for x in _row(self.corners, places.simplex)]
        shares, factors = places.shares, []
        for own, share in enumerate(shares):
            others = [other for other in range(len(shares)) if other != own]
            factors.append(share + added(share * shares[k] * (share - shares[k]) for k in others))
            bubbles = [(k, share * shares[k] * (1 + share - shares[k]) / 2) for k in others]
            for axis, here in enumerate(spots[own]):
                factors.append(added(b * (spots[k][axis] - here) for k, b in bubbles))
        return factors

    def read(self, values: Float[Array, "vertices m"], places: Places) -> Float[Array, "n m"]:
        """A cubic with Hermite's slopes along each edge, kept between its corners' values."""
        corners, factors = _row(self.corners, places.simplex), self._hermite(places)

        def of_field(own: Array) -> Array:  # One at a time, so that its arrays stay in the cache.
            tables = own, *map(computed_once, self.gradients(own))
            given = [rows_at(table, corner) for corner in corners for table in tables]
            found, known = added(map(jnp.multiply, factors, given)), given[:: len(tables)]
            low, high = (functools.reduce(bound, known) for bound in (jnp.minimum, jnp.maximum))
            return jnp.where(found < low, low, jnp.where(found > high, high, found))

        return jax.lax.map(of_field, values.T).T

"""Carry a mesh's vertices along a velocity field, and read values where they arrive."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import real
from jaxrom.geometry.triangulation import Triangulation

_SQUARINGS = 5  # A flow is 2⁵ Euler steps: one-to-one until a strain rate of 32.
_MOST_STEPS = 48  # Of one walk. It starts a few simplices from its goal.


class Places(NamedTuple):
    """Points, each as a simplex and its barycentric coordinates there."""

    simplex: Int[Array, " n"]
    shares: Float[Array, "n corners"]


class Tracker(eqx.Module):
    """What a query needs of a `Triangulation`.

    A point gets anywhere only by walking from simplex to neighbour, so it never crosses a wall.

    Attributes:
        home: a simplex at each vertex.
        links: the two ends of each edge, both ways round.
    """

    vertices: Float[Array, "vertices d"]
    corners: Int[Array, "simplices corners"]
    neighbours: Int[Array, "simplices corners"]
    slopes: Float[Array, "simplices corners d"]
    rank: Int[Array, " vertices"]
    home: Int[Array, " vertices"]
    links: Int[Array, "2 links"]
    link_weights: Float[Array, "links d"]

    @classmethod
    def of(cls, mesh: Triangulation) -> "Tracker":
        """The tables of a triangulation, on the device."""
        home = np.zeros(mesh.count, int)
        home[mesh.corners] = np.arange(len(mesh.corners))[:, None]
        tables = mesh.corners, mesh.neighbours, mesh.rank, home, np.stack(mesh.links.nonzero())
        corners, neighbours, *rest = (jax.device_put(x.astype(np.int32)) for x in tables)
        vertices, slopes, weights = map(real, (mesh.vertices, mesh.slopes, mesh.link_weights))
        return cls(vertices, corners, neighbours, slopes, rest[0], rest[1], rest[2], weights)

    def _shares(self, simplex: Array, points: Array) -> Array:
        spokes = points - self.vertices[self.corners[simplex, 0]]
        return jnp.sum(self.slopes[simplex] * spokes[:, None], axis=-1).at[:, 0].add(1)

    def _walked(self, points: Array, start: Array) -> Array:
        def step(state: tuple) -> tuple:
            count, simplex, before, _ = state
            beyond = self.neighbours[simplex]
            shut = (beyond < 0) | (beyond == before[:, None])
            shares = jnp.where(shut, 0, self._shares(simplex, points))
            # On a curved surface a point may lie in no simplex, so the tolerance grows.
            moving = shares.min(axis=1) < -((count / _MOST_STEPS) ** 4)
            ahead = jnp.take_along_axis(beyond, shares.argmin(axis=1)[:, None], 1)[:, 0]
            after = jnp.where(moving, ahead, simplex), jnp.where(moving, simplex, before)
            return count + 1, *after, moving.any()

        first = jnp.ones((), points.dtype), start, start, jnp.array(True)
        return jax.lax.while_loop(lambda s: s[3] & (s[0] <= _MOST_STEPS), step, first)[1]

    def walk(self, points: Float[Array, "n d"], start: Array, rank: Array) -> Places:
        """Find points from simplices near them. One of a boundary's `rank` stays on it."""
        frozen, goals = jax.lax.stop_gradient((self, points))
        simplex = frozen._walked(goals, start)
        shares = jnp.maximum(self._shares(simplex, points), 0)
        kept = jnp.where(self.rank[self.corners[simplex]] >= rank[:, None], shares, 0)
        shares = jnp.where(kept.sum(axis=1, keepdims=True) > 0, kept, shares)
        return Places(simplex, shares / shares.sum(axis=1, keepdims=True))

    def linear(self, values: Float[Array, "vertices m"], places: Places) -> Float[Array, "n m"]:
        """Linear interpolation."""
        return jnp.sum(values[self.corners[places.simplex]] * places.shares[..., None], axis=1)

    def twice(self, places: Places) -> Places:
        """A map of the vertices, composed with itself."""
        goals = self.linear(self.linear(self.vertices, places), places)
        nearest = self.corners[places.simplex, places.shares.argmax(axis=1)]
        return self.walk(goals, places.simplex[nearest], self.rank)

    def halfway(self, velocity: Float[Array, "vertices d"]) -> Places:
        """Where the vertices are after half a unit of time, by scaling and squaring."""
        first = self.walk(self.vertices + velocity / 2**_SQUARINGS, self.home, self.rank)
        return jax.lax.fori_loop(1, _SQUARINGS, lambda _, places: self.twice(places), first)

    def flow(self, velocity: Float[Array, "vertices d"]) -> Places:
        """Where the vertices are after a unit of time. The opposite velocity gives the inverse."""
        return self.twice(self.halfway(velocity))

    def gradients(self, values: Float[Array, "vertices m"]) -> Float[Array, "vertices d m"]:
        """By least squares over each vertex's links."""
        start, end = self.links
        rises = self.link_weights[:, :, None] * (values[end] - values[start])[:, None]
        return jax.ops.segment_sum(rises, start, len(values), indices_are_sorted=True)

    def read(self, values: Float[Array, "vertices m"], places: Places) -> Float[Array, "n m"]:
        """A cubic with Hermite's slopes along each edge, kept between its corners' values."""
        corners, gradients = self.corners[places.simplex], self.gradients(values)
        own, other, spots = (
            places.shares[:, :, None],
            places.shares[:, None],
            self.vertices[corners],
        )
        bubbles, known = own * other * (1 + own - other) / 2, values[corners]
        levers = jnp.sum(bubbles[..., None] * (spots[:, None] - spots[:, :, None]), axis=2)
        shares = places.shares + bubbles.sum(axis=2) - bubbles.sum(axis=1)
        found = jnp.sum(shares[..., None] * known, axis=1)
        found += jnp.sum(levers[..., None] * gradients[corners], axis=(1, 2))
        columns = list(known.swapaxes(0, 1))
        low, high = columns[0], columns[0]
        for column in columns[1:]:
            low, high = jnp.minimum(low, column), jnp.maximum(high, column)
        return jnp.where(found < low, low, jnp.where(found > high, high, found))

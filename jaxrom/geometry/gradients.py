"""Least-squares gradients at a mesh's vertices, on the device."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import added, indices, real, rows_at
from jaxrom.geometry.elements import Elements

_WIDTH = 1.5  # Of the table, over the mean number of links. A pole may have hundreds.


class Gradients(eqx.Module):
    """Each vertex sums the rises along its links, times their weights.

    A table holds most links, since XLA fuses its gathers. A scatter first writes out every term.

    Attributes:
        others: the ends of each vertex's first links; itself where it has fewer.
        further: the two ends of the remaining links.
    """

    others: Int[Array, "width vertices"]
    weights: Float[Array, "d width vertices"]
    further: Int[Array, "2 links"]
    further_weights: Float[Array, "d links"]

    @classmethod
    def of(cls, mesh: Elements, count: int) -> "Gradients":
        """Those at the first so many vertices."""
        firsts = mesh.links.indptr[: count + 1]
        ends, weights = np.stack(mesh.links.nonzero())[:, : firsts[-1]], mesh.link_weights
        place = np.arange(firsts[-1]) - firsts[ends[0]]
        width = min(place.max() + 1, math.ceil(_WIDTH * firsts[-1] / count))
        listed, rest = (np.flatnonzero(own) for own in (place < width, place >= width))
        others = np.tile(np.arange(count), (width, 1))
        table, at = np.zeros((weights.shape[1], *others.shape)), (place[listed], ends[0, listed])
        others[at], table[:, *at] = ends[1, listed], weights[listed].T
        return cls(indices(others), real(table), indices(ends[:, rest]), real(weights[rest].T))

    def __call__(self, values: Float[Array, " all"]) -> list[Float[Array, " vertices"]]:
        """The derivative along each axis."""
        own, (start, end) = values[: self.others.shape[1]], self.further
        rises = [rows_at(values, others) - own for others in self.others]
        found = [added(map(jnp.multiply, weights, rises)) for weights in self.weights]
        if not len(start):
            return found
        terms = self.further_weights * (rows_at(values, end) - rows_at(values, start))[None]
        pairs = zip(found, terms, strict=True)
        return [x.at[start].add(more, indices_are_sorted=True) for x, more in pairs]

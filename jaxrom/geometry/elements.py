"""Linear elements: gradients and interpolation on simplices."""

import functools
import itertools
from typing import TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxrom.core.tolerances import ROUND_OFF
from jaxrom.geometry.simplices import averaging
from jaxrom.geometry.tables import Rows

Points = Float[np.ndarray, "n d"]
Sparse: TypeAlias = scipy.sparse.csr_array


def inverses(matrices: Float[np.ndarray, "n a b"]) -> Float[np.ndarray, "n b a"]:
    """Pseudo-inverses. Those of regular matrices need no SVD, which takes ten times as long."""
    if matrices.shape[1] != matrices.shape[2]:
        return np.linalg.pinv(matrices)
    most = np.prod(np.linalg.norm(matrices, axis=2), axis=1)
    regular, found = np.abs(np.linalg.det(matrices)) > ROUND_OFF * most, np.empty(matrices.shape)
    found[regular] = np.linalg.inv(matrices[regular])
    found[~regular] = np.linalg.pinv(matrices[~regular])
    return found


def slopes_of(vertices: Points, corners: Rows) -> Float[np.ndarray, "simplices corners d"]:
    """The gradients of the barycentric coordinates."""
    slopes = inverses(vertices[corners[:, 1:]] - vertices[corners[:, :1]]).swapaxes(1, 2)
    return np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)


def sizes_of(vertices: Points, corners: Rows) -> Float[np.ndarray, " simplices"]:
    """The size of the parallelepiped that each simplex spans."""
    edges = vertices[corners[:, 1:]] - vertices[corners[:, :1]]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))


def tangent_projectors(vertices: Points, corners: Rows) -> Float[np.ndarray, "simplices d d"]:
    """The projector onto each simplex's own line or plane."""
    spokes = vertices[corners] - vertices[corners[:, :1]]
    return slopes_of(vertices, corners).swapaxes(1, 2) @ spokes


def at_corners(corners: Rows, values: np.ndarray, count: int) -> np.ndarray:
    """For each vertex, the sum of the values of the simplices that meet there."""
    touching = averaging(corners, count).T.sign()
    return (touching @ values.reshape(len(values), -1)).reshape(count, *values.shape[1:])


class Elements:
    """Simplices of one dimension, in a space of as many or more."""

    def __init__(self, vertices: Points, corners: Rows) -> None:
        self.vertices, self.corners = vertices, corners
        self.count, self.dimension = len(vertices), corners.shape[1] - 1

    @functools.cached_property
    def slopes(self) -> Float[np.ndarray, "simplices corners d"]:
        """The gradients of the barycentric coordinates."""
        return slopes_of(self.vertices, self.corners)

    @functools.cached_property
    def sizes(self) -> Float[np.ndarray, " simplices"]:
        """The simplices' sizes, up to a common factor."""
        return sizes_of(self.vertices, self.corners)

    def along(self, simplices: Rows) -> Float[np.ndarray, "vertices d directions"]:
        """At each vertex, orthonormal directions along some simplices; the rest are zero."""
        spanned, axes = simplices.shape[1] - 1, self.vertices.shape[1]
        if spanned in (0, axes):
            directions = np.eye(axes, self.dimension) * bool(spanned)
            return np.broadcast_to(directions, (self.count, *directions.shape))
        total = at_corners(simplices, tangent_projectors(self.vertices, simplices), self.count)
        directions = np.linalg.eigh(total)[1][..., ::-1][..., : self.dimension]
        return directions * (np.arange(self.dimension) < spanned)

    @functools.cached_property
    def links(self) -> Sparse:
        """Ones between the two ends of each edge."""
        pairs = np.array(list(itertools.permutations(range(self.dimension + 1), 2))).T
        ends = tuple(self.corners[:, end].ravel() for end in pairs)
        return Sparse((np.ones(len(ends[0])), ends), (self.count, self.count)).sign()

    @functools.cached_property
    def link_weights(self) -> Float[np.ndarray, "links d"]:
        """The least-squares gradient at a vertex sums these times the rise along its links."""
        (start, end), tangents = self.links.nonzero(), self.along(self.corners)
        along = np.einsum("ne,ned->nd", self.vertices[end] - self.vertices[start], tangents[start])
        scaled = along / np.sum(along**2, axis=1, keepdims=True).clip(np.finfo(float).tiny)
        moments = at_corners(start[:, None], along[:, :, None] * scaled[:, None], self.count)
        return np.einsum("ned,nd->ne", (tangents @ inverses(moments))[start], scaled)

    @functools.cached_property
    def gradient(self) -> Sparse:
        """From values at the vertices to their gradients, vertex after vertex."""
        (start, end), axes = self.links.nonzero(), self.vertices.shape[1]
        rows, weights = (start[:, None] * axes + np.arange(axes)).ravel(), self.link_weights.ravel()
        ahead, here = (
            Sparse((weights, (rows, np.repeat(x, axes))), (self.count * axes, self.count))
            for x in (end, start)
        )
        return ahead - here

    def gradients(self, values: Float[np.ndarray, "vertices *rest"]) -> np.ndarray:
        """The gradients, (vertices, d, *rest)."""
        flat = self.gradient @ values.reshape(self.count, -1)
        return flat.reshape(self.count, -1, *values.shape[1:])

    def linear_reader(self, simplex: np.ndarray, shares: np.ndarray) -> Sparse:
        """From values at the vertices to those at some places, linearly."""
        starts = np.arange(0, shares.size + 1, shares.shape[1])
        parts = shares.ravel().astype(float), self.corners.take(simplex, 0).ravel(), starts
        return Sparse(parts, (len(simplex), self.count))

    def cubic_reader(self, simplex: np.ndarray, shares: np.ndarray) -> Sparse:
        """The same by the cubic of `Tracker.read`, without its bounds."""
        corners, axes = self.corners[simplex], self.vertices.shape[1]
        own, other, places = shares[:, :, None], shares[:, None], self.vertices[corners]
        bubbles = own * other * (1 + own - other) / 2
        levers = bubbles @ places - bubbles.sum(axis=2)[..., None] * places
        columns = (corners[..., None] * axes + np.arange(axes)).ravel()
        starts = np.arange(0, levers.size + 1, levers[0].size)
        tilts = Sparse((levers.ravel(), columns, starts), (len(simplex), self.count * axes))
        shares = shares + bubbles.sum(axis=2) - bubbles.sum(axis=1)
        return self.linear_reader(simplex, shares) + tilts @ self.gradient

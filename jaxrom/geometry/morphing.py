"""Move a mesh's nodes onto the shape of another mesh that has the same named boundaries."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from jaxrom.geometry.elements import Points, at_corners, sizes_of, slopes_of, tangent_projectors
from jaxrom.geometry.operators import block_diagonal, factorised, stiffness
from jaxrom.geometry.simplices import averaging, nearest_in
from jaxrom.geometry.triangulation import Triangulation, unit

_CANDIDATES = 24  # Facets that are tried for each point.
_ROUNDS = 12  # Of matching; the boundary is four times softer in each.
_LOOSE = 1e-6  # The pull of a node to its place, so that a circle cannot spin.
_DIRECT = 50_000  # Nodes up to which a 3D mesh is factorised.


class _Part(NamedTuple):
    """The simplices of one stratum that lie on the same named boundaries."""

    rank: int
    names: frozenset[str]


def _parts(mesh: Triangulation) -> dict[_Part, np.ndarray]:
    """The simplices of each part of the outline. That of a surface includes its cells."""
    fills = mesh.dimension == mesh.physical.shape[1]
    parts = {} if fills else {_Part(0, frozenset()): mesh.corners}
    names = np.array([*mesh.mesh.boundaries, ""])
    for rank, stratum in enumerate(mesh.strata[1:], 1):
        on = np.eye(len(names), dtype=bool)[mesh.names]
        if rank > 1:
            on = (at_corners(mesh.strata[1], 1.0 * on, mesh.count) > 0)[stratum].all(axis=1)
        for row in np.unique(on, axis=0):
            parts[_Part(rank, frozenset(names[row].tolist()))] = stratum[(on == row).all(axis=1)]
    return parts


def _inward(mesh: Triangulation) -> Points:
    """At each boundary vertex, the direction into the mesh; zero inside."""
    simplex, corner = np.nonzero(mesh.neighbours < 0)
    if not len(simplex):
        return 0 * mesh.physical
    normals = unit(slopes_of(mesh.physical, mesh.corners[simplex])[np.arange(len(corner)), corner])
    return unit(at_corners(mesh.strata[1], normals, mesh.count))


class Morpher:
    """Corners go to corners, sharp edges to sharp edges, and each boundary to its namesake.

    Along the boundaries the nodes take the smoothest motion that gets them there. Inside, every
    cell resists its strain alike, so that the small ones move rigidly.
    """

    def __init__(self, mesh: Triangulation) -> None:
        self.mesh, self.parts, self.inward = mesh, _parts(mesh), _inward(mesh)
        rank = min(part.rank for part in self.parts)
        self.outline, skin = np.unique(mesh.strata[rank], return_inverse=True)
        points, skin = mesh.physical[self.outline], skin.reshape(mesh.strata[rank].shape)
        sizes = sizes_of(points, skin)
        self.tension = stiffness(skin, slopes_of(points, skin), sizes, len(points))
        self.masses = at_corners(skin, sizes, len(points))
        self.pieces = connected_components(
            averaging(skin, len(points)).T @ averaging(skin, len(points))
        )[1]

    def _nearest(
        self,
        points: Points,
        facing: Points,
        target: Triangulation,
        simplices: np.ndarray,
        inward: Points,
    ) -> tuple[Points, np.ndarray, np.ndarray]:
        """The nearest point that faces the same way, its simplex, and whether there is one."""
        corners, normals = target.physical[simplices], unit(inward[simplices].sum(axis=1))
        near = KDTree(corners.mean(axis=1)).query(
            points, range(1, min(_CANDIDATES, len(corners)) + 1)
        )[1]
        shares, gaps = nearest_in(corners[near.ravel()], np.repeat(points, near.shape[1], axis=0))
        alike = np.einsum("nd,ncd->nc", facing, normals[near]) >= 0
        best = np.where(alike, gaps.reshape(near.shape), np.inf).argmin(axis=1)
        best += near.shape[1] * np.arange(len(points))
        simplex = near.ravel()[best]
        return np.einsum("nc,ncd->nd", shares[best], corners[simplex]), simplex, alike.any(axis=1)

    def _centred(self, target: Triangulation, parts: dict[_Part, np.ndarray]) -> Points:
        """A first guess: each closed piece of the outline follows its boundaries' centroids."""
        moves = np.zeros_like(self.mesh.physical)
        rank = min(part.rank for part in self.parts)
        for part, own in self.parts.items():
            if part.rank == rank:
                here, there = (
                    np.average(x[rows].mean(axis=1), axis=0, weights=sizes_of(x, rows))
                    for x, rows in ((self.mesh.physical, own), (target.physical, parts[part]))
                )
                moves[own] = there - here
        pieces = scipy.sparse.csr_array((self.masses, (self.pieces, np.arange(len(self.pieces)))))
        return (pieces @ moves[self.outline] / pieces.sum(axis=1)[:, None])[self.pieces]

    def onto(self, target: Triangulation) -> Float[np.ndarray, "outline axes"]:
        """The motion of the outline's vertices."""
        parts, inward, rest = _parts(target), _inward(target), self.mesh.physical[self.outline]
        named = [{x for x in own if x.rank < 2} for own in (self.parts, parts)]
        if named[0] != named[1] or rest.shape[1] != target.physical.shape[1]:
            mine, theirs = (sorted(x.mesh.boundaries) for x in (self.mesh, target))
            raise ValueError(
                f"Meshes of one family need the same dimension and the same named boundaries; got "
                f"{mine} in {rest.shape[1]}D and {theirs} in {target.physical.shape[1]}D."
            )
        across = {
            x: np.eye(rest.shape[1]) - tangent_projectors(target.physical, parts[x]) for x in parts
        }
        start = moves = self._centred(target, parts)
        # Each piece starts stiff over its own size, be it an airfoil or its far field.
        extent = np.array(
            [np.ptp(rest[self.pieces == x], axis=0).max() for x in np.unique(self.pieces)]
        )
        tension = scipy.sparse.diags_array(extent[self.pieces] ** 2) @ self.tension
        tension = scipy.sparse.kron(tension, scipy.sparse.eye_array(rest.shape[1]))
        for softness in 4.0 ** np.arange(_ROUNDS):
            pulls, goals = np.zeros((*rest.shape, rest.shape[1])), moves.copy()
            for part in sorted(self.parts.keys() & parts.keys(), key=lambda part: part.rank):
                vertices = np.unique(self.parts[part])
                own = np.searchsorted(self.outline, vertices)
                feet, simplex, found = self._nearest(
                    rest[own] + moves[own], self.inward[vertices], target, parts[part], inward
                )
                # A corner or an edge counts as much as the boundary round it.
                share = (
                    (np.isin(self.pieces, self.pieces[own]).sum() / len(own))
                    if part.rank > 1
                    else 1
                )
                own, simplex = own[found], simplex[found]
                pulls[own], goals[own] = share * across[part][simplex], feet[found] - rest[own]
            pull = block_diagonal(softness * self.masses[:, None, None] * pulls)
            loose = scipy.sparse.diags_array(np.repeat(_LOOSE * self.masses, rest.shape[1]))
            right = pull @ goals.ravel() + loose @ start.ravel()
            moves = factorised(pull + tension + loose).solve(right).reshape(rest.shape)
        return moves

    @functools.cached_property
    def _inside(self) -> tuple:
        mesh, inner = self.mesh, np.setdiff1d(np.arange(self.mesh.count), self.outline)
        slopes = slopes_of(mesh.physical, mesh.corners)
        rows = stiffness(mesh.corners, slopes, np.ones(len(slopes)), mesh.count)[inner]
        direct = len(inner) and (mesh.dimension < 3 or mesh.count < _DIRECT)
        return inner, rows, factorised(rows[:, inner]) if direct else None

    def spread(self, moves: Float[np.ndarray, "outline axes"]) -> Float[np.ndarray, "nodes axes"]:
        """The motion of all nodes, given the outline's."""
        found, (inner, rows, factors) = np.zeros_like(self.mesh.physical), self._inside
        found[self.outline] = moves
        if factors is not None:
            found[inner] = factors.solve(-(rows @ found))
        elif len(inner):
            matrix, loads = rows[:, inner], -(rows @ found)
            scaling = scipy.sparse.diags_array(1 / matrix.diagonal())
            found[inner] = np.stack([cg(matrix, x, rtol=1e-8, M=scaling)[0] for x in loads.T], 1)
        return found[: len(self.mesh.mesh.nodes)]

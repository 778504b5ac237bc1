"""Interpolation from scattered points, exact for planes and with no new extrema."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from jaxrom.alignment.along_fronts import along_fronts
from jaxrom.alignment.settings import BARE_POINTS
from jaxrom.alignment.tours import Points
from jaxrom.core.tolerances import FLAT, SAME, SMALL


def _slopes(points: Points, own: np.ndarray, other: np.ndarray) -> list[sparse.csr_array]:
    """For each axis, the operator of least-squares slopes from these pairs of neighbours."""
    count, axes = points.shape
    steps = points[other] - points[own]
    pulls = steps / np.sum(steps**2, axis=1, keepdims=True)
    moments = np.zeros((count, axes, axes))
    np.add.at(moments, own, pulls[:, :, None] * steps[:, None])
    weights = np.einsum(
        "eab,eb->ae", np.linalg.pinv(moments, FLAT**0.5, hermitian=True)[own], pulls
    )
    return [
        sparse.csr_array((np.r_[w, -w], (np.r_[own, own], np.r_[other, own])), (count, count))
        for w in weights
    ]


def laplacian(points: Points) -> sparse.csr_array:
    """How far a value lies off its neighbours' plane, scaled like second differences on a grid."""
    count, axes = points.shape
    near = KDTree(points).query(points, min(2 * axes + 3, count))[1]
    steps = points[near[:, 1:]] - points[:, None]
    steps /= np.abs(steps).max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
    planes = np.concatenate([np.ones_like(steps[..., :1]), steps], axis=2)
    weights = axes * np.c_[-np.ones(count), np.linalg.pinv(planes, FLAT**0.5)[:, 0]]
    weights[:, 0] -= weights.sum(axis=1)
    return sparse.csr_array((weights.ravel(), near.ravel(), near.shape[1] * np.arange(count + 1)))


class Scattered:
    """Reads values at `targets`.

    In a simplex of Delaunay's it blends the corners' values, each continued with half its slope,
    which is exact for parabolas if the slopes are. Elsewhere it continues the nearest point's.

    Args:
        points: distinct.
        index: where each of them is in the arrays that will be read.
        solid: whether they fill a region. Points on a surface have no useful simplices.
    """

    def __init__(
        self, points: Points, index: Int[np.ndarray, " n"], targets: Points, solid: bool
    ) -> None:
        middle, size = points.mean(axis=0), np.ptp(points)
        points, targets = (points - middle) / size, (targets - middle) / size
        tree, axes = KDTree(points), points.shape[1]
        self.index, self.nearest = index, tree.query(targets)[1]
        near = tree.query(points, min(2 * BARE_POINTS.neighbours, len(points)))[1]
        corners, shares = near[self.nearest, : axes + 1], np.zeros((len(targets), axes + 1))
        shares[:, 0], reach = 1, np.ones(len(targets))
        own, other = np.repeat(near[:, 0], near.shape[1] - 1), near[:, 1:].ravel()
        if solid:
            mesh = Delaunay(points)
            starts, other = mesh.vertex_neighbor_vertices
            own = np.repeat(np.arange(len(points)), np.diff(starts))
            found = mesh.find_simplex(targets)
            inside = found >= 0
            frames = mesh.transform[found[inside]]
            first = np.einsum("tab,tb->ta", frames[:, :axes], targets[inside] - frames[:, axes])
            corners[inside], reach[inside] = mesh.simplices[found[inside]], 0.5
            shares[inside] = np.c_[first, 1 - first.sum(axis=1)]
        rows, shape = np.repeat(np.arange(len(targets)), axes + 1), (len(targets), len(points))

        def gathering(weights: np.ndarray) -> sparse.csr_array:
            return sparse.csr_array((weights.ravel(), (rows, corners.ravel())), shape)

        arms = (targets[:, None] - points[corners]) * (reach[:, None] * shares)[:, :, None]
        self._corners, self._blend = corners, gathering(shares)
        self._arms = list(map(gathering, np.moveaxis(arms, 2, 0)))
        self._slopes, self._laplacian = _slopes(points, own, other), laplacian(points)
        starts = near.shape[1] * np.arange(len(points) + 1)
        self._mean = sparse.csr_array((np.full(near.size, 1 / near.shape[1]), near.ravel(), starts))
        self._tree, self._targets, self._inside = tree, targets, reach < 1

    def _roughest(self, values: np.ndarray, most: int) -> np.ndarray:
        """The targets whose nearest points lie furthest off their neighbours' planes."""
        rough = self._mean @ np.abs(self._laplacian @ values).sum(axis=1)
        least = max(SMALL * rough.max(), np.sort(rough)[-min(most + 1, len(rough))], SAME)
        return np.flatnonzero((rough > least)[self.nearest] & self._inside)

    def __call__(
        self, state: Float[np.ndarray, "fields given"], most: int
    ) -> Float[np.ndarray, "fields targets"]:
        """Round `most` of the points, where there are fronts, a dearer interpolant is used."""
        values = state[:, self.index].T.astype(float)
        slopes = np.stack([slope @ values for slope in self._slopes], axis=1)
        found = self._blend @ values + sum(a @ slopes[:, i] for i, a in enumerate(self._arms))
        sizes = np.ptp(values, axis=0) + SAME * np.abs(values).max() + np.finfo(float).tiny
        if len(chosen := self._roughest(values / sizes, most)):
            tensors = ((slopes / sizes) @ (slopes / sizes).mT).reshape(len(values), -1)
            tensors = (self._mean @ (self._mean @ tensors)).reshape(-1, *[self._tree.m] * 2)
            where = self._targets[chosen], self.nearest[chosen]
            found[chosen] = along_fronts(self._tree, values, tensors, *where)
        around = values[self._corners.T]
        return found.clip(around.min(axis=0), around.max(axis=0)).T

"""Interpolation from scattered points that looks along a front.

Values change slowly along a front, so the points beside one another there sample it far more
finely across than the mesh's spacing suggests. The interpolant is a polyharmonic spline, r^5 with
a parabola, in a metric that shortens distances along the front.
"""

import itertools

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxrom.alignment.settings import BARE_POINTS
from jaxrom.alignment.tours import Points
from jaxrom.core.tolerances import ROUND_OFF

_AT_ONCE = 2048  # Stencils.


def _parabola(x: np.ndarray) -> np.ndarray:
    terms = [np.ones(x.shape[:-1]), *np.moveaxis(x, -1, 0)]
    return np.stack([a * b for a, b in itertools.combinations_with_replacement(terms, 2)], axis=-1)


def _kernel(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    squares = sum((x[..., a] - y[..., a]) ** 2 for a in range(x.shape[-1]))
    return squares**2 * np.sqrt(squares)


def along_fronts(
    tree: KDTree,
    values: Float[np.ndarray, "n fields"],
    tensors: Float[np.ndarray, "n axes axes"],
    targets: Points,
    owners: Int[np.ndarray, " targets"],
) -> Float[np.ndarray, "targets fields"]:
    """The values at some targets, each from the stencil round the point that owns it.

    `tensors` are the mean outer products of the slopes, whose main axis lies across a front.
    """
    points, (stencil, candidates) = tree.data, BARE_POINTS.stencil[tree.m - 2]
    found = np.empty((len(targets), values.shape[1]))
    centres, which = np.unique(owners, return_inverse=True)
    for start in range(0, len(centres), _AT_ONCE):
        own = centres[start : start + _AT_ONCE]
        strengths, directions = np.linalg.eigh(tensors[own])
        shares = strengths / (strengths[:, -1:] + np.finfo(float).tiny)
        metric = directions * np.sqrt(np.maximum(shares, BARE_POINTS.stretch**-2))[:, None]
        near = tree.query(points[own], min(candidates, len(points)))[1]
        x = (points[near] - points[own, None]) @ metric
        nearest = np.argsort(np.sum(x**2, axis=2), axis=1)[:, :stencil]
        x, near = np.take_along_axis(x, nearest[..., None], 1), np.take_along_axis(near, nearest, 1)
        reach = np.abs(x).max(axis=(1, 2), keepdims=True)
        x, metric = x / reach, metric / reach
        terms = _parabola(x)
        size = terms.shape[2]
        # Points on two grid lines alone determine no parabola.
        ridge = np.broadcast_to(ROUND_OFF * np.eye(size), (len(own), size, size))
        system = np.block([[_kernel(x[:, :, None], x[:, None]), terms], [terms.mT, ridge]])
        known = np.pad(values[near] - values[own, None], [(0, 0), (0, size), (0, 0)])
        weights = np.linalg.solve(system, known)
        here = np.flatnonzero((which >= start) & (which < start + _AT_ONCE))
        row = which[here] - start
        at = (targets[here] - points[own[row]])[:, None] @ metric[row]
        basis = np.concatenate([_kernel(at, x[row]), _parabola(at[:, 0])], axis=1)
        found[here] = values[own[row]] + (basis[:, None] @ weights[row])[:, 0]
    return found

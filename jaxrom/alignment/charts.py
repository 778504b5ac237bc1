"""Structured grids that stand in for a mesh, so that its fields can be aligned."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxrom.alignment.scattered import Scattered
from jaxrom.alignment.settings import BARE_POINTS
from jaxrom.alignment.tours import Points, curve_order, on_a_curve, thinness
from jaxrom.core.tolerances import FLAT
from jaxrom.geometry.faces import varying_axes
from jaxrom.geometry.grid import Grid, edges_around, ticks_of
from jaxrom.geometry.mesh import Mesh

_SMALLER_BOX = 0.5  # The axes are turned if that shrinks the points' box to this share.
_LOOKED_AT = 2**16  # Points whose neighbours tell the spacing.
_LEVELS = 2**12  # Quantiles of a coordinate: finer than any raster's lines.


class Lattice(NamedTuple):
    """A grid whose cells are the mesh's points. `order` gives the point in each cell."""

    grid: Grid
    order: Int[np.ndarray, "*cells"]


class Raster(NamedTuple):
    """A finer grid that covers a mesh, with its lines close where the points are.

    Attributes:
        places: where the points lie on it, in cells.
        reader: interpolates from the points to its cells.
    """

    grid: Grid
    places: Float[np.ndarray, "axes n"]
    reader: Scattered


def _flattened(points: Points) -> Points:
    """The coordinates in the line or plane that holds the points, or in a box that fits them."""
    points = points[:, varying_axes(points)]
    centred = points - points.mean(axis=0)
    _, spreads, axes = np.linalg.svd(centred, full_matrices=False)
    axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
    turned = centred @ axes[spreads > FLAT * spreads[0]].T
    boxes = [np.prod(np.ptp(x, axis=0)) for x in (turned, points)]
    return turned if turned.shape != points.shape or boxes[0] < _SMALLER_BOX * boxes[1] else points


def _product(points: Points) -> Lattice | None:
    """The Cartesian grid, if the points are all combinations of their coordinates."""
    ticks, index = zip(*map(ticks_of, points.T), strict=True)
    shape = tuple(map(len, ticks))
    if math.prod(shape) != len(points) or min(shape) < 2:
        return None
    order = np.full(shape, -1)
    order[index] = np.arange(len(points))
    if order.min() < 0:
        return None
    return Lattice(Grid(*(edges_around(along - along[0]) for along in ticks)), order)


def lattice_of(mesh: Mesh) -> Lattice | None:
    """For a curve, or a Cartesian grid in any order, its points in order."""
    given = np.asarray(mesh.points, float)
    distinct, back = np.unique(given, axis=0, return_inverse=True)
    points, back = _flattened(distinct), back.ravel()
    if (found := _product(points[back])) is not None:
        return found
    if points.shape[1] == 1:
        along, wraps = np.argsort(points[:, 0]), False
    elif on_a_curve(points):
        along, wraps = curve_order(points)
    else:
        return None
    order = np.argsort(np.argsort(along)[back], kind="stable")
    return Lattice(Grid.uniform(len(order), (0, len(order)), periodic=wraps), order)


def _unrolled(points: Points) -> Points:
    """A sheet in space as its shadow on its mean plane; anything else as it is."""
    if points.shape[1] < 3 or thinness(points, 2) > BARE_POINTS.thin:
        return points
    centred = points - points.mean(axis=0)
    shadow = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
    apart, near = KDTree(shadow).query(shadow, 4)
    real = np.linalg.norm(points[near] - points[:, None], axis=2)
    return shadow if np.mean(real > BARE_POINTS.steepest * apart) < BARE_POINTS.hidden else points


def _evened(x: Float[np.ndarray, " n"], pieces: int) -> Callable:
    """A smooth, rising map from [0, 1], where the points are spread evenly, to a coordinate."""
    levels = np.linspace(0, 1, pieces + 1)
    knots, group = np.unique(np.quantile(x, levels), return_inverse=True)
    shares = np.bincount(group, levels) / np.bincount(group)
    return scipy.interpolate.PchipInterpolator(np.r_[0, shares[1:-1], 1], knots)


def _ticks(points: Points, most_cells: int) -> tuple[list[np.ndarray], bool]:
    """A raster's lines along each axis for distinct points, and whether those fill a region."""
    count, axes = points.shape
    solid = axes == 2 or thinness(points, 2) > BARE_POINTS.thin
    some = points[np.random.default_rng(0).permutation(count)[:_LOOKED_AT]]
    gaps, near = KDTree(points).query(some, min(4 * BARE_POINTS.neighbours, count))
    fine, coarse = np.quantile(gaps[:, -1], [0.25, 0.95])
    # Stretched lines bend the path of a front, so they are only for meshes that need them.
    graded = coarse > BARE_POINTS.grading * fine
    maps = [_evened(x, BARE_POINTS.quantiles if graded else 1) for x in points.T]
    levels = np.linspace(0, 1, _LEVELS)
    even = np.stack([np.interp(x, m(levels), levels) for x, m in zip(points.T, maps, strict=True)])
    spacing = np.median(np.ptp(even[:, near], axis=2), axis=1)
    spacing = np.maximum(spacing, spacing.max() / BARE_POINTS.quantiles)
    cells = count * BARE_POINTS.refinement[axes - 2] ** axes if solid else count**1.5
    if solid and not graded:  # As fine as the finer points, also where the box holds none.
        volume = (np.pi if axes == 2 else 4 * np.pi / 3) * fine**axes / near.shape[1]
        cells *= np.clip(np.ptp(points, axis=0).prod() / (count * volume), 1, BARE_POINTS.grading)
    scale = (min(cells, most_cells, BARE_POINTS.most_cells) * spacing.prod()) ** (1 / axes)
    shape = np.maximum(np.round(scale / spacing), 4).astype(int)
    return [m(np.linspace(0, 1, count)) for m, count in zip(maps, shape, strict=True)], solid


def _laid_out(given: Points) -> tuple[Points, np.ndarray, np.ndarray]:
    """The distinct points in a raster's coordinates, each one's first copy, and the way back."""
    distinct, first, back = np.unique(given, axis=0, return_index=True, return_inverse=True)
    return _unrolled(_flattened(distinct)), first, back.ravel()


def _among(points: Points, ticks: list[np.ndarray]) -> Float[np.ndarray, "axes n"]:
    pairs = zip(points.T, ticks, strict=True)
    return np.array([np.interp(x, own, np.arange(len(own))) for x, own in pairs])


def places_of(given: Points) -> tuple[Float[np.ndarray, "axes n"], tuple[int, ...]]:
    """Where points lie in the unit box of their raster, and its shape."""
    points, _, back = _laid_out(given)
    shape = tuple(map(len, ticks := _ticks(points, BARE_POINTS.most_cells)[0]))
    return _among(points, ticks)[:, back] / np.subtract(shape, 1)[:, None], shape


def raster_of(mesh: Mesh, most_cells: int) -> Raster:
    """The raster for points that fill a region or a surface."""
    points, first, back = _laid_out(np.asarray(mesh.points, float))
    ticks, solid = _ticks(points, most_cells)
    centres = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(ticks))
    return Raster(
        Grid.uniform([*map(len, ticks)], *[(0, len(own)) for own in ticks]),
        _among(points, ticks)[:, back],
        Scattered(points, first, centres, solid),
    )

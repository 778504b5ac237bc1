"""The boundary of a march, which the runs tell: stretch by stretch, a wall or what enters."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxrom.core.tolerances import SMALL, UNDERFLOW
from jaxrom.geometry.face_table import FaceTable, Metrics
from jaxrom.models.boundaries import AbstractBoundary, Normal, Wall
from jaxrom.models.equations import AbstractEquation

_SMOOTH = np.cos(np.radians(30))  # Faces that turn by more meet at a corner.


class Kind(enum.IntEnum):
    """What lies beyond a face."""

    GIVEN = 0  # The runs' states beside it, between their saved instants.
    HELD = 1  # Those at the first instant.
    AHEAD = 2  # Those at the slab's end, for an inflow that is switched on.
    FREE = 3  # The state inside.
    WALL = 4


class Rim(AbstractBoundary):
    """All faces of the boundary, over one slab.

    Attributes:
        states: beside the faces at the first instant, and at the slab's two `ends`.
    """

    kinds: Int[Array, " faces"]
    states: Float[Array, "3 fields faces"]
    ends: Float[Array, " 2"]

    def ghost(
        self,
        equation: AbstractEquation,
        w: Array,
        x: Sequence[Array],
        t: Array,
        mu: Array,
        outward: Normal,
    ) -> Array:
        held, before, after = self.states
        given = before + (t - self.ends[0]) / (self.ends[1] - self.ends[0]) * (after - before)
        ghosts = [given, held, after, w]
        if equation.normal_momentum(0) is not None:
            ghosts.append(Wall().ghost(equation, w, x, t, mu, outward))
        return jnp.select([self.kinds[None] == kind for kind in range(len(ghosts))], ghosts)


def stretches(table: FaceTable, metrics: Metrics) -> Int[np.ndarray, " faces"]:
    """A number for each part of the rim that lies in one named boundary and has no corner."""
    middles, areas = (np.asarray(x)[:, table.rim].T for x in (metrics.middles, metrics.areas))
    normals = areas / (np.linalg.norm(areas, axis=1, keepdims=True) + UNDERFLOW)
    patch = np.repeat(np.arange(len(table.patches)), np.diff(table.starts))
    near = KDTree(middles).query(middles, min(2 ** middles.shape[1] + 1, len(middles)))[1]
    alike = (patch[near] == patch[:, None]) & (np.vecdot(normals[near], normals[:, None]) > _SMOOTH)
    ends = np.nonzero(alike)[0], near[alike]
    links = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), (len(middles),) * 2)
    return connected_components(links, directed=False)[1]


class Crossing(NamedTuple):
    """The runs' flow through each stretch.

    Attributes:
        shares: its share of the flow beside that stretch.
        leaks: the same, but of the usual flow where that is more.
        busiest: the state in which it is largest.
    """

    shares: Float[np.ndarray, " stretches"]
    leaks: Float[np.ndarray, " stretches"]
    busiest: Int[np.ndarray, " stretches"]


def crossing(
    flow: Float[np.ndarray, "states d n"], table: FaceTable, areas: np.ndarray, stretch: np.ndarray
) -> Crossing:
    """From the momenta of some states."""
    areas, beside = areas[:, table.rim], flow[..., np.asarray(table.owner)[table.rim]]
    sizes, usual = np.linalg.norm(areas, axis=0), np.linalg.norm(flow, axis=1).mean()
    through = np.array([np.bincount(stretch, x) for x in np.abs(np.sum(beside * areas, axis=1))])
    shares, leaks = (
        through.mean(axis=0) / (np.bincount(stretch, whole * sizes) + UNDERFLOW)
        for whole in (
            np.linalg.norm(beside, axis=1).mean(axis=0).clip(x * usual) for x in (SMALL, 1)
        )
    )
    return Crossing(shares, leaks, through.argmax(axis=0))

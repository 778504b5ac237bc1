"""A `FlowFrame` for nodes of the boundary, at the cost of that boundary alone.

The maps slide along it, so its nodes never need the flow of those inside.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy.sparse.csgraph import connected_components

from jaxrom.core.arrays import cast, indices
from jaxrom.core.hints import Numbers, Step
from jaxrom.core.modules import replace
from jaxrom.geometry.elements import Elements
from jaxrom.geometry.tracking import Tracker
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.flow_frame import FlowFrame, SlipWall
from jaxrom.spaces.space import AbstractSpace


def _skin(tracker: Tracker, nodes: np.ndarray) -> tuple[Tracker, np.ndarray]:
    """Two layers of simplices on the nodes' boundaries, and their vertices. Those move alone."""
    corners, outer = np.asarray(tracker.corners), np.asarray(tracker.rank) > 0
    touching = Elements(np.asarray(tracker.vertices, float), corners[outer[corners].any(axis=1)])
    pieces = connected_components(touching.links.multiply(outer).multiply(outer[:, None]) > 0)[1]
    core = np.isin(pieces, pieces[nodes])
    layers = np.isin(corners, corners[core[corners].any(axis=1)]).any(axis=1)
    kept = np.unique(corners[layers])
    kept, vertex = np.r_[kept[core[kept]], kept[~core[kept]]], np.zeros(len(core), int)
    vertex[kept] = np.arange(len(kept))
    simplex = np.r_[np.where(layers, layers.cumsum() - 1, -1), -1]
    mesh = Elements(touching.vertices[kept], vertex[corners[layers]])
    skin = Tracker.on(mesh, simplex[tracker.neighbours[layers]], tracker.rank[kept], core.sum())
    return cast(skin, tracker.vertices.dtype), kept


class WallFrame(AlignedDictionary):
    """It decodes only those of the mesh's `nodes` that are on the boundary."""

    dictionary: Dictionary
    inner: FlowFrame
    nodes: Int[Array, " n"]

    @staticmethod
    def suits(space: AbstractSpace, cells: np.ndarray) -> bool:
        """Whether the space is a `FlowFrame`, and the cells are nodes of its boundary."""
        nodal = isinstance(space, FlowFrame) and not space.first
        return nodal and bool(np.asarray(space.tracker.rank)[cells].all())  # type: ignore[attr-defined]

    @classmethod
    def of(cls, space: FlowFrame, cells: np.ndarray) -> Self:
        """For cells that it `suits`."""
        whole = jax.tree.map(np.asarray, space)
        tracker, kept = _skin(whole.tracker, cells)
        nodes = kept[: len(tracker.home)]

        def wall(own: SlipWall) -> SlipWall:
            near = np.isin(own.nodes, nodes)
            places = indices(np.searchsorted(nodes, own.nodes[near]))
            return SlipWall(own.fields, places, own.normals[..., near])

        inner = replace(
            whole,
            dictionary=replace(whole.dictionary, snapshots=whole.dictionary.snapshots[..., nodes]),
            tracker=tracker,
            modes=whole.modes[..., nodes, :],
            walls=tuple(wall(own) for own in whole.walls if np.isin(own.nodes, nodes).any()),
            aligned=whole.aligned[..., kept, :],
            corrections=whole.corrections[:, nodes],  # They are read linearly, along the boundary.
            **{name: getattr(whole, name)[..., nodes] for name in ("mobility", "in_place", "held")},
        )
        inner = jax.tree.map(jnp.asarray, inner)
        return cls(inner.dictionary, inner, indices(nodes))

    @property
    def room(self) -> int:
        return self.inner.room

    def select(self, members: Numbers) -> "WallFrame":
        inner = self.inner.select(members)
        return WallFrame(inner.dictionary, inner, self.nodes)

    def start(self, weights: Array) -> Array:
        return self.inner.start(weights)

    def _own(self, cells: Array | None) -> Array:
        assert cells is not None
        return jnp.searchsorted(self.nodes, cells, method="scan_unrolled").astype(cells.dtype)

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        return self.inner.decode(q, step, self._own(cells), stored)

    def reconstruct(
        self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array
    ) -> Array:
        return self.inner.reconstruct(q, step, self._own(cells), stored, mu)

"""A `FlowFrame` for nodes of the boundary, at the cost of that boundary alone.

The maps slide along it, so its nodes never need the flow of those inside.
"""

from typing import Self

import equinox as eqx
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


def _with_whole_vectors(fields: np.ndarray, walls: list[SlipWall]) -> np.ndarray:
    """A slip wall mixes a vector's components."""
    vectors = [wall.fields for wall in walls if np.isin(wall.fields, fields).any()]
    return np.unique(np.concatenate([fields, *vectors]))


class WallFrame(AlignedDictionary):
    """It decodes only some `fields` at some `nodes` of the boundary. The rest are one run's."""

    dictionary: Dictionary
    inner: FlowFrame
    nodes: Int[Array, " n"]
    fields: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def suits(space: AbstractSpace, cells: np.ndarray) -> bool:
        """Whether the space is a `FlowFrame`, and the cells are nodes of its boundary."""
        nodal = isinstance(space, FlowFrame) and not space.first
        return nodal and bool(np.asarray(space.tracker.rank)[cells].all())  # type: ignore[attr-defined]

    @classmethod
    def of(cls, space: FlowFrame, fields: np.ndarray, cells: np.ndarray) -> Self:
        """For cells that it `suits`."""
        whole = jax.tree.map(np.asarray, space)
        tracker, kept = _skin(whole.tracker, cells)
        nodes = kept[: len(tracker.home)]
        walls = [own for own in whole.walls if np.isin(own.nodes, nodes).any()]
        fields = _with_whole_vectors(fields, walls)

        def wall(own: SlipWall) -> SlipWall:
            near = np.isin(own.nodes, nodes)
            places = indices(np.searchsorted(nodes, own.nodes[near]))
            vector = indices(np.searchsorted(fields, own.fields))
            return SlipWall(vector, places, own.normals[..., near])

        runs = replace(whole.dictionary, snapshots=whole.dictionary.snapshots[..., nodes])
        inner = replace(
            whole,
            dictionary=replace(runs, snapshots=runs.snapshots[:, :, fields]),
            tracker=tracker,
            modes=whole.modes[..., nodes, :],
            walls=tuple(wall(own) for own in walls if np.isin(own.fields, fields).any()),
            aligned=whole.aligned[..., *np.ix_(kept, fields)],
            # They are read linearly, along the boundary.
            corrections=whole.corrections[:, *np.ix_(nodes, fields)],
            mobility=whole.mobility[:, nodes],
            bounds=whole.bounds[:, fields],
            **{x: getattr(whole, x)[..., *np.ix_(fields, nodes)] for x in ("in_place", "held")},
        )
        return jax.device_put(cls(runs, inner, indices(nodes), tuple(fields.tolist())))

    @property
    def room(self) -> int:
        return self.inner.room

    def select(self, members: Numbers) -> "WallFrame":
        parts = self.dictionary.select(members), self.inner.select(members)
        return WallFrame(*parts, self.nodes, self.fields)

    def start(self, weights: Array) -> Array:
        return self.inner.start(weights)

    def _own(self, cells: Array | None) -> Array:
        assert cells is not None
        return jnp.searchsorted(self.nodes, cells, method="scan_unrolled").astype(cells.dtype)

    def _filled(self, state: Array, own: Array) -> Array:
        rows, run = dict(zip(self.fields, state, strict=True)), self.dictionary.snapshots[-1, 0]
        return jnp.stack([rows.get(field, row) for field, row in enumerate(run[:, own])])

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        return self._filled(self.inner.decode(q, step, own := self._own(cells), stored), own)

    def reconstruct(
        self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array
    ) -> Array:
        own = self._own(cells)
        return self._filled(self.inner.reconstruct(q, step, own, stored, mu), own)

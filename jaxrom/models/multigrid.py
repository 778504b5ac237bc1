"""A preconditioner for operators that couple each volume to those across its faces.

The matrix is found by probing. Gauss and Seidel's method by colours smooths, and the coarse
matrices are sums over aggregates, which for an upwind scheme are upwind again.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxrom.core.arrays import dot, extended, indices, roomy
from jaxrom.core.implicit import Operator
from jaxrom.core.linalg import dominant_inverse, inverted
from jaxrom.core.loops import fori_loop
from jaxrom.geometry.elements import Sparse
from jaxrom.geometry.graphs import colours, even_colours, merged, neighbour_table, pairs

_COLOURS = 4
_COARSEST = 48  # Volumes, whose matrix is inverted.
_SWEEPS = 2  # After the coarse correction. None come before it.
_PRECISION = jnp.float32  # Enough for a preconditioner, and its sweeps are bound by memory.

Blocks = Float[Array, "width fields fields volumes"]


class Pattern(eqx.Module):
    """Which volumes each volume's row reads: itself first.

    Attributes:
        marks: sets of volumes of which no row reads two.
        probes: the set that each column is in.
    """

    columns: Int[Array, "width volumes"]
    real: Bool[Array, "width volumes"]
    marks: Bool[Array, "colours volumes"]
    probes: Int[Array, "width volumes"]

    @classmethod
    def of(cls, links: Sparse) -> "Pattern":
        """That of a graph."""
        (columns, real), near = neighbour_table(links), abs(links).sign()
        labels = colours(Sparse(near @ near + near))
        marks = labels == np.arange(labels.max() + 1)[:, None]
        parts = jnp.asarray(real.T), jnp.asarray(marks), indices(labels[columns.T])
        return cls(indices(columns.T), *parts)

    def padded(self, volumes: int) -> "Pattern":
        """With so many volumes, and `roomy` other sizes. The entries that are added are zero."""
        parts = self.columns, self.real, self.marks, self.probes
        return Pattern(*(jnp.asarray(extended(x, roomy(len(x)), volumes, fill=0)) for x in parts))

    def blocks(self, operator: Operator, like: Float[Array, "fields volumes"]) -> Blocks:
        """The entries of a linear operator with this pattern."""
        fields, count = like.shape

        def image(probe: Array) -> Array:
            own = jnp.arange(fields)[:, None] == probe % fields
            return operator((own & self.marks[probe // fields][None]).astype(like.dtype))

        images = jax.lax.map(image, jnp.arange(len(self.marks) * fields))
        images = images.reshape(-1, fields, fields, count).swapaxes(1, 2)
        found = jnp.take_along_axis(images, self.probes[:, None, None], 0)
        return jnp.where(self.real[:, None, None], found, 0)

    def matrix(self, blocks: np.ndarray, order: np.ndarray) -> scipy.sparse.bsr_array:
        """The same for SciPy, with the volumes in some order, and each one's fields together."""
        real, columns = (np.asarray(x).T[order] for x in (self.real, self.columns))
        parts = np.moveaxis(blocks, -1, 0)[order][real], np.argsort(order)[columns[real]]
        return scipy.sparse.bsr_array((*parts, np.r_[0, real.sum(axis=1).cumsum()]))


class _Level(NamedTuple):
    """Volumes sorted by colour and padded.

    Attributes:
        places: where each volume of the next finer level, or of the mesh, is added.
        entries: likewise for the entries of its matrix.
    """

    columns: Int[Array, "colours width slots"]
    empty: Bool[Array, "colours slots"]
    places: Int[Array, " finer"]
    entries: Int[Array, " finer_entries"]


def _level(links: Sparse, groups: np.ndarray, finer: np.ndarray, count: int) -> tuple:
    """The level, its volumes in their padded order (-1 for padding), and what those read.

    `groups` (finer volumes) and `finer` (colours, width, slots) hold this level's volumes.
    """
    labels, table = even_colours(links, count), neighbour_table(links)[0]
    slots, order = np.bincount(labels).max(), np.argsort(labels, kind="stable")
    place = np.empty_like(labels)
    place[order] = np.arange(len(labels)) + labels[order] * slots
    place -= np.searchsorted(labels[order], labels)
    volumes = np.full(count * slots, -1)
    volumes[place] = np.arange(len(place))
    reads = table[volumes].reshape(count, slots, -1).swapaxes(1, 2)
    rows = np.broadcast_to(groups.reshape(len(finer), 1, -1), finer.shape)
    slot = np.argmax(table[rows] == finer[..., None], axis=-1)
    size = table.shape[1] * slots
    entries = place[rows] // slots * size + slot * slots + place[rows] % slots
    dropped = np.where(rows < 0, count * size, entries), np.where(groups < 0, -1, place[groups])
    empty = jnp.asarray(volumes.reshape(count, slots) < 0)
    level = _Level(indices(place[reads]), empty, indices(dropped[1]), indices(dropped[0].ravel()))
    return level, volumes, reads


def _each(blocks: Float[Array, "n rows columns"], x: Float[Array, "n columns"]) -> Array:
    return jnp.einsum("nrc,nc->nr", blocks, x, precision=jax.lax.Precision.HIGHEST)


def _sweeping(level: _Level, entries: Float[Array, "entries fields fields"]) -> tuple[Array, ...]:
    """By colour: the inverses of the diagonal's blocks, the others, and what those read."""
    (count, _, slots), fields = level.columns.shape, entries.shape[1]
    blocks = entries.reshape(*level.columns.shape, fields, fields)
    identity = jnp.eye(fields, dtype=entries.dtype)[None, None]
    diagonal = jnp.where(level.empty[..., None, None], identity, blocks[:, 0])
    inverses = inverted(diagonal.T).T
    others = jnp.moveaxis(blocks[:, 1:], 1, 3).reshape(count, slots, fields, -1)
    return inverses, others, level.columns[:, 1:].swapaxes(1, 2)


def _dense_inverse(level: _Level, entries: Array) -> Array:
    (_, width, slots), fields = level.columns.shape, entries.shape[1]
    matrix = jnp.zeros((slots, slots, fields, fields), entries.dtype)
    matrix = matrix.at[jnp.arange(slots)[None], level.columns[0]].add(
        entries.reshape(width, slots, fields, fields)
    )
    return dominant_inverse(matrix.swapaxes(1, 2).reshape(fields * slots, -1), fields)


class Cycle(eqx.Module):
    """About the inverse of a matrix. It holds each level's blocks, and the last one's inverse."""

    levels: tuple[_Level, ...]
    matrices: tuple[PyTree, ...]

    def _solved(self, finer: Float[Array, "volumes fields"], depth: int) -> Array:
        level, matrix = self.levels[depth], self.matrices[depth]
        (count, _, slots), places = level.columns.shape, jnp.maximum(level.places, 0)
        rhs = jax.ops.segment_sum(finer, level.places, level.empty.size)
        if depth == len(self.levels) - 1:
            return dot(matrix, rhs.ravel()).reshape(rhs.shape)[places]

        def relax(step: Array, x: Array) -> Array:
            own = *matrix, rhs.reshape(count, slots, -1)
            inverses, others, columns, left = (part[step % count] for part in own)
            read = x.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
            new = _each(inverses, left - _each(others, read.reshape(slots, -1)))
            return jax.lax.dynamic_update_slice_in_dim(x, new, step % count * slots, 0)

        return fori_loop(_SWEEPS * count, relax, self._solved(rhs, depth + 1))[places]

    def __call__(self, rhs: Float[Array, "fields volumes"]) -> Array:
        return self._solved(rhs.T.astype(_PRECISION), 0).T.astype(rhs.dtype)


class Multigrid(eqx.Module):
    """The levels of a graph, each with about a quarter of the volumes of the one before."""

    pattern: Pattern
    levels: tuple[_Level, ...]

    @classmethod
    def of(cls, links: Sparse) -> "Multigrid":
        """The strongest links are merged first, so thin cells are joined across their layer."""
        pattern, groups, levels = Pattern.of(links), np.arange(links.shape[0]), []
        finer = np.asarray(pattern.columns)[None]
        while True:
            count = links.shape[0]
            parents = pairs(links)
            parents = pairs(merged(links, parents))[parents]
            last = count <= _COARSEST or parents.max() + 1 == count
            level, volumes, reads = _level(links, groups, finer, 1 if last else _COLOURS)
            levels.append(level)
            if last:
                return cls(pattern, tuple(levels))
            links, finer = merged(links, parents), parents[reads]
            groups = np.where(volumes < 0, -1, parents[volumes])

    def cycle(self, blocks: Blocks) -> Cycle:
        """For a matrix whose entries are of order one."""
        entries = jnp.moveaxis(blocks.astype(_PRECISION), -1, 1).reshape(-1, *blocks.shape[1:3])
        matrices = []
        for depth, level in enumerate(self.levels, 1):
            entries = jax.ops.segment_sum(entries, level.entries, level.columns.size)
            matrices.append(
                (_sweeping if depth < len(self.levels) else _dense_inverse)(level, entries)
            )
        return Cycle(self.levels, tuple(matrices))

    def __call__(self, operator: Operator, like: Float[Array, "fields volumes"]) -> Operator:
        return self.cycle(self.pattern.blocks(operator, like))

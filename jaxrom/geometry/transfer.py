"""Values from one mesh to another of the same shape."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxrom.core.arrays import namespace
from jaxrom.core.hints import AnyArray
from jaxrom.geometry.elements import Sparse
from jaxrom.geometry.operators import averaging_step
from jaxrom.geometry.tables import padded
from jaxrom.geometry.triangulation import Triangulation, located_in

_NUDGE = 1e-4  # Of a cell, inwards: it tells the two sides of a wall that has no thickness.


def _table(matrix: Sparse) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the entries of each row, padded with entries of zero."""
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    at = padded(np.arange(matrix.nnz), counts)
    real = np.arange(at.shape[1]) < counts[:, None]
    return matrix.indices[at].astype(np.int32), matrix.data[at] * real


class Transfer(eqx.Module):
    """A cubic that stays between the values `around` each point. Boundary values stay on it."""

    sources: Int[AnyArray, "n width"]
    weights: Float[AnyArray, "n width"]
    around: Int[AnyArray, "n corners"]

    @classmethod
    def between(cls, source: Triangulation, target: Triangulation) -> "Transfer":
        """The transfer from one mesh's points to the other's."""
        layered = source.distance is not None and target.distance is not None
        vertices = source.vertices if layered else source.physical
        points = source.lifted(target.physical, target.distance) if layered else target.physical
        on_boundary = target.rank[:, None] > 0
        points = points + _NUDGE * on_boundary * (averaging_step(target.links) @ points - points)
        simplex, shares = located_in(vertices, source.corners, points[target.points])
        shares = shares.clip(0)
        kept = shares * (~on_boundary[target.points] | (source.rank[source.corners[simplex]] > 0))
        shares = np.where(kept.any(axis=1, keepdims=True), kept, shares)
        shares /= shares.sum(axis=1, keepdims=True)
        cubic = source.cubic_reader(simplex, shares) @ source.sharply_from_points
        linear = source.linear_reader(simplex, shares) @ source.from_points
        return cls(*_table(cubic), _table(linear)[0])

    @classmethod
    def to_vertices(cls, mesh: Triangulation) -> "Transfer":
        """From a mesh's points to all vertices of its simplices."""
        return cls(*_table(mesh.sharply_from_points.copy()), _table(mesh.from_points.copy())[0])

    def __call__(self, values: Float[AnyArray, "*batch m"]) -> Float[AnyArray, "*batch n"]:
        xp, around = namespace((self, values)), values[..., self.around]
        weights = self.weights.astype(values.dtype).reshape(
            *[1] * (values.ndim - 1), *self.weights.shape
        )
        found = xp.sum(values[..., self.sources] * weights, axis=-1)
        low, high = around.min(axis=-1), around.max(axis=-1)
        return xp.where(found < low, low, xp.where(found > high, high, found))

"""Maps of a grid in two or three dimensions, as displacements on a lattice of nodes."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxrom.core.arrays import computed_once
from jaxrom.core.loops import short_loop
from jaxrom.spaces.maps import AbstractMaps, Cells, Locate, corners
from jaxrom.spaces.resampling import along_axes, bounded_cubic, interpolate, with_slopes
from jaxrom.spaces.space import combine

# Newton's steps on the inverse are damped by these, so that they do not leap over a compression.
_DAMPINGS = 1.0, 0.5, 0.25, 0.1, 0.03, 0.01
_LEAST_STRETCH = 0.05  # A blend with negative weights may fold; its Jacobian is held above this.


def hats(elements: int, cells: int, wraps: bool) -> Float[np.ndarray, "nodes cells"]:
    """Linear interpolation from the ends of equal elements to the centres of equal cells."""
    centres = (np.arange(cells) + 0.5) * elements / cells
    matrix = np.maximum(1 - np.abs(np.arange(elements + 1)[:, None] - centres), 0)
    return np.vstack([matrix[:1] + matrix[-1:], matrix[1:-1]]) if wraps else matrix


def _newton_step(slopes: list[Array], miss: Array, damping: Array | float) -> Array:
    """Solve ((1 + damping) I + slopes) step = miss at each point, by Gauss-Jordan elimination."""
    axes = range(len(miss))
    rows = [[*(slopes[b][a] + (a == b) * (1 + damping) for b in axes), miss[a]] for a in axes]
    for a in axes:
        pivot = jnp.where(rows[a][a] < _LEAST_STRETCH, _LEAST_STRETCH, rows[a][a])
        own = [entry / pivot for entry in rows[a]]
        rows = [[x - row[a] * y for x, y in zip(row, own, strict=True)] for row in rows]
        rows[a] = own
    return jnp.stack([row[-1] for row in rows])


class NodeMaps(AbstractMaps):
    """Multilinear displacements on equal elements that tile the grid.

    No node leaves the side that it lies on. The symmetric part of each Jacobian is positive
    definite, so each map is one-to-one, and so is every convex blend of them.
    """

    knots: Float[Array, "frames 2 members axes *nodes"]
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)

    @property
    def _elements(self) -> np.ndarray:
        return np.subtract(self.knots.shape[4:], np.logical_not(self.periodic))

    def _in_elements(self, x: Array | Sequence[Array]) -> list[Array]:
        ratios = (self._elements / self.shape).tolist()
        return [(along + 0.5) * ratio for along, ratio in zip(x, ratios, strict=True)]

    def _at(self, field: Array, x: Array | Sequence[Array]) -> Array:
        return interpolate(field, self._in_elements(x), self.periodic)

    def _improved(self, shift: Array, x: Array, guess: Array, damping: Array | float) -> Array:
        found, slopes = with_slopes(lambda s: self._at(shift, s), list(guess))
        return guess + _newton_step(slopes, x - guess - found, damping)

    def _invert_at_nodes(self, shift: Array, nodes: Array) -> Array:
        """The inverse's displacement at some nodes, by flat index."""
        index = zip(jnp.unravel_index(nodes, shift.shape[1:]), self._elements.tolist(), strict=True)
        x = jnp.stack(
            [
                i.astype(shift.dtype) * (n / m) - 0.5
                for (i, m), n in zip(index, self.shape, strict=True)
            ]
        )
        dampings = jnp.asarray(_DAMPINGS, shift.dtype)
        return (
            short_loop(len(dampings), lambda i, s: self._improved(shift, x, s, dampings[i]), x) - x
        )

    def _positions(self, cells: Cells, dtype: DTypeLike) -> Array:
        if isinstance(cells, list):
            axes = (jnp.asarray(along, dtype) for along in np.ix_(*cells))
            return jnp.stack(jnp.broadcast_arrays(*axes))
        return jnp.stack(jnp.unravel_index(cells, self.shape)).astype(dtype)

    def at_cells(self, field: Float[Array, "axes *nodes"]) -> Float[Array, "axes *cells"]:
        """A displacement at the centres of the cells."""
        axes = zip(self._elements, self.shape, self.periodic, strict=True)
        return along_axes(field, [hats(*axis) for axis in axes])

    def inverse(self, shift: Float[Array, "axes *nodes"], cells: Cells) -> Float[Array, "axes ..."]:
        """The reference points that a displacement carries to some cells.

        They are found at the nodes. One more step at the cells gives their derivative too.
        """
        x, fixed = self._positions(cells, shift.dtype), jax.lax.stop_gradient(shift)
        if isinstance(cells, list):
            nodes = jnp.arange(shift[0].size, dtype=jnp.int32).reshape(shift.shape[1:])
            axes = zip(self._elements, self.shape, self.periodic, cells, strict=True)
            spread = [hats(m, n, wraps)[:, chosen] for m, n, wraps, chosen in axes]
            back = along_axes(self._invert_at_nodes(fixed, nodes), spread)
        else:
            around = corners(self._in_elements(x), shift.shape[1:], self.periodic)
            nodes, shares = (jnp.stack(part) for part in zip(*around, strict=True))
            back = jnp.sum(self._invert_at_nodes(fixed, nodes) * shares[None], axis=1)
        return computed_once(self._improved(shift, x, x + back, 0))

    def pull_back(self, q: Array, now: Array, cells: Cells) -> Locate:
        shift = combine(q, now)
        x, reference = self._positions(cells, shift.dtype), self.inverse(shift, cells)
        return lambda knots: list(computed_once(x + self._at(knots - shift, reference)))

    def push_forward(self, q: Array, now: Array, cells: Array) -> list[Array]:
        reference = self.inverse(jnp.mean(now, axis=0), cells)
        return list(reference + self._at(combine(q, now), reference))

    def resample(self, read: Callable[[Array], Array], positions: list[Array]) -> Array:
        return bounded_cubic(read, positions, self.shape, self.periodic)

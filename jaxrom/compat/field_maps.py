"""The maps of 2D and 3D grids in files of format version 1."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.loops import fori_loop
from jaxrom.spaces.maps import AbstractMaps, Cells, Locate, corners
from jaxrom.spaces.resampling import along_axes, interpolate
from jaxrom.spaces.space import combine

# A damped fixed-point iteration inverts a map that stretches by up to 2 / _RELAXATION.
_RELAXATION, _ITERATIONS = 0.6, 8


def hats(nodes: int, cells: int) -> np.ndarray:
    """Linear interpolation from evenly spaced nodes to cells that share their end points."""
    return np.maximum(1 - np.abs(np.arange(nodes)[:, None] - np.linspace(0, nodes - 1, cells)), 0)


class FieldMaps(AbstractMaps):
    """Smooth displacements in several dimensions, on a coarse lattice of nodes.

    The inverse is found at the nodes by fixed-point iteration and interpolated in between. Each
    member is reproduced exactly even where that iteration has not settled.
    """

    knots: Float[Array, "frames 2 members axes *nodes"]
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)

    @property
    def _nodes(self) -> tuple[int, ...]:
        return self.knots.shape[4:]

    def _at(self, field: Array, x: Array) -> Array:
        """A field on the nodes, at positions (axes, ...) in cells."""
        scaled = [
            a * ((m - 1) / (n - 1)) for a, m, n in zip(x, self._nodes, self.shape, strict=True)
        ]
        return interpolate(field, scaled, (False,) * len(x))

    def _invert(self, shift: Array, x: Array) -> Array:
        def improve(_: Array, reference: Array) -> Array:
            return reference + _RELAXATION * (x - self._at(shift, reference) - reference)

        return fori_loop(_ITERATIONS, improve, x)

    def _cells(self, cells: Array) -> Array:
        return jnp.stack(jnp.unravel_index(cells, self.shape)).astype(self.knots.dtype)

    def pull_back(self, q: Array, now: Array, cells: Cells) -> Locate:
        shift = combine(q, now)
        spacing = [(n - 1) / (m - 1) for m, n in zip(self._nodes, self.shape, strict=True)]
        if isinstance(cells, list):
            x = [jnp.asarray(along, shift.dtype) for along in np.ix_(*cells)]
            spread = [hats(self._nodes[a], self.shape[a])[:, cells[a]] for a in range(1, len(x))]
            rows = corners([x[0].ravel() / spacing[0]], self._nodes[:1], (False,))
            nodes = jnp.arange(math.prod(self._nodes)).reshape(self._nodes)
        else:
            x = list(self._cells(cells))
            scaled = [along / h for along, h in zip(x, spacing, strict=True)]
            around = corners(scaled, self._nodes, (False,) * len(x))
            nodes, shares = (jnp.stack(part) for part in zip(*around, strict=True))
        index = zip(jnp.unravel_index(nodes, self._nodes), spacing, strict=True)
        reference = self._invert(shift, jnp.stack([i.astype(shift.dtype) * h for i, h in index]))

        def locate(knots: Array) -> list[Array]:
            offsets = self._at(knots - shift, reference)
            if isinstance(cells, list):
                offsets = along_axes(offsets, spread)  # Whole rows are cheaper to copy.
                low, high = (offsets[:, row] * share.reshape(x[0].shape) for row, share in rows)
                offsets = low + high
            else:
                offsets = jnp.sum(offsets * shares, axis=1)
            return [along + offset for along, offset in zip(x, offsets, strict=True)]

        return locate

    def push_forward(self, q: Array, now: Array, cells: Array) -> list[Array]:
        reference = self._invert(jnp.mean(now, axis=0), self._cells(cells))
        return list(reference + self._at(combine(q, now), reference))

"""Maps from a reference coordinate, in which the members' features coincide, to each member.

Positions are in cells. Each frame holds the knots at its own instant and, carried along with
each member's flow, at the next frame; in between they move at constant speed.
"""

import abc
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import dot, take
from jaxrom.spaces.space import combine

Locate = Callable[[Array], list[Array]]  # One array of positions per axis.


def corners(
    positions: list[Array], shape: tuple[int, ...], periodic: tuple[bool, ...]
) -> list[tuple[Array, Any]]:
    """The flat indices and weights that interpolate linearly at fractional positions."""
    sides = []
    for position, count, wraps in zip(positions, shape, periodic, strict=True):
        if wraps:
            position = position - count * jnp.floor(position / count)
        else:
            position = jnp.where(position < 0, 0, jnp.where(position > count - 1, count - 1, position))
        # The integer clip also makes a NaN position a harmless index.
        low = jnp.clip(position.astype(jnp.int32), 0, count - (1 if wraps else 2))
        share = position - low
        high = jnp.where(low == count - 1, 0, low + 1) if wraps else low + 1
        sides.append([(low, 1 - share), (high, share)])
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return [
        (
            sum(index * stride for (index, _), stride in zip(corner, strides, strict=True)),  # type: ignore[misc]
            math.prod(weight for _, weight in corner),
        )
        for corner in itertools.product(*sides)
    ]


class AbstractMaps(eqx.Module):
    """One map per member and frame."""

    knots: eqx.AbstractVar[Float[Array, "frames 2 members ..."]]
    shape: eqx.AbstractVar[tuple[int, ...]]
    periodic: eqx.AbstractVar[tuple[bool, ...]]

    @abc.abstractmethod
    def pull_back(self, q: Array, now: Array, cells: Array | None) -> Locate:
        """A function from a member's knots to where it holds what the trial state has at `cells`.

        The trial state is laid out by the knots `now` of all members.
        """

    @abc.abstractmethod
    def push_forward(self, q: Array, now: Array, cells: Array) -> list[Array]:
        """Where the trial state has what the members' mean has at `cells`."""


def _bracket(knots: Array, x: Array) -> tuple[Array, Array]:
    """The interval that holds each x, and the fraction along it.

    Bisection is monotone in x and ends on a rising interval even if the knots have crossed, so
    the inverse map is monotone for any coefficients: a fold is simply stepped over.
    """
    last = len(knots) - 1

    def halve(index: Array, stride: Array) -> tuple[Array, None]:
        probe = jnp.minimum(index + stride, last - 1)
        return jnp.where(take(jax.lax.stop_gradient(knots), probe) <= x, probe, index), None

    strides = 2 ** np.arange((last - 1).bit_length(), dtype=np.int32)[::-1]
    index, _ = jax.lax.scan(halve, jnp.zeros(x.shape, jnp.int32), strides)
    low, high = take(knots, index), take(knots, index + 1)
    return index, (x - low) / jnp.where(high > low, high - low, 1)


def _between(knots: Array, index: Array, share: Array) -> Array:
    low = take(knots, index)
    return low + share * (take(knots, index + 1) - low)


class LineMaps(AbstractMaps):
    """Piecewise linear, monotone maps of a 1D grid. Periodic knots span one period."""

    knots: Float[Array, "frames 2 members knots"]
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def _invert(self, knots: Array, cells: Array) -> tuple[Array, Array]:
        x = cells.astype(knots.dtype)
        if self.periodic[0]:
            x -= self.shape[0] * jnp.floor((x - knots[0]) / self.shape[0])
        return _bracket(knots, x)

    def pull_back(self, q: Array, now: Array, cells: Array | None) -> Locate:
        found = self._invert(combine(q, now), jnp.arange(self.shape[0]) if cells is None else cells)
        return lambda knots: [_between(knots, *found)]

    def push_forward(self, q: Array, now: Array, cells: Array) -> list[Array]:
        return [_between(combine(q, now), *self._invert(jnp.mean(now, axis=0), cells))]


def interpolate(field: Array, positions: list[Array], periodic: tuple[bool, ...]) -> Array:
    """A field (..., *shape) at fractional positions."""
    shape = field.shape[-len(positions) :]
    flat = field.reshape(*field.shape[: -len(positions)], -1)
    return sum(share * take(flat, at) for at, share in corners(positions, shape, periodic))  # type: ignore[return-value]


def along_axes(field: Array, matrices: list[Any]) -> Array:
    """Multiply each of the last axes by its own matrix (old size, new size)."""
    for matrix in matrices:
        field = dot(jnp.moveaxis(field, -len(matrices), -1), jnp.asarray(matrix, field.dtype))
    return field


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
        scaled = [a * ((m - 1) / (n - 1)) for a, m, n in zip(x, self._nodes, self.shape, strict=True)]
        return interpolate(field, scaled, (False,) * len(x))

    def _invert(self, shift: Array, x: Array) -> Array:
        def improve(_: int, reference: Array) -> Array:
            return reference + 0.6 * (x - self._at(shift, reference) - reference)

        return jax.lax.fori_loop(0, 8, improve, x)

    def _cells(self, cells: Array) -> Array:
        return jnp.stack(jnp.unravel_index(cells, self.shape)).astype(self.knots.dtype)

    def pull_back(self, q: Array, now: Array, cells: Array | None) -> Locate:
        shift = combine(q, now)
        spacing = [(n - 1) / (m - 1) for m, n in zip(self._nodes, self.shape, strict=True)]
        if cells is None:
            x = jnp.indices(self.shape, dtype=shift.dtype)
            nodes = jnp.arange(math.prod(self._nodes)).reshape(self._nodes)
        else:
            x = self._cells(cells)
            scaled = [along / h for along, h in zip(x, spacing, strict=True)]
            around = corners(scaled, self._nodes, (False,) * len(x))
            nodes, shares = (jnp.stack(part) for part in zip(*around, strict=True))
        index = zip(jnp.unravel_index(nodes, self._nodes), spacing, strict=True)
        reference = self._invert(shift, jnp.stack([i.astype(x.dtype) * h for i, h in index]))

        def locate(knots: Array) -> list[Array]:
            offsets = self._at(knots - shift, reference)
            if cells is None:
                return list(x + along_axes(offsets, list(map(hats, self._nodes, self.shape))))
            return list(x + jnp.sum(offsets * shares, axis=1))

        return locate

    def push_forward(self, q: Array, now: Array, cells: Array) -> list[Array]:
        reference = self._invert(jnp.mean(now, axis=0), self._cells(cells))
        return list(reference + self._at(combine(q, now), reference))

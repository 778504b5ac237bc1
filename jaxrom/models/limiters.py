"""Slope limiters. All keep a scheme's total variation from growing (Sweby, 1984)."""

import abc
import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

Jumps = Float[Array, "*cells"]


class AbstractLimiter(eqx.Module):
    """The base of a limiter for `Muscl`."""

    @abc.abstractmethod
    def slope(self, before: Jumps, after: Jumps) -> Jumps:
        """The change across each cell, from the jumps to its two neighbours."""


def _minmod(a: Jumps, b: Jumps) -> Jumps:
    return jnp.maximum(jnp.minimum(a, b), 0) + jnp.minimum(jnp.maximum(a, b), 0)


def _ratio(agree: Array, above: Jumps, below: Jumps) -> Jumps:
    return jnp.where(agree, above, 0) / jnp.where(agree, below, 1)


def _agree(before: Jumps, after: Jumps) -> Array:
    # The floor keeps the derivative finite where the jumps underflow.
    return before * after > jnp.finfo(before.dtype).tiny ** 0.5


class Minmod(AbstractLimiter):
    """The smaller jump, or zero at an extremum: the most diffusive limiter."""

    def slope(self, before: Jumps, after: Jumps) -> Jumps:
        return _minmod(before, after)


class VanLeer(AbstractLimiter):
    """The harmonic mean of the jumps, 2ab / (a + b), or zero at an extremum (van Leer, 1974)."""

    def slope(self, before: Jumps, after: Jumps) -> Jumps:
        return 2 * _ratio(_agree(before, after), before * after, before + after)


class VanAlbada(AbstractLimiter):
    """ab (a + b) / (a² + b²), or zero at an extremum (van Albada, van Leer and Roberts, 1982)."""

    def slope(self, before: Jumps, after: Jumps) -> Jumps:
        share = _ratio(_agree(before, after), before * after, before**2 + after**2)
        return share * (before + after)


class MonotonisedCentral(AbstractLimiter):
    """The mean jump, up to twice the smaller one: the MC limiter (van Leer, 1977)."""

    def slope(self, before: Jumps, after: Jumps) -> Jumps:
        return _minmod((before + after) / 2, 2 * _minmod(before, after))


class Superbee(AbstractLimiter):
    """The larger jump, up to twice the smaller one: the steepest limiter (Roe, 1985)."""

    def slope(self, before: Jumps, after: Jumps) -> Jumps:
        larger = jnp.where(jnp.abs(before) > jnp.abs(after), before, after)
        return _minmod(larger, 2 * _minmod(before, after))


def smooth_half_slope(before: Jumps, after: Jumps, small: Jumps) -> Jumps:
    """Van Albada's, to the face on the side of `after`: unlimited for jumps below `small`."""
    floor = small**2 + jnp.finfo(before.dtype).tiny ** 0.25
    agreement = (2 * before * after + floor) / (before**2 + after**2 + floor)
    return agreement / 4 * (before + after + agreement / 3 * (after - before))


def share_within(rises: Sequence[Jumps], jumps: Sequence[Jumps], part: Jumps | float) -> Jumps:
    """The share of a cell's slope that keeps its `rises` to the faces within a `part` of the
    `jumps` to its neighbours (Barth and Jespersen, 1989)."""
    share, floor = jnp.ones_like(rises[0]), jnp.finfo(rises[0].dtype).tiny ** 0.25
    for extreme in (jnp.maximum, jnp.minimum):
        rise, room = (jnp.abs(functools.reduce(extreme, x, 0 * share)) for x in (rises, jumps))
        share = jnp.minimum(share, (part * room + floor) / (rise + floor))
    return share


def smooth_share(planes: Sequence[Jumps], jumps: Sequence[Jumps], small: Jumps) -> Jumps:
    """One that suits Newton's method: a half where the plane misses a third of the jumps' squares.

    A step makes it miss half or more. Jumps below `small` pass.
    """
    floor = len(jumps) * small**2 + jnp.finfo(small.dtype).tiny ** 0.25
    missed = sum((jump - plane) ** 2 for jump, plane in zip(jumps, planes, strict=True))
    return 1 / (1 + (3 * missed / (sum(jump**2 for jump in jumps) + floor)) ** 2)

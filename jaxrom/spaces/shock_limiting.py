"""Touch up the shocks of an aligned blend: remove overshoots, and put back lost mass."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.hints import Numbers
from jaxrom.spaces.maps import Cells

_OFFSETS = (-2, -1, 1, 2)
# A smaller relative loss is as likely to come from smooth regions, so the fronts stay put.
_HARMLESS = 2e-4


def _ordered(a: Array, b: Array | float) -> tuple[Array, Array]:
    """Faster than `minimum` and `maximum`, which look out for NaN."""
    return jnp.where(a < b, a, b), jnp.where(a < b, b, a)


def _beyond(value: Array, one: Array, other: Array | float) -> Array:
    low, high = _ordered(one, other)
    return jnp.where(value < low, value - low, jnp.where(value > high, value - high, 0))


def _peak(value: Array, four: list[Array]) -> Array:
    """How far a value lies from the median of itself and four others."""
    left, right = _ordered(*four[:2]), _ordered(*four[2:])
    return _beyond(value, _ordered(left[0], right[0])[1], _ordered(left[1], right[1])[0])


def with_neighbours(
    read: Callable[[Cells], Array],
    cells: Array | None,
    shape: tuple[int, ...],
    periodic: tuple[bool, ...],
) -> tuple[Array, list[Array]]:
    """`read(cells)`, and the same two and one cells before and after, along each axis."""

    def inside(index: Any, axis: int) -> Any:
        return index % shape[axis] if periodic[axis] else index.clip(0, shape[axis] - 1)

    if cells is None:  # Reading a margin as well costs less than joining one on.
        wide = read([inside(np.arange(-2, count + 2), axis) for axis, count in enumerate(shape)])

        def shifted(axis: int, by: int) -> Array:
            starts = [2 + by * (other == axis) for other in range(len(shape))]
            return wide[:, *(slice(a, a + n) for a, n in zip(starts, shape, strict=True))]

        return shifted(0, 0), [shifted(axis, by) for axis in range(len(shape)) for by in _OFFSETS]
    around = [cells]
    for axis, here in enumerate(jnp.unravel_index(cells, shape)):
        stride = math.prod(shape[axis + 1 :])
        around += [cells + (inside(here + by, axis) - here) * stride for by in _OFFSETS]
    both, *beside = jnp.moveaxis(read(jnp.stack(around)), 1, 0)
    return both, beside


def without_spikes(both: Array, beside: list[Array]) -> Array:
    """The real part of a blend, whose imaginary part has positive weights only.

    Aligned members still differ within the few cells of a shock, and negative weights turn that
    into spikes. A running median of five finds them and leaves monotone profiles alone. A peak is
    kept as far as the positive blend has it too, so the members stay exact.
    """
    spike = jnp.zeros_like(both.real)
    for axis in range(len(beside) // 4):
        four = beside[4 * axis : 4 * axis + 4]
        peak, true_peak = (
            _peak(part(both), list(map(part, four))) for part in (jnp.real, jnp.imag)
        )
        excess = _beyond(peak, 2 * true_peak, 0)
        spike = jnp.where(jnp.abs(excess) > jnp.abs(spike), excess, spike)
    return both.real - spike


class Totals(eqx.Module):
    """What it takes to conserve the totals in 1D, without summing over the grid.

    Values and positions are both linear in q, so the blend's total is a quadratic form in q. As
    in the equal-area rule, the steepest fronts move until it matches the members' totals.

    Attributes:
        totals: that form: one member's values at another's positions.
        sizes: each member's sum of |w|, and of its squared slopes.
        unbend: turns weights for bent parameters into ones that are exact for linear totals.
    """

    totals: Float[Array, "frames fields members members"]
    sizes: Float[Array, "frames 2 fields members"]
    unbend: Float[Array, " members"]

    def select(self, members: Numbers) -> "Totals":
        totals = self.totals[..., members, :][..., members]
        return Totals(totals, self.sizes[..., members], self.unbend[members])

    def restore(
        self, state: Array, beside: list[Array], q: Array, frame: Array, share: Array
    ) -> Array:
        later = jnp.minimum(frame + 1, len(self.sizes) - 1)
        totals, sizes = (
            x[frame] + share * (x[later] - x[frame]) for x in (self.totals, self.sizes)
        )
        wanted = jnp.sum(jnp.diagonal(totals, 0, 1, 2) * q * self.unbend, 1) / jnp.sum(
            q * self.unbend
        )
        missing = wanted - jnp.sum(totals * q * q[:, None], axis=(1, 2))
        total, steepness = jnp.sum(sizes * q**2, axis=-1) / jnp.sum(q**2)
        missing = _beyond(missing, -_HARMLESS * total, _HARMLESS * total)
        gain = missing / jnp.where(steepness > 0, steepness, 1)
        left, right = beside[1].real, beside[2].real
        change = gain.reshape(-1, *[1] * (state.ndim - 1)) * ((right - left) / 2) ** 2
        # A front moves by a cell at most, so no new extremum appears.
        low, high = _ordered(left - state, right - state)
        return state + change - _beyond(change, _ordered(low, 0)[0], _ordered(high, 0)[1])

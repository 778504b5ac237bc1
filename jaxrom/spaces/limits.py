"""What an answer in time must keep: its totals, and for water, dry land and its speeds."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import added, dot, safe_sqrt, tiny
from jaxrom.core.tolerances import FLAT, SMALL


def never_negative(runs: Float[np.ndarray, "instants runs fields n"]) -> np.ndarray:
    """Which fields are not, but for round-off: a depth is often a level less the bed."""
    return runs.min(axis=(0, 1, 3)) >= -FLAT * runs.max(axis=(0, 1, 3))


def wet_speeds(water: Float[np.ndarray, "*states fields n"], deepest: float) -> np.ndarray:
    """From the depth and the discharges. A film's speed is mostly round-off, and counts less."""
    return np.linalg.norm(water[..., 1:, :], axis=-2) / water[..., 0, :].clip(SMALL * deepest)


class Limits(eqx.Module):
    """They act on whole states (fields, n).

    Attributes:
        conserved: the fields that are never negative and have a known total.
        flow: for water, the fields of the depth and of the discharges.
        speeds: for water, the greatest at each instant, in each cell or in any.
    """

    volumes: Float[Array, " n"]
    conserved: tuple[int, ...] = eqx.field(static=True)
    flow: tuple[int, ...] = eqx.field(static=True)
    speeds: Float[Array, "instants n"] | None

    def __call__(
        self, state: Array, totals: Array, ripples: Array, leeway: Array, speed: Array | None
    ) -> Array:
        """The state within its limits.

        Args:
            state: a blend.
            totals: of the conserved fields.
            ripples: the depth that blending may leave on dry land, in each cell.
            leeway: how unsure the first field is there. Totals are mended where that is large.
            speed: the greatest.
        """
        rows, small = list(state), tiny(state)
        if self.flow:
            depth = jnp.maximum(rows[self.flow[0]], least := ripples + small)
            rows[self.flow[0]] = depth - least * (least / depth)
        for row, total in zip(self.conserved, totals, strict=True):
            values, first = (jnp.maximum(rows[x], 0) for x in (row, self.conserved[0]))
            free = values * leeway / (leeway + first + small)
            gap, room = total - dot(values, self.volumes), dot(free, self.volumes)
            rows[row] = values + free * jnp.maximum(gap / (room + small), -1)
        if self.flow and speed is not None:
            most = speed * rows[self.flow[0]]
            size = safe_sqrt(added(rows[row] ** 2 for row in self.flow[1:]))
            for row in self.flow[1:]:
                rows[row] *= jnp.where(size < most, 1, most / jnp.where(size > small, size, 1))
        return jnp.stack(rows)

"""The conservation defect of an answer, in the norm of its error."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrom.core.arrays import dot, largest, magnitude, real
from jaxrom.core.programs import quick_jit
from jaxrom.geometry.grid import Grid
from jaxrom.models.model import AbstractModel
from jaxrom.rom.conservation import ControlVolumes
from jaxrom.rom.defect_table import DefectTable
from jaxrom.rom.fits import AbstractFit
from jaxrom.rom.indicator import AbstractIndicator, Reading
from jaxrom.rom.residuals import Trial
from jaxrom.spaces.clocks import bracket
from jaxrom.spaces.moving_frame import MovingFrame, Slabs
from jaxrom.spaces.remap import integral
from jaxrom.spaces.space import AbstractSpace

# Shares that were set on generated problems. Waves carry one field's defect into the others, and
# defects that cancel in one volume at different times may not have met.
_FROM_OTHER_FIELDS, _FROM_CANCELLED = 0.5, 0.25
_SURVIVING = 0.6  # Of the initial mismatch.
# In volumes. Unevenly placed knots only move mass between neighbours, and a blur cancels that.
_BLUR = 2


def _totals(slabs: Slabs, paths: Array) -> Float[Array, "*batch fields"]:
    """The integrals of paths (..., 1 + fields, knots), in cells."""
    path = slabs.placed(jnp.moveaxis(paths, -2, 0), jnp.zeros(paths.shape[:-2], paths.dtype))
    return jnp.moveaxis(integral(path), 0, -1)


class MemberTotals(eqx.Module):
    """The runs' totals at the ends of the answer's slabs, and at those of the control volumes.

    With time scales the run ends inside a coarse slab. A wave that has reflected or left there, in
    some runs only, makes the answer gain or lose mass that the slab's ends do not show.
    """

    fine: Float[Array, "fine_slabs members 2 fields"]
    coarse: Float[Array, "slabs members 2 fields"]

    @classmethod
    @quick_jit
    def of(cls, fine: Slabs, coarse: Slabs) -> "MemberTotals":
        """The totals of both sets of slabs."""
        return cls(_totals(fine, fine.paths), _totals(coarse, coarse.paths))

    def surplus(self, fine: Slabs, coarse: Slabs, q: Array, time: Array) -> Float[Array, " fields"]:
        """What the answer holds beyond its runs' blend, less what the coarse slab holds so."""

        def between(ends: Array, gone: Array) -> Array:
            return ends[0] + gone * (ends[1] - ends[0])

        def blend(table: Array) -> Array:
            return dot(q, table.reshape(len(q), -1)).reshape(table.shape[1:])

        slab, gone = bracket(fine.stages, fine.rate(q) * time)
        found = integral(fine.at(q, time)) - between(blend(self.fine[slab]), gone)
        slab, gone = bracket(coarse.stages, fine.rate(q) * time)
        seen = _totals(coarse, blend(coarse.paths[slab])) - blend(self.coarse[slab])
        return found - between(seen, gone)


def _early_or_final(times: Array, early: Float[Array, "times ..."], final: Array) -> Array:
    return jnp.where(times.reshape(-1, *[1] * (early.ndim - 1)) < 1, early, final)


class ConservationDefect(AbstractIndicator):
    """The mass that the answer makes or loses, in control volumes that its fit did not use.

    Its L1 norm would be the error if defects travelled with their volumes.

    Attributes:
        table: the defects of this ROM's final answers, if they were measured offline.
        crowding: on a stretched grid, the mean cell over each cell. Cells count alike in an error.
    """

    volumes: ControlVolumes
    totals: MemberTotals | None
    table: DefectTable | None = None
    crowding: Float[Array, " cells"] | None = None

    @classmethod
    def of(cls, volumes: ControlVolumes, space: AbstractSpace, grid: Grid) -> "ConservationDefect":
        """The indicator for blends in a space."""
        totals, widths = None, np.diff(np.asarray(grid.edges[0], float))
        if isinstance(space, MovingFrame) and space.slabs.clocks is not None:
            totals = MemberTotals.of(space.slabs, volumes.slabs)
        return cls(volumes, totals, None, None if volumes.even else real(widths.mean() / widths))

    def _by_cells(self, rows: Array, q: Array, periodic: bool) -> Array:
        """Misplaced mass, as the error that it makes where each volume ends up."""
        if self.crowding is None:
            return rows
        knots, count = self.volumes.slabs.at(q, jnp.ones((), q.dtype)).knots, len(self.crowding)
        cells = jnp.floor((knots[1:] + knots[:-1]) / 2).astype(jnp.int32)
        cells = cells % count if periodic else jnp.pad(cells.clip(0, count - 1), 1, "edge")
        return rows * self.crowding[cells][None, None]

    def read(
        self, model: AbstractModel, space: AbstractSpace, mu: Array, q: Array, times: Array
    ) -> Reading:
        """The defect of a blend, at some shares of the final time."""
        volumes, scales = self.volumes, self.volumes.scales_near(q)[None]
        rows = volumes.defect(model, mu)(q)
        rows = jnp.where(jnp.isfinite(rows), rows, scales.T[..., None])  # As wrong as can be.
        blur = scipy.ndimage.gaussian_filter1d(np.eye(rows.shape[-1]), _BLUR)
        rows = dot(rows, jnp.asarray(blur, rows.dtype))
        assert model.grid is not None
        rows = self._by_cells(rows, q, *model.grid.periodic)
        counted = jax.vmap(volumes.counted, (None, 0))(q, times)
        net = jnp.sum(magnitude(jnp.sum(counted[:, None, :, None] * rows[None], axis=2)), axis=2)
        each = jnp.sum(magnitude(rows), axis=2).T
        value = jnp.mean(net / scales, axis=1)
        suspected = net + _FROM_OTHER_FIELDS * value[:, None] * scales
        suspected += _FROM_CANCELLED * dot(counted, each)
        # What is wrong at the start becomes waves, which all fields share.
        initial = 0 if model.steady else _SURVIVING * largest(each[0] / scales[0])
        evident = jnp.broadcast_to(initial * scales, net.shape)
        if self.totals is not None:
            assert isinstance(space, MovingFrame)
            surplus = jax.vmap(self.totals.surplus, (None, None, None, 0))
            cell = jnp.mean(model.grid.volumes)
            evident += cell * magnitude(surplus(space.slabs, volumes.slabs, q, times))
        return Reading(value, suspected, evident)

    def __call__(
        self, trial: Trial, fit: AbstractFit, table: Array, status: Array, times: Array
    ) -> tuple:
        if self.table is None:
            return self.read(trial.model, trial.space, trial.mu, table[0], times), status
        # At the final time a run is returned as it was stored.
        on_member = jnp.any(trial.space.is_member(trial.mu))
        final = self.table(trial.model.parameters, trial.mu)
        final = jax.tree.map(lambda x: jnp.where(on_member, 0, x), final)
        if len(times) == 1:  # The first is always the final time.
            return final, status
        earlier = self.read(trial.model, trial.space, trial.mu, table[0], times)
        return jax.tree.map(lambda a, b: _early_or_final(times, a, b), earlier, final), status

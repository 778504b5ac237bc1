"""Fit the coefficients so that the blend conserves, on volumes that move with its waves."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import dot, epsilon
from jaxrom.minimisers.gauss_newton import fixed_step_fit
from jaxrom.models.balance import Balance, misplacing_matrix
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import WithLaw
from jaxrom.rom.fits import L1_NUDGE, AbstractFit
from jaxrom.rom.residuals import Trial
from jaxrom.spaces.moving_frame import Slabs

_STEPS = 4  # On generated problems, errors stop falling after the third.
_LAST = 0.1  # The end of the run, over this share of it, counts as much again as the whole.
_END_WEIGHT = 0.1  # Each end counts as much as this share of the knots.
_ROUND_OFFS = 30  # In a scaled defect.

Defect = Callable[[Float[Array, " members"]], Float[Array, "fields 1+slabs places"]]


class ControlVolumes(eqx.Module):
    """A few slabs and knots on which the conservation defect of a blend is measured.

    Attributes:
        own: the runs' own defects: the scheme's diffusion and the error of so coarse a rule.
            A blend has nearly the blend of these, so that is subtracted, and runs have none.
        scales: how much each run's fields vary, times the length of the grid.
        even: whether all cells have one size.
        most_cells: at which the initial state is read; None for all.
    """

    slabs: Slabs
    own: Float[Array, "members fields 1+slabs volumes"]
    scales: Float[Array, "members fields"]
    even: bool = eqx.field(static=True)
    most_cells: int | None = eqx.field(static=True)

    def raw_defect(self, model: AbstractModel, mu: Array) -> Defect:
        """A blend's initial mismatch and its defect in each slab; or its steady defect."""
        assert isinstance(model, FiniteVolume | WithLaw)
        balance, slabs = Balance(model.stencils, mu, self.even), self.slabs
        initial: Callable | None = None
        if isinstance(model, WithLaw):  # The first row is then what the blend holds at the start.
            initial = lambda knots: jnp.zeros((1, *knots.shape), knots.dtype)  # noqa: E731
        elif not model.steady:
            initial = balance.totals(functools.partial(model.initial_state, mu), self.most_cells)
        stages = jnp.stack([slabs.stages[:-1], slabs.stages[1:]], axis=1)
        members = slabs.paths.reshape(*slabs.paths.shape[:2], -1)

        def defect(q: Array) -> Array:
            times = stages / slabs.rate(q)
            blend = dot(jnp.tile(q, (len(members), 1, 1)), members)
            blend = blend.reshape(-1, *slabs.paths.shape[2:]).transpose(2, 0, 1, 3)
            knots, w = slabs.placed(blend, times)
            w = model.conserved(w, mu) if isinstance(model, WithLaw) else w
            if model.steady or initial is None:
                return balance.steady(knots[0, 1], w[:, 0, 1])
            return balance.unsteady(knots, w, times * model.final_time, initial)

        return defect

    def defect(self, model: AbstractModel, mu: Array) -> Defect:
        """A blend's defects less the runs' own."""
        raw, own = self.raw_defect(model, mu), self.own.reshape(len(self.own), -1)
        return lambda q: raw(q) - dot(q, own).reshape(self.own.shape[1:])

    def scales_near(self, q: Array) -> Float[Array, " fields"]:
        """The scales of the runs that count most in a blend."""
        return dot(q**2, self.scales) / jnp.sum(q**2)

    def counted(self, q: Array, time: Array) -> Float[Array, " 1+slabs"]:
        """1 for the initial mismatch, and the share of each slab that lies before a time."""
        one = jnp.ones(1, q.dtype)
        if self.own.shape[2] == 1:
            return one
        stages = self.slabs.stages / self.slabs.rate(q)
        return jnp.concatenate([one, jnp.diff(jnp.minimum(stages, time)) / jnp.diff(stages)])

    def misplaced(self, model: AbstractModel, mu: Array, about: Array) -> Defect:
        """For q near `about`: the weighted mass that is misplaced at each knot and slab.

        Defects are summed along x and then along t, which gives the error that they leave behind.
        It also cancels the noise of the knots' placing, which only moves mass back and forth.
        Each slab counts by its length.
        """
        assert model.grid is not None
        defect, knots = self.defect(model, mu), self.slabs.paths.shape[-1]
        along_t = one = jnp.ones(1, about.dtype)
        if not model.steady:
            stages = jnp.minimum(self.slabs.stages / self.slabs.rate(about), 1)
            lengths = jnp.diff(stages + jnp.maximum(stages, 1 - _LAST) / _LAST)
            along_t = jnp.concatenate([one / len(lengths), lengths]) * len(stages)
        along_x = misplacing_matrix(self.own.shape[-1], *model.grid.periodic)
        along_x = along_x * np.r_[np.ones(knots), [_END_WEIGHT * knots] * 2]
        sums = jnp.tril(jnp.outer(along_t, self.counted(about, one)))
        sums = sums[None] / self.scales_near(about)[:, None, None]
        given: Array | float = 0.0
        if isinstance(model, WithLaw) and not model.steady:  # Its start is the interpolated one.
            given = defect(about).at[:, 1:].set(0)
        return lambda q: dot(sums, dot(defect(q) - given, jnp.asarray(along_x, q.dtype)))


class ConservationFit(AbstractFit):
    """One q for the whole run, that lowers the Huber norm of the misplaced mass.

    Attributes:
        usable: 1 for the runs that may take part, and 0 for repeats.
        width: of the Huber loss, as a share of the mean |row|. A large one gives least squares.
        pull: towards the interpolated weights; see `fixed_step_fit`.
    """

    volumes: ControlVolumes
    usable: Float[Array, " members"]
    width: Float[Array, ""]
    pull: Float[Array, ""]
    steps: int = eqx.field(static=True, default=_STEPS)

    @property
    def room(self) -> int:
        return self.volumes.slabs.paths.size

    def nudge(self, trial: Trial) -> float:
        return max(L1_NUDGE, super().nudge(trial))

    def coefficients(self, trial: Trial, start: Array) -> tuple[Array, Int[Array, ""]]:
        return self.improved(trial.model, trial.mu, start)[0][None], jnp.int32(0)

    def improved(self, model: AbstractModel, mu: Array, start: Array) -> tuple[Array, Array]:
        """The coefficients, which keep the sum of the interpolated ones, and their stiffness."""
        usable, clocks = self.usable, self.volumes.slabs.clocks
        if clocks is not None:
            usable *= jnp.clip(jnp.diagonal(clocks.handover(start)), 0, 1)
        misplaced = self.volumes.misplaced(model, mu, start)

        def moved(y: Array) -> Array:
            if isinstance(model, WithLaw):
                return start + dot(model.keeping_the_parameters(usable), y)
            return start + usable * (y - dot(usable, y) / jnp.sum(usable))

        noise, zero = _ROUND_OFFS * epsilon(start), jnp.zeros_like(start)
        found, stiffness = fixed_step_fit(
            lambda y: misplaced(moved(y)).ravel(), zero, self.width, self.pull, noise, self.steps
        )
        return moved(found), stiffness

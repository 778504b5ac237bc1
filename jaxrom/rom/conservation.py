"""Fit the coefficients so that the blend conserves, on volumes that move with its waves."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import dot, epsilon
from jaxrom.minimisers.gauss_newton import fixed_step_fit
from jaxrom.models.balance import Balance
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.model import AbstractModel
from jaxrom.rom.fits import L1_NUDGE, AbstractFit
from jaxrom.rom.residuals import Trial
from jaxrom.spaces.moving_frame import Slabs

import os
_END_WEIGHT = 0.1  # Each end counts as much as this share of the knots.
_ROUND_OFFS = 30  # In a scaled defect.

Defect = Callable[[Float[Array, " members"]], Float[Array, "fields 1+slabs knots+2"]]


class ControlVolumes(eqx.Module):
    """A few slabs and knots on which the conservation defect of a blend is measured.

    Attributes:
        own: the members' own defects: the scheme's diffusion and the error of so coarse a rule.
            A blend has nearly the blend of these, so that is subtracted, and members have none.
        scales: the integral of the size of each member's fields.
        even: whether all cells have one size.
    """

    slabs: Slabs
    own: Float[Array, "members fields 1+slabs knots+2"]
    scales: Float[Array, "members fields"]
    even: bool = eqx.field(static=True)

    def raw_defect(self, model: AbstractModel, mu: Array) -> Defect:
        """A blend's initial mismatch and its defect in each slab; or its steady defect."""
        assert isinstance(model, FiniteVolume)
        balance, slabs = Balance(model.scheme, mu, self.even), self.slabs
        initial = None if model.steady else balance.totals(model.initial_state(mu))
        stages = jnp.stack([slabs.stages[:-1], slabs.stages[1:]], axis=1)
        members = slabs.paths.transpose(1, 3, 0, 2, 4)

        def defect(q: Array) -> Array:
            times = stages / slabs.rate(q)
            blend = dot(q, members.reshape(len(q), -1)).reshape(members.shape[1:])
            knots, w = slabs.placed(blend, times)
            if initial is None:
                return balance.steady(knots[0, 1], w[:, 0, 1])
            return balance.unsteady(knots, w, times * model.final_time, initial)

        return defect

    def misplaced(self, model: AbstractModel, mu: Array, about: Array) -> Defect:
        """For q near `about`: the share of each field that is misplaced at each knot and slab.

        Defects are summed along x and then along t, which gives the error that they leave behind.
        It also cancels the noise of the knots' placing, which only moves mass back and forth.
        Each slab counts by its length.
        """
        assert isinstance(model, FiniteVolume)
        raw, knots = self.raw_defect(model, mu), self.own.shape[-1] - 2
        along_x = Balance(model.scheme, mu, True).centring(knots)
        along_x[:, knots:] *= _END_WEIGHT * knots
        along_t = jnp.ones((1, 1), about.dtype)
        if not model.steady:
            stages = self.slabs.stages / self.slabs.rate(about)
            reached, one = jnp.diff(jnp.minimum(stages, 1)), along_t[0]
            counted = jnp.concatenate([one, reached / jnp.diff(stages)])
            weights = jnp.concatenate([one / len(reached), reached]) * len(counted)
            along_t = weights[:, None] * jnp.asarray(np.tri(len(counted)), about.dtype) * counted[None]
        scales = dot(about**2, self.scales) / jnp.sum(about**2)

        def rows(q: Array) -> Array:
            own = dot(q, self.own.reshape(len(q), -1)).reshape(self.own.shape[1:])
            found = (raw(q) - own) / scales[:, None, None]
            return dot(along_t, dot(found, jnp.asarray(along_x, q.dtype)))

        return rows


class ConservationFit(AbstractFit):
    """One q for the whole run, that lowers the Huber norm of the misplaced mass.

    Attributes:
        usable: 1 for the members that may take part, and 0 for repeats.
        width: of the Huber loss, as a share of the mean |row|. A large one gives least squares.
    """

    volumes: ControlVolumes
    usable: Float[Array, " members"]
    width: Float[Array, ""]
    steps: int = eqx.field(static=True, default=int(os.environ.get("STEPS", 5)))

    def nudge(self, trial: Trial) -> float:
        return max(L1_NUDGE, super().nudge(trial))

    def coefficients(self, trial: Trial, start: Array) -> tuple[Array, Int[Array, ""]]:
        return self.improved(trial.model, trial.mu, start)[None], jnp.int32(0)

    def improved(self, model: AbstractModel, mu: Array, start: Array) -> Array:
        """The coefficients, from the interpolated ones. They keep their sum."""
        usable, clocks = self.usable, self.volumes.slabs.clocks
        if clocks is not None:
            usable *= jnp.clip(jnp.diagonal(clocks.handover(start)), 0, 1)
        misplaced = self.volumes.misplaced(model, mu, start)

        def moved(y: Array) -> Array:
            return start + usable * (y - dot(usable, y) / jnp.sum(usable))

        noise, zero = _ROUND_OFFS * epsilon(start), jnp.zeros_like(start)
        return moved(fixed_step_fit(lambda y: misplaced(moved(y)).ravel(), zero, self.width, noise, self.steps))

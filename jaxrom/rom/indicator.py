"""Indicators: how far a finished ROM solution is from satisfying its equations."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import magnitude
from jaxrom.core.loops import scan
from jaxrom.core.status import Status, first_failure, flag
from jaxrom.rom.fits import AbstractFit, Interpolation
from jaxrom.rom.residuals import Trial
from jaxrom.rom.rows import Rows


def whole_residual(
    trial: Trial, fit: AbstractFit, table: Array, cell_weights: Array | float = 1
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The mean |residual| summed over the steps and the initial state, and the first fault.

    Without the initial mismatch, a run would pass for the solution at any parameter that
    enters through the initial state alone.
    """
    model, mu = trial.model, trial.mu

    def mean(residual: Array) -> Array:
        return jnp.mean(magnitude(residual) * cell_weights)

    if model.steady:
        return mean(trial.step(table[0], table[0], 0, None)), jnp.int32(0)

    @jax.checkpoint
    def add(carry: tuple, step: Array) -> tuple[tuple, None]:
        before, after = fit.at(table, step), fit.at(table, step + 1)
        state = trial.decode(before, step)
        unstable = flag(~model.stable(state, model.time_of(step), mu), Status.CFL_EXCEEDED)
        status = first_failure(carry[1], model.health(state, mu), unstable)
        return (carry[0] + mean(trial.step(after, before, step, None)), status), None

    first = (mean(trial.continuity(table[0], None, 0, None)), jnp.int32(0))
    return scan(add, first, jnp.arange(model.steps, dtype=jnp.int32))[0]


def _sampled_residual(trial: Trial, fit: AbstractFit, table: Array, rows: Rows) -> Float[Array, ""]:
    """An estimate of `whole_residual` from a few rows."""

    def at_step(step: Array, cells: Array, weights: Array) -> Array:
        after = fit.at(table, trial.after(step))
        before = fit.at(table, step) if fit.window == 1 else after
        cells = trial.placed(rows, after, step, cells)
        return jnp.sum(magnitude(trial.step(after, before, step, cells)) * weights)

    def at_joint(index: Array, cells: Array, weights: Array) -> Array:
        step, alone = index * fit.window, len(rows.joint_cells) == 1
        q = table[0 if alone else index + 1]
        cells = trial.placed(rows, q, step, cells)
        mismatch = trial.continuity(q, None if alone else table[index], step, cells)
        return jnp.sum(magnitude(mismatch) * weights)

    flat = [part.reshape(-1, *part.shape[2:]) for part in (rows.steps, rows.cells, rows.weights)]
    total = jnp.sum(jax.vmap(at_step)(*flat))
    if not trial.model.steady:
        joints = jnp.arange(len(rows.joint_cells), dtype=jnp.int32)
        total += jnp.sum(jax.vmap(at_joint)(joints, rows.joint_cells, rows.joint_weights))
    return total / math.prod(trial.space.shape)


class Reading(NamedTuple):
    """An indicator at some shares of the final time.

    Attributes:
        value: the indicator.
        suspected: for each field, an L1 norm that the error goes with, by a factor to be measured.
        evident: for each field, an L1 norm that is part of the error, whatever the problem.
    """

    value: Float[Array, " times"]
    suspected: Float[Array, "times fields"] | None = None
    evident: Float[Array, "times fields"] | None = None


class AbstractIndicator(eqx.Module):
    """A measure of the residual that comes with every solution."""

    @abc.abstractmethod
    def __call__(
        self, trial: Trial, fit: AbstractFit, table: Array, status: Array, times: Array
    ) -> tuple[Reading, Int[Array, ""]]:
        """The indicator at these shares of the final time, and the status with any new fault."""


class WholeResidual(AbstractIndicator):
    """The scheme's residual on every row. It also checks every state of the run."""

    def __call__(
        self, trial: Trial, fit: AbstractFit, table: Array, status: Array, times: Array
    ) -> tuple:
        total, fault = whole_residual(trial, fit, table)
        # A NaN in the run is the effect of a failed fit, and any other fault is its cause.
        cause = jnp.where(fault == Status.NON_FINITE.value, 0, fault)
        return Reading(jnp.full(times.shape, total)), first_failure(cause, status, fault)


class SampledResidual(AbstractIndicator):
    """The scheme's residual on a few rows."""

    rows: Rows

    def __call__(
        self, trial: Trial, fit: AbstractFit, table: Array, status: Array, times: Array
    ) -> tuple:
        total = _sampled_residual(trial._replace(stored=self.rows.stored), fit, table, self.rows)
        if isinstance(fit, Interpolation):
            # Its answer does not rest on these rows, so a sweep can skip them.
            total = jnp.where(jnp.isnan(total), jnp.inf, total)
        else:
            status = first_failure(status, flag(~jnp.isfinite(total), Status.NON_FINITE))
        return Reading(jnp.full(times.shape, total)), status

"""The L1 residual of a finished ROM solution: on every row, or on sampled ones."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import magnitude
from jaxrom.core.status import Status, first_failure, flag
from jaxrom.rom.residuals import Trial
from jaxrom.rom.rows import Rows
from jaxrom.rom.windows import Formulation


def whole_residual(
    trial: Trial, formulation: Formulation, table: Array, cell_weights: Any = 1
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The mean |residual| summed over the steps and the initial state, and the first fault.

    Without the initial mismatch, a member would pass for the solution at any parameter that
    enters through the initial state alone.
    """
    model, mu = trial.model, trial.mu

    def mean(residual: Array) -> Array:
        return jnp.mean(magnitude(residual) * cell_weights)

    if model.steady:
        return mean(trial.step(table[0], table[0], 0, None)), jnp.int32(0)

    @jax.checkpoint
    def add(carry: tuple, step: Array) -> tuple[tuple, None]:
        before, after = formulation.at(table, step), formulation.at(table, step + 1)
        state = trial.decode(before, step)
        unstable = flag(~model.stable(state, model.time_of(step), mu), Status.CFL_EXCEEDED)
        status = first_failure(carry[1], model.health(state, mu), unstable)
        return (carry[0] + mean(trial.step(after, before, step, None)), status), None

    first = (mean(trial.joint(table[0], None, 0, None)), jnp.int32(0))
    return jax.lax.scan(add, first, jnp.arange(model.steps, dtype=jnp.int32))[0]


def sampled_residual(
    trial: Trial, formulation: Formulation, table: Array, rows: Rows
) -> Float[Array, ""]:
    """An estimate of `whole_residual` from a few rows."""

    def at_step(step: Array, cells: Array, weights: Array) -> Array:
        after = formulation.at(table, trial.after(step))
        before = formulation.at(table, step) if formulation.window == 1 else after
        cells = trial.placed(rows, after, step, cells)
        return jnp.sum(magnitude(trial.step(after, before, step, cells)) * weights)

    def at_joint(index: Array, cells: Array, weights: Array) -> Array:
        step, alone = index * formulation.window, len(rows.joint_cells) == 1
        q = table[0 if alone else index + 1]
        cells = trial.placed(rows, q, step, cells)
        mismatch = trial.joint(q, None if alone else table[index], step, cells)
        return jnp.sum(magnitude(mismatch) * weights)

    flat = [part.reshape(-1, *part.shape[2:]) for part in (rows.steps, rows.cells, rows.weights)]
    total = jnp.sum(jax.vmap(at_step)(*flat))
    if not trial.model.steady:
        joints = jnp.arange(len(rows.joint_cells), dtype=jnp.int32)
        total += jnp.sum(jax.vmap(at_joint)(joints, rows.joint_cells, rows.joint_weights))
    return total / math.prod(trial.space.shape)

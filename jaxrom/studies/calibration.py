"""Fit parameters to observations."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxrom.core.arrays import dot, epsilon
from jaxrom.core.checks import require_count
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import Numbers, Points
from jaxrom.core.linalg import factorise
from jaxrom.core.status import HasStatus, Status, first_failure, flag
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.rom.rom import Rom
from jaxrom.studies.outputs import Output

if TYPE_CHECKING:
    import optax

_POLISH_STEPS = 15


class Calibration(HasStatus):
    """The best fit, and the path of every start.

    Attributes:
        value: the fitted parameters, (d,).
        loss: the mean squared misfit there, in units of `noise`.
        status: `NOT_CONVERGED` also if the observations do not determine every parameter.
        history: the best loss so far, (starts, steps).
        paths: the parameters that had it, (starts, steps, d).
        covariance: of the fitted parameters, (d, d), from the linearised model and with no regard
            to the box. Without `noise`, the misfit stands for it. It is infinite if the
            observations do not determine every parameter, or leave no misfit to go by.
    """

    value: Float[Array, " d"]
    loss: Float[Array, ""]
    status: Int[Array, ""]
    history: Float[Array, "starts steps"]
    paths: Float[Array, "starts steps d"]
    covariance: Float[Array, "d d"]


class _Point(NamedTuple):
    unit: Array
    loss: Array
    gradient: Array
    curvature: Array
    status: Array


def _newton_step(point: _Point, damping: Array | float) -> Array:
    """A damped Gauss-Newton step that leaves parameters alone where the box stops them."""
    free = ~((point.unit <= 0) & (point.gradient > 0) | (point.unit >= 1) & (point.gradient < 0))
    matrix = (
        point.curvature
        * (free & free[:, None])
        * (1 + damping * jnp.eye(free.size, dtype=point.unit.dtype))
    )
    return -factorise(matrix)(point.gradient * free)


@eqx.filter_jit
def _search(
    solver: AbstractSolver,
    output: Output,
    observed: Array,
    noise: Array,
    box: Array,
    starts: Array,
    optimizer: "optax.GradientTransformation | None",
    steps: int,
    noise_known: bool,
) -> Calibration:
    import optax  # Slow to import, and needed nowhere else.

    optimizer = optimizer or optax.adam(optax.exponential_decay(0.05, max(steps, 1), 0.1))

    def scaled(unit: Array) -> Array:
        return solver.parameters.from_unit(unit, box)

    def misfit(unit: Array) -> tuple[Array, tuple[Array, Array]]:
        value, solution = output(solver, scaled(unit))
        rows = (ravel_pytree(value)[0] - observed) / noise / observed.size**0.5
        return rows, (rows, solution.status)

    def step(carry: tuple, count: Array) -> tuple[tuple, tuple]:
        unit, best, state, damping = carry
        jacobian, (rows, status) = jax.jacfwd(misfit, has_aux=True)(unit)
        loss = jnp.sum(rows**2)
        sound = jnp.isfinite(loss) & jnp.all(jnp.isfinite(jacobian))
        here = _Point(unit, loss, 2 * dot(rows, jacobian), 2 * dot(jacobian.T, jacobian), status)
        better = sound & (loss < best.loss)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), here, best)
        best = best._replace(status=jnp.where(jnp.isfinite(best.loss), best.status, status))
        update, state = optimizer.update(jnp.where(sound, here.gradient, 0), state, unit)
        explored = jnp.where(sound, unit + update, (unit + best.unit) / 2)
        damping = jnp.where(count <= steps, 1e-3, jnp.where(better, damping / 5, damping * 10))
        unit = jnp.where(count < steps, explored, best.unit + _newton_step(best, damping))
        return (jnp.clip(unit, 0, 1).astype(box.dtype), best, state, damping), (
            best.loss,
            scaled(best.unit),
        )

    def from_start(unit: Array) -> tuple[_Point, Array, Array]:
        flat = jnp.zeros((unit.size, unit.size), unit.dtype)
        nothing = _Point(unit, jnp.asarray(jnp.inf, unit.dtype), 0 * unit, flat, jnp.int32(0))
        carry = (unit, nothing, optimizer.init(unit), jnp.zeros((), unit.dtype))
        (_, best, _, _), path = jax.lax.scan(step, carry, jnp.arange(steps + _POLISH_STEPS))
        return best, *path

    ends, history, paths = jax.vmap(from_start)(starts)
    best = jax.tree.map(lambda x: x[jnp.argmin(ends.loss)], ends)
    remaining = _newton_step(best, 0)
    # Settled: the next step is tiny, or could remove only a sliver of what is left of the loss.
    settled = jnp.max(jnp.abs(remaining)) <= epsilon(box) ** 0.4
    settled |= -jnp.sum(remaining * best.gradient) <= 0.02 * best.loss
    recovered = factorise(best.curvature)(jnp.sum(best.curvature, axis=1))
    determined = jnp.all(jnp.abs(recovered - 1) < 0.1) & jnp.all(jnp.diagonal(best.curvature) > 0)
    status = first_failure(
        best.status,
        flag(~jnp.isfinite(best.loss), Status.NON_FINITE),
        flag(~(settled & determined), Status.NOT_CONVERGED),
    )
    value = jnp.where(jnp.isfinite(best.loss), scaled(best.unit), jnp.nan)
    spare = observed.size - (0 if noise_known else value.size)
    # The loss is a mean of squares, so its curvature is 2 / m times the information.
    inverse = jax.vmap(factorise(best.curvature))(jnp.eye(value.size, dtype=value.dtype))
    stretch = jnp.diagonal(jax.jacfwd(scaled)(best.unit))
    covariance = (inverse + inverse.T) * jnp.outer(stretch, stretch) / max(spare, 1)
    covariance *= 1 if noise_known else best.loss
    covariance = jnp.where(determined & (spare > 0), covariance, jnp.inf)
    return Calibration(value, best.loss, status, history, paths, covariance)


@numpy_promotion()
def calibrate(
    solver: AbstractSolver,
    output: Callable[[Solution], PyTree],
    observed: PyTree,
    *,
    noise: PyTree = None,
    times: Numbers | None = None,
    starts: int | Points = 6,
    steps: int = 25,
    optimizer: "optax.GradientTransformation | None" = None,
    seed: int = 0,
) -> Calibration:
    """Find the parameters, inside their box, for which `output(solution)` is nearest `observed`.

    All starts run together: `steps` of the optimizer, then Gauss-Newton steps to converge.

    Args:
        solver: a ROM, searched within its trained range, or a full model.
        output: probes, a field or any function of a `Solution`.
        observed: its measured value.
        noise: the standard deviation of each observation; by default their root mean square.
        times: as in `solve`.
        starts: how many random starts, or the starting points.
        steps: optimizer steps from each start.
        optimizer: an optax optimizer, which sees the box as [0, 1]; Adam by default.
        seed: for the random starts.
    """
    prepared, parameters = Output(solver, output, times, differentiated=True), solver.parameters
    box = jnp.stack([parameters.lower, parameters.upper])
    box = solver.trained_range if isinstance(solver, Rom) else box
    wanted = eqx.filter_eval_shape(lambda s: ravel_pytree(prepared(s, box[0])[0])[0], solver).size
    values = jnp.asarray(ravel_pytree(observed)[0], solver.dtype)
    if values.size != wanted or not jnp.all(jnp.isfinite(values)):
        raise ValueError(
            f"observed must hold {wanted} finite value(s), as output returns; got "
            f"{int(jnp.sum(jnp.isfinite(values)))} finite of {values.size}."
        )
    if not (known := noise is not None):
        noise = float(jnp.sqrt(jnp.mean(values**2))) or 1.0
    noise = jnp.asarray(ravel_pytree(noise)[0], solver.dtype)
    if noise.size not in (1, wanted) or not jnp.all(noise > 0):
        raise ValueError(f"noise must be one number above zero, or {wanted} of them.")
    if isinstance(starts, int | np.integer):
        unit = parameters.unit(parameters.sample(require_count("starts", starts), seed))
    else:
        unit = jnp.clip(jnp.nan_to_num(parameters.unit(parameters.table(starts), box)), 0, 1)
    steps = require_count("steps", steps, 0)
    unit, solver = unit.astype(box.dtype), prepared.narrowed(solver)
    return _search(solver, prepared, values, noise, box, unit, optimizer, steps, known)

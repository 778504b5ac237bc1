"""The paper's fit: minimise the scheme's own residual, one window of steps after another."""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import dot, epsilon
from jaxrom.core.hints import Step
from jaxrom.core.linalg import orthonormalise
from jaxrom.core.loops import scan
from jaxrom.core.memory import require_memory
from jaxrom.core.status import Status, first_failure, flag
from jaxrom.minimisers.least_squares import Galerkin
from jaxrom.minimisers.method import AbstractMethod
from jaxrom.minimisers.minimize import Fit, minimize_checked
from jaxrom.rom.fits import L1_NUDGE, AbstractFit
from jaxrom.rom.residuals import Trial
from jaxrom.rom.rows import Rows

Vector = Callable[[Array], Array]


class ResidualFit(AbstractFit):
    """A norm of the residual, on every row or on sampled `rows`; see `Rom` for each setting."""

    method: AbstractMethod
    ridge: float = eqx.field(static=True)
    linearise: bool = eqx.field(static=True)
    rows: Rows | None = None

    def nudge(self, trial: Trial) -> float:
        return super().nudge(trial) if self.method.quadratic else L1_NUDGE

    def _weighted(self, values: Array, weights: Array | None) -> Array:
        """The fitted fields of (..., fields, rows), with quadrature weights, as a vector."""
        if len(self.fitted) < values.shape[-2]:
            values = values[..., self.fitted, :]
        if weights is not None:
            values *= (jnp.sqrt(weights) if self.method.quadratic else weights)[..., None, :]
        return values.ravel()

    def _fit(
        self, trial: Trial, residual: Vector, values: Vector, start: Array, linear: bool
    ) -> Fit:
        method = self.method
        if isinstance(method, Galerkin):
            basis = jax.jacfwd(values)(start).reshape(-1, start.size)
            method = dataclasses.replace(method, basis=basis)
        if self.linearise and not linear:
            slopes, offset = jax.jacfwd(lambda q: (residual(q),) * 2, has_aux=True)(start)

            def residual(q: Array) -> Array:
                return offset + dot(slopes.reshape(-1, q.size), (q - start).ravel())

        # Fitting round-off would push q along directions that the residual barely sees.
        # An aligned space rounds positions too, and its maps magnify that.
        blur = 32 * epsilon(start) if trial.space.linear else epsilon(start) ** 0.6
        zero = blur * jnp.max(jnp.abs(jax.lax.stop_gradient(values(start))))
        options = (self.constraint, self.ridge, linear or self.linearise, zero)
        return minimize_checked(lambda q, _: residual(q), start, None, method, *options)

    def _continuity(
        self, trial: Trial, rows: Rows | None, index: Step, start: Array, before: Array | None
    ) -> tuple[Vector, Vector]:
        """A window's joint rows, and the trial values there."""
        step, cells, weights = index * self.window, None, None
        if rows is not None:
            cells = trial.placed(rows, start, step, rows.joint_cells[index])
            weights = rows.joint_weights[index]
        return (
            lambda q: self._weighted(trial.continuity(q, before, step, cells), weights),
            lambda q: self._weighted(trial.values(q, step, cells), weights),
        )

    def _steps(
        self, trial: Trial, rows: Rows | None, index: Step, start: Array, before: Array | None
    ) -> tuple[Vector, Vector]:
        """A window's step rows, from `before` or from q itself, and the trial values there."""
        if rows is None:
            last = max(trial.model.steps - 1, 0)
            steps = index * self.window + jnp.arange(self.window, dtype=jnp.int32)
            weights = (steps <= last).astype(start.dtype)[:, None]
            steps, cells = jnp.minimum(steps, last), None
        else:
            own = 0 if rows.fixed else index  # So that XLA reads a fixed basis once.
            steps, weights = rows.steps[index], rows.weights[own]
            cells = jax.vmap(lambda n, at: trial.placed(rows, start, n, at))(steps, rows.cells[own])

        def stacked(term: Callable) -> Array:
            vector = self._weighted(jax.vmap(term)(steps, cells), weights)
            return vector if rows is None or rows.projector is None else dot(rows.projector, vector)

        return (
            lambda q: stacked(lambda n, at: trial.step(q, q if before is None else before, n, at)),
            lambda q: stacked(lambda n, at: trial.values(q, trial.after(n), at)),
        )

    def _has_one_factorisation(self, trial: Trial) -> bool:
        """Whether every step is a least-squares problem with the same matrix."""
        plain = self.method.quadratic and self.constraint == "span" and not self.ridge
        fixed = trial.space.fixed and (self.rows is None or self.rows.fixed)
        return plain and fixed and trial.model.explicit and self.window == 1

    def _projecting(
        self, trial: Trial, start: Array
    ) -> Callable[[Array, Step], tuple[Array, Array]]:
        """The step for such a fit. Its matrix is the basis, so Galerkin's answer is the same."""
        slopes = jax.jacfwd(self._steps(trial, self.rows, 0, start, start)[0])(start)
        basis, transform = orthonormalise(slopes.reshape(-1, start.size).T)
        inverse = dot(transform.T, basis)

        def step(before: Array, index: Step) -> tuple[Array, Array]:
            residual = self._steps(trial, self.rows, index, before, before)[0](before)
            q = before - dot(inverse, residual).reshape(before.shape)
            return q, flag(~jnp.all(jnp.isfinite(q)), Status.NON_FINITE)

        return step

    def coefficients(
        self, trial: Trial, start: Array
    ) -> tuple[Float[Array, "windows_plus_1 *groups k"], Int[Array, ""]]:
        model, rows, count = trial.model, self.rows, max(-(-trial.model.steps // self.window), 1)
        if rows is None:
            entries = self.window * math.prod(trial.space.shape) * start.size
            size = 12.0 * entries * start.dtype.itemsize
            require_memory(size, "A window's residual", "Use hyper_reduce or a shorter window")
        trial = trial._replace(stored=bool(rows and rows.stored))
        if model.steady:
            fit = self._fit(trial, *self._steps(trial, rows, 0, start, None), start, False)
            return fit.value[None], fit.status

        def one_step(before: Array, index: Step) -> tuple[Array, Array]:
            linear = trial.space.linear and model.explicit
            fit = self._fit(trial, *self._steps(trial, rows, index, before, before), before, linear)
            return fit.value, fit.status

        def many_steps(before: Array | None, index: Step) -> tuple[Array, Array]:
            joint = self._continuity(trial, rows, index, start, before)
            steps = self._steps(trial, rows, index, start, None)
            fit = self._fit(trial, *map(_joined, joint, steps), start, False)  # type: ignore[call-arg, arg-type]
            return fit.value, fit.status

        if self.window > 1 and count == 1:
            q, status = many_steps(None, 0)
            return jnp.stack([q] * 2), status
        advance: Callable = one_step if self.window == 1 else many_steps
        if self._has_one_factorisation(trial):
            advance = self._projecting(trial, start)

        # Reverse mode keeps only the coefficients, not cells x steps.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def march(carry: tuple, index: Array) -> tuple[tuple, Array]:
            q, status = advance(carry[0], index)
            return (q, first_failure(carry[1], status)), q

        first = (start, jnp.int32(0))
        if self.window == 1:
            fit = self._fit(
                trial, *self._continuity(trial, rows, 0, start, None), start, trial.space.linear
            )
            first = (fit.value, fit.status)
        (_, status), table = scan(march, first, jnp.arange(count, dtype=jnp.int32))
        return jnp.concatenate([first[0][None] if self.window == 1 else table[:1], table]), status


def _joined(first: Vector, second: Vector) -> Vector:
    return lambda q: jnp.concatenate([first(q), second(q)])

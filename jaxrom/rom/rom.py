"""The reduced-order model."""

import functools
import math
import os
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import cast, epsilon
from jaxrom.core.checks import require_choice, require_count, require_memory
from jaxrom.core.chunks import batch_room
from jaxrom.core.status import Status, first_failure, flag, spoil
from jaxrom.minimisers.constraints import Constraint, make_feasible
from jaxrom.minimisers.method import AbstractMethod
from jaxrom.minimisers.minimize import check_options
from jaxrom.minimisers.reweighted import Huber
from jaxrom.models.grid import Grid
from jaxrom.models.model import AbstractModel
from jaxrom.models.parameters import Parameters
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.rom.combinations import check_combination, check_pair
from jaxrom.rom.derivatives import off_members, with_forward_derivative
from jaxrom.rom.estimate import ErrorModel
from jaxrom.rom.indicator import sampled_residual, whole_residual
from jaxrom.rom.report import Report
from jaxrom.rom.residuals import Trial
from jaxrom.rom.rows import Rows
from jaxrom.rom.windows import Formulation
from jaxrom.spaces.space import AbstractSpace
from jaxrom.spaces.weights import Scheme, Weights

_HUBER = Huber()
_MOST_FORWARD_PARAMETERS = 2


@functools.singledispatch
def write(rom: Any, path: str | os.PathLike) -> None:
    """The file layer registers itself here, so that this layer need not import it."""
    raise NotImplementedError(f"{type(rom).__name__} cannot be saved.")


class Rom(AbstractSolver):
    """A model, a trial space and a method. It answers `solve` as a full model does.

    With no further argument this is the method of Abgrall, Amsallem and Crisovan: Huber
    minimisation over the span, at every step, on every cell. `jaxrom.train` builds a far faster
    and more accurate one.

    Args:
        model: the full model.
        space: a `Dictionary`, `LocalDictionary`, `AlignedDictionary` or `Pod`.
        method: the minimiser; None keeps the interpolated coefficients.
        constraint: "span", "affine" or "convex". By default "span", or "affine" if aligned.
        ridge: adds `ridge * sum(q**2)` to the objective.
        window: the steps that share one coefficient vector; "all" for the whole run.
        fit_on: the fields whose residual is minimised; by default all, each scaled by its size.
        per_field: give each field its own coefficients.
        interpolation: how the start is interpolated: "linear", "cubic" or "polynomial".
        linearise: linearise the residual once, at the start, instead of iterating.
    """

    model: AbstractModel
    space: AbstractSpace
    formulation: Formulation
    weights: Weights
    scales: Float[Array, " fields"]
    trained_range: Float[Array, "2 d"]
    rows: Rows | None
    check_rows: Rows | None
    error_model: ErrorModel | None
    report: Report | None = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel,
        space: AbstractSpace,
        method: AbstractMethod | None = _HUBER,
        constraint: Constraint | None = None,
        *,
        ridge: float = 0.0,
        window: int | Literal["all"] = 1,
        fit_on: str | Sequence[str] | None = None,
        per_field: bool = False,
        interpolation: Scheme = "linear",
        linearise: bool = False,
    ) -> None:
        check_pair(model, space)
        constraint = constraint or ("span" if space.linear else "affine")
        check_options(_HUBER if method is None else method, constraint, ridge)
        longest = max(model.steps, 1)
        window = longest if window == "all" else min(require_count("window", window), longest)
        names = model.fields if fit_on is None else [fit_on] if isinstance(fit_on, str) else fit_on
        for name in names or [None]:  # type: ignore[list-item]
            require_choice("fit_on", name, model.fields)
        fitted = tuple(index for index, name in enumerate(model.fields) if name in names)
        self.model, self.space = model, space
        self.formulation = Formulation(
            method, constraint, ridge, window if method else longest, fitted, per_field, linearise
        )
        check_combination(model, space, self.formulation)
        linear = interpolation == "linear"
        self.weights = space.weights if linear else Weights.fit(space.parameters, interpolation)
        self.scales = space.scales
        self.trained_range = jnp.stack([space.parameters.min(axis=0), space.parameters.max(axis=0)])
        self.rows = self.check_rows = self.error_model = self.report = None

    @property
    def parameters(self) -> Parameters:
        return self.model.parameters

    @property
    def fields(self) -> tuple[str, ...]:
        return self.model.fields

    @property
    def shape(self) -> tuple[int, ...]:
        return self.model.shape

    @property
    def grid(self) -> Grid | None:
        return self.model.grid

    @property
    def steps(self) -> int:
        return self.model.steps

    @property
    def final_time(self) -> float:
        return self.model.final_time

    @property
    def members(self) -> Float[Array, "members d"]:
        """The parameters at which the full model was solved."""
        return self.space.parameters

    def time_of(self, step: Any) -> Array:
        return self.model.time_of(step)

    def step_of(self, time: Any) -> Array:
        return self.model.step_of(time)

    def _covers(self, times: Any) -> Any:
        return self.model._covers(times)

    def save(self, path: str | os.PathLike) -> None:
        """Write the ROM to one file, atomically. `jaxrom.load` reads it."""
        write(self, path)

    def astype(self, dtype: Any) -> "Rom":
        """The same ROM in another floating type, such as float32 for a GPU."""
        return cast(self, dtype)

    def _trial(self, mu: Array, rows: Rows | None = None) -> Trial:
        return Trial(self.model, self.space.near(mu), self.scales, mu, bool(rows and rows.stored))

    def _start(self, trial: Trial) -> Array:
        start = trial.space.start(self.weights(trial.mu))
        if self.formulation.constraint == "convex":
            start = make_feasible(start, "convex")
        return jnp.tile(start, (len(self.fields), 1)) if self.formulation.per_field else start

    def _coefficients(self, mu: Array) -> tuple[Array, Array]:
        formulation = self.formulation
        if formulation.method is not None and not formulation.method.quadratic:
            mu = off_members(1e-6, mu, self.members, self.trained_range)
        elif not self.space.linear:
            mu = off_members(epsilon(mu) ** 0.6, mu, self.members, self.trained_range)
        trial = self._trial(mu, self.rows)
        start = self._start(trial)
        if formulation.method is not None and self.rows is None:
            rows = formulation.window * math.prod(self.space.shape)
            size = 12.0 * rows * start.size * self.dtype.itemsize
            require_memory(size, "A window's residual", "Use hyper_reduce or a shorter window")
        return formulation.coefficients(trial, self.rows, start)

    def _run(self, mu: Array, steps: Array | None, cells: Array | None) -> Solution:
        if self.formulation.method is None and mu.size <= _MOST_FORWARD_PARAMETERS:
            values = len(self.fields) * (math.prod(self.shape) if cells is None else cells.size)
            chunk = max(batch_room() // values, 1)
            return with_forward_derivative(Rom._evaluate, chunk, self, mu, steps, cells)
        return self._evaluate(mu, steps, cells)

    def _evaluate(self, mu: Array, steps: Array | None, cells: Array | None) -> Solution:
        formulation, trial = self.formulation, self._trial(mu)
        table, status = self._coefficients(mu)
        indicator = estimate = None
        if self.check_rows is not None:
            checked = self._trial(mu, self.check_rows)
            indicator = sampled_residual(checked, formulation, table, self.check_rows)
            status = first_failure(status, flag(~jnp.isfinite(indicator), Status.NON_FINITE))
        elif formulation.method is not None:
            indicator, fault = whole_residual(trial, formulation, table)
            # A NaN in the run is the effect of a failed fit, and any other fault is its cause.
            cause = jnp.where(fault == Status.NON_FINITE.value, 0, fault)
            status = first_failure(cause, status, fault)
        if self.error_model is not None:
            estimate = self.error_model(indicator, mu)

        def state_at(step: Any, stored: bool) -> tuple[Array, Array]:
            state = trial.space.present(formulation.at(table, step), step, cells, stored)
            return state, self.model.health(state, mu)

        state, health = state_at(self.steps, True)
        states = None
        if steps is not None:
            states, healths = jax.lax.map(lambda step: state_at(step, False), steps)
            health = first_failure(jnp.max(healths), health)
        slack = 8 * epsilon(mu) * jnp.max(jnp.abs(self.trained_range), axis=0)
        outside = (mu < self.trained_range[0] - slack) | (mu > self.trained_range[1] + slack)
        status = first_failure(status, health, flag(jnp.any(outside), Status.OUT_OF_RANGE))
        return Solution(state, status, states, None, table[-1], indicator, estimate)

    @eqx.filter_jit
    def _whole_residual(self, mu: Array) -> Array:
        table, status = self._coefficients(mu)
        total, fault = whole_residual(self._trial(mu), self.formulation, table)
        return spoil(total, first_failure(status, fault))

    def full_indicator(self, mu: Any) -> Float[Array, ""]:
        """The indicator from every row of the residual. It costs more than a full solve."""
        return self._whole_residual(self.parameters.vector(mu))

    def error_bound(self, mu: Any) -> Float[Array, ""]:
        """A rigorous bound on the integral of |ROM - full model|, for monotone scalar schemes.

        It is the initial mismatch plus every step's residual, by L1 contraction, and can be a
        hundred times the error. It is NaN if the solve fails or breaks the CFL limit.
        """
        if (reason := self.model.why_not_monotone()) or self.grid is None:
            raise ValueError(f"No rigorous bound holds, as {reason}. Use sol.error_estimate.")
        return self._bound(self.parameters.vector(mu), self.grid.volumes.ravel())

    @eqx.filter_jit
    def _bound(self, mu: Array, volumes: Array) -> Array:
        table, status = self._coefficients(mu)
        trial, weights = self._trial(mu), volumes * volumes.size * self.scales[0]
        total, fault = whole_residual(trial, self.formulation, table, weights)
        shown = trial.space.present(table[-1], self.steps, None, True)
        total += jnp.sum(jnp.abs(shown - trial.decode(table[-1], self.steps)).ravel() * volumes)
        return spoil(total, first_failure(status, fault))


def replace(rom: Rom, **changes: Any) -> Rom:
    """A copy with some attributes changed, for the training and file layers."""
    copy = object.__new__(Rom)
    for name in Rom.__dataclass_fields__:
        object.__setattr__(copy, name, changes.pop(name, getattr(rom, name)))
    if changes:
        raise TypeError(f"A Rom has no {sorted(changes)}.")
    return copy


def sample_cells(rom: Rom, mu: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sampled steps, and the flat cells at each, for the fit or else for the indicator."""
    if (rows := rom.rows or rom.check_rows) is None:
        raise ValueError("This ROM has no sample points; get them with jaxrom.hyper_reduce.")
    trial, steps = rom._trial(rom.parameters.vector(mu)), rows.steps.ravel()
    place = functools.partial(trial.placed, rows, rom._start(trial))
    cells = jax.jit(jax.vmap(place))(steps, rows.cells.reshape(len(steps), -1))
    return np.asarray(steps), np.asarray(cells)

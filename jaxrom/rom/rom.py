"""The reduced-order model."""

import functools
import math
from collections.abc import Sequence
from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxrom.core.arrays import cast, epsilon, is_concrete, largest
from jaxrom.core.checks import require_choice, require_count
from jaxrom.core.chunks import batch_room, call_in_chunks
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import AnyArray, FilePath, Numbers, Points, Step
from jaxrom.core.modules import light_method, replace
from jaxrom.core.status import Status, first_failure, flag, nan_on_failure
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.minimisers.constraints import Constraint
from jaxrom.minimisers.method import AbstractMethod
from jaxrom.minimisers.minimize import check_options
from jaxrom.minimisers.reweighted import Huber
from jaxrom.models.model import AbstractModel
from jaxrom.models.parameters import Parameters
from jaxrom.models.solver import AbstractSolver, Probes, Solution
from jaxrom.rom import local_error as local
from jaxrom.rom import wall_queries
from jaxrom.rom.combinations import check_combination, check_pair
from jaxrom.rom.defect import ConservationDefect
from jaxrom.rom.derivatives import off_members, with_forward_derivative
from jaxrom.rom.estimate import AbstractEstimator
from jaxrom.rom.fits import AbstractFit, Interpolation
from jaxrom.rom.indicator import AbstractIndicator, WholeResidual, whole_residual
from jaxrom.rom.kriged_fit import KrigedDefect, KrigedFit
from jaxrom.rom.mesh_correction import MeshCorrection
from jaxrom.rom.other_meshes import meshed_afresh, moved_to, warn_of_another_shape
from jaxrom.rom.report import Report
from jaxrom.rom.residuals import Trial
from jaxrom.rom.windows import ResidualFit
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.positivity import Positivity
from jaxrom.spaces.raster_frame import RasterFrame
from jaxrom.spaces.space import AbstractSpace
from jaxrom.spaces.wall_frame import WallFrame
from jaxrom.spaces.weights import Interpolant, Scheme, Weights, weights_at

_HUBER = Huber()
_MOST_FORWARD_PARAMETERS = 2
_scatter = eqx.filter_jit(local.scatter)


@functools.singledispatch
def write(rom: object, path: FilePath) -> None:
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
    weights: Weights
    fit: AbstractFit
    indicator: AbstractIndicator | None
    estimator: AbstractEstimator | None
    positivity: Positivity | None
    scales: Float[Array, " fields"]
    trained_range: Float[Array, "2 d"]
    report: Report | None = eqx.field(static=True)
    correction: MeshCorrection | None

    @numpy_promotion()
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
        for name in names or [""]:
            require_choice("fit_on", name, model.fields)
        fitted = tuple(index for index, name in enumerate(model.fields) if name in names)
        self.model, self.space = model, space.uncorrected()
        self.fit, self.indicator = Interpolation(constraint, longest, fitted, per_field), None
        if method is not None:
            self.fit = ResidualFit(constraint, window, fitted, per_field, method, ridge, linearise)
            self.indicator = WholeResidual()
        check_combination(model, space, self.fit)
        interpolant = Interpolant(interpolation, 0.0, model.parameters.logarithmic)
        self.weights = interpolant.weights(space.parameters)
        self.scales = space.scales
        points = np.asarray(space.parameters)
        self.trained_range = jnp.asarray(np.stack([points.min(axis=0), points.max(axis=0)]))
        self.estimator = self.positivity = self.report = self.correction = None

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

    def grid_at(self, mu: Points) -> Grid | None:
        return self.model.grid_at(mu)

    @light_method
    def solve(
        self,
        mu: Points,
        *,
        times: Numbers | None = None,
        probes: Numbers | None = None,
        grid: Mesh | None = None,
    ) -> Solution:
        """Solve at one parameter. Works under `jit`, `vmap` and `grad`.

        Args:
            mu: a scalar, a vector, or a dict by name.
            times: instants at which to keep the state as well.
            probes: cell indices. The states then hold those cells only, and a sampled ROM
                never builds the whole field.
            grid: a `Mesh` of the shape at `mu`, with the runs' named boundaries, to answer on in
                place of `grid_at(mu)`. The values are at its nodes if the runs' were. Where runs
                with a law were meshed afresh, the answer may be corrected on that mesh.
        """
        if grid is None:
            found = AbstractSolver.solve(self, mu, times=times, probes=probes)
            return wall_queries.noted(self, found) if times is None and probes is None else found
        if probes is not None:
            raise ValueError("probes are cells of the ROM's own mesh; with grid=, index the state.")
        found = moved_to(self.model, AbstractSolver.solve(self, mu, times=times), grid)
        if is_concrete(found.mu):
            warn_of_another_shape(self.model, np.asarray(found.mu))
        if self.correction is None or not meshed_afresh(self.model):
            return found
        assert found.mu is not None
        return self.correction(found, weights_at(self.weights, found.mu))

    def _likely(self, solution: Solution) -> local.Scatter | None:
        """Answers about as likely as this ROM's own; None if it has no estimate for each field."""
        if solution.field_estimates is None or not is_concrete(self.weights.nodes):
            return None
        parts: tuple = jax.lax.stop_gradient(
            (solution.mu, solution.coefficients, solution.field_estimates)
        )
        rows = local.contrasts(self)
        if not local.can_vary(self, rows, parts[1]):
            return None
        return _scatter(self._bare(), rows, *parts)

    @numpy_promotion()
    def local_error(self, mu: Points, grid: Mesh | None = None) -> Float[Array, "fields *cells"]:
        """The absolute error to expect in the final state, at each point and on the high side.

        It is scaled by `field_estimates`. `grid` is as in `solve`.
        """
        if (found := self._likely(solution := self.solve(mu, grid=grid))) is None:
            raise ValueError("local_error needs a ROM that jaxrom.train made of several runs.")
        solution = replace(solution, state=local.local_error(found))
        return (solution if grid is None else moved_to(self.model, solution, grid)).state

    def time_of(self, step: Step | np.ndarray) -> Array:
        return self.model.time_of(step)

    def step_of(self, time: AnyArray | float) -> Array:
        return self.model.step_of(time)

    def _covers(self, times: AnyArray) -> AnyArray:
        return self.model._covers(times)

    def _narrows(self, cells: np.ndarray) -> bool:
        # A residual reads other cells than the probes.
        if isinstance(self.fit, ResidualFit) or not isinstance(self.indicator, KrigedDefect | None):
            return False
        if isinstance(self.space, RasterFrame):
            return len(cells) << len(self.space.raster) < math.prod(self.shape)
        return is_concrete(self.space) and WallFrame.suits(self.space, cells)

    def _narrowed(self, probes: Probes) -> "Rom":
        if isinstance(self.space, FlowFrame) and self._narrows(probes.cells):
            return wall_queries.of_the_wall(self, self.space, probes)
        return self._bare()

    def _read(self, solution: Solution, fields: np.ndarray, cells: AnyArray) -> Array:
        found = wall_queries.solved_again(self, solution, fields, cells)
        return AbstractSolver._read(self, solution, fields, cells) if found is None else found

    def _bare(self) -> Self:
        return replace(self, report=None)

    def save(self, path: FilePath) -> None:
        """Write the ROM to one file, atomically. `jaxrom.load` reads it."""
        write(self, path)

    def astype(self, dtype: DTypeLike) -> "Rom":
        """The same ROM in another floating type, such as float32 for a GPU."""
        if self.grid is not None:
            self.grid.require_precision(dtype)
        return cast(self, dtype)

    def trial(self, mu: Array) -> Trial:
        """The model and the space at a parameter."""
        return Trial(self.model, self.space.near(mu), self.scales, mu)

    def start(self, trial: Trial) -> Array:
        """The interpolated coefficients."""
        return self.fit.start(trial, self.weights(trial.mu))

    def coefficients(self, mu: Array) -> tuple[Array, Array]:
        """The fit's table, and its status."""
        if nudge := self.fit.nudge(self.trial(mu)):
            mu = off_members(nudge, mu, self.members, self.trained_range)
        trial = self.trial(mu)
        return self.fit.coefficients(trial, self.start(trial))

    def limited(self, state: Array, mu: Array) -> Array:
        """A state of the space, kept positive if this ROM sees to that."""
        if self.positivity is None:
            return state
        return self.positivity(state, lambda w: self.model.positives(w, mu))

    def _suits_reverse_mode(self) -> bool:
        return isinstance(self.space, FlowFrame | WallFrame) and self._is_direct()

    def _is_direct(self) -> bool:
        """A conservation fit may step through NaN, which forward mode drops and reverse keeps."""
        plain = isinstance(self.fit, Interpolation | KrigedFit)
        return plain and not isinstance(self.indicator, ConservationDefect)

    def _run(self, mu: Array, steps: Array | None, cells: Array | None) -> Solution:
        values = len(self.fields) * (math.prod(self.shape) if cells is None else cells.size)
        chunk = max(batch_room() // (values + self.fit.room + self.space.room), 1)
        if self._suits_reverse_mode():
            return call_in_chunks(Rom._evaluate, chunk, self, mu, steps, cells)
        many = self._is_direct() and mu.size > _MOST_FORWARD_PARAMETERS
        if many or isinstance(self.fit, ResidualFit):
            return self._evaluate(mu, steps, cells)
        return with_forward_derivative(Rom._evaluate, chunk, self, mu, steps, cells)

    def _evaluate(self, mu: Array, steps: Array | None, cells: Array | None) -> Solution:
        trial, (table, status) = self.trial(mu), self.coefficients(mu)
        times = jnp.ones(1, mu.dtype)
        if steps is not None:
            times = jnp.concatenate([times, self.model.shares_of_run(steps).astype(mu.dtype)])
        reading = estimates = None
        if self.indicator is not None:
            reading, status = self.indicator(trial, self.fit, table, status, times)
        if self.estimator is not None:
            rate = trial.space.rate(table[-1])
            estimates = self.estimator(reading, mu, times, table[-1], rate)
            estimates = jax.vmap(largest, 1)(estimates[0 if steps is None else 1 :])

        def state_at(step: Step, stored: bool) -> tuple[Array, Array]:
            state = trial.space.reconstruct(self.fit.at(table, step), step, cells, stored, mu)
            state = self.limited(state, mu)
            return state, self.model.health(state, mu)

        state, health = state_at(self.steps, True)
        states = None
        if steps is not None:
            states, healths = jax.lax.map(lambda step: state_at(step, False), steps)
            health = first_failure(jnp.max(healths), health)
        slack = 8 * epsilon(mu) * jnp.max(jnp.abs(self.trained_range), axis=0)
        outside = (mu < self.trained_range[0] - slack) | (mu > self.trained_range[1] + slack)
        status = first_failure(status, health, flag(jnp.any(outside), Status.OUT_OF_RANGE))
        return Solution(
            state,
            status,
            states,
            coefficients=table[-1],
            indicator=None if reading is None else reading.value[0],
            error_estimate=None if estimates is None else estimates[0],
            field_estimates=estimates
            if estimates is not None and len(estimates) == len(self.fields)
            else None,
        )

    @eqx.filter_jit
    def _whole_residual(self, mu: Array) -> Array:
        table, status = self.coefficients(mu)
        total, fault = whole_residual(self.trial(mu), self.fit, table)
        return nan_on_failure(total, first_failure(status, fault))

    @numpy_promotion()
    def full_indicator(self, mu: Points) -> Float[Array, ""]:
        """The indicator from every row of the residual. It costs more than a full solve."""
        return self._whole_residual(self.parameters.vector(mu))

    @numpy_promotion()
    def error_bound(self, mu: Points) -> Float[Array, ""]:
        """A rigorous bound on the integral of |ROM - full model|, for monotone scalar schemes.

        It is the initial mismatch plus every step's residual, by L1 contraction, and can be a
        hundred times the error. It is NaN if the solve fails or breaks the CFL limit.
        """
        if (reason := self.model.why_not_monotone()) or self.grid is None:
            raise ValueError(f"No rigorous bound holds, as {reason}. Use sol.error_estimate.")
        return self._bound(self.parameters.vector(mu), self.grid.volumes.ravel())

    @eqx.filter_jit
    def _bound(self, mu: Array, volumes: Array) -> Array:
        table, status = self.coefficients(mu)
        trial, weights = self.trial(mu), volumes * volumes.size * self.scales[0]
        total, fault = whole_residual(trial, self.fit, table, weights)
        shown = self.limited(trial.space.reconstruct(table[-1], self.steps, None, True, mu), mu)
        total += jnp.sum(jnp.abs(shown - trial.decode(table[-1], self.steps)).ravel() * volumes)
        return nan_on_failure(total, first_failure(status, fault))

"""`solve`, as both full and reduced models answer it."""

import abc
import functools
from typing import TYPE_CHECKING, NamedTuple, Self
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxrom.core.arrays import is_concrete
from jaxrom.core.checks import require_choice
from jaxrom.core.contexts import numpy_promotion, without_explicit_axes
from jaxrom.core.hints import AnyArray, Numbers, Points, Step
from jaxrom.core.memory import require_memory
from jaxrom.core.modules import Skeleton, light_method, taken_apart
from jaxrom.core.status import HasStatus, Status, first_failure, flag, nan_on_failure
from jaxrom.geometry.grid import Grid
from jaxrom.models.parameters import Parameters, as_vector


class Solution(HasStatus):
    """The result of `solve`. After a failure the states and their derivatives are NaN.

    Attributes:
        state: the final or steady conserved variables, (fields, *cells); with `probes`,
            (fields, probes).
        status: a `Status` code; see also `ok` and `message`.
        states: the states at `times`, if any were asked for.
        times: the instants of `states`, each rounded to the nearest time step.
        coefficients: a ROM's weights at the final time, and then the amounts of any corrections.
        indicator: a ROM's scaled L1 residual over the run, with the initial mismatch.
        error_estimate: for a ROM from `train`, the relative L1 error of the first field, on the
            high side. With `times`, it is the largest at those times.
        field_estimates: the same for every field.
        fields: the names of the fields.
        mu: the parameters, as a vector.
        grid: the mesh that the states lie on, if `solve` was given one.
    """

    state: Float[Array, "fields *cells"]
    status: Int[Array, ""]
    states: Float[Array, "times fields *cells"] | None = None
    times: Float[Array, " times"] | None = None
    coefficients: Float[Array, "*groups k"] | None = None
    indicator: Float[Array, ""] | None = None
    error_estimate: Float[Array, ""] | None = None
    field_estimates: Float[Array, " fields"] | None = None
    fields: tuple[str, ...] = eqx.field(static=True, default=())
    mu: Float[Array, " d"] | None = None
    grid: Grid | None = None


class Probes(NamedTuple):
    """What is read of a state: some fields at some flat cells, each in ascending order."""

    fields: Int[np.ndarray, " fields"]
    cells: Int[np.ndarray, " cells"]


class AbstractSolver(eqx.Module):
    """Anything that turns a parameter into a `Solution`.

    Attributes:
        parameters: their names and box.
        fields: the names of the conserved variables.
        shape: the number of cells along each axis.
        grid: the `Grid`, if there is one, before any `mapping`.
        steps: the number of time steps; 0 for a steady problem.
        final_time: the end of the run.
    """

    if TYPE_CHECKING:  # Subclasses give these as fields or as properties.

        @property
        def parameters(self) -> Parameters: ...

        @property
        def fields(self) -> tuple[str, ...]: ...

        @property
        def shape(self) -> tuple[int, ...]: ...

        @property
        def grid(self) -> Grid | None: ...

        @property
        def steps(self) -> int: ...

        @property
        def final_time(self) -> float: ...

    # By identity, so that `jax.jit(model.solve)` can cache: arrays have no hash.
    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:  # type: ignore[override]
        return self is other

    @property
    def steady(self) -> bool:
        """Whether the problem has no time."""
        return self.steps == 0

    @property
    def dtype(self) -> np.dtype:
        """The floating type of the states."""
        return self.parameters.lower.dtype

    def grid_at(self, mu: Points) -> Grid | None:
        """The grid in physical coordinates: `grid`, moved by the model's `mapping`."""
        return self.grid

    def time_of(self, step: Step | np.ndarray) -> Array:
        """The time after a number of steps."""
        return jnp.asarray(step, self.dtype) * (self.final_time / max(self.steps, 1))

    def step_of(self, time: AnyArray | float) -> Array:
        """The step nearest to a time."""
        position = jnp.asarray(time) * (self.steps / self.final_time)
        return jnp.clip(jnp.round(position), 0, self.steps).astype(jnp.int32)

    @abc.abstractmethod
    def _run(self, mu: Array, steps: Array | None, cells: Array | None) -> Solution:
        """Solve, keeping the states after `steps`, at flat `cells` only if those are given."""

    def _covers(self, times: AnyArray) -> AnyArray:
        return (times >= 0) & (times <= self.final_time * (1 + 1e-6))

    def _checked_times(self, times: Numbers) -> Array:
        if self.steady:
            raise ValueError("This problem is steady, so it has no times; use solve(mu).state.")
        if is_concrete(times):
            times = np.asarray(times, float)
            if not np.all(self._covers(times)):
                raise ValueError(
                    f"times must lie within the run, which ends at {self.final_time:g}; "
                    f"got {times.min():g} to {times.max():g}."
                )
        times = jnp.atleast_1d(jnp.asarray(times, self.dtype))
        if times.ndim != 1 or times.size == 0:
            raise ValueError(f"times must be a non-empty list; got shape {times.shape}.")
        size = self.dtype.itemsize * times.size * len(self.fields) * float(np.prod(self.shape))
        require_memory(size, f"Keeping {times.size} states", "Ask for fewer times")
        return times

    def _checked_probes(self, probes: Numbers) -> Array:
        index = np.asarray(probes)
        if index.ndim == 1 and len(self.shape) == 1:
            index = index[:, None]
        shaped = index.ndim == 2 and index.shape[1] == len(self.shape) and index.dtype.kind in "iu"
        if not shaped or np.any((index >= self.shape) | (index < np.negative(self.shape))):
            raise ValueError(
                f"probes must list whole cell indices within a grid of shape {self.shape}, one "
                f"row per probe; got {probes!r:.80}."
            )
        return jnp.asarray(np.ravel_multi_index(index.T, self.shape, mode="wrap"), jnp.int32)

    @light_method
    @numpy_promotion()
    def solve(
        self, mu: Points, *, times: Numbers | None = None, probes: Numbers | None = None
    ) -> Solution:
        """Solve at one parameter. Works under `jit`, `vmap` and `grad`.

        Args:
            mu: a scalar, a vector, or a dict by name.
            times: instants at which to keep the state as well.
            probes: cell indices. The states then hold those cells only, and a sampled ROM
                never builds the whole field.
        """
        times = None if times is None else self._checked_times(times)
        cells = None if probes is None else self._checked_probes(probes)
        mu = as_vector(self.parameters, mu)
        if self not in _TAKEN_APART:
            _TAKEN_APART[self] = taken_apart(self._bare())
        return without_explicit_axes(_solve, mu, *_TAKEN_APART[self], mu, times, cells)

    def _narrows(self, cells: np.ndarray) -> bool:
        """Whether so many probes cost less than the whole state."""
        return False

    def _narrowed(self, probes: Probes) -> "AbstractSolver":
        """A bare solver that answers these probes alone, where that is cheaper."""
        return self._bare()

    def _read(self, solution: Solution, fields: np.ndarray, cells: AnyArray) -> Array:
        """Some entries of a state on a mesh, at the least cost."""
        if isinstance(solution.state, jax.Array):  # One program, where indexing would take six.
            return _entries(solution.state, fields, cells)
        return solution.state[fields, cells]

    def _suits_reverse_mode(self) -> bool:
        """Whether one pass back costs less than two tangents."""
        return False

    def _bare(self) -> Self:
        """The solver without what no program reads, so that like solvers share their programs."""
        return self


_entries = jax.jit(lambda state, fields, cells: state[fields, cells])
# Taking a ROM apart costs more than its query.
_TAKEN_APART: WeakKeyDictionary[AbstractSolver, tuple[Skeleton, list]] = WeakKeyDictionary()


@functools.partial(jax.jit, static_argnums=0)
def _solve(
    skeleton: Skeleton, arrays: list, mu: Array, times: Array | None, cells: Array | None
) -> Solution:
    solver = skeleton.filled(arrays)
    steps = None if times is None else solver.step_of(times)
    found = solver._run(mu, steps, cells)
    status = first_failure(
        flag(~jnp.all(jnp.isfinite(mu)), Status.BAD_PARAMETER),
        flag(False if times is None else ~jnp.all(solver._covers(times)), Status.BAD_TIME),
        found.status,
    )

    def checked(value: Array | None) -> PyTree:
        return None if value is None else nan_on_failure(value, status)

    return Solution(
        checked(found.state),
        status,
        checked(found.states),
        None if steps is None else solver.time_of(steps),
        checked(found.coefficients),
        checked(found.indicator),
        checked(found.error_estimate),
        checked(found.field_estimates),
        solver.fields,
        mu,
    )


def relative_error(
    state: Solution | Numbers, truth: Solution | Numbers, field: str | int = 0
) -> Float[Array, ""]:
    """The relative L1 error of one field, for two solutions or states (fields, *cells).

    `field` is its index, or its name if one of the two is a `Solution`.
    """
    if isinstance(field, str):
        if not (
            names := [x.fields for x in (state, truth) if isinstance(x, Solution) and x.fields]
        ):
            raise ValueError(f"Arrays have no field names; give the index of {field!r} instead.")
        require_choice("field", field, names[0])
        field = names[0].index(field)
    state, truth = (jnp.asarray(x.state if isinstance(x, Solution) else x) for x in (state, truth))
    if state.shape != truth.shape or state.ndim < 2:
        raise ValueError(
            "relative_error takes two solutions, or two whole states (fields, *cells), on one "
            f"grid; got shapes {state.shape} and {truth.shape}."
        )
    if not -len(state) <= field < len(state):
        raise ValueError(f"field must be below {len(state)}, the number of fields; got {field}.")
    return jnp.sum(jnp.abs(state[field] - truth[field])) / jnp.sum(jnp.abs(truth[field]))

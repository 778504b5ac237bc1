"""A conservation law on a grid or a mesh, as a full model."""

import functools
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxrom.core.arrays import as_pytree, depends_on_first, middle
from jaxrom.core.checks import require_count, require_positive
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import Points
from jaxrom.core.modules import replace
from jaxrom.geometry.grid import CurvilinearGrid, Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.body_fitted import BodyFitted
from jaxrom.models.boundaries import AbstractBoundary, Prescribed, sides_per_axis
from jaxrom.models.discretisation import Discretisation
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.euler import Euler
from jaxrom.models.fluxes import AbstractFlux, Godunov, choose_flux
from jaxrom.models.line_solver import LineSolver, factor_bytes
from jaxrom.models.mesh_scheme import MeshScheme, rules_by_patch
from jaxrom.models.mesh_water import MeshWater
from jaxrom.models.model import AbstractModel, Reader, read_from
from jaxrom.models.newton import newton
from jaxrom.models.parameters import Parameters
from jaxrom.models.pointwise import takes
from jaxrom.models.reconstructions import (
    AbstractReconstruction,
    Muscl,
    PiecewiseConstant,
    choose_reconstruction,
)
from jaxrom.models.scheme import AbstractScheme
from jaxrom.models.shallow_water import ShallowWater
from jaxrom.models.solver import Solution
from jaxrom.models.steady import SteadyProblem, steady_state
from jaxrom.models.steppers import (
    AbstractStepper,
    ForwardEuler,
    Stepper,
    ThetaMethod,
    choose_stepper,
)
from jaxrom.models.time_step import stable_steps
from jaxrom.models.well_balanced import WellBalanced

_LARGEST_FACTORS = 2**30  # Bytes. A steady solve on a larger grid goes without its preconditioner.


class _Unstated(int):
    """A default that a mesh overrules."""


_FIRST_ORDER = _Unstated(1)


class FiniteVolume(AbstractModel):
    """The finite-volume model of w_t + div f(w, mu) = source. Write functions for one point.

    In every function `mu` is a vector, and `x` is a number in 1D and a tuple otherwise.

    Args:
        equation: an `Equation`, `Euler` or `ShallowWater`.
        grid: a `Grid`, which also says which axes are periodic; or a `Mesh` in 2D or 3D, in whose
            cells the values then lie.
        initial: `initial(x, mu)`, the conserved state at t = 0, or a steady problem's guess.
        parameters: `{"name": (lower, upper), ...}`.
        final_time: the end of the run; leave it out for a steady problem.
        steps: the number of time steps. By default a coarse trial run picks a stable one.
        boundaries: `ZeroGradient()` (the default), `Wall()`, `Prescribed(...)` or
            `FarField(...)`: one for all sides, a (low, high) pair in 1D, or a list with one of
            these per axis. On a mesh, `{name: condition}` for all its named boundaries.
        source: `source(w, x, t, mu)`.
        diffusion: `diffusion(w, mu)`, one coefficient D or one per field, which adds
            div(D grad w). On Cartesian grids only.
        flux: "rusanov", "hll", "godunov" (scalar), "hllc" (Euler), "upwind", or an `AbstractFlux`.
            A gas on a mesh has "hllc" by default.
        order: 1, 2 for MUSCL, or 5 for WENO5. A mesh takes 1 or 2, and has 2 by default.
        reconstruction: an `AbstractReconstruction`, in place of `order`.
        stepper: "forward_euler", "ssprk2", "ssprk3", "rk4", "backward_euler", "trapezoidal", an
            `AbstractStepper` or a `ThetaMethod`. The default is the explicit method of the same
            order as in space, up to the third.
        area: `area(x, mu)`, the cross-section of a duct, in 1D.
        mapping: `mapping(x, mu)` moves the cell edges of a 1D grid, the corners of a curvilinear
            one, or the nodes of a mesh. It must keep their order.
    """

    scheme: AbstractScheme
    initial: Callable
    parameters: Parameters
    final_time: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    stepper: Stepper
    origin: tuple[str, str] | None = eqx.field(static=True)

    @numpy_promotion()
    def __init__(
        self,
        equation: AbstractEquation,
        grid: Grid,
        initial: Callable,
        parameters: Mapping[str, tuple[float, float]],
        *,
        final_time: float | None = None,
        steps: int | None = None,
        boundaries: AbstractBoundary | Sequence | Mapping[str, AbstractBoundary] | None = None,
        source: Callable | None = None,
        diffusion: Callable | None = None,
        flux: AbstractFlux | str | None = None,
        order: int = _FIRST_ORDER,
        reconstruction: AbstractReconstruction | None = None,
        stepper: Stepper | str | None = None,
        area: Callable | None = None,
        mapping: Callable | None = None,
    ) -> None:
        _check_posed(equation, grid, area, mapping, diffusion)
        if final_time is None and (steps or stepper):
            raise ValueError(
                "steps and stepper need a final_time; without one the model is steady."
            )
        curved = isinstance(grid, CurvilinearGrid | Mesh)
        if isinstance(grid, Mesh):
            flux = "hllc" if flux is None and isinstance(equation, Euler) else flux
            order = 2 if isinstance(order, _Unstated) else order
        numerics: list = [choose_flux(equation, flux, curved)]
        numerics += [choose_reconstruction(order, reconstruction, grid.shape)]
        if isinstance(grid, Mesh):
            if numerics[1] not in (PiecewiseConstant(), Muscl()):
                raise ValueError("A Mesh has its own reconstruction. Give order=1 or order=2.")
            parts: list = [rules_by_patch(boundaries, grid), *map(as_pytree, (source, mapping))]
            self.scheme = (MeshWater if isinstance(equation, ShallowWater) else MeshScheme).of(
                equation, grid, *parts, *numerics, steady=final_time is None
            )
        else:
            parts = [equation, grid, sides_per_axis(boundaries, grid)]
            parts += [*map(as_pytree, (source, area, mapping, diffusion)), *numerics]
            if curved:
                parts += [final_time is None and reconstruction is None and order == 2]  # Smooth.
            kind = WellBalanced if isinstance(equation, ShallowWater) else Discretisation
            self.scheme = (BodyFitted if curved else kind)(*parts)
        self.stepper = choose_stepper(stepper, self.scheme.reach)
        self.initial = as_pytree(initial)
        self.parameters = Parameters(parameters)
        self.origin = None
        self.final_time = 0.0 if final_time is None else require_positive("final_time", final_time)
        water = isinstance(equation, ShallowWater)
        by_cell = water and equation.by_cell(self.parameters.lower, self.shape)  # type: ignore[attr-defined]
        # Tracing once reports a wrong shape now, and not in the middle of training.
        jax.eval_shape(
            functools.partial(_first_rate, self.scheme, self.initial), self.parameters.lower
        )
        explicit = isinstance(self.stepper, AbstractStepper)
        if final_time is None:
            self.steps = 0
        elif steps is None:
            self.steps = stable_steps(
                self.scheme, self.initial, self.parameters, self.final_time, explicit, by_cell
            )
        else:
            self.steps = require_count("steps", steps)
        if self.explicit:
            self.scheme = self.scheme.stepping(self._dt)

    @property
    def equation(self) -> AbstractEquation:
        """The conservation law."""
        return self.scheme.equation

    @property
    def stencils(self) -> Discretisation:
        """The scheme, where the grid is known to be structured."""
        assert isinstance(self.scheme, Discretisation)
        return self.scheme

    @property
    def grid(self) -> Grid:
        return self.scheme.grid

    @numpy_promotion()
    def grid_at(self, mu: Points) -> Grid:
        return self.scheme.grid_at(self.parameters.vector(mu))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @property
    def fields(self) -> tuple[str, ...]:
        return self.equation.fields

    @property
    def explicit(self) -> bool:
        return not self.steady and isinstance(self.stepper, AbstractStepper)

    @property
    def _dt(self) -> float:
        return self.final_time / self.steps

    def _halved(self) -> "FiniteVolume | None":
        """With half the cells along each axis; None unless it is explicit, on a grid."""
        grid, water = self.grid, self.equation
        by_cell = isinstance(water, ShallowWater) and water.by_cell(
            self.parameters.lower, grid.shape
        )
        if isinstance(grid, Mesh) or by_cell or not self.explicit:
            return None
        steps = -(-self.steps // 2)
        scheme = replace(self.scheme, grid=grid.coarsened(np.array(grid.shape) // 2))
        return replace(self, scheme=scheme.stepping(self.final_time / steps), steps=steps)

    def initial_state(self, mu: Array, cells: Array | None = None) -> Array:
        return self.scheme.initial_state(self.initial, self.parameters.vector(mu), cells)

    def _residual_from(
        self, w: Array, t: Array, mu: Array, cells: Array | None = None
    ) -> Callable[[Array], Array]:
        def rate(w: Array, t: Array) -> Array:
            return (
                self.scheme.rate(w, t, mu) if cells is None else self.stencils.rate(w, t, mu, cells)
            )

        if self.steady:
            return lambda w: -rate(w, t)
        if isinstance(self.stepper, ThetaMethod):
            return self.stepper.residual(rate, w, t, self._dt)
        step = self.stepper.step if cells is None else self.stepper.step_of_stencils
        stepped = step(rate, w, t, self._dt)
        return lambda w_next: w_next - middle(stepped, w_next)

    def step_residual(self, w_next: Array, w: Array, t: Array, mu: Array) -> Array:
        return self._residual_from(w, t, mu)(w_next)

    def residual_at(
        self, read_next: Reader, read: Reader, cells: Array, t: Array, mu: Array
    ) -> Array:
        if isinstance(self.scheme, MeshScheme):
            every = jnp.arange(self.shape[0], dtype=jnp.int32)
            return read_from(self.step_residual(read_next(every), read(every), t, mu))(cells)
        stages = (1, 1)
        if isinstance(self.stepper, AbstractStepper) and not self.steady:
            stages = (self.stepper.stages, 0)
        w_next = self.stencils.gather(read_next, cells, stages[1])
        w = w_next if self.steady else self.stencils.gather(read, cells, stages[0])
        return self._residual_from(w, t, mu, cells)(w_next).reshape(len(w), -1)

    def march(self, mu: Array, last: int, steps: Array | None, cells: Array | None) -> Solution:
        placed = replace(self, scheme=self.scheme.placed(mu))
        return AbstractModel.march(placed, mu, last, steps, cells)

    def steady_problem(self, mu: Array) -> SteadyProblem | None:
        """None in 1D, and where the grid has no preconditioner."""
        scheme, t = self.scheme.placed(mu), self.time_of(0)
        invert: Callable | None = None
        first_order = replace(scheme, reconstruction=PiecewiseConstant())
        if isinstance(scheme, MeshScheme):
            invert, across = scheme.multigrid, round(self.shape[0] ** (1 / scheme.grid.dimension))
        elif len(self.shape) == 2:
            size = factor_bytes(len(self.fields), self.shape, self.grid.periodic)
            invert = LineSolver(self.grid.periodic) if size <= _LARGEST_FACTORS else None
            across = max(self.shape)
        if invert is None or not self.steady:
            return None

        def pace(w: Array) -> Array:
            """Where nothing moves yet, waves are taken to have a hundredth of the top speed."""
            rate, widths = scheme.crossing_rate(w, t, mu), scheme.widths(mu)
            slowest = 0.01 * jnp.max(rate * widths)
            return jnp.maximum(rate, jnp.where(slowest > 0, slowest, 1) / widths)

        return SteadyProblem(
            lambda w: -scheme.rate(w, t, mu),
            lambda w: -first_order.rate(w, t, mu),
            pace,
            lambda w: self.positives(w, mu),
            invert,
            across,
            isinstance(scheme, MeshScheme),
        )

    def advance(self, w: Array, t: Array, mu: Array) -> tuple[Array, Int[Array, ""]]:
        if isinstance(self.stepper, AbstractStepper) and not self.steady:
            rate = functools.partial(self.scheme.rate, mu=mu)
            return self.stepper.step(rate, w, t, self._dt), jnp.int32(0)

        def pace(w: Array) -> Array:
            rate = self.scheme.crossing_rate(w, t, mu)
            return jnp.where(jnp.max(rate) > 0, jnp.maximum(rate, 0.01 * jnp.max(rate)), 1)

        if (problem := self.steady_problem(mu)) is not None:
            return steady_state(problem, w)
        banded = self.grid.periodic == (False,) and isinstance(self.scheme, Discretisation)
        diagonal = None
        if isinstance(self.stepper, ThetaMethod):  # Exact for first-order upwind or Rusanov.
            diagonal = 1 + self.stepper.theta * self._dt * self.scheme.crossing_rate(w, t, mu)
        return newton(
            self._residual_from(w, t, mu),
            w,
            lambda w: self.physical(w, mu),
            self.scheme.reach if banded else None,
            pace if self.steady else None,
            smear=self.steady,
            diagonal=diagonal,
        )

    def positives(self, w: Array, mu: Array) -> Array | None:
        return self.equation.positives(w, mu)

    def stable(self, w: Array, t: Array, mu: Array) -> Bool[Array, ""]:
        if self.steady or isinstance(self.stepper, ThetaMethod):
            return jnp.asarray(True)
        limit = self.stepper.courant + 1e-6
        # A NaN has another cause, which the next state will show.
        return ~(jnp.max(self.scheme.crossing_rate(w, t, mu)) * self._dt > limit)

    def why_not_monotone(self) -> str | None:
        if not isinstance(scheme := self.scheme, Discretisation):
            return "it is on a mesh"
        if self.steady or len(self.fields) > 1 or scheme.area or scheme.mapping:
            return "it is not an unsteady scalar law on a fixed grid"
        if scheme.diffusion or scheme.equation.varying:
            return "it has diffusion, or a flux that depends on place and time"
        kinds = type(scheme.flux), type(scheme.reconstruction)
        euler_steps = self.stepper in (ForwardEuler(), ThetaMethod(1.0))
        if kinds != (Godunov, PiecewiseConstant) or not euler_steps:
            return "it is not Godunov's first-order scheme with forward or backward Euler steps"
        sides = [side for pair in scheme.sides if pair for side in pair]
        states = [side.state for side in sides if isinstance(side, Prescribed)]
        if len(states) < len(sides):
            return "a boundary is neither periodic nor prescribed"
        mu, x = self.parameters.lower, tuple(along[0] for along in self.grid.centres)
        point = x[0] if len(x) == 1 else x
        for function in [scheme.source, *states]:
            if function and depends_on_first(function, jnp.ones(1), point, self.time_of(0), mu):
                return "a source or a boundary depends on the state"
        return None


def _check_posed(
    equation: object, grid: object, area: object, mapping: object, diffusion: object
) -> None:
    if not isinstance(equation, AbstractEquation) or not isinstance(grid, Grid):
        raise TypeError("FiniteVolume takes jaxrom.Equation(flux), then a jaxrom.Grid or Mesh.")
    if isinstance(grid, Mesh) and not 1 < grid.dimension == len(grid.axes):
        raise TypeError(
            "FiniteVolume needs a Grid, or a Mesh whose cells fill a plane or a volume. On bare "
            "points, curves and surfaces, use CustomModel."
        )
    axes = grid.dimension if isinstance(grid, Mesh) else len(grid.shape)
    if equation.dimensions != axes:
        raise ValueError(
            f"The grid has {axes} axes and the equation {equation.dimensions}. "
            "Give Equation one flux function per axis, or Euler the right dimensions."
        )
    curved = isinstance(grid, CurvilinearGrid | Mesh)
    if axes > 1 and (area or (mapping and not curved)):
        raise ValueError(
            "area and mapping are for 1D grids only; a Mesh or a Grid.curvilinear takes a mapping."
        )
    if diffusion is not None and not (callable(diffusion) and takes(diffusion, 2)):
        raise TypeError("diffusion must be a function of (w, mu), such as lambda w, mu: 0.01.")
    if curved and diffusion:
        raise ValueError("diffusion needs a Cartesian grid; on any other, leave it out.")
    if isinstance(equation, ShallowWater):
        terrain = equation.bed is not None or equation.manning is not None
        if area or (terrain and curved and not isinstance(grid, Mesh)):
            raise ValueError(
                "ShallowWater takes no area, and its bed and friction need a Cartesian grid or a "
                "Mesh."
            )


def _first_rate(scheme: AbstractScheme, initial: Callable, mu: Array) -> Array:
    return scheme.rate(scheme.initial_state(initial, mu), jnp.zeros((), mu.dtype), mu)

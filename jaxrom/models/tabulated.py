"""The model behind snapshots that came with no equations: a description and nothing more."""

from typing import ClassVar, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import dot
from jaxrom.core.hints import AnyArray, Points, Step
from jaxrom.core.linalg import factorise
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.case import Case
from jaxrom.models.discretisation import Discretisation
from jaxrom.models.law import Conversion
from jaxrom.models.model import AbstractModel, Steps
from jaxrom.models.parameters import Parameters


class Shapes(eqx.Module):
    """Where the mesh's nodes lie in each run, and the `weights` of the runs at any point."""

    nodes: Float[Array, "runs nodes axes"]
    weights: eqx.Module

    def at(self, mu: Float[Array, " d"]) -> Float[Array, "nodes axes"]:
        """The predicted nodes. Those that no run moves stay exactly."""
        shares = self.weights(mu)  # type: ignore[operator]
        moves = (self.nodes - self.nodes[:1]).reshape(len(shares), -1)
        return self.nodes[0] + dot(shares, moves).reshape(self.nodes.shape[1:])

    def of(self, points: Float[Array, "points d"]) -> Float[Array, "points nodes axes"]:
        """`at`, for several points."""
        return jax.lax.map(self.at, points)


class Tabulated(AbstractModel):
    """Its steps are the snapshots' instants, which need not be evenly spaced.

    Attributes:
        ending: that of the files that the snapshots were read from.
        case: what the settings of their solver say.
        shapes: those of the runs, if they differ; `grid` is then the most central run's.
    """

    parameters: Parameters
    grid: Grid | None
    fields: tuple[str, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    ending: str = eqx.field(static=True, default="")
    case: Case | None = None
    shapes: Shapes | None = None
    explicit: ClassVar[bool] = False
    origin: ClassVar[None] = None

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def final_time(self) -> float:
        return self.times[-1]

    def grid_at(self, mu: Points) -> Grid | None:
        if self.shapes is None or not isinstance(self.grid, Mesh):
            return self.grid
        return self.grid.moved(self.shapes.at(self.parameters.vector(mu)))

    def _table(self) -> tuple[Array, Array]:
        return jnp.arange(len(self.times), dtype=self.dtype), jnp.asarray(self.times, self.dtype)

    def time_of(self, step: Step | np.ndarray) -> Array:
        return jnp.interp(step, *self._table())

    def step_of(self, time: AnyArray | float) -> Array:
        return jnp.interp(time, *self._table()[::-1])

    def shares_of_run(self, steps: Steps) -> Steps:
        times = np.array(self.times) - min(self.times[0], 0)
        interp = np.interp if isinstance(steps, np.ndarray) else jnp.interp
        return (
            interp(steps, np.arange(len(times)), times / times[-1]) if self.steps else steps + 1.0
        )

    def _covers(self, times: AnyArray) -> AnyArray:
        slack = 1e-6 * (self.times[-1] - self.times[0])
        return (times >= self.times[0] - slack) & (times <= self.times[-1] + slack)

    def _no_equations(self, *_: object) -> NoReturn:
        raise ValueError(
            "This surrogate was made from snapshots alone, so it has no residual and no full "
            "model. For those, train with jaxrom.train(model, snapshots)."
        )

    initial_state = step_residual = residual_at = advance = _no_equations  # type: ignore[assignment]


def case_behind(solver: object) -> Case | None:
    """The settings of the solver that made a ROM's runs."""
    model = getattr(solver, "model", solver)
    return model.case if isinstance(model, Tabulated) else None


class WithLaw(Tabulated):
    """Runs on a line, with the balance that they satisfy. Training alone uses it.

    Attributes:
        nodes: the runs' parameters, in the unit box.
    """

    stencils: Discretisation = eqx.field(kw_only=True)
    conversion: Conversion = eqx.field(static=True, kw_only=True)
    nodes: Float[Array, "runs d"] = eqx.field(kw_only=True)

    def keeping_the_parameters(self, usable: Float[Array, " runs"]) -> Float[Array, "runs runs"]:
        """Projects onto changes of the usable weights that keep their sum and mean of the nodes.

        The law alone does not say what enters or what the start was, so any run satisfies it.
        """
        kept = jnp.pad(self.nodes, [(0, 0), (1, 0)], constant_values=1)
        weighed = usable[:, None] * kept
        solved = jax.vmap(factorise(dot(kept.T, weighed)))(weighed)
        return jnp.diag(usable) - dot(solved, weighed.T)

    def conserved(self, state: Array, mu: Array) -> Array:
        """The equation's fields, from the runs'."""
        return self.conversion.conserved(self.stencils.equation.at(mu), state)

"""The model behind snapshots that came with no equations: a description and nothing more."""

from typing import ClassVar, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.hints import AnyArray, Step
from jaxrom.geometry.grid import Grid
from jaxrom.models.case import Case
from jaxrom.models.model import AbstractModel, Steps
from jaxrom.models.parameters import Parameters


class Tabulated(AbstractModel):
    """Its steps are the snapshots' instants, which need not be evenly spaced.

    Attributes:
        ending: that of the files that the snapshots were read from.
        case: what the settings of their solver say.
    """

    parameters: Parameters
    grid: Grid | None
    fields: tuple[str, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    ending: str = eqx.field(static=True, default="")
    case: Case | None = None
    explicit: ClassVar[bool] = False
    origin: ClassVar[None] = None

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def final_time(self) -> float:
        return self.times[-1]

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

"""The residual of a trial state: a step's rows and a joint's, at all cells or at some."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.hints import Step
from jaxrom.models.model import AbstractModel
from jaxrom.rom.rows import Rows
from jaxrom.spaces.space import AbstractSpace


class Trial(NamedTuple):
    """A model and a space at one parameter. Results are (fields, cells), divided by `scales`."""

    model: AbstractModel
    space: AbstractSpace
    scales: Float[Array, " fields"]
    mu: Float[Array, " d"]
    stored: bool = False

    def _scaled(self, values: Array) -> Array:
        return values.reshape(len(values), -1) * (1 / self.scales[:, None])

    def decode(self, q: Array, step: Step, cells: Array | None = None) -> Array:
        return self.space.decode(q, step, cells, self.stored)

    def after(self, step: Step) -> Step:
        return step if self.model.steady else step + 1

    def values(self, q: Array, step: Step, cells: Array | None) -> Array:
        """The trial state itself."""
        return self._scaled(self.decode(q, step, cells))

    def step(self, q: Array, q_before: Array, step: Step, cells: Array | None) -> Array:
        """The residual of going from q_before at `step` to q at the next."""
        t, later = self.model.time_of(step), self.after(step)
        if cells is None:
            states = self.decode(q, later), self.decode(q_before, step)
            return self._scaled(self.model.step_residual(*states, t, self.mu))
        readers = (lambda at: self.decode(q, later, at), lambda at: self.decode(q_before, step, at))
        return self._scaled(self.model.residual_at(*readers, cells, t, self.mu))

    def continuity(
        self, q: Array, q_before: Array | None, step: Step, cells: Array | None
    ) -> Array:
        """The mismatch at a window's start: with the window before, or the initial state."""
        before = self.model.initial_state(self.mu, cells)
        if q_before is not None:
            before = jnp.where(step == 0, before, self.decode(q_before, step, cells))
        return self._scaled(self.decode(q, step, cells) - before)

    def placed(self, rows: Rows, q: Array, step: Step, cells: Array) -> Array:
        """Sampled cells, moved to where the waves are for these coefficients."""
        cells = self.space.follow(q, step, cells)
        if rows.parity is None or self.space.linear:
            return cells
        cells += (cells + rows.parity) % 2
        return jnp.where(cells >= jnp.prod(jnp.asarray(self.model.shape)), cells - 2, cells)

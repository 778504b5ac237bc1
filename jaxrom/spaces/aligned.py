"""What aligned spaces share: runs are moved into line before they are added."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.core.arrays import dot
from jaxrom.core.hints import Numbers, Step
from jaxrom.spaces.dictionary import AbstractView


class AlignedDictionary(AbstractView):
    """A dictionary with a map X_j for each run, from `jaxrom.align` or `jaxrom.train`.

    The trial state has the values sum q_j w_j(X_j(s)) at the positions sum q_j X_j(s), so it has
    one sharp shock, and it equals run j when q is the j-th unit vector. q must sum to 1.
    """

    linear: ClassVar[bool] = False

    def blend(self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array) -> Array:
        """The state that the user gets, unless it is a run's."""
        return self.reconstruct(q, step, cells, stored, mu)

    @abc.abstractmethod
    def select(self, members: Numbers) -> "AlignedDictionary":
        """The space of some runs, by index, with their maps unchanged."""

    def or_member(self, state: Array, step: Step, cells: Array | None, mu: Array) -> Array:
        """A blend, or where a run was kept at this point and step, that run's own state."""
        same, kept = self.is_member(mu), jnp.asarray(self.dictionary.steps, jnp.int32) == step
        slot, member = jnp.argmax(kept), jnp.argmax(same)
        own = (
            self.dictionary.snapshots[slot, member]
            if cells is None
            else jnp.moveaxis(self.dictionary.read(slot, member, cells), -1, 0)
        )
        return jnp.where(
            same.any() & kept.any(), own + (state - jax.lax.stop_gradient(state)), state
        )


class AbstractDecodedBlend(AlignedDictionary):
    """Its `blend` is what it decodes."""

    def blend(self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array) -> Array:
        return self.decode(q, step, cells, stored)

    def reconstruct(
        self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array
    ) -> Array:
        return self.or_member(self.decode(q, step, cells, stored), step, cells, mu)


class AbstractParametricBlend(AlignedDictionary):
    """Its `blend` reads the parameters too. Weights alone stand for the point that they give."""

    @abc.abstractmethod
    def blend(self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array) -> Array:
        """The state that the user gets, unless it is a run's."""

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        return self.blend(q, step, cells, stored, dot(q, self.parameters))

    def reconstruct(
        self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array
    ) -> Array:
        return self.or_member(self.blend(q, step, cells, stored, mu), step, cells, mu)

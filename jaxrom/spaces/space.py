"""What a trial space provides."""

import abc
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrom.core.arrays import dot, epsilon
from jaxrom.core.hints import Numbers, Step
from jaxrom.spaces.weights import Weights

_ROUND_OFFS = 8  # A parameter this near a run's is that run's, after scaling and back.


class AbstractSpace(eqx.Module):
    """A map from coefficients to a state at a time step.

    Attributes:
        parameters: the points at which the full model was solved, one row each.
        weights: linear interpolation between those points.
        scales: the typical magnitude of each field.
        shape: (fields, *cells).
        last_step: the final time step; 0 for a steady problem.
    """

    if TYPE_CHECKING:  # Subclasses give these as fields or as properties.

        @property
        def parameters(self) -> Float[Array, "members d"]: ...

        @property
        def weights(self) -> Weights: ...

        @property
        def shape(self) -> tuple[int, ...]: ...

        @property
        def scales(self) -> Float[Array, " fields"]: ...

        @property
        def last_step(self) -> int: ...

    linear: ClassVar[bool] = True
    fixed: ClassVar[bool] = False  # Whether it is the same at every step.

    @abc.abstractmethod
    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Float[Array, "fields *cells"]:
        """The state at all cells, or at flat `cells` of any shape.

        `q` is (k,), or (fields, k) for one expansion per field. `stored` promises that the
        runs were kept at this step, which saves interpolating in time.
        """

    def reconstruct(
        self, q: Array, step: Step, cells: Array | None, stored: bool, mu: Array
    ) -> Array:
        """The state that the user gets."""
        return self.decode(q, step, cells, stored)

    def is_member(self, mu: Array) -> Bool[Array, " members"]:
        """Which runs lie at this point, to round-off."""
        slack = _ROUND_OFFS * epsilon(mu) * jnp.max(jnp.abs(self.parameters), axis=0)
        return jnp.all(jnp.abs(self.parameters - mu[None]) <= slack[None], axis=1)

    def start(self, weights: Float[Array, " members"]) -> Float[Array, " k"]:
        """The coefficients that stand for a weighted sum of the runs."""
        return weights

    def uncorrected(self) -> "AbstractSpace":
        """Without the corrections that go with one ROM's fit."""
        return self

    def rate(self, q: Array) -> Float[Array, ""]:
        """The scaled time of a blend at the final time; 1 unless the runs have time scales."""
        return jnp.ones((), q.dtype)

    @property
    def room(self) -> int:
        """The values that one query holds while it is decoded, besides the state."""
        return 0

    def select(self, members: Numbers) -> "AbstractSpace":
        """The space of some runs, by index."""
        raise TypeError(f"A {type(self).__name__} has no members to select; select them first.")

    def near(self, mu: Array) -> "AbstractSpace":
        """The space to use at a parameter."""
        return self

    def follow(self, q: Array, step: Step, cells: Array) -> Array:
        """Where cells that were chosen for the runs' mean lie for these coefficients."""
        return cells


def combine(q: Array, columns: Float[Array, "k fields *cells"]) -> Float[Array, "fields *cells"]:
    """A weighted sum over the first axis, with shared or per-field weights."""
    if q.ndim == 1:
        return dot(q, columns.reshape(len(q), -1)).reshape(columns.shape[1:])
    weights = q.T.reshape(*q.T.shape, *[1] * (columns.ndim - q.ndim))
    return jnp.sum(weights * columns, axis=0)

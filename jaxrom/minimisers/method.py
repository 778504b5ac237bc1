"""What a method must do: minimise its norm of a linear residual."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrom.core.arrays import dot, epsilon
from jaxrom.core.checks import require_count, require_positive


class LinearProblem(NamedTuple):
    """Minimise loss(data rows) + sum |other rows| + y.curvature.y / 2 + slope.y over y.

    The rows are `offset + y @ matrix`. The first `data` are the residual; any others are the
    exact penalty that keeps convex weights from going negative.
    """

    matrix: Float[Array, "k n"]
    offset: Float[Array, " n"]
    data: int
    curvature: Float[Array, "k k"]
    slope: Float[Array, " k"]
    noise: Float[Array, ""]  # Round-off in one entry of the residual.
    has_ridge: bool

    def tie_break(self, rows: Array) -> Array:
        """Each row's weight in a faint least-squares term, which decides among equal L1 norms.

        Without it round-off would pick the point on a flat face, and the point would have no
        derivative. It is too faint to leave a vertex, and a ridge term takes its place.
        """
        tied = jnp.arange(rows.size) < (0 if self.has_ridge else self.data)
        length = jnp.sqrt(dot(rows[: self.data], rows[: self.data])) + self.noise
        return jnp.where(tied, epsilon(rows) ** 0.4 / length, 0)

    def gradient(self, y: Array, multipliers: Array) -> Array:
        return dot(self.matrix, multipliers) + dot(self.curvature, y) + self.slope


class LinearSolution(NamedTuple):
    """A step, with each row's loss slope and that slope's derivative at the optimum."""

    step: Float[Array, " k"]
    multipliers: Float[Array, " n"]
    stiffness: Float[Array, " n"]
    converged: Bool[Array, ""]


class AbstractMethod(eqx.Module):
    """A norm and the algorithm that minimises it.

    `tolerance` is the relative change of the residual at which relinearisation stops (by
    default it follows the floating type), and `max_steps` limits the relinearisations.
    """

    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int = eqx.field(static=True, default=100, kw_only=True)
    quadratic: ClassVar[bool] = False

    def __check_init__(self) -> None:
        require_count("max_steps", self.max_steps)
        if self.tolerance is not None:
            require_positive("tolerance", self.tolerance)

    def loss(self, residual: Array, about: Array) -> Array:
        """The objective. Any scale that it takes from the residual is taken from `about`."""
        return jnp.sum(jnp.abs(residual))

    def width(self, residual: Array, noise: Array) -> Array:
        """The size of the zone around zero in which the loss is quadratic, up to a factor."""
        return jnp.ones((), residual.dtype)

    @abc.abstractmethod
    def solve_linear(self, problem: LinearProblem) -> LinearSolution:
        """Minimise the linearised objective."""

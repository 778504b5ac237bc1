"""The dictionary: solutions of the full model, kept as they are."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrom.core.arrays import added, namespace, real
from jaxrom.core.checks import require_count, require_positive, require_type
from jaxrom.core.hints import Numbers, Points, Step
from jaxrom.models.solver import AbstractSolver
from jaxrom.spaces.collect import collect, require_room
from jaxrom.spaces.space import AbstractSpace, combine
from jaxrom.spaces.weights import SAME_DIGITS, Interpolant, Weights, unit_points

_SAME_RUN = 1e-6  # Runs that agree this well differ only by round-off, or by how they were stored.


def require_one_run_each(snapshots: np.ndarray, points: np.ndarray) -> None:
    """Refuse two different runs at one parameter point: interpolation could keep only one."""
    _, first, group = np.unique(
        unit_points(points)[0].round(SAME_DIGITS), axis=0, return_index=True, return_inverse=True
    )
    for member, twin in enumerate(first[group.ravel()]):
        one, other = snapshots[:, member], snapshots[:, twin]
        if member != twin and np.abs(one - other * 1.0).max() > _SAME_RUN * np.abs(other).max():
            raise ValueError(
                f"Members {twin} and {member} are different runs at the same parameters, "
                f"{points[member].tolist()} in {points.dtype}. Add the parameter in which they "
                "differ, or keep one of them or their mean."
            )


class Dictionary(AbstractSpace):
    """States of the full model at several parameters. Build one with `Dictionary.sample`.

    Attributes:
        snapshots: (instants, runs, fields, *cells).
        parameters: one row per run.
        steps: the time step of each instant. Steps in between are interpolated.
    """

    snapshots: Float[Array, "instants members fields *cells"]
    parameters: Float[Array, "members d"]
    weights: Weights
    steps: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, snapshots: Numbers, parameters: Numbers, steps: Sequence[int]) -> None:
        self.snapshots, self.parameters = real(snapshots), real(parameters)
        self.steps = tuple(int(step) for step in steps)
        counts = (len(self.steps), len(self.parameters))
        if 0 in counts or self.snapshots.ndim < 4 or self.snapshots.shape[:2] != counts:
            raise ValueError(
                f"A dictionary needs at least one member, and snapshots of shape {counts} + "
                f"(fields, *cells); got {self.snapshots.shape}. Try Dictionary.sample."
            )
        self.weights = Interpolant("linear").weights(self.parameters)

    @classmethod
    def sample(
        cls,
        model: AbstractSolver,
        members: Points,
        *,
        stride: int = 1,
        progress: bool | None = None,
    ) -> "Dictionary":
        """Solve the model at each of `members`, keeping every `stride`-th step and the last."""
        require_type(model, AbstractSolver, "Dictionary.sample(model, members)")
        points = model.parameters.table(members)
        before_last = range(0, model.steps, require_count("stride", stride))
        require_room(model, len(points), len(before_last) + 1)
        steps = [*before_last, model.steps]
        return cls(collect(model, points, steps, progress=progress), points, tuple(steps))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.snapshots.shape[2:]

    @property
    def last_step(self) -> int:
        return self.steps[-1]

    @property
    def scales(self) -> Array:
        xp = namespace(self.snapshots)
        some = xp.asarray(self.snapshots)[:: -max(len(self.steps) // 8, 1)]
        scales = (some * xp.sign(some)).mean(axis=(0, 1, *range(3, some.ndim)))
        return jnp.asarray(xp.where(scales > 0, scales, 1))

    @property
    def complete(self) -> bool:
        """Whether every time step is kept."""
        return len(self.steps) == self.last_step + 1

    def select(self, members: Numbers) -> "Dictionary":
        """The dictionary of some runs, by index."""
        index = np.asarray(members)
        return Dictionary(self.snapshots[:, index], self.parameters[index], self.steps)

    def perturbed(self, size: float = 1e-12, seed: int = 0) -> "Dictionary":
        """The paper's remedy for low rank: uniform noise, `size` times each field's range."""
        axes = (0, 1, *range(3, self.snapshots.ndim))
        spread = require_positive("size", size) * jnp.ptp(self.snapshots, axes, keepdims=True)
        noise = jax.random.uniform(jax.random.key(seed), self.snapshots.shape, spread.dtype, -1, 1)
        return Dictionary(self.snapshots + spread * noise, self.parameters, self.steps)

    def around(self, step: Step, stored: bool) -> list[tuple[Int[Array, ""], Array, Array | float]]:
        """The one or two kept instants that make up a step: slot, step and weight of each."""
        step = jnp.asarray(step)
        if self.complete and jnp.issubdtype(step.dtype, jnp.integer):
            return [(step, step, 1)]
        steps = jnp.asarray(self.steps, jnp.int32)
        slot = jnp.sum(steps <= step, dtype=jnp.int32) - 1
        if stored:
            return [(slot, step, 1)]
        later = jnp.minimum(slot + 1, len(steps) - 1)
        share = (step - steps[slot]).astype(self.snapshots.dtype)
        share /= jnp.maximum(steps[later] - steps[slot], 1)
        return [(slot, steps[slot], 1 - share), (later, steps[later], share)]

    def read(self, slot: Array, member: Array | int, cells: Array) -> Float[Array, "*index fields"]:
        """One run's values at one instant. With the fields last, they share their indexing."""
        rows = self.snapshots.reshape(-1, self.shape[0], math.prod(self.shape[1:]))
        picked = rows.at[(slot * self.snapshots.shape[1] + member).astype(cells.dtype), :, cells]
        return picked.get(mode="promise_in_bounds", wrap_negative_indices=False)

    def columns(
        self, step: Step, cells: Array | None, stored: bool, members: Array | None = None
    ) -> Float[Array, "k fields *index"]:
        """All runs, or some, at a step."""
        index = jnp.arange(len(self.parameters), dtype=jnp.int32) if members is None else members

        def at(slot: Array) -> Array:
            if cells is not None:
                values = jax.vmap(lambda member: self.read(slot, member, cells))(index)
                return jnp.moveaxis(values, -1, 1)
            return self.snapshots[slot] if members is None else self.snapshots[slot, members]

        return added(weight * at(slot) for slot, _, weight in self.around(step, stored))

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        return combine(q, self.columns(step, cells, stored))


class AbstractView(AbstractSpace):
    """A space that is built on a dictionary."""

    dictionary: eqx.AbstractVar[Dictionary]

    @property
    def parameters(self) -> Array:
        return self.dictionary.parameters

    @property
    def weights(self) -> Weights:
        return self.dictionary.weights

    @property
    def scales(self) -> Array:
        return self.dictionary.scales

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dictionary.shape

    @property
    def last_step(self) -> int:
        return self.dictionary.last_step

"""Any JAX step or residual function, on any mesh, as a full model."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxrom.core.arrays import as_pytree, epsilon, is_concrete, tiny
from jaxrom.core.checks import require_count, require_positive
from jaxrom.core.hints import Numbers
from jaxrom.geometry.grid import Grid
from jaxrom.models.model import AbstractModel, Reader, read_from
from jaxrom.models.newton import newton
from jaxrom.models.parameters import Parameters
from jaxrom.models.pointwise import as_fields


class CustomModel(AbstractModel):
    """Your own solver. States have the shape that `initial` returns, and `mu` is a vector.

    Args:
        initial: `initial(mu)`: (fields, *cells), or (*cells) for one field. For a steady
            problem it is Newton's start.
        parameters: `{"name": (lower, upper), ...}`.
        step: `step(w, t, mu)`, the state one time step later.
        residual: or else `residual(w_next, w, t, mu)`, in the units of the state; or, with no
            `final_time`, the steady `residual(w, mu)`.
        final_time: the end of the run.
        steps: the number of time steps.
        fields: the names of the fields.
        neighbours: integers (cells, most): the other cells that each cell's residual reads, as
            flat indices, padded with -1. A sampled ROM then decodes only those.
        local: the function is written for one cell. Each state argument is then (fields,
            1 + most), the cell first, and the cell's index follows the states, as in
            `step(w, cell, t, mu)`. A query's cost then no longer depends on the mesh.
        grid: the `Grid`, or a `Mesh` of the cells' centres; it allows alignment and plots.
        positive: `positive(w, mu)` for states (fields, ...), what must stay above zero.
    """

    function: Callable
    initial: Callable
    parameters: Parameters
    stencils: Int[Array, "cells width"] | None
    grid: Grid | None
    positive: Callable | None
    fields: tuple[str, ...] = eqx.field(static=True)
    given_shape: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    final_time: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    explicit: bool = eqx.field(static=True)
    local: bool = eqx.field(static=True)
    origin: ClassVar[None] = None

    def __init__(
        self,
        initial: Callable,
        parameters: Mapping[str, tuple[float, float]],
        *,
        step: Callable | None = None,
        residual: Callable | None = None,
        final_time: float | None = None,
        steps: int | None = None,
        fields: str | Sequence[str] = "u",
        neighbours: Numbers | None = None,
        local: bool = False,
        grid: Grid | None = None,
        positive: Callable | None = None,
    ) -> None:
        if (step is None) == (residual is None):
            raise ValueError("Give CustomModel either step= or residual=.")
        steady = step is None and final_time is None and steps is None
        self.final_time = 0.0 if steady else require_positive("final_time", final_time)
        self.steps = 0 if steady else require_count("steps", steps)
        self.function, self.initial = as_pytree(step or residual), as_pytree(initial)
        self.parameters, self.positive = Parameters(parameters), as_pytree(positive)
        self.explicit, self.local, self.grid = step is not None, local, grid
        self.fields = (fields,) if isinstance(fields, str) else tuple(fields)
        given = jax.eval_shape(lambda mu: jnp.asarray(initial(mu)), self.parameters.lower).shape
        self.given_shape = given
        self.shape = given[1:] if given[:1] == (len(self.fields),) else given
        if not self.shape or math.prod(given) != len(self.fields) * math.prod(self.shape):
            raise ValueError(
                f"initial must return shape ({len(self.fields)}, *cells) for the fields "
                f"{self.fields}; got {given}."
            )
        if grid is not None and not isinstance(grid, Grid):
            raise TypeError("grid must be a Grid or a Mesh. For coordinates, write Mesh(points).")
        if grid is not None and grid.shape != self.shape:
            raise ValueError(f"The grid has {grid.shape} cells and the state {self.shape}.")
        if local and neighbours is None:
            raise ValueError("local=True needs the table of neighbours=.")
        self.stencils = None if neighbours is None else _stencils(neighbours, math.prod(self.shape))

    def __check_init__(self) -> None:
        mu = (self.parameters.lower + self.parameters.upper) / 2
        w = self.initial_state(mu)
        jax.eval_shape(lambda: self.step_residual(w, w, self.time_of(0), mu))
        if self.stencils is not None and not self.local and is_concrete(self):
            self._check_neighbours(w, mu)

    def _check_neighbours(self, w: Array, mu: Array) -> None:
        """A table that misses a cell would make a sampled residual wrong without any sign."""
        rng, t = np.random.default_rng(0), self.time_of(0)
        size = jnp.abs(w) + 0.01 * jnp.mean(jnp.abs(w)) + jnp.all(w == 0)
        w = w + size * jnp.asarray(rng.uniform(0, 0.02, w.shape), w.dtype)
        cells = jnp.asarray(rng.integers(math.prod(self.shape), size=(16, 1)), jnp.int32)
        read, whole = read_from(w), read_from(self.step_residual(w, w, t, mu))(cells)
        sampled = jax.vmap(lambda at: self.residual_at(read, read, at, t, mu), out_axes=1)(cells)
        if jnp.max(jnp.abs(sampled - whole)) > epsilon(w) ** 0.5 * jnp.max(jnp.abs(whole)):
            raise ValueError(
                "The function reads cells that neighbours= does not list. List every cell that a "
                "cell's result depends on, through all stages of a step, or leave the table out."
            )

    def initial_state(self, mu: Array, cells: Array | None = None) -> Array:
        state = jnp.asarray(self.initial(self.parameters.vector(mu)), self.dtype)
        state = state.reshape(len(self.fields), *self.shape)
        return state if cells is None else read_from(state)(cells)

    def _call(self, states: list[Array], *rest: Array) -> Array:
        """The user's function on whole states."""
        if self.local:
            cells = jnp.arange(math.prod(self.shape), dtype=jnp.int32)
            result = self._call_locally([read_from(w) for w in states], cells, *rest)
        else:
            result = jnp.asarray(
                self.function(*(w.reshape(self.given_shape) for w in states), *rest)
            )
            if result.shape != self.given_shape:
                raise ValueError(
                    f"step or residual must return the state's shape {self.given_shape}; got "
                    f"{result.shape}."
                )
        return result.reshape(states[0].shape).astype(self.dtype)

    def _call_locally(self, readers: list[Reader], cells: Array, *rest: Array) -> Array:
        def at_cell(cell: Array, *patches: Array) -> Array:
            value = self.function(*patches, cell, *rest)
            return as_fields(value, len(self.fields), self.dtype, "A local step or residual")

        assert self.stencils is not None
        patches = [read(self.stencils[cells]) for read in readers]
        return jax.vmap(at_cell, (0, *[1] * len(patches)), 1)(cells, *patches)

    def _arguments(self, w_next: Any, w: Any, t: Array, mu: Array) -> tuple[list, tuple]:
        if self.steady:
            return [w_next], (mu,)
        return [w] if self.explicit else [w_next, w], (t, mu)

    def step_residual(self, w_next: Array, w: Array, t: Array, mu: Array) -> Array:
        states, rest = self._arguments(w_next, w, t, mu)
        return w_next - self._call(states, *rest) if self.explicit else self._call(states, *rest)

    def residual_at(
        self, read_next: Reader, read: Reader, cells: Array, t: Array, mu: Array
    ) -> Array:
        readers, rest = self._arguments(read_next, read, t, mu)
        if self.local:
            result = self._call_locally(readers, cells, *rest)
        else:  # Cells that are not read keep their initial values, which are at least physical.
            filler = self.initial_state(mu)
            flat = filler.reshape(len(filler), -1)
            needed = jnp.arange(flat.shape[1]) if self.stencils is None else self.stencils[cells]
            states = [flat.at[:, needed].set(r(needed)).reshape(filler.shape) for r in readers]
            result = read_from(self._call(states, *rest))(cells)
        return read_next(cells) - result if self.explicit else result

    def advance(self, w: Array, t: Array, mu: Array) -> tuple[Array, Int[Array, ""]]:
        if self.explicit:
            return self._call([w], t, mu), jnp.int32(0)

        def residual(w_next: Array) -> Array:
            return self.step_residual(w_next, w, t, mu)

        # The Jacobian's mean diagonal brings any sign and scale to what Newton's damping expects.
        signs = jnp.asarray(np.random.default_rng(0).choice([-1, 1], w.shape), w.dtype)
        image = jax.lax.stop_gradient(jax.jvp(residual, (w,), (signs,))[1])
        scale = jnp.where(jnp.sum(image * signs) < 0, -1, 1) * (jnp.mean(jnp.abs(image)) + tiny(w))
        return newton(
            lambda w: residual(w) / scale,
            w,
            lambda w: self.physical(w, mu),
            None,
            (lambda w: jnp.ones((), w.dtype)) if self.steady else None,
        )

    def positives(self, w: Array, mu: Array) -> Array | None:
        if self.positive is None:
            return None
        found = jnp.asarray(self.positive(w, mu), w.dtype)
        if found.shape[found.ndim - w.ndim + 1 :] != w.shape[1:]:  # One figure for all cells.
            return found.reshape(-1, *[1] * (w.ndim - 1))
        return found.reshape(-1, *w.shape[1:])


def _stencils(neighbours: Numbers, cells: int) -> Int[Array, "cells width"]:
    table = np.asarray(neighbours)
    shaped = table.ndim == 2 and len(table) == cells and table.dtype.kind in "iu"
    if not shaped or table.min() < -1 or table.max() >= cells:
        raise ValueError(
            f"neighbours must be integers of shape ({cells}, most), from 0 to {cells - 1} or -1 "
            f"for none; got {table.dtype} of shape {table.shape}."
        )
    own = np.arange(cells)[:, None]
    return jnp.asarray(np.hstack([own, np.where(table < 0, own, table)]), jnp.int32)

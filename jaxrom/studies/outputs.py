"""A user's output function, prepared for compiled batches."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrom.core.arrays import is_concrete
from jaxrom.core.checkpoints import calls_python, constants_of, digest
from jaxrom.core.hints import Numbers
from jaxrom.core.status import nan_on_failure
from jaxrom.models.solver import AbstractSolver, Probes, Solution

_MOST_PROBES = 64


class _BeyondState(IndexError):
    """JAX would clamp such an index, and give another cell's value."""


class _Picker:
    """Stands in for a state, and turns indexing into a request for a few entries.

    `entries` holds the flat index of each entry of the part of the state that it stands for.
    `lacked` gathers the attributes that were asked of it in vain.
    """

    def __init__(
        self, entries: np.ndarray, fetch: Callable[[np.ndarray], Array], lacked: set[str]
    ) -> None:
        self._entries, self._fetch, self._lacked = entries, fetch, lacked

    def __getitem__(self, index: Any) -> Any:
        try:
            entries = np.asarray(self._entries[index])
        except IndexError as error:
            if "out of bounds" not in str(error):
                raise
            raise _BeyondState(
                f"output reads beyond the state: {error}. A state is (fields, *cells), counted "
                "from 0, and states is (times, fields, *cells)."
            ) from None
        listed = isinstance(index, tuple) and isinstance(index[-1], np.ndarray)
        if listed or entries.size <= 4 * _MOST_PROBES:
            return self._fetch(entries)
        return _Picker(entries, self._fetch, self._lacked)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._entries.shape

    def __getattr__(self, name: str) -> NoReturn:
        self._lacked.add(name)  # The caller may catch the error and go on, as `np.size` does.
        raise AttributeError(name)

    __iter__ = None  # Iterating would otherwise go through `__getitem__`.


def _traced(function: Callable, *solutions: Solution) -> jax.stages.Traced:
    """Returning the arguments keeps them all, and still lets unused work be dropped."""
    return jax.jit(lambda *given: (function(*given), given)).trace(*solutions)


class Output:
    """`output(solver.solve(mu, times=times))`, which asks for probes when it can.

    Two outputs are equal if they compute the same thing, so a lambda that is written again
    compiles nothing, and one whose closure has changed is never served stale.
    """

    def __init__(
        self,
        solver: AbstractSolver,
        function: Callable | None,
        times: Numbers | None,
        differentiated: bool = False,
    ) -> None:
        if not isinstance(solver, AbstractSolver):
            raise TypeError(
                f"Give the ROM or the full model itself first; got a {type(solver).__name__}."
            )
        if function is not None and not callable(function):
            raise TypeError("output must be a function, such as lambda sol: sol.state[0, 10].")
        self.times = None if times is None else np.asarray(times, float).ravel()
        self._function = function or (lambda sol: sol.state if times is None else sol.states)
        self._size, self._shape = math.prod(solver.shape), solver.shape
        self._blank = blank_solution(solver._bare(), self.times)
        self.probes = None if function is None else self._probes_read(solver)
        blank = self._blank
        if self.probes is not None:
            count = len(self.probes.cells)

            def narrowed(state: Any) -> Any:
                shape = (*state.shape[: -len(solver.shape)], count)
                return jax.ShapeDtypeStruct(shape, state.dtype)

            states = None if blank.states is None else narrowed(blank.states)
            blank = dataclasses.replace(blank, state=narrowed(blank.state), states=states)
        try:
            lowered = (traced := _traced(self._apply, blank)).lower()
        except (TypeError, AttributeError) as error:
            cause = str(error).partition("\n")[0]
            raise TypeError(
                f"output failed on a Solution: {cause}\nIt is compiled, so "
                "use jax.numpy and jnp.where, not NumPy, float() or if. sol.state is an array; "
                "sol.states is one only if times= is given."
            ) from error
        self.shapes = lowered.out_info[0]
        constants = digest([x for x in constants_of(traced) if is_concrete(x)])
        arrays = self.times, constants, *(self.probes or ())
        known = [None if x is None else x.tobytes() for x in arrays]
        text = lowered.as_text()
        if differentiated:  # Equal values may hide different rules, as `stop_gradient` does.
            if not all(np.issubdtype(x.dtype, np.floating) for x in jax.tree.leaves(self.shapes)):
                raise TypeError(
                    "Only floating outputs have derivatives; get the others from sweep."
                )
            text += _traced(self._with_slope, blank, blank).lower().as_text()
        # A callback's code is not in the program, so nothing can show that it is the same.
        opaque = calls_python(text)
        self._key = (text, lowered.out_tree, *known, object() if opaque else None)

    def _with_slope(self, solution: Solution, change: Solution) -> PyTree:
        (moving, fixed), tangent = (
            eqx.partition(solution, eqx.is_inexact_array),
            eqx.filter(change, eqx.is_inexact_array),
        )
        return jax.jvp(lambda part: self._apply(eqx.combine(part, fixed)), (moving,), (tangent,))

    def _with_pickers(
        self, solution: Solution, fetch: Callable[[Array, np.ndarray], Array]
    ) -> PyTree:
        def picker(name: str) -> PyTree:
            if (whole := getattr(self._blank, name)) is None:
                return None
            entries = np.arange(whole.size, dtype=np.int32).reshape(whole.shape)
            return _Picker(entries, partial(fetch, getattr(solution, name)), lacked)

        lacked: set[str] = set()
        changed = dataclasses.replace(solution, state=picker("state"), states=picker("states"))
        found = jax.tree.map(jnp.asarray, self._function(changed))
        if lacked:
            raise TypeError("The output does more with a state than pick a few known entries.")
        return found

    def _probes_read(self, solver: AbstractSolver) -> Probes | None:
        read: list[np.ndarray] = []

        def record(state: Array, entries: np.ndarray) -> Array:
            read.append(entries.ravel())
            return jnp.zeros(entries.shape, state.dtype)

        try:
            jax.eval_shape(lambda solution: self._with_pickers(solution, record), self._blank)
        except _BeyondState as error:
            raise IndexError(str(error)) from None
        except Exception:  # A real mistake fails again, with its own message, on the whole state.
            return None
        rows, cells = np.divmod(np.concatenate([np.zeros(0, int), *read]), self._size)
        found = Probes(np.unique(rows % len(solver.fields)), cells := np.unique(cells))
        few = len(cells) <= min(_MOST_PROBES, self._size // 16)
        return found if len(cells) and (few or solver._narrows(cells)) else None

    def _apply(self, solution: Solution) -> PyTree:
        if self.probes is None:
            return jax.tree.map(jnp.asarray, self._function(solution))
        cells = self.probes.cells

        def fetch(state: Array, entries: np.ndarray) -> Array:
            rows = state.reshape(-1, len(cells))
            return rows[entries // self._size, np.searchsorted(cells, entries % self._size)]

        return self._with_pickers(solution, fetch)

    def narrowed(self, solver: AbstractSolver) -> AbstractSolver:
        """The solver to call this with: it may answer nothing that the output does not read."""
        return solver._bare() if self.probes is None else solver._narrowed(self.probes)

    def __call__(self, solver: AbstractSolver, mu: Array) -> tuple[PyTree, Solution]:
        """The output, with NaN for its floating parts after a failure, and the solution."""
        probes = self.probes and np.transpose(np.unravel_index(self.probes.cells, self._shape))
        solution = solver.solve(mu, times=self.times, probes=probes)
        value = self._apply(solution)
        value = jax.tree.map(
            lambda x: nan_on_failure(x, solution.status) if eqx.is_inexact_array(x) else x, value
        )
        return value, solution

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Output) and self._key == other._key


def blank_solution(solver: AbstractSolver, times: Numbers | None) -> Solution:
    """The shapes of a solution."""
    return eqx.filter_eval_shape(lambda s: s.solve(s.parameters.lower, times=times), solver)

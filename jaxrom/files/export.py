"""A trained ROM as a program that runs with JAX alone."""

from collections.abc import Callable, Sequence

import jax
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from jaxrom.core.checkpoints import atomic_write
from jaxrom.core.hints import FilePath, Numbers
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.studies.outputs import Output


def _pruned(function: Callable[[Array], PyTree], example: Array) -> Callable[[Array], PyTree]:
    """Without the work that it drops, whose arrays JAX would keep for a batch of any size."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    needed, structure = dce_jaxpr(traced.jaxpr, True, True)[0], jax.tree.structure(shapes)
    return lambda x: jax.tree.unflatten(structure, jax.core.eval_jaxpr(needed, traced.consts, x))


def export(
    solver: AbstractSolver,
    path: FilePath,
    output: Callable[[Solution], PyTree] | None = None,
    *,
    times: Numbers | None = None,
    platforms: Sequence[str] = ("cpu", "cuda"),
) -> None:
    """Write a serialized `jax.export` program, for any batch size, with its gradient.

    The program takes points (n, d) and returns a dict with "outputs" and "status", as `sweep`
    does. Run it with `jax.export.deserialize(bytearray(data)).call(points)`.

    Args:
        solver: a ROM or a full model.
        path: the file to write.
        output: as in `sweep`.
        times: as in `solve`.
        platforms: where the program may run.
    """
    prepared = Output(solver, output, times)
    solver = prepared.narrowed(solver)

    def one(mu: Array) -> dict[str, PyTree]:
        value, solution = prepared(solver, mu)
        return {"outputs": value, "status": solution.status}

    shape = jax.export.symbolic_shape(f"n, {solver.parameters.size}")
    batch = jax.jit(jax.vmap(_pruned(one, solver.parameters.lower)))
    program = jax.export.export(batch, platforms=list(platforms))
    data = program(jax.ShapeDtypeStruct(shape, solver.dtype)).serialize(vjp_order=1)
    with atomic_write(path) as file:
        file.write(data)

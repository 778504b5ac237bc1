"""Solutions, or their derivatives, at many parameters."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxrom.core.checks import require_count
from jaxrom.core.chunks import batch_room
from jaxrom.core.parallel import map_points
from jaxrom.core.status import HasStatus
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.rom.indicator import WholeResidual
from jaxrom.rom.rom import Rom
from jaxrom.studies.outputs import Output


class Sweep(HasStatus):
    """The results at each point, as NumPy arrays with the points along the first axis.

    Attributes:
        parameters: the points, (n, d).
        outputs: what the output function returned; NaN where a solve failed.
        status: a `Status` code per point; see also `ok` and `message`.
        error_estimate: for a ROM that has one.
        derivatives: from `sensitivities`: the outputs' shape, then one entry per parameter.
    """

    parameters: np.ndarray
    outputs: Any
    status: np.ndarray  # type: ignore[assignment]
    error_estimate: np.ndarray | None = None
    derivatives: Any = None


def _chunk(solver: AbstractSolver, output: Output) -> int:
    """Points per call: what fits in a CPU's cache, or fills a GPU, whatever the batch size."""
    values = len(solver.fields) * math.prod(solver.shape)
    direct = isinstance(solver, Rom) and not isinstance(solver.indicator, WholeResidual)
    if direct and output.cells is not None:
        values = 2048
    elif output.times is not None:
        values *= 1 + len(output.times) // 8
    room = batch_room() // 2 if direct or jax.default_backend() != "cpu" else 2**13
    return 2 ** min(max(room // values, 1).bit_length() - 1, 12)


def _value(shared: tuple[AbstractSolver, Output], mu: Array) -> tuple:
    value, solution = shared[1](shared[0], mu)
    return value, solution.status, solution.error_estimate


def _value_and_derivative(shared: tuple[AbstractSolver, Output], mu: Array) -> tuple:
    def twice(mu: Array) -> tuple:
        found = _value(shared, mu)
        return found[0], found

    derivative, found = jax.jacfwd(twice, has_aux=True)(mu)
    return *found, derivative


def _run(
    what: Callable,
    solver: AbstractSolver,
    mus: Any,
    output: Output,
    chunk: int | None,
    **options: Any,
) -> Sweep:
    points = np.asarray(solver.parameters.table(mus))
    size = _chunk(solver, output) if chunk is None else require_count("chunk", chunk)
    return Sweep(points, *map_points(what, (solver, output), points, size, what="sweep", **options))


def sweep(
    solver: AbstractSolver,
    mus: Any,
    output: Callable[[Solution], Any] | None = None,
    *,
    times: Any = None,
    chunk: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Sweep:
    """Solve at every point, in chunks, on all cores, devices and processes.

    Args:
        solver: a ROM or a full model.
        mus: the points, one row each, or a dict of columns by name.
        output: what to keep of each `Solution`; by default its state, or its states. If it only
            indexes a few cells, as `lambda sol: sol.state[0, 700]` does, a ROM decodes just those.
        times: as in `solve`.
        chunk: points per device and call; by default it follows the size of the state.
        progress: show a bar; by default only on a terminal.
        checkpoint: a folder that keeps finished chunks, so that a second call resumes.
    """
    prepared = Output(solver, output, times)
    return _run(_value, solver, mus, prepared, chunk, progress=progress, checkpoint=checkpoint)


def sensitivities(
    solver: AbstractSolver,
    mus: Any,
    output: Callable[[Solution], Any] | None = None,
    *,
    times: Any = None,
    chunk: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Sweep:
    """As `sweep`, with the outputs' `derivatives` by each parameter as well."""
    options = {"progress": progress, "checkpoint": checkpoint}
    prepared = Output(solver, output, times)
    if not all(np.issubdtype(x.dtype, np.floating) for x in jax.tree.leaves(prepared.shapes)):
        raise TypeError("Only floating outputs have derivatives; get the others from sweep.")
    return _run(_value_and_derivative, solver, mus, prepared, chunk, **options)

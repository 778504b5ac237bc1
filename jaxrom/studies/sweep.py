"""Solutions, or their derivatives, at many parameters."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxrom.core.checks import require_count, require_positive
from jaxrom.core.chunks import batch_room
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import FilePath, Numbers, Points
from jaxrom.core.parallel import map_points, power_below
from jaxrom.core.status import HasStatus, Status
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.indicator import WholeResidual
from jaxrom.rom.rom import Rom
from jaxrom.rom.windows import ResidualFit
from jaxrom.studies.outputs import Output


class Sweep(HasStatus):
    """The results at each point, as NumPy arrays with the points along the first axis.

    Attributes:
        parameters: the points, (n, d).
        outputs: what the output function returned; NaN where a solve failed.
        status: a `Status` code per point; see also `ok` and `message`.
        error_estimate: for a ROM that has one.
        derivatives: from `sensitivities`: the outputs' shape, then one entry per parameter.
        from_full_model: where the full model answered. The estimate is then 0.
    """

    parameters: np.ndarray
    outputs: PyTree
    status: np.ndarray  # type: ignore[assignment]
    error_estimate: np.ndarray | None = None
    derivatives: PyTree = None
    from_full_model: np.ndarray | None = None


def _chunk(solver: AbstractSolver, output: Output, slopes: bool = False) -> int:
    """Points per call: what fits in a CPU's cache, or fills a GPU, whatever the batch size."""
    values = len(solver.fields) * math.prod(solver.shape)
    direct = isinstance(solver, Rom) and not isinstance(solver.indicator, WholeResidual)
    if direct and output.probes is not None:
        values = 2048
    elif output.times is not None:
        values *= 1 + len(output.times) // 8
    values += solver.fit.room + solver.space.room if isinstance(solver, Rom) else 0
    room = batch_room() if direct or jax.default_backend() != "cpu" else 2**13
    if slopes and solver._suits_reverse_mode():  # It keeps what the forward pass found.
        values *= 2
    return power_below(min(room // values, 2**12))


def _value(shared: tuple[AbstractSolver, Output], mu: Array) -> tuple:
    value, solution = shared[1](shared[0], mu)
    return value, solution.status, solution.error_estimate


def _value_and_derivative(shared: tuple[AbstractSolver, Output], mu: Array) -> tuple:
    def twice(mu: Array) -> tuple:
        found = _value(shared, mu)
        return found[0], found

    solver, output = shared
    outputs = sum(math.prod(x.shape) for x in jax.tree.leaves(output.shapes))
    if solver._suits_reverse_mode() and outputs < mu.size:
        with contextlib.suppress(ValueError):  # The output may hold a `while_loop`.
            derivative, found = jax.jacrev(twice, has_aux=True)(mu)
            return *found, derivative
    derivative, found = jax.jacfwd(twice, has_aux=True)(mu)
    return *found, derivative


_at_one_point: Callable = eqx.filter_jit(_value_and_derivative)


def _prepared(
    solver: AbstractSolver, function: Callable | None, times: Numbers | None, slopes: bool
) -> tuple[AbstractSolver, Output]:
    output = Output(solver, function, times, slopes)
    return output.narrowed(solver), output


def differentiated(
    solver: AbstractSolver, function: Callable[[Solution], PyTree], times: Numbers | None
) -> Callable[[Numbers], tuple[PyTree, PyTree]]:
    """For one point after another: an output and its derivatives, in NumPy."""
    shared, dtype = _prepared(solver, function, times, True), solver.dtype

    @numpy_promotion()
    def at(mu: Numbers) -> tuple[PyTree, PyTree]:
        value, *_, derivative = _at_one_point(shared, np.asarray(mu, dtype))
        return jax.tree.map(np.asarray, (value, derivative))

    return at


def _merged(reduced: Sweep, full: Sweep, where: np.ndarray) -> Sweep:
    """A ROM's results, with the full model's in place of some."""

    def put(whole: np.ndarray, part: np.ndarray | int) -> np.ndarray:
        whole[where] = part
        return whole

    ours, theirs = ((s.outputs, s.status, s.derivatives) for s in (reduced, full))
    outputs, status, derivatives = jax.tree.map(put, ours, theirs)
    assert reduced.error_estimate is not None
    return Sweep(
        reduced.parameters, outputs, status, put(reduced.error_estimate, 0), derivatives, where
    )


@numpy_promotion()
def _run(
    what: Callable,
    solver: AbstractSolver,
    mus: Points,
    output: Callable[[Solution], PyTree] | None,
    times: Numbers | None,
    tolerance: float | None,
    chunk: int | None,
    **options: Any,
) -> Sweep:
    def prepare(solver: AbstractSolver) -> Callable[[np.ndarray], Sweep]:
        solver, prepared = _prepared(solver, output, times, slopes := what is _value_and_derivative)
        size = _chunk(solver, prepared, slopes) if chunk is None else require_count("chunk", chunk)
        # Each padded point of a residual fit would cost a minimisation at every step.
        costly = isinstance(solver, Rom) and isinstance(solver.fit, ResidualFit)
        own = options | {"free": 1} if costly else options

        def run(points: np.ndarray) -> Sweep:
            found = map_points(what, (solver, prepared), points, size, what="sweep", **own)
            full = np.full(len(points), not isinstance(solver, Rom))
            return dataclasses.replace(Sweep(points, *found), from_full_model=full)

        return run

    first, points = prepare(solver), np.asarray(solver.parameters.table(mus))
    if options["alone"]:
        points = points[jax.process_index() :: jax.process_count()]
    if tolerance is not None:
        require_positive("tolerance", tolerance)
    if tolerance is None or not isinstance(solver, Rom):
        return first(points)
    if isinstance(solver.model, Tabulated) or solver.estimator is None:
        raise ValueError(
            "A tolerance needs a ROM with an error estimate and a full model to fall back on. "
            "Get one from jaxrom.train(model, members), with two members or more."
        )
    fallback, reduced = prepare(solver.model), first(points)
    assert reduced.error_estimate is not None
    trusted = reduced.error_estimate <= tolerance  # After a failure it is NaN.
    reduced.status[trusted] = Status.OK
    return reduced if trusted.all() else _merged(reduced, fallback(points[~trusted]), ~trusted)


def sweep(
    solver: AbstractSolver,
    mus: Points,
    output: Callable[[Solution], PyTree] | None = None,
    *,
    times: Numbers | None = None,
    tolerance: float | None = None,
    chunk: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    gather: bool = True,
) -> Sweep:
    """Solve at every point, in chunks, on all cores, devices and processes.

    Args:
        solver: a ROM or a full model.
        mus: the points, one row each, or a dict of columns by name.
        output: what to keep of each `Solution`; by default its state, or its states. If it only
            indexes a few cells, as `lambda sol: sol.state[0, 700]` does, a ROM decodes just those.
            So it does for `surface` on a mesh whose values lie at its nodes.
        times: as in `solve`.
        tolerance: the full model answers wherever a ROM fails, or its `error_estimate` is larger.
            Elsewhere the ROM's answer is `OK`, even outside the runs' range.
        chunk: the most points per device and call; by default it follows the size of the state.
            It is lowered if the compiled program would not fit in memory.
        progress: show a bar; by default only on a terminal.
        checkpoint: a folder that keeps finished chunks, so that a second call resumes.
        gather: with several processes, give each the whole result. Otherwise process i of n gets
            the points `mus[i::n]` only.
    """
    options = {"progress": progress, "checkpoint": checkpoint, "alone": not gather}
    return _run(_value, solver, mus, output, times, tolerance, chunk, **options)


def sensitivities(
    solver: AbstractSolver,
    mus: Points,
    output: Callable[[Solution], PyTree] | None = None,
    *,
    times: Numbers | None = None,
    tolerance: float | None = None,
    chunk: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    gather: bool = True,
) -> Sweep:
    """As `sweep`, with the outputs' `derivatives` by each parameter as well.

    They are found in forward mode; or in reverse, as by `jax.grad`, for a ROM that was aligned on
    a mesh's cells and has more parameters than outputs.
    """
    options = {"progress": progress, "checkpoint": checkpoint, "alone": not gather}
    return _run(_value_and_derivative, solver, mus, output, times, tolerance, chunk, **options)

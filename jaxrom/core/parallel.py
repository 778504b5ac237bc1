"""Run a function over many points: in chunks, on all cores, devices and processes."""

import contextlib
import contextvars
import functools
import operator
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree
from tqdm import tqdm

from jaxrom.core.checkpoints import Checkpoints, constants_of
from jaxrom.core.hints import FilePath
from jaxrom.core.memory import device_memory, require_memory
from jaxrom.core.modules import Skeleton, taken_apart

Job = TypeVar("Job")
Result = TypeVar("Result")

_FREE_PADDING = 128  # Padding a sweep to this many points costs less than a second program.


def progress_bar(total: int, what: str, show: bool | None) -> tqdm:
    """A bar on standard error. By default it shows only on a terminal, after a second."""
    hidden = None if show is None else not show
    delay = 0 if show else 1
    return tqdm(total=total, desc=what, disable=hidden, delay=delay, leave=False, file=sys.stderr)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("batch",))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run_chunk(
    function: Callable, static: Skeleton, mesh: Mesh | None, arrays: list, x: PyTree
) -> PyTree:
    def batch(arrays: list, points: PyTree) -> PyTree:
        shared = static.filled(arrays)
        if len(points) == 1:  # Large solves are faster without a batch axis.
            return jax.tree.map(lambda y: y[None], function(shared, points[0]))
        return jax.vmap(lambda point: function(shared, point))(points)

    if mesh is None:
        return batch(arrays, x)
    # Unlike a sharded vmap, this lets each device's loops stop on their own.
    split = PartitionSpec("batch")
    specs = (PartitionSpec(), split)
    return jax.shard_map(batch, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(
        arrays, x
    )


class _Program(NamedTuple):
    """A function compiled for chunks of `size` points, over all local devices."""

    run: Callable
    size: int
    shapes: PyTree
    store: Checkpoints | None


def power_below(count: float) -> int:
    """The largest power of two up to `count`, and at least 1."""
    return 2 ** (max(int(count), 1).bit_length() - 1)


def _prepare(
    function: Callable,
    shared: PyTree,
    points: np.ndarray,
    chunk: int,
    checkpoint: FilePath | None,
    together: bool,
    free: int,
) -> _Program:
    """Compile for `chunk` points per device, or for as many as there are, or as memory holds."""
    static, arrays = taken_apart(shared)
    devices = jax.local_device_count()
    mesh = _mesh() if devices > 1 else None
    if mesh is not None:
        arrays = jax.device_put(arrays, NamedSharding(mesh, PartitionSpec()))
    chunk = min(chunk, max(power_below(2 * -(-len(points) // devices) - 1), free))
    while True:
        example = np.zeros((chunk * devices, *points.shape[1:]), points.dtype)
        with contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh):  # Not the caller's.
            traced = _run_chunk.trace(function, static, mesh, arrays, example)
            lowered = traced.lower()
        needs = (compiled := lowered.compile()).memory_analysis()
        each = 0 if needs is None else needs.temp_size_in_bytes + needs.output_size_in_bytes
        room = device_memory() / max(each * worker_count(), 1)
        if together:  # All processes must cut the points alike.
            room = float(np.min(multihost_utils.process_allgather(np.float32(room))))
        if room >= 1 or chunk == 1:
            break
        chunk = power_below(chunk * room)
    store = None
    if checkpoint is not None:
        store = Checkpoints(checkpoint, lowered.as_text(), [*arrays, *constants_of(traced)])
    return _Program(functools.partial(compiled, arrays), len(example), lowered.out_info, store)


def _gathered(result: np.ndarray, size: int) -> np.ndarray:
    """Fill in the chunks of the other processes. Each sends its own rows only."""
    owners = np.arange(len(result)) // size % jax.process_count()
    rows = [np.flatnonzero(owners == process) for process in range(jax.process_count())]
    sent = result[np.resize(rows[jax.process_index()], len(rows[0]))]
    for own, part in zip(rows, multihost_utils.process_allgather(sent), strict=True):
        result[own] = part[: len(own)]
    return result


def worker_count() -> int:
    """Threads that keep the local devices busy: XLA runs a small program on one core."""
    if jax.default_backend() != "cpu":
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max((cores or 1) // jax.local_device_count(), 1)


def in_threads(work: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
    """`work(job)` for each job, in order, with only a few results waiting at a time."""
    workers = worker_count()
    x64, device = jax.config.read("jax_enable_x64"), jax.default_device.value
    context = contextvars.copy_context()

    def as_caller(job: Job) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):  # Those are set for each thread.
            return context.copy().run(work, job)

    pending: deque[Future] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for job in jobs:
            pending.append(pool.submit(as_caller, job))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def at_once(*works: Callable[[], Any]) -> list[Any]:
    """The result of each, from threads."""
    return list(in_threads(operator.call, works))


def map_points(
    function: Callable,
    shared: PyTree,
    points: PyTree,
    chunk: int,
    *,
    what: str = "",
    progress: bool | None = False,
    checkpoint: FilePath | None = None,
    seconds: list[float] | None = None,
    alone: bool = False,
    free: int = _FREE_PADDING,
) -> PyTree:
    """`function(shared, point)` for every point, stacked as NumPy arrays on every process.

    Args:
        function: traced once; it should be defined at module level, so that it stays compiled.
        shared: a pytree whose arrays enter as arguments.
        points: one row per call.
        chunk: the most points per device and call. A short last chunk is padded, so that it uses
            the same compiled program.
        what: the progress bar's label.
        progress: whether to show it.
        checkpoint: a folder that keeps finished chunks, for a later call to resume from.
        seconds: a list to which the time per point of each chunk that is computed is appended.
        alone: this process works through all the points, and does not talk to the others.
        free: the chunk to which fewer points may be padded.
    """
    points, processes = np.asarray(points), 1 if alone else jax.process_count()
    run, size, shapes, store = _prepare(
        function, shared, points, chunk, checkpoint, processes > 1, free
    )

    def padded(batch: np.ndarray) -> np.ndarray:
        return batch[np.minimum(np.arange(size), len(batch) - 1)]

    blank, structure = jax.tree.flatten(shapes)
    total = len(points) * sum(float(np.prod(x.shape[1:])) * x.dtype.itemsize for x in blank)
    remedy = "Keep a smaller output, or fewer points"
    if processes > 1:  # Gathering holds the results on the device and twice on the host.
        total, remedy = 3 * total, f"{remedy}; or pass gather=False"
    require_memory(total, f"Keeping {len(points)} results", remedy)
    results = [np.zeros((len(points), *leaf.shape[1:]), leaf.dtype) for leaf in blank]

    def work(start: int) -> int:
        batch = points[start : start + size]
        found = None if store is None else store.load(batch)
        if found is None:
            began = time.perf_counter()
            found = [np.asarray(y)[: len(batch)] for y in jax.tree.leaves(run(padded(batch)))]
            if seconds is not None:
                seconds.append((time.perf_counter() - began) / size)
            if store is not None:
                store.save(batch, found)
        for result, part in zip(results, found, strict=True):
            result[start : start + size] = part
        return len(batch)

    starts = range(0, len(points), size)[jax.process_index() % processes :: processes]
    with progress_bar(sum(min(size, len(points) - s) for s in starts), what, progress) as bar:
        for count in in_threads(work, starts):
            bar.update(count)
    if processes > 1:
        results = [_gathered(result, size) for result in results]
    return jax.tree.unflatten(structure, results)

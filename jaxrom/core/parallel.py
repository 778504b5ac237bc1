"""Run a function over many points: in chunks, on all cores, devices and processes."""

import functools
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxrom.core.checkpoints import Checkpoints
from jaxrom.core.checks import require_memory


def progress_bar(total: int, what: str, show: bool | None) -> tqdm:
    """A bar on standard error. By default it shows only on a terminal, after a second."""
    hidden = None if show is None else not show
    delay = 0 if show else 1
    return tqdm(total=total, desc=what, disable=hidden, delay=delay, leave=False, file=sys.stderr)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("batch",))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run_chunk(function: Callable, static: tuple, mesh: Mesh | None, arrays: list, x: Any) -> Any:
    def batch(arrays: list, points: Any) -> Any:
        others, structure = static
        leaves = [other if a is None else a for a, other in zip(arrays, others, strict=True)]
        shared = jax.tree.unflatten(structure, leaves)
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


def _prepare(
    function: Callable, shared: Any, example: np.ndarray, checkpoint: str | os.PathLike | None
) -> tuple[Callable, Any, Checkpoints | None]:
    """The program for chunks shaped like `example`, its results' shapes, and its checkpoints."""
    leaves, structure = jax.tree.flatten(shared)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    static = (tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves), structure)
    mesh = _mesh() if jax.local_device_count() > 1 else None
    if mesh is not None:
        arrays = jax.device_put(arrays, NamedSharding(mesh, PartitionSpec()))
    lowered = _run_chunk.lower(function, static, mesh, arrays, example)
    store = None if checkpoint is None else Checkpoints(checkpoint, lowered.as_text(), arrays)
    return functools.partial(lowered.compile(), arrays), lowered.out_info, store


def worker_count() -> int:
    """Threads that keep the local devices busy: XLA runs a small program on one core."""
    if jax.default_backend() != "cpu":
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max((cores or 1) // jax.local_device_count(), 1)


def in_threads(work: Callable[[Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
    """`work(job)` for each job, in order, with only a few results waiting at a time."""
    workers = worker_count()
    x64 = jax.config.read("jax_enable_x64")

    def as_caller(job: Any) -> Any:
        with jax.enable_x64(x64):  # The flag may be set for the calling thread only.
            return work(job)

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


def map_points(
    function: Callable,
    shared: Any,
    points: Any,
    chunk: int,
    *,
    what: str = "",
    progress: bool | None = False,
    checkpoint: str | os.PathLike | None = None,
    seconds: list[float] | None = None,
) -> Any:
    """`function(shared, point)` for every point, stacked as NumPy arrays on every process.

    Args:
        function: traced once; it should be defined at module level, so that it stays compiled.
        shared: a pytree whose arrays enter as arguments.
        points: one row per call.
        chunk: points per device and call. Short chunks are padded, so that any number of points
            uses the same compiled program.
        what: the progress bar's label.
        progress: whether to show it.
        checkpoint: a folder that keeps finished chunks, for a later call to resume from.
        seconds: a list to which the time of each chunk that is computed is appended.
    """
    points = np.asarray(points)
    size = chunk * jax.local_device_count()

    def padded(batch: np.ndarray) -> np.ndarray:
        return batch[np.minimum(np.arange(size), len(batch) - 1)]

    run, shapes, store = _prepare(function, shared, padded(points), checkpoint)
    blank, structure = jax.tree.flatten(shapes)
    total = sum(float(np.prod(leaf.shape[1:])) * leaf.dtype.itemsize for leaf in blank) * len(
        points
    )
    require_memory(
        total, f"Keeping {len(points)} results", "Keep a smaller output, or fewer points"
    )
    results = [np.zeros((len(points), *leaf.shape[1:]), leaf.dtype) for leaf in blank]

    def work(start: int) -> int:
        batch = points[start : start + size]
        found = None if store is None else store.load(batch)
        if found is None:
            began = time.perf_counter()
            found = [np.asarray(y)[: len(batch)] for y in jax.tree.leaves(run(padded(batch)))]
            if seconds is not None:
                seconds.append(time.perf_counter() - began)
            if store is not None:
                store.save(batch, found)
        for result, part in zip(results, found, strict=True):
            result[start : start + size] = part
        return len(batch)

    starts = range(0, len(points), size)[jax.process_index() :: jax.process_count()]
    with progress_bar(sum(min(size, len(points) - s) for s in starts), what, progress) as bar:
        for count in in_threads(work, starts):
            bar.update(count)
    if jax.process_count() > 1:
        index = np.arange(len(points))
        owner = index // size % jax.process_count()
        results = [np.asarray(multihost_utils.process_allgather(r))[owner, index] for r in results]
    return jax.tree.unflatten(structure, results)

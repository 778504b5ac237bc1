"""The long phases of a training: their progress, their checkpoints, and where their jobs run."""

import contextlib
import contextvars
import dataclasses
import functools
import importlib.util
import itertools
import operator
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from threadpoolctl import threadpool_limits

from jaxrom.core.checkpoints import Checkpoints, digest
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import FilePath
from jaxrom.core.parallel import in_threads, progress_bar, worker_count

Job = TypeVar("Job")
Arrays = Sequence[np.ndarray]

_TASKS = 32  # Of a phase, for an executor. Each carries a copy of what the jobs share.


@dataclasses.dataclass
class Training:
    """What the caller of `train` asked for, and whether a phase has `used` the checkpoint."""

    progress: bool | None = None
    checkpoint: FilePath | None = None
    executor: Executor | None = None
    used: bool = False


_CURRENT: contextvars.ContextVar[Training | None] = contextvars.ContextVar("training", default=None)


@contextlib.contextmanager
def under(training: Training) -> Iterator[None]:
    """The phases that run meanwhile follow these wishes."""
    token = _CURRENT.set(training)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def counted(steps: Iterable[Job], what: str, total: int | None = None) -> Iterator[Job]:
    """The steps, with a progress bar if the current training shows them."""
    total = operator.length_hint(steps) if total is None else total
    with progress_bar(total, what, (_CURRENT.get() or Training()).progress) as bar:
        for step in steps:
            yield step
            bar.update()


def _store(what: str, inputs: PyTree) -> Checkpoints | None:
    if inputs is None or (training := _CURRENT.get()) is None or training.checkpoint is None:
        return None
    training.used = True
    return Checkpoints(training.checkpoint, what, [digest(inputs)])


def resumed(what: str, work: Callable[[], Arrays], inputs: PyTree) -> Arrays:
    """`work()`, unless the checkpoint holds it for these inputs."""
    if (store := _store(what, inputs)) is None:
        return work()
    if (found := store.load(key := np.zeros(0))) is None:
        store.save(key, found := list(work()))
    return found


def _packed(work: Callable) -> bytes:
    """cloudpickle, which comes with Dask, also takes the lambdas in a law."""
    packer = importlib.util.find_spec("cloudpickle") and importlib.import_module("cloudpickle")
    try:
        return (packer or pickle).dumps(work)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"The work cannot be sent to the executor ({error}). Define the law's functions at the "
            "top of a module, or install cloudpickle."
        ) from error


@functools.lru_cache(maxsize=1)
def _unpacked(work: bytes, x64: bool) -> Callable:
    return pickle.loads(work)


def _task(work: bytes, x64: bool, jobs: Sequence) -> list[list[np.ndarray]]:
    """A worker unpacks the work itself, since JAX's arrays take on the precision of that moment."""
    with jax.enable_x64(x64), numpy_promotion():
        return [[*map(np.asarray, _unpacked(work, x64)(job))] for job in jobs]


def _finished(work: Callable, jobs: dict[int, Job]) -> Iterator[tuple[int, Arrays]]:
    """The result of each job, with its number."""
    if not jobs or (executor := (_CURRENT.get() or Training()).executor) is None:
        with threadpool_limits(1, "blas"):  # Its own threads would fight ours for the cores.
            yield from zip(jobs, in_threads(numpy_promotion()(work), jobs.values()), strict=True)
        return
    shared = _packed(work), jax.config.read("jax_enable_x64")
    groups = np.array_split(list(jobs), min(len(jobs), _TASKS))
    tasks = {executor.submit(_task, *shared, [jobs[n] for n in own]): own for own in groups}
    try:
        for task in as_completed(tasks):
            yield from zip(tasks[task], task.result(), strict=True)
    finally:
        for task in tasks:
            task.cancel()


def each(
    what: str, work: Callable[[Job], Arrays], jobs: Sequence[Job], inputs: PyTree = None
) -> list[Arrays]:
    """`work(job)` for each job, in threads or on the executor.

    `inputs` are all else that the results depend on. Without them, no checkpoint is kept.
    """
    store, found = _store(what, inputs), dict[int, Arrays]()
    keys = [digest(job) for job in jobs] if store else []
    for number, key in enumerate(keys):
        if store and (kept := store.load(key)) is not None:
            found[number] = kept
    waiting = {number: job for number, job in enumerate(jobs) if number not in found}
    for number, result in counted(_finished(work, waiting), what, len(waiting)):
        found[number] = result
        if store:
            store.save(keys[number], result)
    return [found[number] for number in range(len(jobs))]


def each_in_turn(
    what: str, work: Callable[[Job], Arrays], jobs: Iterator[Job], total: int
) -> Iterator[Arrays]:
    """As `each`, for jobs and results of which memory holds only a few."""
    for _ in counted(range(0, total, few := worker_count()), what):
        found = dict(_finished(work, dict(enumerate(itertools.islice(jobs, few)))))
        yield from (found[number] for number in range(len(found)))

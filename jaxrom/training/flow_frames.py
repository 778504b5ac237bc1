"""Runs on a mesh, aligned on the mesh itself."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jaxrom.alignment.mesh_registration import (
    aligned_products,
    flows,
    leading_fields,
    path,
    register,
)
from jaxrom.alignment.settings import REGISTRATION, Registration
from jaxrom.core.arrays import real
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.parallel import in_threads
from jaxrom.core.phases import each, resumed
from jaxrom.core.programs import quick_jit
from jaxrom.geometry.elements import Elements
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tracking import Tracker
from jaxrom.geometry.triangulation import Triangulation
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.kriging import centred_products
from jaxrom.spaces.weights import apart, unit_points
from jaxrom.training.invariants import held_values, shared_bounds, slip_walls
from jaxrom.training.mobility import mobility

_read = quick_jit(Tracker.read, 1)


def _keyframes(instants: int, most: int) -> np.ndarray:
    """Evenly spread kept instants, with the last."""
    return np.unique(np.linspace(instants - 1, 0, min(most, instants)).round().astype(int))


def _aligned(mesh: Triangulation, tracker: Tracker, job: tuple[np.ndarray, np.ndarray]) -> list:
    """One run, given its velocity. Resampling blunts a shock, so the way back's loss is added."""
    run, velocity = job
    (_, there), (_, back) = flows(tracker, np.stack([velocity, -velocity]))
    reader = mesh.cubic_reader(*there) @ mesh.sharply_from_points
    first = reader @ run.T
    return [first + reader @ (run.T - (mesh.cubic_reader(*back) @ first)[mesh.points])]


def _blends(
    mesh: Triangulation,
    tracker: Tracker,
    aligned: np.ndarray,
    velocities: np.ndarray,
    rows: np.ndarray,
) -> Float[np.ndarray, "rows fields n"]:
    @numpy_promotion()
    def blend(q: np.ndarray) -> np.ndarray:
        values, velocity = (np.tensordot(q, x, 1) for x in (aligned, velocities))
        found = _read(tracker, values.astype(tracker.vertices.dtype), path(tracker, -velocity)[1])
        return np.asarray(found)[mesh.points].T

    return np.array(list(in_threads(blend, rows)))


def flow_frame(
    dictionary: Dictionary,
    grid: Mesh,
    logarithmic: np.ndarray | bool = False,
    fields: Sequence[str] = (),
    shapes: Float[np.ndarray, "runs nodes axes"] | None = None,
    settings: Registration = REGISTRATION,
) -> FlowFrame:
    """Register the runs. The `fields`' names tell vectors, and `shapes` are the runs' own nodes."""
    mesh, states = Triangulation(grid), np.asarray(dictionary.snapshots)
    tracker, nodes = Tracker.of(mesh), unit_points(dictionary.parameters, 0.0, logarithmic)[0]
    # Sorted, distinct runs make the maps independent of their order and of repeats.
    kept = apart(nodes)
    twin = np.linalg.norm(nodes[:, None] - nodes[kept], axis=-1).argmin(axis=1)

    def registered(slot: int) -> Sequence[np.ndarray]:
        runs = np.stack([mesh.sharply_from_points @ run.T for run in states[slot, kept]])
        inputs = tracker, runs, nodes[kept], settings
        with threadpool_limits(1, "blas"):  # Its idle threads spin, and slow those of the flows.
            return resumed("registering", lambda: register(mesh, *inputs), inputs)

    found = [*map(registered, keys := _keyframes(len(states), settings.keyframes))]
    most = max(1, *(len(modes) for modes, _ in found))
    modes = np.stack([np.pad(x, [(0, most - len(x)), (0, 0), (0, 0)]) for x, _ in found])
    amounts = np.stack([np.pad(x[twin], [(0, 0), (0, most - x.shape[1])]) for _, x in found])
    frames = np.array(dictionary.steps)[keys]

    def at_instant(slot: int) -> tuple[np.ndarray, ...]:
        shares = [np.interp(dictionary.steps[slot], frames, hat) for hat in np.eye(len(frames))]
        velocities = np.tensordot(np.reshape(shares, (-1, 1, 1)) * amounts, modes, ((0, 2), (0, 1)))
        jobs = [*zip(states[slot], velocities, strict=True)]
        aligned = np.stack([x for (x,) in each("aligning", partial(_aligned, mesh, tracker), jobs)])
        blends = partial(_blends, mesh, tracker, aligned, velocities)
        moved, fields = blends(alone := np.eye(len(nodes))), leading_fields(grid)

        def gain(rows: np.ndarray) -> np.ndarray:
            return (blends(rows @ alone[kept]) - np.tensordot(rows, moved[kept], 1))[:, fields]

        mobile = mobility(mesh, states[slot, kept, fields], nodes[kept], gain, settings)
        return aligned, mobile, states[slot] - mobile * moved

    parts = zip(*map(at_instant, range(len(states))), strict=True)
    aligned, mobile, in_place = (np.array(part, states.dtype) for part in parts)
    return FlowFrame(
        dictionary,
        tracker,
        real(modes),
        real(amounts),
        real(aligned),
        real(mobile),
        real(in_place),
        real(aligned[0, :0]),
        jnp.asarray(held_values(mesh, states)),
        real(shared_bounds(states)),
        slip_walls(mesh, states, fields, shapes),
        tuple(frames.tolist()),
        mesh.points.start,
    )


def inner_products(space: FlowFrame | Dictionary, fields: slice) -> Float[np.ndarray, "runs runs"]:
    """Those of some final fields, each over its deviation; for kriging to fit its lengths to."""
    dictionary = space if isinstance(space, Dictionary) else space.dictionary
    finals = np.asarray(dictionary.snapshots[-1], float)[:, fields]
    size = np.where((size := finals.std(axis=2).mean(axis=0)) > 0, size, np.inf)
    if isinstance(space, Dictionary):
        return centred_products(finals / size[:, None])
    aligned = np.asarray(space.aligned[-1], float)[..., fields] / size
    mesh = Elements(np.asarray(space.tracker.vertices, float), np.asarray(space.tracker.corners))
    slopes = mesh.gradients(aligned.mean(axis=0))
    modes = np.moveaxis(np.asarray(space.modes[-1], float), 0, -1)
    return aligned_products(aligned, slopes, modes, np.asarray(space.coefficients[-1], float))

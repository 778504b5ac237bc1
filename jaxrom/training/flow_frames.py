"""Runs on a mesh, aligned on the mesh itself."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrom.alignment.mesh_registration import flows, register, standing_part
from jaxrom.alignment.settings import Registration
from jaxrom.core.arrays import real
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tracking import Tracker
from jaxrom.geometry.triangulation import Triangulation
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.weights import apart, unit_points
from jaxrom.training.invariants import held_values, shared_bounds, slip_walls

SETTINGS = Registration()


def _keyframes(instants: int, most: int) -> np.ndarray:
    """Evenly spread kept instants, with the last."""
    return np.unique(np.linspace(instants - 1, 0, min(most, instants)).round().astype(int))


def flow_frame(
    dictionary: Dictionary,
    grid: Mesh,
    logarithmic: np.ndarray | bool = False,
    fields: Sequence[str] = (),
    shapes: Float[np.ndarray, "runs nodes axes"] | None = None,
    settings: Registration = SETTINGS,
) -> FlowFrame:
    """Register the runs. The `fields`' names tell vectors, and `shapes` are the runs' own nodes."""
    mesh, states = Triangulation(grid), np.asarray(dictionary.snapshots)
    tracker, nodes = Tracker.of(mesh), unit_points(dictionary.parameters, 0.0, logarithmic)[0]
    # Sorted, distinct runs make the maps independent of their order and of repeats.
    kept = apart(nodes)
    twin = np.linalg.norm(nodes[:, None] - nodes[kept], axis=-1).argmin(axis=1)

    def at_vertices(slot: int) -> np.ndarray:
        return np.stack([mesh.sharply_from_points @ run.T for run in states[slot]])

    keys = _keyframes(len(states), settings.keyframes)
    found = [register(mesh, tracker, at_vertices(x)[kept], nodes[kept], settings) for x in keys]
    most = max(1, *(len(modes) for modes, _ in found))
    modes = np.stack([np.pad(x, [(0, most - len(x)), (0, 0), (0, 0)]) for x, _ in found])
    amounts = np.stack([np.pad(x[twin], [(0, 0), (0, most - x.shape[1])]) for _, x in found])
    frames = np.array(dictionary.steps)[keys]
    aligned = np.empty((*states.shape[:2], mesh.count, states.shape[2]), states.dtype)
    standing = np.empty_like(states[:, 0])
    for slot, step in enumerate(dictionary.steps):
        shares = np.array([np.interp(step, frames, hat) for hat in np.eye(len(frames))])
        velocities = np.tensordot(shares[:, None, None] * amounts, modes, ((0, 2), (0, 1)))
        there, back = (
            [mesh.cubic_reader(*whole) for _, whole in flows(tracker, sign * velocities)]
            for sign in (1, -1)
        )
        runs = at_vertices(slot)
        still = standing_part([there[j] for j in kept], runs[kept], nodes[kept], settings)
        standing[slot] = still[mesh.points].T
        for j, run in enumerate(runs - still):
            # Resampling blunts a shock. What the way back would lose is added beforehand.
            first = there[j] @ run
            lost = (run - back[j] @ first)[mesh.points]
            aligned[slot, j] = first + there[j] @ (mesh.sharply_from_points @ lost)
    return FlowFrame(
        dictionary,
        tracker,
        real(modes),
        real(amounts),
        real(aligned),
        real(standing),
        jnp.asarray(held_values(mesh, states)),
        real(shared_bounds(states)),
        slip_walls(mesh, states, fields, shapes),
        tuple(frames.tolist()),
        mesh.points.start,
    )


def _products(runs: np.ndarray) -> np.ndarray:
    flat = (runs - runs.mean(axis=0)).reshape(len(runs), -1)
    return flat @ flat.T


@eqx.filter_jit
def _gradients(tracker: Tracker, values: jnp.ndarray) -> jnp.ndarray:
    return tracker.gradients(values)


def inner_products(space: FlowFrame | Dictionary) -> Float[np.ndarray, "runs runs"]:
    """Those of the final states, each field over its deviation; for kriging to fit its lengths to.

    Aligned runs differ in their values and in their maps, which count by the change that they make.
    """
    dictionary = space if isinstance(space, Dictionary) else space.dictionary
    finals = np.asarray(dictionary.snapshots[-1], float)[:, : SETTINGS.fields]
    size = np.where((size := finals.std(axis=2).mean(axis=0)) > 0, size, np.inf)
    if isinstance(space, Dictionary):
        return _products(finals / size[:, None])
    aligned = np.asarray(space.aligned[-1], float)[..., : SETTINGS.fields] / size
    slopes = np.asarray(_gradients(space.tracker, real(aligned.mean(axis=0))), float)
    changes = np.einsum("mvd,vdf->mvf", np.asarray(space.modes[-1], float), slopes)
    return _products(aligned) + _products(np.tensordot(space.coefficients[-1], changes, 1))

"""What all runs on a mesh respect, as answers must too: boundary values, walls and bounds."""

import re
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxrom.core.arrays import real
from jaxrom.geometry.elements import at_corners
from jaxrom.geometry.faces import ROUND_OFF, facet_normals
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.triangulation import Triangulation, unit
from jaxrom.spaces.flow_frame import SlipWall
from jaxrom.training.settings import SCREENING

States = Float[np.ndarray, "instants runs fields n"]


def held_values(mesh: Triangulation, states: States) -> Bool[np.ndarray, "fields n"]:
    """Where a field is the same in all runs over a whole boundary, or over the whole interior.

    At single points that proves nothing: a narrow wave may pass them between two runs.
    """
    same = ~np.ptp(states, axis=1).any(axis=0)
    held, inside = np.zeros_like(same), np.flatnonzero(mesh.rank[mesh.points] == 0)
    held[:, inside] = same[:, inside].all(axis=1, keepdims=True) & bool(len(inside))
    for name in np.unique(mesh.names) if mesh.mesh.at_nodes else ():
        nodes = np.unique(mesh.strata[1][mesh.names == name])
        smooth = nodes[mesh.rank[nodes] == 1]
        held[:, nodes] |= same[:, smooth].all(axis=1, keepdims=True) & same[:, nodes]
    return held


def shared_bounds(states: States) -> Float[np.ndarray, "2 fields"]:
    """The extremes that several runs reach alike, as a fraction's 0 and 1; else infinities."""
    highest = np.stack([-states.min(axis=(0, 3)), states.max(axis=(0, 3))])
    top = highest.max(axis=1)
    reached = top[:, None] - highest <= ROUND_OFF * top.sum(axis=0)
    most = 2 * reached.sum(axis=1) > max(states.shape[1], 2)
    return np.where(most, top, np.inf) * [[-1], [1]]


def vectors_in(fields: Sequence[str], axes: Sequence[int]) -> list[list[int]]:
    """The components of each vector: U_x and U_y, xmomentum and ymomentum, or u and v."""
    names, found = [name.casefold() for name in fields], []
    for name in names:
        first = "xyz"[axes[0]]
        places = [hit.start() for hit in re.finditer(f"^{first}|{first}$", name)]
        forms = [[name[:at] + "xyz"[axis] + name[at + 1 :] for axis in axes] for at in places]
        if name.endswith("uvw"[axes[0]]):
            forms.append([name[:-1] + "uvw"[axis] for axis in axes])
        found += [[*map(names.index, form)] for form in forms if {*form} <= {*names}]
    return found


def slip_walls(
    mesh: Triangulation,
    states: States,
    fields: Sequence[str],
    shapes: Float[np.ndarray, "runs nodes axes"] | None,
) -> tuple[SlipWall, ...]:
    """For each vector, the named boundaries that no run's flow passes through."""
    grid: Mesh = mesh.mesh
    if not grid.at_nodes or grid.dimension < len(grid.axes):
        return ()
    shapes = np.asarray(grid.nodes, float)[None] if shapes is None else shapes
    walls = []
    for facets in map(np.asarray, grid.boundaries.values()):
        nodes = np.unique(facets)
        if not len(nodes := nodes[mesh.rank[nodes] == 1]):
            continue
        areas = np.stack([facet_normals(shape, facets) for shape in shapes], axis=1)
        normals = unit(at_corners(facets, areas, mesh.count)[nodes]).transpose(1, 2, 0)
        normals = np.broadcast_to(normals, (states.shape[1], *normals.shape[1:]))
        for vector in map(np.array, vectors_in(fields, grid.axes)):
            flow = states[:, :, vector[:, None], nodes]
            if np.linalg.norm(np.sum(flow * normals, axis=2)) < SCREENING.leak * np.linalg.norm(
                flow
            ):
                parts, at = (jnp.asarray(x.astype(np.int32)) for x in (vector, nodes))
                walls.append(SlipWall(parts, at, real(normals)))
    return tuple(walls)

"""Runs with a mesh each, brought onto one reference mesh whose nodes move with the shape."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrom.core.arrays import real
from jaxrom.geometry.mesh import Mesh, same_cells
from jaxrom.geometry.morphing import Morpher
from jaxrom.geometry.transfer import Transfer
from jaxrom.geometry.triangulation import Triangulation, can_triangulate
from jaxrom.models.tabulated import Shapes
from jaxrom.spaces.kriging import Kriging
from jaxrom.spaces.weights import unit_points
from jaxrom.training.rounding import rounded_nodes, rounded_resampled


class Morphed(NamedTuple):
    """The reference mesh, its nodes in each run, and the runs' values on it."""

    mesh: Mesh
    shapes: Shapes
    values: Float[np.ndarray, "instants runs fields n"]


def from_the_middle(points: Float[np.ndarray, "runs d"]) -> Int[np.ndarray, " runs"]:
    """The runs, by their distance from the middle of their box."""
    return np.linalg.norm(unit_points(points)[0] - 0.5, axis=1).argsort(kind="stable")


def morphed(
    meshes: list[Mesh],
    runs: Sequence[np.ndarray],
    points: np.ndarray,
    names: Sequence[str],
    earlier: Mesh | None = None,
) -> Morphed:
    """The reference is the mesh of the run nearest to the middle of the box.

    If all runs have its cells, node goes to node. Otherwise it is morphed onto each run's shape,
    and the run is read at its points. An `earlier` reference then stays, so that the runs that
    were read on it are not resampled again.
    """
    middle = from_the_middle(points)[0]
    reference, label = meshes[middle], names[middle]
    if reference.dimension and all(same_cells(mesh, reference) for mesh in meshes):
        nodes, values = np.array([mesh.nodes for mesh in meshes], float), list(runs)
    elif not all(map(can_triangulate, meshes)):
        raise ValueError(
            "The runs are on different meshes, and can be morphed to one only if each has linear "
            "cells in 2D or 3D, and no unused nodes. Give Mesh(points, cells, boundaries) for "
            "each; or, if their points correspond one to one, give one of the meshes as grid=."
        )
    else:
        if earlier is not None:
            reference, label = earlier, "the ROM"
        morpher, moved, values = Morpher(Triangulation(reference)), [], []
        for mesh, run, name in zip(meshes, runs, names, strict=True):
            if same_cells(mesh, reference):
                moved.append(np.asarray(mesh.nodes, float))
                values.append(run)
                continue
            own = Triangulation(mesh)
            try:
                moves = morpher.spread(morpher.onto(own))
            except ValueError as error:
                raise ValueError(f"Cannot morph {label} onto {name}. {error}") from None
            moved.append(np.asarray(reference.nodes, float) + moves)
            if folded := morpher.mesh.folded(moved[-1]):
                warnings.warn(
                    f"Morphing the mesh of {label} onto {name} folds {folded} of its "
                    "simplices, so answers are poor there. Split the box, or name more boundaries "
                    "so that they say which parts correspond.",
                    stacklevel=5,
                )
            there = Triangulation(reference.moved(moved[-1]))
            floats = run.astype(np.result_type(run, np.float32))
            values.append(rounded_resampled(np.asarray(Transfer.between(own, there)(floats))))
        nodes = np.array(moved)
    spread = (nodes - nodes.mean(axis=0)).reshape(len(nodes), -1)
    weights = Kriging.fitted(points, spread @ spread.T).weights(points)
    return Morphed(reference, Shapes(real(rounded_nodes(nodes)), weights), np.stack(values, axis=1))

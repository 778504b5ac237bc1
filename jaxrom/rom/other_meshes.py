"""Answers on a mesh of the user's."""

import warnings
import weakref
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.core.arrays import is_concrete
from jaxrom.core.modules import replace
from jaxrom.geometry.faces import facet_normals
from jaxrom.geometry.mesh import Mesh, same_cells
from jaxrom.geometry.morphing import Morpher
from jaxrom.geometry.transfer import Transfer
from jaxrom.geometry.triangulation import Triangulation, can_triangulate, unit
from jaxrom.models.model import AbstractModel
from jaxrom.models.solver import Solution
from jaxrom.models.tabulated import Shapes, Tabulated

# A facet may be off by these shares of its own width, and of how far the runs' shapes differ there.
_OF_A_FACET, _OF_THE_RUNS = 0.25, 0.1
_ALIKE = 2  # Beyond this factor in its points, the folds say nothing of a mesh.


class Way(NamedTuple):
    """To a user's mesh.

    Attributes:
        target: that mesh, with its points where the model has its values.
        nodes: those of the model's mesh, on that shape.
        transfer: None if the two have the same cells.
    """

    given: Mesh
    target: Mesh
    nodes: np.ndarray
    transfer: Transfer | None


# The last mesh of each model: a sweep or a gradient asks for one many times.
_LAST: weakref.WeakKeyDictionary[AbstractModel, Way] = weakref.WeakKeyDictionary()


_shape_at = eqx.filter_jit(Shapes.at)


def _transfer(own: Mesh, shapes: np.ndarray | None, mesh: Mesh) -> tuple[np.ndarray, Transfer]:
    """The reference mesh is morphed onto the user's, as it was onto each run's."""
    morpher, target = Morpher(Triangulation(own)), Triangulation(mesh)
    moves, nodes = morpher.onto(target), np.asarray(own.nodes, float)
    if shapes is not None:
        # As far as it can, the inside moves as the runs' meshes did.
        known = (shapes - nodes).reshape(len(shapes), -1, nodes.shape[1])
        outlines = known[:, morpher.outline].reshape(len(shapes), -1)
        mix = np.linalg.lstsq(outlines.T, moves.ravel(), rcond=0.01)[0]
        nodes, moves = (
            nodes + np.tensordot(mix, known, 1),
            moves - (mix @ outlines).reshape(moves.shape),
        )
    nodes = nodes + morpher.spread(moves)
    return nodes, Transfer.between(Triangulation(own.moved(nodes)), target)


def way_onto(model: AbstractModel, mesh: Mesh) -> Way:
    """From the model's mesh to another."""
    own, shapes = model.grid, model.shapes if isinstance(model, Tabulated) else None
    if isinstance(own, Mesh) and own.dimension and mesh.dimension:
        target = mesh.holding(len(mesh.nodes)) if own.at_nodes else mesh.in_cells()
        if same_cells(own, target) and (shapes or np.array_equal(own.nodes, mesh.nodes)):
            return Way(mesh, target, np.asarray(mesh.nodes, float), None)
        if can_triangulate(own) and can_triangulate(target):
            nodes = None if shapes is None else np.asarray(shapes.nodes, float)
            return Way(mesh, target, *_transfer(own, nodes, target))
    raise ValueError(
        "grid= needs the ROM's runs and this mesh to have linear cells in 2D or 3D, and no unused "
        "nodes: Mesh(points, cells, boundaries)."
    )


def moved_to(model: AbstractModel, solution: Solution, mesh: Mesh) -> Solution:
    """A solution of the model, on a mesh of the same shape."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"grid must be a jaxrom.Mesh; got {type(mesh).__name__}.")
    if not is_concrete((model.grid, mesh)):
        raise TypeError("With grid=, close over the ROM and the mesh; they cannot be traced.")
    if model not in _LAST or not any(known is mesh for known in _LAST[model][:2]):
        with jax.ensure_compile_time_eval():
            _LAST[model] = way_onto(model, mesh)
    _, target, _, transfer = _LAST[model]
    states = solution.state, solution.states
    if transfer is not None:
        states = jax.tree.map(
            lambda x: jnp.asarray(transfer(np.asarray(x) if is_concrete(x) else x)), states
        )
    return replace(solution, state=states[0], states=states[1], grid=target)


def meshed_afresh(model: AbstractModel) -> bool:
    """Whether the last mesh given has other cells than the model's, and about as many points."""
    way = _LAST[model]
    return way.transfer is not None and 1 / _ALIKE < way.target.shape[0] / model.shape[0] < _ALIKE


def warn_of_another_shape(model: AbstractModel, mu: np.ndarray) -> None:
    """Compare the named boundaries of the last mesh given with those at these parameters."""
    own = cast(Mesh, model.grid)
    shapes = model.shapes if isinstance(model, Tabulated) else None
    wanted, runs = np.asarray(own.nodes, float), np.asarray(own.nodes)[None]
    if shapes is not None:
        wanted, runs = (
            np.asarray(_shape_at(shapes, jnp.asarray(mu)), float),
            np.asarray(shapes.nodes),
        )
    for name in own.boundaries if own.dimension == len(own.axes) else ():
        facets = np.asarray(own.boundaries[name])
        areas = np.asarray(facet_normals(wanted, facets))
        offsets = [x[..., facets, :].mean(axis=-2) for x in (_LAST[model].nodes - wanted, runs)]
        off, heights = (np.sum(x * unit(areas), axis=-1) for x in offsets)
        widths = np.linalg.norm(areas, axis=1) ** (1 / (own.dimension - 1))
        if np.any(np.abs(off) > _OF_A_FACET * widths + _OF_THE_RUNS * np.ptp(heights, axis=0)):
            warnings.warn(
                f"The boundary {name!r} of grid= lies up to {np.abs(off).max():.3g} from the shape "
                "at these parameters, whose flow is carried over. Give a mesh of that shape.",
                stacklevel=4,
            )

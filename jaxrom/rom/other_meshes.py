"""Answers on a mesh of the user's."""

import weakref

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.core.arrays import is_concrete
from jaxrom.core.modules import replace
from jaxrom.geometry.mesh import Mesh, same_cells
from jaxrom.geometry.morphing import Morpher
from jaxrom.geometry.transfer import Transfer
from jaxrom.geometry.triangulation import Triangulation, can_triangulate
from jaxrom.models.model import AbstractModel
from jaxrom.models.solver import Solution
from jaxrom.models.tabulated import Tabulated

# The last mesh of each model with its transfer: a sweep or a gradient asks for one many times.
_LAST: weakref.WeakKeyDictionary[AbstractModel, tuple[Mesh, Mesh, Transfer | None]] = (
    weakref.WeakKeyDictionary()
)


def _transfer(own: Mesh, shapes: np.ndarray | None, mesh: Mesh) -> Transfer:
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
    return Transfer.between(Triangulation(own.moved(nodes + morpher.spread(moves))), target)


def _prepared(model: AbstractModel, mesh: Mesh) -> tuple[Mesh, Transfer | None]:
    """The mesh with its points where the model has its values, and the way there if they differ."""
    own, shapes = model.grid, model.shapes if isinstance(model, Tabulated) else None
    if isinstance(own, Mesh) and own.dimension and mesh.dimension:
        target = mesh.holding(len(mesh.nodes)) if own.at_nodes else mesh.in_cells()
        if same_cells(own, target) and (shapes or np.array_equal(own.nodes, mesh.nodes)):
            return target, None
        if can_triangulate(own) and can_triangulate(target):
            nodes = None if shapes is None else np.asarray(shapes.nodes, float)
            return target, _transfer(own, nodes, target)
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
            _LAST[model] = mesh, *_prepared(model, mesh)
    _, target, transfer = _LAST[model]
    states = solution.state, solution.states
    if transfer is not None:
        states = jax.tree.map(
            lambda x: jnp.asarray(transfer(np.asarray(x) if is_concrete(x) else x)), states
        )
    return replace(solution, state=states[0], states=states[1], grid=target)

"""An aligned space's reference coordinates, as the fit uses them: on a mesh, or on a grid."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.alignment.mesh_registration import path
from jaxrom.core.arrays import real
from jaxrom.geometry.elements import Sparse
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.triangulation import Triangulation
from jaxrom.spaces.field_frame import FieldFrame
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.kriging import centred_products
from jaxrom.spaces.maps import corners
from jaxrom.spaces.node_maps import NodeMaps
from jaxrom.spaces.space import combine

Residuals = Float[np.ndarray, "runs fields n"]


@eqx.filter_jit
def _blend(space: FlowFrame | FieldFrame, q: Array) -> Array:
    return space.blend(q, 0, None, True, q).reshape(space.shape[0], -1)


class Reference(abc.ABC):
    """The runs, `aligned` at the vertices, and the `velocities` that take those to each run."""

    space: FlowFrame | FieldFrame
    aligned: Float[np.ndarray, "runs vertices fields"]
    velocities: Float[np.ndarray, "runs vertices d"]

    @abc.abstractmethod
    def reader(self, q: np.ndarray) -> Sparse:
        """From a blend's values to the vertices."""

    @abc.abstractmethod
    def carried(self, own: Residuals) -> tuple[np.ndarray, Residuals]:
        """What moves of each run's residual, gathered at the vertices; and what stays."""

    @abc.abstractmethod
    def _gradients(self, values: np.ndarray) -> Float[np.ndarray, "vertices d"]: ...

    def state(self, q: np.ndarray) -> Float[Array, "fields n"]:
        """A blend."""
        return _blend(self.space, real(q))

    def slopes(self, runs: Float[np.ndarray, "runs vertices"], q: np.ndarray) -> np.ndarray:
        """About how a blend of aligned values changes with each weight."""
        return runs - np.einsum("kvd,vd->kv", self.velocities, self._gradients(q @ runs))

    def products(self, fields: int) -> Float[np.ndarray, "runs runs"]:
        """Of the first fields' slopes, each over the field's deviation."""
        mean = np.full(len(self.aligned), 1 / len(self.aligned))
        each = np.moveaxis(self.aligned[..., :fields].astype(float), -1, 0)
        return sum(centred_products(self.slopes(x, mean) / (x.std() or 1)) for x in each)  # type: ignore[return-value]


class OnAMesh(Reference):
    """The vertices of its triangulation."""

    space: FlowFrame

    def __init__(self, space: FlowFrame, mesh: Mesh) -> None:
        self.space, self.mesh = space, Triangulation(mesh)
        self.aligned = np.asarray(space.aligned[0])
        self.velocities = np.tensordot(space.coefficients[0], np.asarray(space.modes[0]), 1)

    def _between_vertices(self, q: np.ndarray) -> Sparse:
        _, places = path(self.space.tracker, np.tensordot(q, self.velocities, 1))
        return self.mesh.linear_reader(*places.on_host())

    def reader(self, q: np.ndarray) -> Sparse:
        return self._between_vertices(q) @ self.mesh.from_points

    def carried(self, own: Residuals) -> tuple[np.ndarray, Residuals]:
        mobile = np.asarray(self.space.mobility[0])
        readers = (self._between_vertices(q)[self.mesh.points] for q in -np.eye(len(own)))
        moved = [x * mobile @ y for x, y in zip(own, readers, strict=True)]
        return np.array(moved), own * (1 - mobile)

    def _gradients(self, values: np.ndarray) -> np.ndarray:
        return self.mesh.gradients(values)


@eqx.filter_jit
def _shift(maps: NodeMaps, q: Array) -> Array:
    return maps.at_cells(combine(q, maps.knots[-1, 0]))


@eqx.filter_jit
def _inverse(maps: NodeMaps, q: Array) -> Array:
    return maps.inverse(combine(q, maps.knots[-1, 0]), [*map(np.arange, maps.shape)])


@eqx.filter_jit
def _corners(maps: NodeMaps, positions: Array) -> tuple[Array, ...]:
    around = zip(*corners(list(positions), maps.shape, maps.periodic), strict=True)
    return tuple(jnp.stack(part, axis=-1).ravel() for part in around)


class OnAGrid(Reference):
    """The centres of its cells. Lengths are in cells."""

    def __init__(self, space: FieldFrame) -> None:
        self.space, self.maps = space, space.maps
        runs, each = np.asarray(space.dictionary.snapshots[-1]), np.eye(len(space.parameters))
        shifts = np.array([_shift(self.maps, real(q)) for q in each])
        self.velocities = shifts.reshape(*shifts.shape[:2], -1).swapaxes(1, 2)
        pairs = zip(each, runs.reshape(*runs.shape[:2], -1), strict=True)
        self.aligned = np.array([self.reader(q) @ run.T for q, run in pairs])

    def _reading(self, positions: np.ndarray | Array) -> Sparse:
        index, shares = map(np.asarray, _corners(self.maps, real(positions)))
        count = math.prod(self.maps.shape)
        return Sparse((shares, index, np.arange(count + 1) * (len(index) // count)), (count,) * 2)

    def reader(self, q: np.ndarray) -> Sparse:
        return self._reading(np.indices(self.maps.shape) + np.asarray(_shift(self.maps, real(q))))

    def carried(self, own: Residuals) -> tuple[np.ndarray, Residuals]:
        readers = (self._reading(_inverse(self.maps, real(q))) for q in np.eye(len(own)))
        return np.array([x @ y for x, y in zip(own, readers, strict=True)]), 0 * own

    def _gradients(self, values: np.ndarray) -> np.ndarray:
        return np.stack(np.gradient(values.reshape(self.maps.shape)), -1).reshape(len(values), -1)

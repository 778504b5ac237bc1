"""The equations that a fit measures its answers by, and those of a model."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import real
from jaxrom.core.implicit import Operator
from jaxrom.core.modules import replace
from jaxrom.geometry.elements import Sparse
from jaxrom.geometry.face_table import FaceTable
from jaxrom.geometry.grid_cells import grid_links
from jaxrom.models.body_fitted import BodyFitted
from jaxrom.models.boundaries import Wall
from jaxrom.models.discretisation import Discretisation
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.inverse_jacobian import Posed, State
from jaxrom.models.law import Conversion
from jaxrom.models.mesh_scheme import MeshScheme
from jaxrom.models.reconstructions import PiecewiseConstant
from jaxrom.models.scheme import AbstractScheme


class Balance(abc.ABC):
    """Equations on the flattened cells or nodes of a grid or a mesh.

    Attributes:
        own: the runs' residuals; None if they have none.
    """

    resolves_cells = True  # Whether it is like the runs' scheme from one cell to the next.
    equation: AbstractEquation
    conversion: Conversion
    own: Float[np.ndarray, "runs fields n"] | None = None

    @abc.abstractmethod
    def poser(self, usable: np.ndarray) -> Callable[[np.ndarray, State], Posed]:
        """From a point and the fields that are interpolated there, knowing the usable runs only."""

    @abc.abstractmethod
    def links(self, mu: np.ndarray | None = None) -> Sparse:
        """Between volumes that share a face: ones, or given a point, those faces' sizes."""

    @abc.abstractmethod
    def force(self, mu: np.ndarray, pressure: np.ndarray) -> Float[np.ndarray, " d"]:
        """That of a pressure on the walls."""


class OnFaces(Balance):
    """A balance on the volumes of a `table` of faces."""

    table: FaceTable

    @abc.abstractmethod
    def areas(self, mu: np.ndarray) -> Float[np.ndarray, "d faces"]:
        """The faces' area vectors."""

    @abc.abstractmethod
    def walls(self) -> np.ndarray:
        """Which faces of the boundary are walls."""

    def links(self, mu: np.ndarray | None = None) -> Sparse:
        return self.table.links(None if mu is None else np.linalg.norm(self.areas(mu), axis=0))

    def force(self, mu: np.ndarray, pressure: np.ndarray) -> np.ndarray:
        rim = self.table.rim
        return self.areas(mu)[:, rim] @ (pressure[np.asarray(self.table.owner)[rim]] * self.walls())


class _PosedModel(Posed):
    scheme: AbstractScheme
    mu: Array

    def _losses(self, scheme: AbstractScheme, w: Array) -> Array:
        shaped = w.reshape(-1, *scheme.grid.shape)
        return -scheme.rate(shaped, jnp.zeros((), w.dtype), self.mu).reshape(w.shape)

    def residual(self, w: Array, blend: Array) -> Array:
        return self._losses(self.scheme, w)

    def compact(self, about: Array, least: Array) -> Operator:
        return lambda w: self._losses(replace(self.scheme, reconstruction=PiecewiseConstant()), w)


@eqx.filter_jit
def _placed(scheme: AbstractScheme, mu: Array) -> AbstractScheme:
    return scheme.placed(mu)


class _OfAModel(Balance):
    """A `FiniteVolume` model's scheme, which its runs satisfy."""

    def __init__(self, model: FiniteVolume) -> None:
        self.model, self.equation = model, model.equation
        self.conversion = Conversion(tuple(range(len(model.fields))), False, ())

    def poser(self, usable: np.ndarray) -> Callable[[np.ndarray, State], Posed]:
        return lambda mu, _: _PosedModel(_placed(self.model.scheme, real(mu)), real(mu))


class MeshBalance(_OfAModel, OnFaces):
    """That of a model on a mesh."""

    def __init__(self, model: FiniteVolume) -> None:
        super().__init__(model)
        assert isinstance(model.scheme, MeshScheme)
        self.scheme, self.table = model.scheme, model.scheme.table

    def areas(self, mu: np.ndarray) -> np.ndarray:
        return np.asarray(_placed(self.scheme, real(mu)).geometry.metrics.areas)  # type: ignore[attr-defined]

    def walls(self) -> np.ndarray:
        named = [isinstance(rule, Wall) for rule in self.scheme.rules]
        return np.repeat(named, np.diff(self.table.starts))


@eqx.filter_jit
def _force_on_sides(scheme: Discretisation, mu: Array, pressure: Array) -> Array:
    total = jnp.zeros(pressure.ndim, pressure.dtype)
    for axis, sides in enumerate(scheme.sides):
        for side in (side for side, rule in enumerate(sides or ()) if isinstance(rule, Wall)):
            if isinstance(scheme, BodyFitted):
                faces = scheme.boundary(mu, None, axis, side)
                pushed = (faces.length.ravel() * pressure.take(-side, axis))[None]
                total += jnp.sum(faces.normal.reshape(2, -1) * pushed, axis=1)
            else:
                pushed = (pressure * scheme.grid.volumes).take(-side, axis).sum()
                width = jnp.diff(scheme.grid.edges[axis])[-side]
                total = total.at[axis].add((2 * side - 1) * pushed / width)
    return total


class GridBalance(_OfAModel):
    """That of a model on a Cartesian or a body-fitted grid."""

    def links(self, mu: np.ndarray | None = None) -> Sparse:
        return grid_links(self.model.grid)

    def force(self, mu: np.ndarray, pressure: np.ndarray) -> np.ndarray:
        shaped = real(pressure.reshape(self.model.shape))
        return np.asarray(_force_on_sides(self.model.stencils, real(mu), shaped))

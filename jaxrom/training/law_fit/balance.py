"""The equations that a fit measures its answers by: a law on the runs' mesh, or a model's own."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float, PyTree

from jaxrom.core.arrays import dot, real
from jaxrom.core.implicit import Operator
from jaxrom.core.modules import replace
from jaxrom.core.tolerances import UNDERFLOW
from jaxrom.geometry.face_table import FaceTable, control_faces
from jaxrom.geometry.faces import sums
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.triangulation import unit
from jaxrom.models.boundaries import Wall
from jaxrom.models.central_scheme import CentralScheme, Setting
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.law import Conversion, Law
from jaxrom.models.mesh_scheme import MeshScheme
from jaxrom.models.model import AbstractModel
from jaxrom.models.reconstructions import PiecewiseConstant
from jaxrom.spaces.kriging import Kriging, centred_products
from jaxrom.spaces.weights import Weights, unit_points
from jaxrom.training.law_fit import checks
from jaxrom.training.members import Members
from jaxrom.training.settings import LAW_FIT

State = Float[np.ndarray, "fields n"]
weights_at = eqx.filter_jit(Weights.__call__)
_residual = eqx.filter_jit(CentralScheme.residual)


class Posed(eqx.Module):
    """The equations at one parameter point, for conserved states."""

    @abc.abstractmethod
    def residual(self, w: Array, blend: Array) -> Array:
        """What each volume loses. The interpolated `blend` has the boundary's data."""

    @abc.abstractmethod
    def compact(self, about: Array, least: Array) -> Operator:
        """A like residual that reads only across each face, with at `least` some dissipation."""


class Balance(abc.ABC):
    """Equations on a mesh.

    Attributes:
        own: the runs' residuals; None if they have none.
    """

    equation: AbstractEquation
    conversion: Conversion
    table: FaceTable
    own: Float[np.ndarray, "runs fields n"] | None = None

    @abc.abstractmethod
    def poser(self, usable: np.ndarray) -> Callable[[np.ndarray, State], Posed]:
        """From a point and the fields that are interpolated there, knowing the usable runs only."""

    @abc.abstractmethod
    def areas(self, mu: np.ndarray) -> Float[np.ndarray, "d faces"]:
        """The faces' area vectors."""

    @abc.abstractmethod
    def walls(self) -> np.ndarray:
        """Which faces of the boundary are walls."""


class _PosedModel(Posed):
    scheme: MeshScheme
    mu: Array

    def _losses(self, scheme: MeshScheme, w: Array) -> Array:
        volumes = scheme.geometry_at(self.mu).metrics.volumes
        return -scheme.rate(w, jnp.zeros((), w.dtype), self.mu) * volumes[None]

    def residual(self, w: Array, blend: Array) -> Array:
        return self._losses(self.scheme, w)

    def compact(self, about: Array, least: Array) -> Operator:
        return lambda w: self._losses(replace(self.scheme, reconstruction=PiecewiseConstant()), w)


class ModelBalance(Balance):
    """A `FiniteVolume` model's scheme, which its runs satisfy."""

    def __init__(self, model: FiniteVolume) -> None:
        assert isinstance(model.scheme, MeshScheme)
        self.scheme, self.equation, self.table = model.scheme, model.equation, model.scheme.table
        self.conversion = Conversion(tuple(range(len(model.fields))), False, ())
        self._placed = eqx.filter_jit(MeshScheme.placed)

    def poser(self, usable: np.ndarray) -> Callable[[np.ndarray, State], Posed]:
        return lambda mu, _: _PosedModel(self._placed(self.scheme, real(mu)), real(mu))

    def areas(self, mu: np.ndarray) -> np.ndarray:
        return np.asarray(self._placed(self.scheme, real(mu)).geometry_at(real(mu)).metrics.areas)

    def walls(self) -> np.ndarray:
        named = [isinstance(rule, Wall) for rule in self.scheme.rules]
        return np.repeat(named, np.diff(self.table.starts))


class _PosedLaw(Posed):
    """The blend's primitive values on each open boundary are shifted to their interpolated `means`.

    Loads feel an error in the free stream far more than any other.
    """

    scheme: CentralScheme
    setting: Setting
    shares: Float[Array, "boundaries n"]
    means: Float[Array, "fields boundaries"]

    def residual(self, w: Array, blend: Array) -> Array:
        law = self.scheme.equation.at(self.setting.mu)
        v = law.to_primitive(blend)
        reached = jnp.sign(self.shares) / jnp.maximum(
            jnp.sign(self.shares).sum(0, keepdims=True), 1
        )
        given = law.to_conserved(v + dot(self.means - dot(v, self.shares.T), reached))
        return self.scheme.residual(w, given, self.setting)

    def compact(self, about: Array, least: Array) -> Operator:
        return self.scheme.compact(about, self.setting, least)


@eqx.filter_jit
def _in_both_variables(
    equation: AbstractEquation, conversion: Conversion, states: Array, mus: Array
) -> PyTree:
    def of(state: Array, mu: Array) -> tuple[Array, Array]:
        w = conversion.conserved(law := equation.at(mu), state)
        return w, law.to_primitive(w)

    return jax.vmap(of)(states, mus)


class LawBalance(Balance):
    """A law on another solver's runs. It raises `LawMismatch` unless they satisfy it."""

    def __init__(
        self, law: Law, model: AbstractModel, members: Members, logarithmic: np.ndarray
    ) -> None:
        mesh = model.grid
        assert isinstance(mesh, Mesh)
        checks.require_fields(law, mesh, model.fields)
        self.model, self.mesh, self.points = model, mesh, members.points
        self.equation, (self.table, self._areas) = law.equation, control_faces(mesh)
        self.conversion = Conversion.of(law.equation, model.fields, mesh.axes)
        self.scheme = CentralScheme.of(law.equation, self.table, mesh.at_nodes)
        self._rim, self._no_slip = np.asarray(self.table.owner)[self.table.rim], None
        self._fixed: tuple | None = None
        finals = members.states[-1]
        parts = law.equation, self.conversion, real(finals), real(self.points)
        runs, primitives = map(np.asarray, _in_both_variables(*parts))
        middle = np.linalg.norm(unit_points(self.points)[0] - 0.5, axis=1).argmin()
        at, names = self.points[middle], [model.fields[row] for row in self.conversion.rows]
        checks.require_balance(self.scheme, self._setting(at, None), runs[middle], names)
        areas = np.array([self.areas(mu)[:, self.table.rim] for mu in self.points])
        walls, self._no_slip = checks.find_walls(law, mesh, self.table, runs, areas)
        self.scheme = replace(self.scheme, walls=jnp.asarray(walls))
        self._fit_damping(real(runs[middle]), self._setting(at, finals[middle]))
        triples = zip(map(real, runs), self.points, finals, strict=True)
        self.own = np.array([_residual(self.scheme, w, w, self._setting(*x)) for w, *x in triples])
        self._shares = self._open_boundaries(walls, np.linalg.norm(areas[middle], axis=0))
        self._means = primitives @ self._shares.T
        sizes = np.abs(self._means).max(axis=(0, 2), keepdims=True, initial=0) + UNDERFLOW
        products = centred_products(self._means / sizes)
        self._entering = Kriging.fitted(self.points, products, logarithmic)

    def _open_boundaries(self, walls: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Each point's share in the mean over each. Points that touch a wall have none."""
        patch = np.repeat(np.arange(len(self.table.patches)), np.diff(self.table.starts))
        found = np.zeros((len(self.table.patches), *self.mesh.shape))
        np.add.at(found, (patch, self._rim), sizes * ~np.isin(self._rim, self._rim[walls]))
        found = found[found.any(axis=1)]
        return found / found.sum(axis=1, keepdims=True)

    def _fit_damping(self, run: Array, setting: Setting) -> None:
        """The coefficients that leave the least of a run's residual, away from the boundary."""
        inside = ~np.isin(np.arange(run.shape[1]), self._rim)
        sizes = np.linalg.norm(np.asarray(setting.areas), axis=0)
        scale = np.bincount(np.asarray(self.table.owner), sizes, len(inside))
        scale += np.bincount(np.asarray(self.table.neighbour), sizes[self.table.inner], len(inside))

        def left(damping: np.ndarray) -> np.ndarray:
            scheme = replace(self.scheme, damping=real(damping))
            return np.abs(np.asarray(_residual(scheme, run, run, setting))) @ (inside / scale)

        usual, undamped = np.array(LAW_FIT.damping), left(np.zeros(2)) + UNDERFLOW
        found = scipy.optimize.minimize(
            lambda x: np.sum(left(x * usual) / undamped),
            np.ones(2),
            method="Nelder-Mead",
            bounds=[(0, None)] * 2,
            options={"xatol": 0.01, "fatol": 0.01, "initial_simplex": [[1, 1], [0.5, 1], [1, 0.5]]},
        )
        self.scheme = replace(self.scheme, damping=real(found.x * usual))

    def _geometry(self, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._fixed is not None:
            return self._fixed
        mesh = self.model.grid_at(mu)
        assert isinstance(mesh, Mesh)
        found = self._areas(np.asarray(mesh.nodes, float)), np.asarray(mesh.points).T
        self._fixed = found if mesh is self.mesh else None
        return found

    def areas(self, mu: np.ndarray) -> np.ndarray:
        return self._geometry(mu)[0]

    def walls(self) -> np.ndarray:
        return np.asarray(self.scheme.walls)

    def _setting(self, mu: np.ndarray, state: State | None) -> Setting:
        (areas, points), walls, pinned = self._geometry(mu), self.walls(), None
        if self.mesh.at_nodes and walls.any():
            outward = areas[:, self.table.rim][:, walls].T
            normals = unit(sums(self._rim[walls], outward, points.shape[1])).T
            pinned = normals[:, None] * normals
            pinned[..., self._rim[self._no_slip]] = np.eye(len(points))[..., None]
        viscosity = None if state is None else self.conversion.viscosity(state)
        return jax.tree.map(real, Setting(mu, areas, points, pinned, viscosity))  # type: ignore[arg-type]

    def poser(self, usable: np.ndarray) -> Callable[[np.ndarray, State], Posed]:
        weights = self._entering.weights(self.points, usable)

        def posed(mu: np.ndarray, state: State) -> Posed:
            means = np.tensordot(np.asarray(weights_at(weights, real(mu))), self._means, 1)
            return _PosedLaw(self.scheme, self._setting(mu, state), real(self._shares), real(means))

        return posed

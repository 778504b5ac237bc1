"""A law on another solver's runs, as the balance that a fit measures its answers by."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PyTree

from jaxrom.core.arrays import dot, real
from jaxrom.core.modules import replace
from jaxrom.core.tolerances import UNDERFLOW
from jaxrom.geometry.face_table import control_faces
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.central_scheme import CentralScheme, PosedCentral, Setting
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.inverse_jacobian import Posed, State
from jaxrom.models.law import Conversion, Law
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.spaces.kriging import Kriging, centred_products
from jaxrom.spaces.weights import weights_at
from jaxrom.training.law_fit import checks
from jaxrom.training.law_fit.balance import OnFaces
from jaxrom.training.members import Members
from jaxrom.training.settings import LAW_FIT
from jaxrom.training.shapes import from_the_middle

_residual = eqx.filter_jit(CentralScheme.residual)


class _PosedLaw(PosedCentral):
    """The blend's primitive values on each open boundary are shifted to their interpolated `means`.

    Loads feel an error in the free stream far more than any other.
    """

    shares: Float[Array, "boundaries n"]
    means: Float[Array, "fields boundaries"]

    def residual(self, w: Array, blend: Array) -> Array:
        law = self.scheme.equation.at(self.setting.mu)
        v = law.to_primitive(blend)
        reached = jnp.sign(self.shares) / jnp.maximum(
            jnp.sign(self.shares).sum(0, keepdims=True), 1
        )
        given = law.to_conserved(v + dot(self.means - dot(v, self.shares.T), reached))
        return super().residual(w, given)


@eqx.filter_jit
def _in_both_variables(
    equation: AbstractEquation, conversion: Conversion, states: Array, mus: Array
) -> PyTree:
    def of(state: Array, mu: Array) -> tuple[Array, Array]:
        w = conversion.conserved(law := equation.at(mu), state)
        return w, law.to_primitive(w)

    return jax.vmap(of)(states, mus)


class LawBalance(OnFaces):
    """A law on another solver's runs. It raises `LawMismatch` unless they satisfy it."""

    def __init__(
        self, law: Law, model: AbstractModel, members: Members, logarithmic: np.ndarray
    ) -> None:
        mesh = model.grid
        assert isinstance(mesh, Mesh)
        checks.require_fields(law, (mesh.dimension, len(mesh.axes)), model.fields)
        self.model, self.mesh, self.points = model, mesh, members.points
        self.resolves_cells = mesh.at_nodes  # Solvers with values in cells are mostly upwind.
        self.equation, (self.table, self._areas) = law.equation, control_faces(mesh)
        self.conversion = Conversion.of(law.equation, model.fields, mesh.axes)
        self.scheme = CentralScheme.of(law.equation, self.table, mesh.at_nodes)
        self._rim = np.asarray(self.table.owner)[self.table.rim]
        self.no_slip = np.zeros(len(self._rim), bool)
        self._fixed: tuple | None = None
        finals = members.states[-1]
        parts = law.equation, self.conversion, real(finals), real(self.points)
        runs, primitives = map(np.asarray, _in_both_variables(*parts))
        middle = self._central_run()
        at, names = self.points[middle], [model.fields[row] for row in self.conversion.rows]
        checks.require_balance(self.scheme, self._setting(at, None), runs[middle], names)
        areas = np.array([self.areas(mu)[:, self.table.rim] for mu in self.points])
        walls, self.no_slip = checks.find_walls(law, mesh, self.table, runs, areas)
        self.scheme = replace(self.scheme, walls=jnp.asarray(walls))
        self._fit_damping(real(runs[middle]), self._setting(at, finals[middle]))
        triples = zip(map(real, runs), self.points, finals, strict=True)
        self.own = np.array([_residual(self.scheme, w, w, self._setting(*x)) for w, *x in triples])
        self._shares = self._open_boundaries(walls, np.linalg.norm(areas[middle], axis=0))
        self._means = primitives @ self._shares.T
        sizes = np.abs(self._means).max(axis=(0, 2), keepdims=True, initial=0) + UNDERFLOW
        products = centred_products(self._means / sizes)
        self._entering = Kriging.fitted(self.points, products, logarithmic)

    def _central_run(self) -> int:
        """Of those on the mesh itself. A run that was resampled no longer shows its scheme."""
        order = from_the_middle(self.points)
        if not isinstance(self.model, Tabulated) or self.model.shapes is None:
            return int(order[0])
        moves = np.asarray(self.model.shapes.nodes) - np.asarray(self.mesh.nodes)
        return int(order[np.abs(moves).max(axis=(1, 2))[order].argmin()])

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

        usual, undamped = np.array(LAW_FIT.damping), left(np.zeros(3)) + UNDERFLOW
        found = scipy.optimize.minimize(
            lambda x: np.sum(left(x * usual) / undamped),
            np.ones(3),
            method="Nelder-Mead",
            bounds=[(0, None), (0, None), (0, 1 / usual[2])],  # An exponent of 1 is isotropic.
            options={"xatol": 0.01, "fatol": 0.01, "initial_simplex": 1 - np.eye(4, 3, -1) / 2},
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
        areas, points = self._geometry(mu)
        pinned = self.scheme.pinned(areas, self.no_slip) if self.mesh.at_nodes else None
        viscosity = None if state is None else self.conversion.viscosity(state)
        return jax.tree.map(real, Setting(mu, areas, points, pinned, viscosity))  # type: ignore[arg-type]

    def poser(self, usable: np.ndarray) -> Callable[[np.ndarray, State], Posed]:
        weights = self._entering.weights(self.points, usable)

        def posed(mu: np.ndarray, state: State) -> Posed:
            means = np.tensordot(np.asarray(weights_at(weights, real(mu))), self._means, 1)
            return _PosedLaw(self.scheme, self._setting(mu, state), real(self._shares), real(means))

        return posed

"""Correct a gas's answer on a mesh that no run had.

Each new mesh has an error of its own, above all in the lift. Only its own residual shows that.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import extended, is_concrete, real
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.modules import replace
from jaxrom.core.tolerances import UNDERFLOW
from jaxrom.geometry.face_table import control_faces
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.central_scheme import CentralScheme, PosedCentral, Setting
from jaxrom.models.euler import Euler
from jaxrom.models.inverse_jacobian import DISSIPATIONS, Factors, State, corrected, residual_of
from jaxrom.models.law import Conversion
from jaxrom.models.solver import Solution
from jaxrom.rom.estimate import MARGIN

UNNAMED = ""  # Stands for the faces of the boundary that have no name.


class Corrected(NamedTuple):
    """All fields, and for each the relative L1 error that the law still sees."""

    state: State
    left: Float[np.ndarray, " fields"]


@eqx.filter_jit
def _changed(conversion: Conversion, gas: Euler, state: Array, w: Array) -> Array:
    return conversion.changed(gas, state, w)


class MeshCorrection(eqx.Module):
    """Corrections towards the solution of a `CentralScheme` that reproduces the runs.

    Attributes:
        gamma: of each run.
        floors: of each field's estimate, for the error that the law did not see in the folds.
    """

    gamma: Float[Array, " runs"]
    damping: Float[Array, " 3"]
    floors: Float[Array, " fields"]
    walls: tuple[str, ...] = eqx.field(static=True)
    no_slip: tuple[str, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def answers(
        self, mesh: Mesh, fields: tuple[str, ...], state: State, gamma: float
    ) -> Iterator[Corrected]:
        """The state, and then after each correction the best so far."""
        gas, (table, areas_at) = Euler(gamma, mesh.dimension), control_faces(mesh)
        gas, conversion = replace(gas, gamma=real(gamma)), Conversion.of(gas, fields, mesh.axes)
        names = np.repeat([*mesh.boundaries, UNNAMED], np.diff(table.starts))
        scheme = CentralScheme.of(gas, table, mesh.at_nodes)
        walls = jnp.asarray(np.isin(names, self.walls))
        scheme = replace(scheme, walls=walls, damping=real(self.damping))
        areas = areas_at(np.asarray(mesh.nodes, float))
        pinned = scheme.pinned(areas, np.isin(names, self.no_slip)) if mesh.at_nodes else None
        parts = np.zeros(0), areas, np.asarray(mesh.points).T, pinned, conversion.viscosity(state)
        posed = PosedCentral(scheme, Setting(*parts)).padded()  # type: ignore[arg-type]
        count, room = state.shape[1], posed.scheme.others.shape[1]

        def padded(values: State) -> Array:
            return real(extended(values, room))

        def error_of(w: State) -> State:
            return inverse(np.asarray(residual_of(posed, padded(w), given), float)[:, :count])

        def answer(w: State, error: State) -> Corrected:
            found, ahead = (
                np.asarray(_changed(conversion, gas, whole, padded(x)))[:, :count]
                for x in (w, w - error)
            )
            sizes = np.abs(found).sum(axis=1) + UNDERFLOW
            return Corrected(found, np.abs(found - ahead).sum(axis=1) / sizes)

        given = conversion.conserved(gas, whole := padded(state))
        inverse = Factors(table.links(), room)(posed, given, real(DISSIPATIONS[0]))
        w = np.asarray(given, float)[:, :count]
        yield (best := Corrected(state, answer(w, error := error_of(w)).left))
        for found in itertools.starmap(answer, corrected(error_of, w, error)):
            yield (best := found if found.left[0] < best.left[0] else best)

    def __call__(self, solution: Solution, weights: Float[Array, " runs"]) -> Solution:
        """A solution on its `grid`, corrected. Its derivatives stay those of the ROM's answer."""
        mesh, fields = solution.grid, solution.fields
        assert isinstance(mesh, Mesh)

        @numpy_promotion()
        def on_host(own: MeshCorrection, *parts: Array) -> tuple[np.ndarray, ...]:
            state, estimates, shares, gammas = map(np.asarray, (*parts, own.gamma))
            gamma = float(gammas[0] + shares @ (gammas - gammas[0]))
            every = own.answers(mesh, fields, state, gamma) if np.isfinite(state).all() else ()
            found = list(itertools.islice(every, 1 + own.steps))
            if not found or found[-1] is found[0]:
                return np.zeros_like(state), estimates
            sizes = (np.asarray(own.floors) + MARGIN * found[-1].left).astype(estimates.dtype)
            return (found[-1].state - state).astype(state.dtype), sizes

        parts: tuple = jax.lax.stop_gradient(
            (self, solution.state, solution.field_estimates, weights)
        )
        if is_concrete(parts):
            change, estimates = map(jnp.asarray, on_host(*parts))
        else:
            shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in parts[1:3]]
            change, estimates = jax.pure_callback(on_host, shapes, *parts, vmap_method="sequential")
        states = None if solution.states is None else solution.states + change[None]
        estimated = {"error_estimate": estimates[0], "field_estimates": estimates}
        return replace(solution, state=solution.state + change, states=states, **estimated)

"""March a law on the runs' mesh, from one saved instant to the next.

In time, the inverse of the law's Jacobian is a march, and so is correcting until no defect is left.
Single precision is enough, since any two schemes differ by far more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import added, cast, indices, real
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.modules import replace
from jaxrom.core.tolerances import FLAT
from jaxrom.geometry.face_table import FaceTable, Metrics, cell_faces, cell_metrics, dual_faces
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.edge_scheme import EdgeScheme, across_faces
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.euler import Euler
from jaxrom.models.fluxes import AbstractFlux, Hll, choose_flux
from jaxrom.models.mesh_scheme import MeshScheme
from jaxrom.models.mesh_water import MeshWater
from jaxrom.models.model import AbstractModel
from jaxrom.models.reconstructions import Muscl
from jaxrom.models.shallow_water import ShallowWater
from jaxrom.training.in_time.rim import Kind, Rim
from jaxrom.training.settings import IN_TIME

State = Float[np.ndarray, "fields n"]
_SLOWEST = 10  # Times the steps that the runs' usual speeds need.
_cell_metrics = eqx.filter_jit(cell_metrics)


class Numerics(NamedTuple):
    """One of the schemes that a march may use.

    Attributes:
        kinds: of each face of the rim.
        edges: limit along edges, and not planes of this `steepness`.
        stages: 1 for Euler's steps, 2 for Heun's.
    """

    kinds: np.ndarray
    flux: AbstractFlux
    edges: bool = False
    steepness: float = IN_TIME.steepnesses[0]
    courant: float = IN_TIME.courants[0]
    stages: int = 2


class Slab(NamedTuple):
    """The parameters, the states of `Rim`, and the times at which to keep the flow."""

    mu: np.ndarray
    beside: Float[np.ndarray, "3 fields faces"]
    times: np.ndarray


@eqx.filter_jit
def _placed(scheme: MeshScheme, metrics: Metrics) -> MeshScheme:
    return cast(replace(scheme, geometry=scheme.geometry_of(metrics)), np.float32)


def _reach(table: FaceTable, metrics: Metrics) -> Float[Array, "d n"]:
    """One over each volume's width along each axis."""
    return table.total(jnp.abs(metrics.areas)) / (2 * metrics.volumes)[None]


def _rates(
    equation: AbstractEquation, metrics: Metrics, reach: Array, w: Array, t: Array, mu: Array
) -> Float[Array, " n"]:
    """A cheap bound on the CFL number over dt."""
    law = equation.at(mu).located(list(metrics.centres), t)
    return added(law.speed(w, mu, axis) * own for axis, own in enumerate(reach))


@eqx.filter_jit
def _crossing_rate(
    equation: AbstractEquation, table: FaceTable, metrics: Metrics, *state: Array
) -> Array:
    return _rates(equation, metrics, _reach(table, metrics), *state)


@eqx.filter_jit
def _advanced(
    scheme: MeshScheme, w: Array, mu: Array, span: Array, courant: Array, counts: Array
) -> tuple[Array, Array]:
    """The state at the span's end, and the stages taken. `counts`: of a step, and the most."""
    metrics = scheme.geometry_at(mu).metrics
    reach, (rim,) = _reach(scheme.table, metrics), scheme.rules
    assert isinstance(rim, Rim)
    # What enters may be far faster than anything inside, as on dry land.
    beside = scheme.table.owner[scheme.table.rim]
    near = metrics._replace(centres=metrics.centres[:, beside]), reach[:, beside]
    entering = jax.vmap(lambda v: _rates(scheme.equation, *near, v, span[0], mu))(rim.states)
    least = jnp.max(jnp.where(rim.kinds[None] < Kind.FREE, entering, 0))

    def step(carry: tuple) -> tuple:
        w, t, taken = carry
        rate = jnp.maximum(jnp.max(_rates(scheme.equation, metrics, reach, w, t, mu)), least)
        left = jnp.ceil((span[1] - t) * rate / courant).clip(1)
        dt = (span[1] - t) / left

        def stage(number: Array, v: Array) -> Array:
            late = number.astype(w.dtype)
            v += dt * scheme.stepping(dt).rate(v, t + late * dt, mu)
            return v + late / 2 * (w - v)

        w = jax.lax.fori_loop(0 * counts[0], counts[0], stage, w)
        return w, jnp.where(left > 1, t + dt, span[1]), taken + counts[0]

    first = w, span[0], 0 * counts[0]
    w, t, taken = jax.lax.while_loop(lambda c: (c[1] < span[1]) & (c[2] < counts[1]), step, first)
    return jnp.where(t < span[1], jnp.nan, w), taken


class March:
    """On the volumes round wherever the mesh's values lie."""

    def __init__(self, equation: AbstractEquation, model: AbstractModel, mesh: Mesh) -> None:
        self.equation, self.model, self.mesh = equation, model, mesh
        self.named: FaceTable
        if mesh.at_nodes:
            self.named, self._areas = dual_faces(mesh)
        else:
            self.named, self._corners = cell_faces(mesh)
        self.table = replace(self.named, starts=(self.named.starts[0], self.named.starts[-1]))
        self.beside = np.asarray(self.table.owner)[self.table.rim]
        self._stencils = indices(across_faces(self.table))
        self.metrics = self._metrics(mesh)
        self._most_stages = 0

    def expect(self, runs: np.ndarray, points: np.ndarray, times: np.ndarray) -> float:
        """The least work of a history, by the runs' own speeds.

        Those also bound a slab's stages, since a march that goes wrong never ends.
        """
        ends = zip(runs[[0, len(times) // 2, -1]], times[[0, len(times) // 2, -1]], strict=True)
        rates = [
            _crossing_rate(self.equation, self.table, self.metrics, *map(real, (w, t, mu)))
            for states, t in ends
            for w, mu in zip(states, points, strict=True)
        ]
        # A film's speed in a file is round-off over round-off, so the top few rates say nothing.
        usual = np.median([np.sort(np.nan_to_num(x))[-10:].min() for x in rates])
        crossings = _SLOWEST * (usual * np.diff(times).max() + 1)
        self._most_stages = int(min(2 * crossings / min(IN_TIME.courants), 2**30))
        return float(usual * np.ptp(times) / max(IN_TIME.courants) * runs.shape[3])

    def _metrics(self, mesh: Mesh) -> Metrics:
        if not mesh.at_nodes:
            return _cell_metrics(self.named, indices(self._corners), mesh.nodes)
        nodes, owner = np.asarray(mesh.nodes, float), np.asarray(self.table.owner)
        middles = (nodes[owner] + nodes[np.r_[np.asarray(self.table.neighbour), self.beside]]) / 2
        return Metrics(*map(real, (self._areas(nodes), middles.T, mesh.volumes, nodes.T)))

    def metrics_at(self, mu: np.ndarray) -> Metrics:
        """Those of the shape at some parameters."""
        own = self.model.grid_at(mu)
        return (
            self._metrics(own) if isinstance(own, Mesh) and own is not self.mesh else self.metrics
        )

    def units(self, runs: np.ndarray, rows: Sequence[int]) -> Float[np.ndarray, " fields"]:
        """Each field's deviation; `rows` are the equation's. A flow's components share theirs."""
        found = runs.std(axis=(0, 1, 3), dtype=float)
        flow = [
            rows[x]
            for x in map(self.equation.normal_momentum, range(self.mesh.dimension))
            if x is not None
        ]
        found[flow] = found[flow].max(initial=0)
        return np.where(
            (found := np.maximum(found, FLAT * np.abs(runs).max(axis=(0, 1, 3)))) > 0, found, 1
        )

    def usual(self, kinds: np.ndarray) -> Numerics:
        """The numerics that the search starts from."""
        gas = isinstance(self.equation, Euler)
        return Numerics(kinds, Hll() if gas else choose_flux(self.equation, None, True))

    def _scheme(self, numerics: Numerics, slab: Slab) -> MeshScheme:
        ends = slab.times[[0, -1]]
        rim = Rim(indices(numerics.kinds), real(slab.beside), real(ends))
        parts = (rim,), None, None, numerics.flux, Muscl(), self.table, None, self._stencils
        given: tuple = self.equation, None, *parts, None, None, real(numerics.steepness)
        if numerics.edges:
            walls = np.r_[np.zeros(self.table.starts[0], bool), numerics.kinds == Kind.WALL]
            found: MeshScheme = replace(EdgeScheme(*given), walls=jnp.asarray(walls))
        else:
            found = (MeshWater if isinstance(self.equation, ShallowWater) else MeshScheme)(*given)
        return _placed(found, self.metrics_at(slab.mu))

    @numpy_promotion()
    def __call__(
        self, numerics: Numerics, w: State, slab: Slab
    ) -> tuple[Float[np.ndarray, "times fields n"], int]:
        """The states at the slab's times after the first, NaN if it fails; and the stages taken."""
        scheme, counts = (
            self._scheme(numerics, slab),
            indices(np.array([numerics.stages, self._most_stages])),
        )
        state, mu, courant = (jnp.asarray(x, np.float32) for x in (w, slab.mu, numerics.courant))
        states, stages = [], 0
        for span in np.lib.stride_tricks.sliding_window_view(slab.times.astype(np.float32), 2):
            state, taken = _advanced(scheme, state, mu, jnp.asarray(span), courant, counts)
            states.append(np.asarray(state))
            stages += int(taken)
        return np.array(states), stages

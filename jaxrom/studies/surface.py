"""Pressure and loads on walls."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import real
from jaxrom.core.checks import require_names, require_positive, require_type
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import Numbers
from jaxrom.core.modules import replace
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.body_fitted import BodyFitted
from jaxrom.models.boundaries import FarField, Wall
from jaxrom.models.case import FreeStream, stream_of
from jaxrom.models.euler import Euler
from jaxrom.models.loads import Surface, Wetted, loads
from jaxrom.models.mesh_scheme import MeshScheme
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.models.walls import on_a_mesh
from jaxrom.rom.local_error import Scatter
from jaxrom.rom.other_meshes import moved_to
from jaxrom.rom.rom import Rom

_CALL = "surface(rom_or_model, rom_or_model.solve(mu))"
_NO_WALL = "This model has no Wall among its boundaries, so it has no surface."
_ESTIMATED = "lift", "drag", "moment", "pressure_coefficient"
# A norm averages over many errors, and a load is one: 1.65 deviations cover nine in ten.
_ONE_NUMBER = 1.65


class _Unstated(float):
    """A default that the runs' own settings overrule."""


_UNIT_CHORD = _Unstated(1.0)


def _sides(scheme: BodyFitted, kind: type) -> list[tuple[int, int, Any]]:
    pairs = enumerate(scheme.sides)
    every = [(axis, *side) for axis, pair in pairs for side in enumerate(pair or ())]
    return [(axis, side, rule) for axis, side, rule in every if isinstance(rule, kind)]


@eqx.filter_jit
def _on_a_grid(
    scheme: BodyFitted, state: Array, t: Array, mu: Array
) -> tuple[Wetted, FreeStream | None]:
    walls = []
    for axis, side, _ in _sides(scheme, Wall):
        normal, length, centre = (
            x.squeeze(axis - 2) for x in scheme.boundary(mu, None, axis, side)
        )
        # The scheme's own flux, so that the force is what the flow loses.
        flux = jnp.take(scheme.face_fluxes(state, t, mu, axis)[1:3], -side, axis=1 + axis)
        pressure = (
            (2 * side - 1) * jnp.sum(flux * normal, axis=0) / jnp.where(length > 0, length, 1)
        )
        walls.append(jnp.concatenate([centre, pressure[None], normal * length]))
    if not (far := _sides(scheme, FarField)):
        return _wetted(jnp.concatenate(walls, axis=1)), None
    axis, side, rule = far[0]
    x = list(scheme.boundary(mu, None, axis, side).centre)
    stream = rule.stream(len(state), x, t, mu).mean(axis=(1, 2))
    return _wetted(jnp.concatenate(walls, axis=1)), stream_of(scheme.equation.at(mu), stream)


def _wetted(columns: Array) -> Wetted:
    """From each face's centre, pressure and area vector."""
    rows, axes = columns.T, len(columns) // 2
    places, areas = (jnp.pad(x, [(0, 0), (0, 3 - axes)]) for x in (rows[:, :axes], rows[:, -axes:]))
    pressure = rows[:, axes, None]
    return Wetted(places[:, None], jnp.ones_like(pressure), areas, pressure, None, (0, 1, 2)[:axes])


@eqx.filter_jit
def _in_cells(
    scheme: MeshScheme, names: tuple[str, ...] | None, state: Array, t: Array, mu: Array
) -> tuple[Wetted, FreeStream | None]:
    """As `_on_a_grid`."""
    geometry, patches = scheme.geometry_at(mu), scheme.table.patches
    every = [(r, at) for r, at in zip(scheme.rules, patches, strict=True) if at.stop > at.start]
    walls = [faces for rule, faces in every if isinstance(rule, Wall)]
    if names is not None:
        order = list(scheme.grid.boundaries)
        walls = [patches[n] for n in {order.index(scheme.grid.boundary(x).name) for x in names}]
        if any(faces == at and not isinstance(r, Wall) for faces in walls for r, at in every):
            raise ValueError(f"Loads are those on walls, and {names} has a boundary that is none.")
    if not walls:
        raise ValueError(_NO_WALL)
    faces = np.concatenate([np.arange(at.start, at.stop) for at in walls])
    force = jnp.sum(scheme.face_fluxes(state, t, mu)[1:-1] * geometry.normals, axis=0)
    middles, pressure = geometry.metrics.middles, force / geometry.sizes
    wetted = _wetted(jnp.concatenate([middles, pressure[None], geometry.metrics.areas])[:, faces])
    for rule, at in every:
        if isinstance(rule, FarField):
            stream = rule.stream(len(state), list(middles[:, at]), t, mu).mean(axis=1)
            return wetted, stream_of(scheme.equation.at(mu), stream)
    return wetted, None


def _scheme(solver: AbstractSolver, boundary: object) -> BodyFitted | MeshScheme | None:
    """That whose fluxes give the loads; None if the fields on a mesh's boundaries do."""
    scheme = getattr(getattr(solver, "model", solver), "scheme", None)
    if not (isinstance(scheme, BodyFitted | MeshScheme) and isinstance(scheme.equation, Euler)):
        if isinstance(solver.grid, Mesh) and solver.grid.patches:
            return None
        raise ValueError(
            "surface needs a Mesh with named boundaries, or a FiniteVolume model of Euler on a "
            "Grid.curvilinear."
        )
    if isinstance(scheme, MeshScheme):
        return scheme
    if not _sides(scheme, Wall):
        raise ValueError(_NO_WALL)
    if boundary is not None:
        raise ValueError("A curvilinear grid's sides have no names; leave out boundary=.")
    return scheme


@numpy_promotion()
def surface(
    solver: AbstractSolver,
    solution: Solution,
    *,
    boundary: str | Sequence[str] | None = None,
    chord: float = _UNIT_CHORD,
    origin: Numbers | None = None,
) -> Surface:
    """Pressure, lift, drag and moment on walls, with friction where the runs have it.

    It is differentiable. The free stream and the reference sizes are those of the runs' settings,
    or of the model's `FarField`.

    Args:
        solver: a ROM of runs on a `Mesh`; or a model of a gas on a mesh or a curvilinear grid, or
            its ROM.
        solution: from that; its final state is used.
        boundary: the name of a boundary of the mesh, or several. By default, the walls whose
            loads the runs' solver reports.
        chord: the length that the coefficients refer to, in place of the runs' own. In 2D it is
            their area too.
        origin: the point about which moments are taken, in place of the runs' own.
    """
    require_type(solver, AbstractSolver, _CALL)
    require_type(solution, Solution, _CALL)
    scheme = _scheme(solver, boundary)
    cells = (solution.grid or solver).shape
    if solution.mu is None or solution.state.shape != (len(solver.fields), *cells):
        raise ValueError(
            "surface takes one whole solution of this model, without probes. For many, use "
            "sweep(rom, mus, lambda sol: jaxrom.surface(rom, sol).lift)."
        )
    found = _surface(solver, solution, scheme, boundary, chord, origin)
    if (
        found.lift is None
        or not isinstance(solver, Rom)
        or not (likely := solver._likely(solution))
    ):
        return found

    def coefficients(state: Array) -> tuple:
        other = replace(solution, state=state, states=None, grid=None)
        if isinstance(solution.grid, Mesh):
            other = moved_to(solver.model, other, solution.grid)
        own = _surface(solver, other, scheme, boundary, chord, origin)
        return tuple(getattr(own, name) for name in _ESTIMATED)

    states = jnp.concatenate([likely.state[None], likely.others])
    errors = _load_errors(likely, jax.lax.stop_gradient(jax.vmap(coefficients)(states)))
    return replace(
        found, **{f"{name}_error": x for name, x in zip(_ESTIMATED, errors, strict=True)}
    )


@jax.jit
def _load_errors(likely: Scatter, every: tuple[Array, ...]) -> list[Array]:
    """From the loads of an answer, and after each those of the others."""
    return [_ONE_NUMBER * likely.factors[0] * likely.mean(jnp.abs(x[1:] - x[:1])) for x in every]


def _surface(
    solver: AbstractSolver,
    solution: Solution,
    scheme: BodyFitted | MeshScheme | None,
    boundary: str | Sequence[str] | None,
    chord: float,
    origin: Numbers | None,
) -> Surface:
    state, mu = solution.state, solution.mu
    assert mu is not None
    names = None if boundary is None else require_names("boundary", boundary)
    if scheme is None:
        wetted, stream = on_a_mesh(solver, solution, names)
    elif solution.grid is not None:
        raise ValueError("A model's loads are its own mesh's fluxes. Solve without grid=.")
    elif isinstance(scheme, MeshScheme):
        wetted, stream = _in_cells(scheme, names, state, solver.time_of(solver.steps), mu)
    else:
        wetted, stream = _on_a_grid(scheme, state, solver.time_of(solver.steps), mu)
    if stream is not None and not isinstance(chord, _Unstated):
        length = require_positive("chord", chord) + 0 * stream.length
        stream = replace(
            stream, length=length, area=length if len(wetted.axes) < 3 else stream.area
        )
    if stream is not None and origin is not None:
        if jnp.shape(point := real(origin)) != (len(wetted.axes),):
            raise ValueError(f"origin must have {len(wetted.axes)} coordinates; got {origin!r}.")
        stream = replace(stream, origin=stream.origin.at[np.array(wetted.axes)].set(point))
    return loads(wetted, stream)

"""The stresses on a mesh's named boundaries, from the fields that solvers write."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import namespace, safe_sqrt
from jaxrom.core.modules import replace
from jaxrom.geometry.faces import facet_normals
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.case import Case, FreeStream
from jaxrom.models.loads import Wetted
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.models.tabulated import Shapes, Tabulated, case_behind

Fields = dict[str, Array]

_PRESSURES, _FRICTION, _SHEAR = ("pressure", "p"), "skin_friction_coefficient", "wallshearstress"


def _vector(fields: Fields, name: str) -> Array | None:
    if not (parts := {x: fields[key] for x in "xyz" if (key := f"{name}_{x}") in fields}):
        return None
    return jnp.stack([parts.get(x, 0 * next(iter(parts.values()))) for x in "xyz"], axis=-1)


def _stress_fields(fields: Sequence[str], case: Case | None) -> dict[str, int]:
    """The index of each field that the pressure and the friction come from."""
    names = {name.casefold(): index for index, name in enumerate(fields)}

    def components(*vectors: str) -> list[str]:
        return [key for vector in vectors for x in "xyz" if (key := f"{vector}_{x}") in names]

    if not (used := [key for key in _PRESSURES if key in names][:1]):
        used = ["density", "energy", *components("momentum")]
        if case is None or case.gamma is None or len(used) < 3 or set(used) - set(names):
            raise ValueError(
                "Loads need a field named pressure or p, or the conserved fields of a perfect gas "
                f"from SU2; this ROM has {', '.join(names)}. Train it with the pressure."
            )
    return {key: names[key] for key in (*used, *components(_FRICTION, _SHEAR))}


def _pressure(fields: Fields, case: Case | None, mu: Array) -> Array:
    if (momentum := _vector(fields, "momentum")) is None:
        return next(fields[key] for key in _PRESSURES if key in fields)
    assert case is not None and case.gamma is not None
    kinetic = jnp.sum(momentum**2, axis=-1) / (2 * fields["density"])
    return (case.at(case.gamma, mu) - 1) * (fields["energy"] - kinetic)


def _shear(fields: Fields, stream: FreeStream | None) -> Array | None:
    if stream and (coefficient := _vector(fields, _FRICTION)) is not None:
        return coefficient * stream.root_dynamic**2
    on_the_fluid = _vector(fields, _SHEAR)
    return None if on_the_fluid is None else -on_the_fluid


def _straightness(facets: Array, parts: Array, nodes: int) -> Array:
    """A node's friction acts on its dual face, which at a bend is smaller than its parts."""
    sizes = safe_sqrt(jnp.sum(parts**2, axis=-1, keepdims=True))
    totals = (
        jnp.zeros((nodes, 4), parts.dtype)
        .at[facets]
        .add(jnp.concatenate([parts, sizes], -1))[facets]
    )
    return safe_sqrt(jnp.sum(totals[..., :3] ** 2, axis=-1, keepdims=True)) / totals[..., 3:]


def reported_walls(solver: AbstractSolver) -> tuple[str, ...]:
    """The boundaries whose loads the runs' solver reports, if this ROM can give those."""
    if (case := case_behind(solver)) is None or not isinstance(solver.grid, Mesh):
        return ()
    names = {name.casefold() for name in solver.fields}
    conserved = case.gamma is not None and {"density", "momentum_x", "energy"} <= names
    known = (conserved or names & {*_PRESSURES}) and solver.grid.dimension > 1
    return case.walls if known and set(case.walls) <= set(solver.grid.boundaries) else ()


@eqx.filter_jit
def _moved(shapes: Shapes, places: Array, axes: tuple[int, ...], mu: Array) -> Array:
    return places.at[..., axes].set(shapes.at(mu).reshape(*places.shape[:-1], -1))


def _places(solver: AbstractSolver, mu: Array, nodes: Array) -> Array:
    """Where some nodes lie at a parameter point, in three coordinates."""
    model = getattr(solver, "model", solver)
    shapes = model.shapes if isinstance(model, Tabulated) else None
    mesh = model.grid if shapes is not None else model.grid_at(mu)
    assert isinstance(mesh, Mesh) and mesh.xyz is not None
    xp = namespace((mesh.xyz, shapes, nodes))
    found = xp.asarray(mesh.xyz)[nodes]
    if shapes is None:
        return found
    own = replace(shapes, nodes=xp.asarray(shapes.nodes)[:, nodes.ravel()])
    return _moved(own, found, mesh.axes, mu)


def on_a_mesh(
    solver: AbstractSolver, solution: Solution, names: Sequence[str] | None
) -> tuple[Wetted, FreeStream | None]:
    """Nodal values count at each facet's corners; a cell's value holds over its facet."""
    mu = solution.mu
    assert mu is not None
    mesh, case = solution.grid or solver.grid, case_behind(solver)
    assert isinstance(mesh, Mesh) and mesh.xyz is not None
    if not (names := names or (case.walls if case else ())):
        raise ValueError(f"Say which wall, as boundary=: one of {', '.join(mesh.boundaries)}.")
    if not 1 < mesh.dimension == len(mesh.axes):
        raise ValueError("Loads need a mesh that fills a plane or a volume.")
    patches = list({patch.name: patch for patch in map(mesh.boundary, names)}.values())
    width = max(patch.facets.shape[1] for patch in patches)
    xp = namespace(patches)  # Known indices let a sweep ask for the wall alone.
    facets = xp.concatenate(
        [xp.pad(x.facets, [(0, 0), (0, width - x.facets.shape[1])], "edge") for x in patches]
    )
    index = facets
    if not mesh.at_nodes:
        index = xp.broadcast_to(xp.concatenate([x.cells for x in patches])[:, None], facets.shape)
    places = mesh.xyz[facets] if solution.grid else _places(solver, mu, facets)
    used = _stress_fields(solver.fields, case)
    values = solver._read(solution, np.array([*used.values()])[:, None, None], index)
    nodes = len(mesh.xyz) if mesh.at_nodes else None
    return _stresses(tuple(used), values, facets, places, mesh.axes, nodes, case, mu)


@eqx.filter_jit
def _stresses(
    names: tuple[str, ...],
    values: Float[Array, "fields facets corners"],
    facets: Array,
    places: Array,
    axes: tuple[int, ...],
    nodes: int | None,
    case: Case | None,
    mu: Array,
) -> tuple[Wetted, FreeStream | None]:
    """`nodes` is the mesh's number of those, or None if its values are in cells."""
    fields = dict(zip(names, values, strict=True))
    stream = None if case is None or case.stream is None else case.at(case.stream, mu)
    listed = places[..., axes].reshape(facets.size, -1)
    normals = facet_normals(listed, np.arange(facets.size).reshape(facets.shape))
    areas = jnp.zeros((len(facets), 3), normals.dtype).at[:, np.array(axes)].set(normals)
    corners = (jnp.diff(facets, axis=1, prepend=-1) != 0).astype(normals.dtype)
    shares = corners / corners.sum(axis=1, keepdims=True)
    if (shear := _shear(fields, stream)) is not None and nodes is not None:
        shear *= _straightness(facets, shares[..., None] * areas[:, None], nodes)
    return Wetted(places, shares, areas, _pressure(fields, case, mu), shear, axes), stream

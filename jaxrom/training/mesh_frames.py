"""Members on a mesh. Bare points are aligned on a structured grid that stands in for them."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.alignment.charts import Lattice, lattice_of, raster_of
from jaxrom.core.arrays import real
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.triangulation import can_triangulate
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.mesh_frames import Rastered, Reordered, at_places
from jaxrom.spaces.weights import unit_points
from jaxrom.training.flow_frames import flow_frame

Aligner = Callable[[Dictionary, Grid], AlignedDictionary]

# Beyond this many values in all, about a gigabyte, a raster is no finer than its mesh.
_MOST_VALUES = 2**27
_MOST_STENCILS = 2**19  # For the final states, and again for all earlier ones: half a minute each.
_at_places = jax.jit(at_places)


def stand_in(model: AbstractModel, grid: Grid) -> Tabulated:
    """The model's description on a lattice. It has no equations, which need the mesh's order."""
    times = np.linspace(0, model.final_time, model.steps + 1).tolist()
    instants = model.times if isinstance(model, Tabulated) else tuple(times)
    return Tabulated(model.parameters, grid, model.fields, grid.shape, instants)


def reordered(dictionary: Dictionary, inner: AlignedDictionary, lattice: Lattice) -> Reordered:
    """A space on a lattice, in the order of the mesh."""
    order = lattice.order.ravel().astype(np.int32)
    places = np.argsort(order).astype(np.int32)
    return Reordered(dictionary, inner, jnp.asarray(places), jnp.asarray(order))


def _shared(details: np.ndarray, dictionary: Dictionary) -> np.ndarray:
    """The details, as far as neighbouring members agree in them.

    Those of a front that moves belong to one member, and in a blend would be its ghost.
    """
    unit = unit_points(np.asarray(dictionary.parameters))[0]
    apart = np.linalg.norm(unit[:, None] - unit, axis=-1)
    neighbours = np.argsort(apart, axis=1)[:, 1 : 1 + 2 * unit.shape[1]]
    for instant in details:
        beside = (
            np.stack([instant[own].mean(axis=0) for own in neighbours])
            if len(unit) > 1
            else instant
        )
        energy = np.sum(instant**2, axis=0) + np.finfo(details.dtype).tiny
        instant *= np.clip(np.sum(instant * beside, axis=0) / energy, 0, 1)
    return details


def rastered(dictionary: Dictionary, mesh: Mesh, align: Aligner) -> Rastered:
    """The members, aligned on a raster."""
    states = np.asarray(dictionary.snapshots)
    count = states.shape[-1]
    raster = raster_of(mesh, max(_MOST_VALUES // math.prod(states.shape[:-1]), count))
    images = np.empty((*states.shape[:-1], *raster.grid.shape), states.dtype)
    details, places = np.empty_like(states), real(raster.places)
    for at in np.ndindex(states.shape[:2]):
        most = count if at[0] == len(states) - 1 else _MOST_STENCILS // math.prod(states.shape[:2])
        images[at] = raster.reader(
            states[at], min(most, _MOST_STENCILS // states.shape[1])
        ).reshape(images.shape[2:])
        details[at] = states[at] - np.asarray(_at_places(images[at], places))
    like = dictionary.parameters, dictionary.steps
    on_raster = Dictionary(images, *like)
    del images
    nearest = jnp.asarray(raster.reader.index[raster.reader.nearest].astype(np.int32))
    inner = align(on_raster, raster.grid)
    return Rastered(
        dictionary, inner, places, nearest, Dictionary(_shared(details, dictionary), *like)
    )


def on_mesh(
    dictionary: Dictionary,
    mesh: Mesh,
    align: Aligner,
    model: AbstractModel | None = None,
    logarithmic: np.ndarray | bool = False,
) -> AlignedDictionary:
    """The members, aligned on the mesh's cells if it has any."""
    if can_triangulate(mesh):
        shapes = model.shapes if isinstance(model, Tabulated) else None
        nodes = None if shapes is None else np.asarray(shapes.of(dictionary.parameters), float)
        return flow_frame(dictionary, mesh, logarithmic, model.fields if model else (), nodes)
    return as_points(dictionary, mesh, align)


def as_points(dictionary: Dictionary, mesh: Mesh, align: Aligner) -> AlignedDictionary:
    """The members, aligned on the points' lattice if they have one, and else on a raster."""
    if (lattice := lattice_of(mesh)) is None:
        return rastered(dictionary, mesh, align)
    states = np.asarray(dictionary.snapshots)[..., lattice.order]
    inner = align(Dictionary(states, dictionary.parameters, dictionary.steps), lattice.grid)
    return reordered(dictionary, inner, lattice)

"""What a law adds to the description of some runs: their gas, walls and free stream."""

import math

import jax
import numpy as np

from jaxrom.alignment.charts import lattice_of
from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.triangulation import can_triangulate
from jaxrom.models.case import Case, FreeStream, stream_of
from jaxrom.models.euler import Euler
from jaxrom.models.law import Conversion, Law
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.spaces.weights import Interpolant
from jaxrom.training.members import Members, on_a_line
from jaxrom.training.settings import LAW_FIT


def why_not_fitted(model: AbstractModel, law: Law | None = None) -> str | None:
    """Why the runs cannot be fitted offline to a law, or to their model's, if they cannot."""
    grid = model.grid
    if isinstance(grid, Mesh) and not can_triangulate(grid):
        grid = lattice.grid if len(grid.axes) == 1 and (lattice := lattice_of(grid)) else None
    if grid is None:
        return "that needs a Grid, points along one axis, or a Mesh with cells"
    if on_a_line(grid):
        return None
    if not model.steady:
        if law is None:
            return "a model in time would be marched by its own scheme, which is a full solve"
        return "in time, a grid must not be periodic" if any(grid.periodic) else None
    if math.prod(model.shape) > LAW_FIT.most_points:
        return f"that would take hours on more than {LAW_FIT.most_points:,} points"
    terrain = (getattr(law and law.equation, name, None) for name in ("bed", "manning"))
    return "a steady flow's bed is not fitted" if any(x is not None for x in terrain) else None


def _free_stream(far: np.ndarray, gas: Euler, mus: np.ndarray) -> FreeStream | None:
    """From the states (runs, fields, points) round a body; None unless they are all but uniform."""
    means, spread = far.mean(axis=2), np.linalg.norm(far[:, 1:-1].std(axis=2), axis=1)
    if not np.all(spread < LAW_FIT.uniform * np.linalg.norm(means[:, 1:-1], axis=1)):
        return None
    return jax.vmap(lambda mu, w: stream_of(gas.at(mu), w))(real(mus), real(means))


def with_loads(model: AbstractModel, members: Members, law: Law) -> AbstractModel:
    """Runs of a gas that came without their solver's settings, described so as to have loads."""
    gas, mesh = law.equation, model.grid
    if not (isinstance(model, Tabulated) and isinstance(mesh, Mesh) and isinstance(gas, Euler)):
        return model
    walls = tuple(mesh.boundary(name).name for name in law.walls)
    if model.case is not None or len(model.fields) < len(gas.fields):
        return model
    conversion = Conversion.of(gas, model.fields, mesh.axes)
    gamma = np.asarray(jax.vmap(lambda mu: gas.at(mu).gamma)(real(members.points)), float)
    others = [x.facets if mesh.at_nodes else x.cells for x in mesh.patches if x.name not in walls]
    conserved = jax.vmap(lambda mu, state: conversion.conserved(gas.at(mu), state))
    states = np.asarray(conserved(real(members.points), real(members.states[-1])))
    streams = (_free_stream(states[..., np.unique(at)], gas, members.points) for at in others)
    stream = next(filter(None, streams), None)
    weights = Interpolant("cubic").weights(members.points)
    return replace(model, case=Case("", weights, real(gamma), walls, stream))

"""The runs that a ROM holds and further ones, as one set of snapshots."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.core.modules import replace
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh, same_mesh
from jaxrom.models.case import Case
from jaxrom.models.tabulated import Tabulated
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.weights import Interpolant
from jaxrom.training.snapshots import Origin, Snapshots

_SIX_DIGITS = 1e-5  # Times and coordinates are often written with no more.


def _case(old: Case | None, new: Case | None, kept: np.ndarray, points: np.ndarray) -> Case | None:
    """Settings that the new runs lack are dropped, unless all the old runs share them."""
    if old is None or not old.solver:  # That of a law is made again.
        return None

    def joined(name: str) -> object:
        own, other = getattr(old, name), getattr(new, name, None)
        if len({jax.tree.structure(own), jax.tree.structure(other)}) == 1:
            return jax.tree.map(lambda *rows: jnp.concatenate(rows)[kept], own, other)
        if any(np.ptp(rows, axis=0).any() for rows in jax.tree.leaves(own)):
            return () if name == "templates" else None
        return jax.tree.map(lambda rows: rows[0 * kept], own)

    rows = {name: joined(name) for name in ("gamma", "stream", "templates")}
    return replace(old, weights=Interpolant("cubic").weights(points), **rows)


def _require_alike(model: Tabulated, runs: Snapshots) -> None:
    if {*runs.names} != {*model.parameters.names}:
        raise ValueError(f"The ROM has the parameters {model.parameters.names}; got {runs.names}.")
    if not {*model.fields} <= {*runs.fields} and len(model.fields + runs.fields) > 2:
        raise ValueError(f"The ROM has the fields {model.fields}; got {runs.fields}.")
    times = np.zeros(1) if runs.times is None else runs.times
    if model.steps and (
        len(times) != len(model.times)
        or np.abs(times - model.times).max() > _SIX_DIGITS * np.ptp(model.times)
    ):
        raise ValueError(f"The ROM's runs were saved at {model.times}; save the new ones then too.")


def _same_centres(one: Grid | None, other: Grid | None) -> bool:
    if one is None or other is None:
        return True
    pairs = zip(one.centres, other.centres, strict=False)
    return all(np.allclose(a, b, 0, _SIX_DIGITS * np.abs(b).max()) for a, b in pairs)


def _grids(model: Tabulated, old: int, runs: Snapshots) -> object:
    """The one grid of all runs, or a mesh for each."""
    own, new = (
        model.grid,
        runs.grid if isinstance(runs.grid, list) else [runs.grid] * len(runs.points),
    )
    if (
        isinstance(own, Mesh)
        and own.dimension
        and all(isinstance(x, Mesh) and x.dimension for x in new)
    ):
        if model.shapes is not None:
            return [*map(own.moved, model.shapes.nodes), *new]
        return own if all(same_mesh(own, x) for x in new) else [own] * old + new
    alike = {run.shape[2:] for run in runs.runs()} == {model.shape}
    if not (alike and all(_same_centres(own, x) for x in new)):
        raise ValueError("The new runs are not on the ROM's points. Resample them onto rom.grid.")
    return own


def joined_runs(model: Tabulated, held: Dictionary, runs: Snapshots) -> Snapshots:
    """A new run replaces an old one at the same point."""
    _require_alike(model, runs)
    new = runs.points[:, [runs.names.index(name) for name in model.parameters.names]]
    old, grid = np.asarray(held.parameters, float), _grids(model, len(held.parameters), runs)
    rows = [runs.fields.index(x) if x in runs.fields else 0 for x in model.fields]
    values = [*np.asarray(held.snapshots).swapaxes(0, 1)]
    values += [run[-len(model.times) :, rows] for run in runs.runs()]
    again = (old[:, None] == new.astype(held.parameters.dtype)).all(axis=2).any(axis=1)
    kept, points = np.flatnonzero(np.r_[~again, [True] * len(new)]), np.r_[old, new]
    found = Snapshots(
        [values[at] for at in kept],
        dict(zip(model.parameters.names, points[kept].T, strict=True)),
        axes=["member", "time", "field", *"xyz"[: len(model.shape)]],
        times=None if model.times == (0.0,) else model.times,
        fields=model.fields,
        grid=[grid[at] for at in kept] if isinstance(grid, list) else grid,  # type: ignore[arg-type]
    )
    case = _case(model.case, runs.origin.case, kept, points[kept])
    found.origin, found.law = Origin(ending=model.ending, case=case), runs.law
    found._reference = model.grid if isinstance(model.grid, Mesh) else None
    return found

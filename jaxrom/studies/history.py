"""What engineers ask of a history: peaks, arrival, the area over a threshold, and gauges."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from jaxrom.core.arrays import indices, real
from jaxrom.core.checks import require_choice, require_type
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import Numbers, Points
from jaxrom.geometry.face_table import cell_faces, cell_metrics
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.grid_cells import as_mesh
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.simplices import averaging
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.models.tabulated import Tabulated
from jaxrom.studies.distributions import Distributions
from jaxrom.studies.statistics import statistics

_INSTANTS = 41  # Of a model's history, where no times are given.


def _states(solution: Solution) -> Array:
    require_type(solution, Solution, "a function of a history")
    if solution.states is None:
        raise ValueError("This solution has no history. Give times= to solve, sweep or statistics.")
    return solution.states


def _history(solution: Solution, field: str | int) -> Float[Array, "times *cells"]:
    states = _states(solution)
    if isinstance(field, str):
        require_choice("field", field, solution.fields)
        field = solution.fields.index(field)
    if not -states.shape[1] <= field < states.shape[1]:
        raise ValueError(
            f"field must be below {states.shape[1]}, the number of fields; got {field}."
        )
    return states[:, field]


def _or_nan(value: Array, values: Array) -> Array:
    """A comparison with NaN is False, which would hide a failed solve."""
    return jnp.where(jnp.isnan(values).any(), jnp.nan, value)


def peak(solution: Solution, field: str | int = 0) -> Float[Array, "*cells"]:
    """The greatest value of a field in each cell, over the solution's `times`."""
    values = _history(solution, field)
    return jnp.take_along_axis(values, jnp.argmax(values, axis=0)[None], axis=0)[0]


@numpy_promotion()
def arrival(
    solution: Solution, threshold: float, field: str | int = 0, never: float | None = None
) -> Float[Array, "*cells"]:
    """When a field first exceeds a threshold in each cell, linearly between the `times`.

    Where it never does, the result is `never`: by default the last of the times.
    """
    values, times = _history(solution, field), solution.times
    assert times is not None
    values, times = values[order := jnp.argsort(times)], times[order]
    after = jnp.argmax(values > threshold, axis=0)
    before = jnp.maximum(after - 1, 0)
    low, high = (jnp.take_along_axis(values, at[None], axis=0)[0] for at in (before, after))
    share = (threshold - low) / jnp.where(high > low, high - low, 1)
    found = times[before] + share * (times[after] - times[before])
    return _or_nan(
        jnp.where(high > threshold, found, times[-1] if never is None else never), values
    )


def _grid(solver: AbstractSolver, solution: Solution) -> Grid:
    require_type(solver, AbstractSolver, "a function of a history that needs the cells")
    grid = solution.grid or solver.grid
    if grid is None or _states(solution).shape[2:] != grid.shape:
        raise ValueError("This needs whole states on a Grid or a Mesh, so solve without probes.")
    return grid


@numpy_promotion()
def area_over(
    solver: AbstractSolver,
    solution: Solution,
    threshold: float,
    field: str | int = 0,
    *,
    ever: bool = True,
) -> Array:
    """The area in which a field ever exceeds a threshold; or with `ever=False`, at each time.

    It is a length in 1D and a volume in 3D. It counts whole cells, so its derivative is zero.
    """
    grid, values = _grid(solver, solution), _history(solution, field)
    if isinstance(grid, Mesh) and not grid.dimension:
        raise ValueError("Bare points have no area. Give their cells: Mesh(points, cells).")
    if solution.grid is None and solution.mu is not None:
        sizes = _sizes(solver.grid_at(solution.mu) or grid, grid)
    else:
        sizes = _sizes(grid, grid)
    over = values > threshold
    over = over.any(axis=0, keepdims=True) if ever else over
    found = _or_nan(jnp.sum(over * sizes, axis=tuple(range(1, over.ndim))), values)
    return found[0] if ever else found


def _sizes(moved: Grid, grid: Grid) -> Array:
    """Those of a grid's cells once it has moved. Only the first may be traced."""
    with jax.ensure_compile_time_eval():
        if not isinstance(moved, Mesh) or moved is grid:
            return jnp.abs(moved.volumes)
        assert isinstance(grid, Mesh)
        table, corners = cell_faces(grid)
        own = scipy.sparse.coo_array(averaging(np.asarray(grid.cells), len(grid.nodes)))
    cells = cell_metrics(table, indices(corners), moved.nodes).volumes
    if not grid.at_nodes:
        return cells
    return jax.ops.segment_sum(cells[own.row] * real(own.data), own.col, len(grid.nodes))


def _holders(grid: Grid, places: Numbers) -> Int[np.ndarray, " gauges"]:
    """The flat index of the cell that holds each place, or of the nearest node or bare point."""
    with jax.ensure_compile_time_eval():
        mesh = grid if isinstance(grid, Mesh) or len(grid.shape) == 1 else as_mesh(grid)
        points = np.asarray(mesh.points if isinstance(mesh, Mesh) else mesh.centres[0][:, None])
        wanted = np.asarray(places, float)
        wanted = wanted.reshape(-1, 1) if points.shape[1] == 1 else np.atleast_2d(wanted)
        if wanted.shape[1:] != points.shape[1:] or not np.isfinite(wanted).all():
            raise ValueError(
                f"Gauges are rows of {points.shape[1]} finite coordinates; got {places!r:.60}."
            )
        cells = nearest = KDTree(points).query(wanted)[1]
        if not isinstance(mesh, Mesh):
            edges = np.asarray(mesh.edges[0])
            cells = np.searchsorted(edges[1:-1], wanted[:, 0], side="right")
            cells[(wanted[:, 0] < edges[0]) | (wanted[:, 0] > edges[-1])] = -1
        elif mesh.dimension:
            cells = mesh.locate(wanted)
    if (cells < 0).any():
        raise ValueError(
            f"The gauge at {wanted[cells < 0][0].tolist()} is in no cell; move it inside."
        )
    return nearest if isinstance(mesh, Mesh) and mesh.at_nodes else cells


def gauges(
    solver: AbstractSolver, solution: Solution, places: Numbers
) -> Float[Array, "times fields gauges"]:
    """The history at some places, one row of coordinates each, on `solver.grid`.

    A gauge reads the cell that holds it, or the nearest node. If the shape moves, it moves too.
    """
    grid = _grid(solver, solution)
    return _states(solution)[:, :, *np.unravel_index(_holders(grid, places), grid.shape)]


@dataclasses.dataclass(frozen=True)
class Exceedance:
    """Maps over the cells, as NumPy arrays.

    Attributes:
        chance: that the field exceeds the threshold at some time.
        peak: the mean of its greatest value.
        arrival: the mean time at which it first does, among the samples where it does; else NaN.
        error_estimate: the mean of a ROM's estimates, if it has them.
    """

    chance: np.ndarray
    peak: np.ndarray
    arrival: np.ndarray
    error_estimate: float | None


def exceedance(
    solver: AbstractSolver,
    threshold: float,
    field: str | int = 0,
    samples: int | Points = 1024,
    *,
    distribution: Distributions | None = None,
    times: Numbers | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Exceedance:
    """The chance that a field ever exceeds a threshold, in each cell: a map of flood risk.

    Args:
        solver: a ROM or a full model, in time.
        threshold: such as a depth.
        field: its name or its index.
        samples: as in `statistics`.
        distribution: as in `sobol`; by default uniform in the box.
        times: the instants to look at; by default those of the runs, or 41 even ones of a model.
        seed: for the scrambling of the points.
        progress: show a bar; by default only on a terminal.
    """
    require_type(solver, AbstractSolver, "exceedance(rom, threshold)")
    if not np.isfinite(threshold):
        raise ValueError(f"threshold must be a finite number; got {threshold!r}.")
    if times is None:
        model = getattr(solver, "model", solver)
        even = np.linspace(0, solver.final_time, _INSTANTS)
        times = model.times if isinstance(model, Tabulated) else even
    if isinstance(field, str):
        require_choice("field", field, solver.fields)

    def output(solution: Solution) -> tuple[Array, ...]:
        highest = peak(solution, field)
        over = (highest > threshold).astype(highest.dtype)
        return over, highest, arrival(solution, threshold, field, never=0.0)

    options: dict = {"distribution": distribution, "seed": seed, "progress": progress}
    found = statistics(solver, output, samples, quantiles=(), times=times, **options)
    chance, highest, when = found.mean
    when = np.where(chance > 0, when / np.where(chance > 0, chance, 1), np.nan)
    return Exceedance(chance, highest, when, found.error_estimate)

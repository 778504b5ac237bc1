"""Solutions from another code."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import real
from jaxrom.core.checks import require_names
from jaxrom.core.hints import Numbers
from jaxrom.core.memory import require_memory
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh, same_cells, same_mesh
from jaxrom.models.case import Case
from jaxrom.models.law import Law
from jaxrom.models.model import AbstractModel
from jaxrom.models.parameters import Parameters
from jaxrom.models.tabulated import Shapes, Tabulated
from jaxrom.spaces.dictionary import Dictionary, require_one_run_each
from jaxrom.spaces.weights import unit_points
from jaxrom.training.array_axes import Sizes, arranged, axis_names, listed_axes
from jaxrom.training.shapes import Morphed, morphed

_EXAMPLE = 'Write parameters={"speed": [0.5, 1.0, 2.0]}, with one value per member.'
_MOST_SHOWN = 50  # Runs.


def parameter_columns(parameters: Any) -> dict[str, np.ndarray]:
    """Finite values by name, as many for each, from a mapping or a DataFrame."""
    if not (isinstance(parameters, Mapping) or hasattr(parameters, "columns")) or not len(
        parameters
    ):
        raise TypeError(f"parameters must map names to values. {_EXAMPLE}")
    columns = {}
    for name in parameters:
        try:
            column: np.ndarray = np.ma.filled(np.ma.asarray(parameters[name], float), np.nan)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be numbers; got {parameters[name]!r:.60}.") from None
        if np.asarray(parameters[name]).flags.fnc:
            warnings.warn(
                f"{name} is a matrix stored by columns, as MATLAB's are, and is read row by row. "
                'If the runs follow its columns, give it as .ravel(order="F").',
                stacklevel=3,
            )
        columns[str(name)] = column.ravel()
    sizes = {name: len(column) for name, column in columns.items()}
    if (
        len({*sizes.values(), 0}) != 2
        or 0 in sizes.values()
        or not np.isfinite(list(columns.values())).all()
    ):
        raise ValueError(f"The values must be finite and of equal length; got {sizes}. {_EXAMPLE}")
    return columns


def rising_times(times: Numbers) -> np.ndarray:
    """The instants as numbers, each later than the one before."""
    try:
        instants = np.asarray(times, float).ravel()
    except (TypeError, ValueError):
        instants = np.empty(0)
    if not instants.size:
        raise ValueError(f"times must be one number or more; got {times!r:.60}.")
    if not np.all(np.diff(instants, prepend=-np.inf) > 0) or not np.isfinite(instants[-1]):
        raise ValueError("times must be finite and rising; sort the snapshots by time.")
    return instants


class Origin(NamedTuple):
    """Where snapshots were read.

    Attributes:
        runs: their names.
        match: how they got their parameters.
        notes: what was taken from the files, and what was left out.
    """

    runs: tuple[str, ...] = ()
    match: str = "as given"
    ending: str = ""
    notes: tuple[str, ...] = ()
    case: Case | None = None


class Snapshots:
    """States computed elsewhere, for `train` or `interpolate`. `read_snapshots` takes files.

    Args:
        values: an array with an axis for the runs, and for times, fields and space as needed.
        parameters: `{"name": one value per member, ...}`, or a DataFrame of such columns.
        axes: the axes' names in order, from "member", "time", "field", "x", "y" and "z", such as
            "x member". They are inferred if just one reading fits the sizes.
        times: the instants, rising; leave them out for steady or final states alone.
        fields: the names of the fields.
        grid: the `Grid` or `Mesh` of the values. Without it, or a model, they are not aligned.
            Runs on meshes of their own take a list of meshes, and a list of arrays as `values`.

    Attributes:
        law: the `Law` that `read_snapshots` found in the solver's settings, or None.
    """

    def __init__(
        self,
        values: Any,
        parameters: Mapping[str, Numbers],
        *,
        axes: str | Sequence[str] | None = None,
        times: Numbers | None = None,
        fields: str | Sequence[str] = "u",
        grid: Grid | Sequence[Mesh] | None = None,
    ) -> None:
        columns = parameter_columns(parameters)
        self.names, self.points = tuple(columns), np.stack(list(columns.values()), axis=1)
        self.origin = Origin()
        self.law: Law | None = None
        self.times = None if times is None else rising_times(times)
        self.fields = require_names("fields", fields)
        self.grid: Any
        self.values: Any
        self._morphed: Morphed | None = None
        self._reference: Mesh | None = None  # That of a ROM whose runs are among these.
        if isinstance(grid, list | tuple) and grid and all(isinstance(x, Mesh) for x in grid):
            self._on_own_meshes(values, axes, list(grid))
            return
        if grid is not None and not isinstance(grid, Grid):
            raise TypeError(
                "grid must be a Grid, a Mesh, or a list of a Mesh for each run; got "
                f"{type(grid).__name__}. For coordinates, write jaxrom.Mesh(points)."
            )
        if isinstance(values, list | tuple):
            if len({np.shape(run) for run in values}) > 1:
                raise ValueError("The runs differ in shape. Give each its own Mesh, as grid=[...].")
            values = np.ma.stack(values) if any(map(np.ma.is_masked, values)) else values
        require_memory(16.0 * math.prod(np.shape(values)), "These snapshots", "Keep fewer instants")
        self.values, self.grid = self._arranged(values, axes, grid, len(self.points))
        require_one_run_each(self.values, np.asarray(real(self.points)))

    def _on_own_meshes(self, values: Any, axes: str | Sequence[str] | None, meshes: list) -> None:
        if not len(values) == len(meshes) == len(self.points):
            raise ValueError(
                f"Give an array and a Mesh for each of the {len(self.points)} runs; got "
                f"{len(values)} and {len(meshes)}."
            )
        if axes is not None and listed_axes(axes)[:1] != ["member"]:
            raise ValueError(f'With a Mesh for each run, axes start with "member"; got {axes!r}.')
        size = sum(math.prod(np.shape(run)) for run in values)
        require_memory(24.0 * size, "These snapshots", "Keep fewer instants")
        pairs = zip(values, meshes, strict=True)
        runs, self.grid = map(
            list,
            zip(
                *(self._arranged(np.asanyarray(x)[None], axes, mesh, 1) for x, mesh in pairs),
                strict=True,
            ),
        )
        self.values = [run[:, 0] for run in runs]
        if len({run.shape for run in runs}) == 1:
            self.values = np.concatenate(runs, axis=1)
        if all(same_mesh(mesh, self.grid[0]) for mesh in self.grid):
            self.grid = self.grid[0]
            require_one_run_each(self.values, np.asarray(real(self.points)))

    def _arranged(
        self, given: Any, axes: str | Sequence[str] | None, grid: Grid | None, members: int
    ) -> tuple[np.ndarray, Grid | None]:
        """The values as (instants, runs, fields, *cells), and the grid with points for them."""
        if (values := np.asarray(given)).dtype.kind not in "fiu":
            raise ValueError(f"Snapshots must be real numbers; got {values.dtype}.")
        if isinstance(grid, Mesh) and grid.shape[0] not in values.shape:
            grid = grid.holding(max(values.shape, key=grid.counts.__contains__, default=0))
        instants = 1 if self.times is None else len(self.times)
        cells = None if grid is None else grid.shape
        names = axis_names(values.shape, Sizes(instants, members, len(self.fields), cells), axes)
        if (
            bad := ~np.isfinite(values) | (np.ma.isMaskedArray(given) and np.ma.getmask(given))
        ).any():
            place = dict(zip(names, np.argwhere(bad)[0].tolist(), strict=True))
            raise ValueError(
                f"The snapshots hold masked values, NaN or infinity, first at {place}. Mend or "
                "drop it."
            )
        return arranged(values, names), grid

    def __repr__(self) -> str:
        members, instants = len(self.points), 1 if self.times is None else len(self.times)
        if isinstance(self.grid, list):
            sizes = [mesh.shape[0] for mesh in self.grid]
            place = f"meshes of their own, with {min(sizes)} to {max(sizes)} points"
        else:
            place = "no coordinates" if self.grid is None else f"a {type(self.grid).__name__}"
            place = f"{' x '.join(map(str, self.values.shape[3:]))} cells with {place}"
        lines = [
            f"{members} runs of {', '.join(self.fields)} at {instants} instant(s), on {place}. "
            f"Parameters, {self.origin.match}:"
        ]
        lines += [f"  {run}: {text}" for run, text in list(self.described().items())[:_MOST_SHOWN]]
        return "\n".join(lines + ["  ..."] * (members > _MOST_SHOWN) + list(self.origin.notes))

    def described(self) -> dict[str, str]:
        """The parameters of each run, in words."""
        runs = self.origin.runs
        if len(set(runs)) < len(self.points):
            runs = tuple(f"member {index}" for index in range(len(self.points)))
        return {
            run: ", ".join(f"{name} = {x:g}" for name, x in zip(self.names, point, strict=True))
            for run, point in zip(runs, self.points, strict=True)
        }

    def as_model(self) -> Tabulated:
        """What the snapshots say about their problem."""
        _, lower, size = unit_points(self.points)
        box = {name: (a, a + b) for name, a, b in zip(self.names, lower, size, strict=True)}
        times = (0.0,) if self.times is None else tuple(self.times.tolist())
        grid, shapes, values = self._on_one_grid
        kept = self.origin.ending, self.origin.case, shapes
        return Tabulated(Parameters(box), grid, self.fields, values.shape[3:], times, *kept)

    def runs(self) -> Sequence[np.ndarray]:
        """The values of each run, (instants, fields, *cells)."""
        return self.values if isinstance(self.values, list) else list(self.values.swapaxes(0, 1))

    def _originals(self) -> list[tuple[Mesh, np.ndarray]]:
        """As `Members.originals`."""
        if not isinstance(self.grid, list) or all(same_cells(x, self.grid[0]) for x in self.grid):
            return []
        return [(mesh, run[-1]) for mesh, run in zip(self.grid, self.runs(), strict=True)]

    @property
    def _on_one_grid(self) -> tuple[Grid | None, Shapes | None, np.ndarray]:
        if not isinstance(self.grid, list):
            return self.grid, None, self.values
        if self._morphed is None:
            names = list(self.described())
            self._morphed = morphed(self.grid, self.runs(), self.points, names, self._reference)
        return self._morphed

    def dictionary(self, model: AbstractModel | None = None) -> Dictionary:
        """The snapshots as a dictionary, checked against the model if there is one."""
        if model is None:
            states = self._on_one_grid[2]
            return Dictionary(states, self.points, range(len(states)))
        if isinstance(self.grid, list):
            raise ValueError(
                "A model has one grid, and these runs have different meshes. Leave it out."
            )
        points = model.parameters.table(dict(zip(self.names, self.points.T, strict=True)))
        values = real(self.values)
        if values.shape[2:] != (shape := (len(model.fields), *model.shape)):
            raise ValueError(
                f"The snapshots have (fields, *cells) = {values.shape[2:]} and the model {shape}."
            )
        if set(self.fields) == set(model.fields):
            values = values[:, :, np.array([self.fields.index(name) for name in model.fields])]
        steps = self._steps(model)
        if steps[0] > 0:
            values = jnp.concatenate([jax.vmap(model.initial_state)(points)[None], values])
            steps = [0, *steps]
        span = (steps[-2], steps[-1]) if len(steps) > 1 else (0, 0)
        misses = _mismatch(model, values[max(len(steps) - 2, 0)], values[-1], points, span)
        if not np.all(misses <= 1e-3):
            worst = int(np.argmax(np.nan_to_num(misses, nan=np.inf)))
            warnings.warn(
                f"The snapshots do not satisfy the model's residual: member {worst} misses it by "
                f"{misses[worst]:.2g}, relative. Check the variables (conserved), units, axis "
                "order and scheme; residual fits and the indicator will be unreliable.",
                stacklevel=5,
            )
        return Dictionary(values, points, steps)

    def _steps(self, model: AbstractModel) -> list[int]:
        if model.steady and len(self.values) == 1:
            return [0]
        if self.times is None or model.steady:
            raise ValueError(
                "Give times= for an unsteady model, and leave it out for a steady one."
            )
        steps = np.asarray(model.step_of(self.times))
        off = np.abs(self.times / model.final_time * model.steps - steps)
        if steps[-1] != model.steps or off.max() > 0.5 or len(set(steps.tolist())) < len(steps):
            raise ValueError(
                f"The times must fall on distinct steps of the model's {model.steps}, and end at "
                f"its final time {model.final_time:g}; they end at {self.times[-1]:g}."
            )
        return steps.tolist()


@eqx.filter_jit
def _mismatch(
    model: AbstractModel, before: Array, after: Array, points: Array, span: tuple[int, int]
) -> Array:
    """For each run, how far the model's own solution from `before` lies from `after`."""

    def of_member(member: tuple) -> Array:
        w, wanted, mu = member
        last = max(span[1], span[0] + 1)
        w = jax.lax.fori_loop(
            span[0], last, lambda n, w: model.advance(w, model.time_of(n), mu)[0], w
        )
        return jnp.sum(jnp.abs(w - wanted)) / jnp.sum(jnp.abs(wanted))

    return jax.lax.map(of_member, (before, after, points))

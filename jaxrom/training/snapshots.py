"""Solutions from another code."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import real
from jaxrom.core.memory import require_memory
from jaxrom.models.grid import Grid
from jaxrom.models.model import AbstractModel
from jaxrom.models.parameters import Parameters
from jaxrom.models.tabulated import Tabulated
from jaxrom.spaces.dictionary import Dictionary, require_one_run_each
from jaxrom.spaces.weights import unit_points

_ORDER = ("time", "member", "field", "x", "y", "z")


def _infer_axes(shape: tuple[int, ...], sizes: dict[str, int], cells: Any) -> list[str]:
    """The one naming of the axes that fits the known sizes."""
    readings = set()
    optional = [name for name, size in sizes.items() if size == 1]
    for count in range(len(optional) + 1):
        for absent in itertools.combinations(optional, count):
            names = [name for name in sizes if name not in absent]
            space = list(_ORDER[3 : 3 + len(shape) - len(names)])
            if not space or (cells is not None and len(space) != len(cells)):
                continue
            known = sizes | dict(zip(space, cells or (), strict=False))
            for order in itertools.permutations(names + space):
                fits = len(order) == len(shape) and all(
                    known[name] == size if name in known else size > 1
                    for name, size in zip(order, shape, strict=True)
                )
                if fits:
                    readings.add(order)
    # Readings that differ only in which name an axis of length 1 gets are the same reading.
    distinct = {
        tuple(n for n, size in zip(r, shape, strict=True) if size > 1): r for r in sorted(readings)
    }
    if len(distinct) == 1:
        return list(*distinct.values())
    options = " or ".join(f'axes="{" ".join(order)}"' for order in list(distinct.values())[:4])
    if distinct:
        raise ValueError(f"Snapshots of shape {shape} can be read in several ways. Say {options}.")
    raise ValueError(
        f"Snapshots of shape {shape} do not fit {sizes['member']} members, {sizes['time']} times, "
        f"{sizes['field']} fields and {cells or 'any number of'} cells. Check parameters=, times=, "
        "fields= and grid=."
    )


class Snapshots:
    """States computed elsewhere, for `train` or `interpolate`. `read_snapshots` takes files.

    Args:
        values: an array with an axis for the members, and for times, fields and space as needed.
        parameters: `{"name": one value per member, ...}`.
        axes: the axes' names in order, from "member", "time", "field", "x", "y" and "z", such as
            "x member". They are inferred if just one reading fits the sizes.
        times: the instants, rising; leave them out for steady or final states alone.
        fields: the names of the fields.
        grid: the `Grid` of the values. Without it, or a model, they are not aligned.
    """

    def __init__(
        self,
        values: Any,
        parameters: Mapping[str, Any],
        *,
        axes: str | Sequence[str] | None = None,
        times: Any = None,
        fields: str | Sequence[str] = "u",
        grid: Grid | None = None,
    ) -> None:
        example = 'Write parameters={"speed": [0.5, 1.0, 2.0]}, with one value per member.'
        if not isinstance(parameters, Mapping) or not parameters:
            raise TypeError(f"parameters must map names to values. {example}")
        columns = [np.asarray(column, float).ravel() for column in parameters.values()]
        if (
            len({len(c) for c in columns}) > 1
            or not len(columns[0])
            or not np.isfinite(columns).all()
        ):
            raise ValueError(f"The parameters must be finite and of equal length. {example}")
        self.names, self.points = tuple(parameters), np.stack(columns, axis=1)
        self.times = None if times is None else np.asarray(times, float).ravel()
        if self.times is not None and not np.all(np.diff(self.times, prepend=-np.inf) > 0):
            raise ValueError("times must be finite and rising; sort the snapshots by time.")
        self.fields, self.grid = (fields,) if isinstance(fields, str) else tuple(fields), grid
        require_memory(24.0 * math.prod(np.shape(values)), "These snapshots", "Keep fewer instants")
        self.values = self._arranged(np.asarray(values), axes)
        require_one_run_each(self.values, np.asarray(real(self.points)))

    def _arranged(self, values: np.ndarray, axes: str | Sequence[str] | None) -> np.ndarray:
        if values.dtype.kind not in "fiu":
            raise ValueError(f"Snapshots must be real numbers; got {values.dtype}.")
        instants = 1 if self.times is None else len(self.times)
        sizes = {"time": instants, "member": len(self.points), "field": len(self.fields)}
        cells = None if self.grid is None else self.grid.shape
        if axes is None:
            axes = _infer_axes(values.shape, sizes, cells)
        names = axes.replace(",", " ").split() if isinstance(axes, str) else list(axes)
        if (
            len(set(names) & set(_ORDER)) != len(names)
            or len(names) != values.ndim
            or "x" not in names
        ):
            raise ValueError(
                f"axes must name each of the {values.ndim} axes once, from {', '.join(_ORDER)}, "
                f"and include x; got {names}."
            )
        if not np.isfinite(values).all():
            place = dict(zip(names, np.argwhere(~np.isfinite(values))[0].tolist(), strict=True))
            raise ValueError(
                f"The snapshots hold NaN or infinity, first at {place}. Mend or drop it."
            )
        values = values.transpose([names.index(name) for name in _ORDER if name in names])
        values = np.expand_dims(values, [i for i, name in enumerate(sizes) if name not in names])
        wanted = (*sizes.values(), *(cells or values.shape[3:]))
        if values.shape != wanted:
            raise ValueError(
                f"Read as {' '.join(names)}, the snapshots have (times, members, fields, *cells) = "
                f"{values.shape}, but times=, parameters=, fields= and grid= say {wanted}."
            )
        return values

    def as_model(self) -> Tabulated:
        """What the snapshots say about their problem."""
        _, lower, size = unit_points(self.points)
        box = {name: (a, a + b) for name, a, b in zip(self.names, lower, size, strict=True)}
        times = (0.0,) if self.times is None else tuple(self.times.tolist())
        return Tabulated(Parameters(box), self.grid, self.fields, self.values.shape[3:], times)

    def dictionary(self, model: AbstractModel | None = None) -> Dictionary:
        """The snapshots as a dictionary, checked against the model if there is one."""
        if model is None:
            return Dictionary(self.values, self.points, range(len(self.values)))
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
    """For each member, how far the model's own solution from `before` lies from `after`."""

    def of_member(member: tuple) -> Array:
        w, wanted, mu = member
        last = max(span[1], span[0] + 1)
        w = jax.lax.fori_loop(
            span[0], last, lambda n, w: model.advance(w, model.time_of(n), mu)[0], w
        )
        return jnp.sum(jnp.abs(w - wanted)) / jnp.sum(jnp.abs(wanted))

    return jax.lax.map(of_member, (before, after, points))

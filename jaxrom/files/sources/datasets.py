"""NetCDF files and xarray Datasets, whose axes have names."""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrom.core.checks import require_choice
from jaxrom.files.arrays import require_array_room
from jaxrom.files.sources.containers import decoded, numeric_attributes
from jaxrom.files.sources.named_arrays import AXIS_NAMES, TIME_NAMES
from jaxrom.files.sources.run import Request, Run, components, extra, is_counter
from jaxrom.files.sources.ugrid import topology_of

_COMPONENT_AXES = re.compile(r"fields?|variables?|vars?|components?|channels?|eqn?", re.IGNORECASE)


def is_dataset(value: object) -> bool:
    """Whether this is a Dataset or a DataArray, without importing xarray."""
    return hasattr(value, "coords") and hasattr(value, "dims")


@contextlib.contextmanager
def opened_netcdf(path: Path) -> Iterator[Any]:
    """A NetCDF file, with nothing decoded yet."""
    xarray = extra("xarray", "netcdf", f"Reading {path}")
    options = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
    try:
        dataset = xarray.open_dataset(path, **options)
    except (OSError, ValueError, IndexError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged or not NetCDF ({str(error)[:80]}). Save it again, or for NetCDF-4 "
            "pip install 'jaxrom[netcdf]'."
        ) from None
    with dataset:
        yield dataset


def _values(variable: Any, dims: Sequence[str], sizes: Mapping[str, int]) -> np.ndarray:
    """A variable along these axes, repeated along those that it lacks."""
    shape = {dim: sizes[dim] for dim in dims}
    require_array_room(tuple(shape.values()), 8, f"The variable {variable.name}")
    values = np.asarray(variable.variable.set_dims(shape).values)
    if values.dtype.kind in "mM":  # Dates count in seconds from the first.
        start = values.min() if values.dtype.kind == "M" else values.dtype.type(0, "s")
        return (values - start) / np.timedelta64(1, "s")
    if values.dtype.kind not in "fiu":
        raise ValueError(f"{variable.name} holds {values.dtype}; it must hold real numbers.")
    unpacked = {"scale_factor", "add_offset"} & set(variable.encoding)
    return decoded(values, {} if unpacked else variable.attrs, "source" in variable.encoding)


def _is_time(variable: Any) -> bool:
    """By the CF conventions, whatever its name."""
    units, axis, name = (str(variable.attrs.get(k)) for k in ("units", "axis", "standard_name"))
    return " since " in units or axis == "T" or name == "time" or variable.dtype.kind == "M"


def _labels(variable: Any) -> list[str]:
    """NetCDF's classic format holds text as bytes."""
    texts = variable.values.ravel().tolist()
    return [(x.decode(errors="replace") if isinstance(x, bytes) else str(x)).strip() for x in texts]


class _Roles:
    """Which axes of a dataset count the runs, the instants and the cells."""

    def __init__(self, dataset: Any, request: Request, names: Sequence[str], count: int) -> None:
        self.dataset, self.known = dataset, [str(name) for name in dataset.variables]
        asked = request.asked
        self.asked = asked if request.variable or set(asked) & set(self.known) else []
        self.clock = [request.times] if isinstance(request.times, str) else []
        for name in (*self.asked, *request.coordinates, *self.clock):
            require_choice("The variable's name", name, self.known)
        self.free = [name for name in self.known if name not in (*names, *self.asked)]
        stated = [name for name in self.free if name in dataset.dims and _is_time(dataset[name])]
        self.clock = self.clock or stated[:1] or self._called(TIME_NAMES)
        axes = [name for pattern in AXIS_NAMES for name in self._called(pattern)]
        self.topology = topology_of(dataset, self.asked)
        if self.topology is not None:
            axes = self.topology.coordinates or axes
            self.free = [name for name in self.free if name not in self.topology.variables]
        self.axes = list(request.coordinates) or axes
        data = [n for n in dataset.data_vars if n in self.free and n not in self.axes + self.clock]
        data = [name for name in data if dataset[name].dtype.kind in "fiu"]
        if not (data := self.asked or data):
            raise ValueError(f"There are no states among the variables {', '.join(self.known)}.")
        self.data, along = data, self._dims(self.axes) if self.topology else set()
        data = [name for name in data if along <= set(dataset[name].dims)] or data
        widest = dataset[max(data, key=lambda name: dataset[name].size)]
        self.parts = [dim for dim in widest.dims if _COMPONENT_AXES.fullmatch(dim)]
        dims = [dim for dim in widest.dims if dim not in self.parts]
        self.time = [d for d in dims if d in self._dims(self.clock) or TIME_NAMES.fullmatch(d)][-1:]
        self.members = [dim for dim in dims if dim in self._dims(names)]
        rest = [dim for dim in dims if dim not in self.time + self.members]
        spare = [dim for dim in rest if dim not in self._dims(self.axes)]
        if not self.members and count != 1:  # With count 0, nothing says how many there are.
            sized = [dim for dim in spare if dataset.sizes[dim] == count][:1]
            self.members = sized or (spare if self.axes else list(filter(is_counter, spare))[:1])
        self.time = [dim for dim in self.time if dim not in self.members]
        self.space = [d for d in rest if d not in self.members and dataset.sizes[d] > 1]
        self.axes = self.axes or [dim for dim in self.space if dim in self.known]
        self.single = {d: 0 for d in rest if d not in self.members + self.space}
        self.states = self.asked or [n for n in data if set(dataset[n].dims) >= set(dims)]

    def _called(self, pattern: re.Pattern) -> list[str]:
        return [name for name in self.free if pattern.fullmatch(name)][:1]

    def _dims(self, names: Sequence[str]) -> set[str]:
        return {dim for name in names if name in self.known for dim in self.dataset[name].dims}


def runs_of_dataset(
    dataset: Any,
    request: Request,
    name: str,
    names: Sequence[str] = (),
    count: int = 1,
) -> list[Run]:
    """The runs along the axes of the variables `names`, or else along an axis of `count`."""
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name=dataset.name or "u")
    roles = _Roles(dataset, request, names, count)
    dataset = dataset.isel(roles.single)
    sizes, members, space = dataset.sizes, roles.members, roles.space
    axes = [axis for axis in roles.axes if set(dataset[axis].dims) <= set(space)]
    stray = set(space) - {dim for axis in axes for dim in dataset[axis].dims}
    if (axes and stray) or not space:
        raise ValueError(
            f"{name}: of the axes {dict(sizes)}, {sorted(stray) or 'none'} is left for the cells. "
            "Name the parameters, times= and grid=, or select one value of any other axis."
        )
    space = list(dict.fromkeys([*(d for axis in axes for d in dataset[axis].dims), *space]))
    points = (
        np.stack([_values(dataset[a], space, sizes).ravel() for a in axes], 1) if axes else None
    )
    counts = [math.prod(sizes[dim] for dim in dims) for dims in (members, roles.time)]
    cells = [sizes[dim] for dim in space] if points is None else [-1]
    fields: dict[str, np.ndarray] = {}
    for state in roles.states:
        parts = [dim for dim in roles.parts if dim in dataset[state].dims][:1]
        values = _values(dataset[state], [*parts, *members, *roles.time, *space], sizes)
        own = components(state, len(values) if parts else 1)
        if parts and dataset[parts[0]].dtype.kind in "UOS":
            own = _labels(dataset[parts[0]])
        fields.update(zip(own, values.reshape(len(own), *counts, *cells), strict=True))
    scalars = numeric_attributes(dataset.attrs)
    clock = [key for key in roles.clock if set(dataset[key].dims) <= {*members, *roles.time}]
    times: Any = [request.times if roles.time else None] * counts[0]
    if clock and not isinstance(request.times, np.ndarray):
        times = (
            _values(dataset[clock[0]], members + roles.time, sizes).reshape(counts).astype(float)
        )
    elif not roles.time and (stated := [k for k in scalars if TIME_NAMES.fullmatch(k)]):
        times = np.full(counts, scalars.pop(stated[0]))
    if counts[1] > 1 and (times[0] is None or len(times[0]) != counts[1]):
        raise ValueError(f"{name} has {counts[1]} instants; give their values with times=.")
    labels, columns = [name] * counts[0], {}
    for key in roles.known:
        if set(dataset[key].dims) <= set(members) and key not in clock + roles.axes:
            if dataset[key].dtype.kind in "fiu":
                columns[key] = _values(dataset[key], members, sizes).ravel()
            elif members and set(dataset[key].dims) == set(members):
                labels = _labels(dataset[key])
    units = {key: str(dataset[key].attrs.get("units", "")) for key in roles.known}
    left = [key for key in roles.data if key not in (*roles.states, *columns)]
    notes = (f"Left out {', '.join(left)}, which lack some axes of the fields.",) * bool(left)
    mesh = None
    if roles.topology and roles.topology.mesh and not request.coordinates and len(cells) == 1:
        mesh = roles.topology.mesh.holding(count := sizes[space[0]])
        mesh, points = (mesh, np.asarray(mesh.points)) if mesh.shape == (count,) else (None, points)
    return [
        Run(
            labels[j],
            {key: values[j] for key, values in fields.items()},
            times[j],
            None if points is None else points.astype(float),
            scalars | {key: float(column[j]) for key, column in columns.items()},
            units,
            mesh,
            notes,
        )
        for j in range(counts[0])
    ]

"""Which arrays of a file are the states, the coordinates and the times."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrom.files.arrays import require_array_room
from jaxrom.files.sources.containers import Contents
from jaxrom.files.sources.run import Request, Run, components
from jaxrom.geometry.grid import Grid, product_points
from jaxrom.training.array_axes import AmbiguousAxes, Sizes, arranged, axis_names, listed_axes

_AXIS = r"{0}|{0}[-_ ]?(c|coord(inate)?s?|centres?|centers?)|coord(inate)?s?[-_]?{0}"
AXIS_NAMES = [re.compile(_AXIS.format(axis), re.IGNORECASE) for axis in "xyz"]
TIME_NAMES = re.compile(r"t|t[-_]coord(inate)?s?|(?i:times?|timevalue)")
_POINTS = re.compile(r"points|coords|coordinates|centres|centers|nodes|xy|xyz", re.IGNORECASE)
_MOST_COMPONENTS = 3


class Places(NamedTuple):
    """A reading of some coordinates: one array per axis of the cells, or values at every cell."""

    cells: tuple[int, ...] | None
    coordinates: Sequence[np.ndarray] = ()
    product: bool = False

    @property
    def points(self) -> np.ndarray | None:
        """One row per cell."""
        if self.product:
            return product_points(self.coordinates)
        return np.stack([x.ravel() for x in self.coordinates], 1) if self.coordinates else None


def places_from(arrays: Sequence[np.ndarray]) -> Iterator[Places]:
    """What some coordinates may stand for, the likeliest first."""
    found = [np.squeeze(x).astype(float) for x in arrays if np.size(x) > 1]
    if len(found) == 1 and found[0].ndim == 2 and min(found[0].shape) <= 3:
        found = list(found[0].T if found[0].shape[1] <= 3 else found[0])
    elif found and all(x.ndim == 1 and abs(np.sign(np.diff(x)).sum()) == len(x) - 1 for x in found):
        for axes in (found, [(x[1:] + x[:-1]) / 2 for x in found]):  # Centres, or edges.
            yield Places(tuple(map(len, axes)), axes, True)
    if len({x.shape for x in found}) == 1 and len(found) >= found[0].ndim:
        yield Places(found[0].shape, found)


def unusual(name: str) -> tuple[bool, bool]:
    """A key that puts x before X, and both before xc."""
    return name.casefold() not in ("x", "y", "z", "time"), not name.islower()


def _own_name(path: str) -> str:
    return path.rsplit("/", 1)[-1]


class _Reader:
    """Tries readings of one file's arrays against their shapes, before any state is read."""

    def __init__(
        self, contents: Contents, request: Request, design: tuple[int, ...], taken: Sequence[str]
    ) -> None:
        self.contents, self.request, self.design = contents, request, design
        self.taken = {contents.path_of(name) for name in taken}
        self.named = self._states_by_name()
        self.taken |= set(self.named)
        self.axes = [contents.require(name) for name in request.coordinates] or [
            path for pattern in AXIS_NAMES for path in self._called(pattern)
        ]
        self.axes = self.axes or self._called(_POINTS)
        given = isinstance(request.times, str)
        self.clock = [contents.require(str(request.times))] if given else self._called(TIME_NAMES)

    def _called(self, pattern: re.Pattern) -> list[str]:
        free = (path for path in self.contents.entries if path not in self.taken)
        found = [path for path in free if pattern.fullmatch(_own_name(path))]
        return sorted(found, key=lambda path: unusual(_own_name(path)))[:1]

    def _states_by_name(self) -> list[str]:
        if self.request.variable is not None:
            return [self.contents.require(self.request.variable)]
        paths = [self.contents.path_of(name) for name in self.request.fields or ()]
        return [path for path in paths if path] if not {None, *self.taken} & set(paths) else []

    def states(self) -> list[str]:
        """The arrays that may be states, the largest first."""
        others, entries = {*self.taken, *self.axes, *self.clock}, self.contents.entries
        free = [p for p, e in entries.items() if p not in others and math.prod(e.shape) > 1]
        free.sort(key=lambda path: (not self.spans_runs(path), -math.prod(entries[path].shape)))
        return self.named or free

    def spans_runs(self, path: str) -> bool:
        """Whether an array has axes enough to hold all runs."""
        return sum(count > 1 for count in self.shape_of(path)) > (math.prod(self.design) > 1)

    def layouts(self) -> Iterator[tuple[Places, np.ndarray | None]]:
        """The file's own coordinates and times are passed over if the states do not fit them."""
        request, array = self.request, self.contents.array
        if isinstance(request.grid, Grid):
            places = [Places(request.grid.shape)]
        else:
            places = list(places_from([array(path) for path in self.axes]))
            places += [] if request.coordinates else [Places(None)]
        times: list[np.ndarray | None] = [None]
        if isinstance(request.times, np.ndarray):
            times = [request.times] + [None] * (not self.design)
        elif self.clock:
            own = array(self.clock[0]).astype(float).ravel()
            # PDEBench's 1D files list one instant more than they hold.
            times = [own, *[own[:-1]] * (len(own) > 2), *[None] * (request.times is None)]
        return itertools.product(places, times)

    def shape_of(self, path: str) -> tuple[int, ...]:
        """An array's shape, with the axes of a matrix of parameters as one."""
        shape, size = self.contents.entries[path].shape, len(self.design)
        for start in range(len(shape) if size > 1 else 0):
            if shape[start : start + size] == self.design:
                return (*shape[:start], math.prod(self.design), *shape[start + size :])
        if self.contents.order == "F" and self.request.axes is None:  # A vector is a matrix there.
            return tuple(count for count in shape if count > 1)
        return shape

    def fit(self, path: str, places: Places, times: np.ndarray | None) -> tuple[Sizes, list[str]]:
        """The sizes and axes under which an array has this layout, or a ValueError."""
        shape, request = self.shape_of(path), self.request
        sizes = Sizes(1 if times is None else len(times), math.prod(self.design), 1, places.cells)
        if request.fields and (request.variable or not self.named):
            sizes = sizes._replace(fields=len(request.fields))
        elif places.cells and shape[-1] <= _MOST_COMPONENTS:
            whole = sizes.instants * sizes.members * math.prod(places.cells)
            sizes = sizes._replace(fields=shape[-1] if math.prod(shape) > whole else 1)
        # PDEBench's order is fixed, so that its square grids are not in doubt.
        usual = any(path.endswith(("-coordinate", "grid/x")) for path in self.axes)
        axes = request.axes
        if axes is not None and sizes.fields == 1 and len(listed_axes(axes)) == len(shape) + 1:
            axes = [
                name for name in listed_axes(axes) if name != "field"
            ]  # A scalar among vectors.
        return sizes, axis_names(shape, sizes, axes, usual)

    def chosen(self) -> tuple[Places, np.ndarray | None, dict[str, tuple[Sizes, list[str]]]]:
        """The first layout that the largest array fits, and all the states that fit it."""
        if not (states := self.states()):
            raise ValueError(f"it holds no states, only {', '.join(self.contents.entries)}.")
        require_array_room(self.contents.entries[states[0]].shape, 8, f"The array {states[0]}")
        failures = []
        for places, times in self.layouts():
            fits = {}
            for path in states:
                try:
                    fits[path] = self.fit(path, places, times)
                except AmbiguousAxes:
                    raise
                except ValueError as error:
                    failures.append(error)
                    if self.named or not fits:
                        break
            else:
                return places, times, fits
        raise failures[0] if failures else ValueError("grid= names no arrays of coordinates.")


def runs_in(
    contents: Contents,
    request: Request,
    name: str,
    design: tuple[int, ...] = (),
    taken: Sequence[str] = (),
) -> list[Run]:
    """The runs in some arrays: one, or as many as parameters of the shape `design` give.

    `taken` are the arrays that hold those parameters.
    """
    reader = _Reader(contents, request, design, taken)
    places, times, fits = reader.chosen()
    if not reader.named:
        if not places.cells:  # Nothing tells a second field from a list of something else.
            wide = [path for path in reader.states() if reader.spans_runs(path)]
            fits = fits if len(wide) <= 1 else {}
            fits = {path: fit for path, fit in fits.items() if path in wide or len(fits) == 1}
        fits = {path: fits[path] for path in contents.entries if path in fits}
        if len(fits) != 1 and (request.fields or not places.cells):
            shapes = {path: entry.shape for path, entry in contents.entries.items()}
            raise ValueError(
                f"it holds {shapes}; say which are the states with variable= or fields="
            )
    fields: dict[str, np.ndarray] = {}
    for path, (sizes, axes) in fits.items():
        values = contents.array(path).reshape(reader.shape_of(path), order=contents.order)
        own = _own_name(path) if contents.path_of(_own_name(path)) == path else path
        names = components(own, sizes.fields)
        if len(fits) == 1 and (request.fields or (request.fields is None and design)):
            names = list(request.fields or components("u", sizes.fields))
        fields.update(zip(names, np.moveaxis(arranged(values, axes), 2, 0), strict=True))
    if len({values.shape for values in fields.values()}) > 1:
        raise ValueError(f"the fields {', '.join(fields)} differ in shape; read them apart.")
    if (points := places.points) is not None:
        fields = {key: values.reshape(*values.shape[:2], -1) for key, values in fields.items()}
    scalars = {}
    for path, entry in contents.entries.items():
        if math.prod(entry.shape) == 1 and path not in reader.clock:
            with contextlib.suppress(ValueError):  # It may be text.
                scalars[_own_name(path)] = float(contents.array(path).item())
    left = [path for path in reader.states() if path not in fits]
    notes = (f"Left out {', '.join(left)}, which have other shapes than the fields.",) * bool(left)
    return [
        Run(name, {k: x[:, j] for k, x in fields.items()}, times, points, scalars, {}, None, notes)
        for j in range(math.prod(design))
    ]

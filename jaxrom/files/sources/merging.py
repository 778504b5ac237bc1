"""Bring files into one run, and runs onto common points and instants."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import scipy
from scipy.spatial import KDTree

from jaxrom.core.arrays import empty_for_device
from jaxrom.core.memory import require_memory
from jaxrom.files.sources.run import Run
from jaxrom.geometry.faces import varying_axes
from jaxrom.geometry.grid import Grid, edges_around, product_points, ticks_of
from jaxrom.geometry.mesh import Mesh

_SAME_TIME = 1e-5  # Of the run: times are often written with six digits.
_SIX_DIGITS = 1e-5  # Of a coordinate.
_LARGEST = np.float64(1e150)  # Its square overflows, so it is a marker and no quantity.
_SHARED = 2**25  # So many values are not copied again for the ROM.
_SAME_POINT = 0.05  # Of the way to the nearest other point.


def _tell(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def same_points(
    points: np.ndarray, model: np.ndarray, to_round_off: bool = False
) -> np.ndarray | slice | None:
    """If these are the points of `model`, the index that puts them in its order."""
    if points.shape != model.shape:
        return None
    if np.array_equal(points, model):
        return slice(None)
    distinct = np.unique(model, axis=0)
    slack = _SAME_POINT * KDTree(distinct).query(model, [2])[0][:, 0]
    if to_round_off:
        slack = np.minimum(slack, _SIX_DIGITS * (np.linalg.norm(model, axis=1) + slack))
    if np.all(np.linalg.norm(points - model, axis=1) <= slack):
        return slice(None)
    gaps, index = KDTree(points).query(model)
    return index if np.all(gaps <= slack) and len(set(index.tolist())) == len(index) else None


def _doubles_back(x: np.ndarray) -> bool:
    """Whether a coordinate turns round once or twice. Points in no order turn far more often."""
    steps = np.sign(np.diff(x))
    return 0 < int(np.count_nonzero(np.diff(steps[steps != 0]))) <= 2 < len(x) // 4


def _onto_one_line(runs: Sequence[Run], places: list[np.ndarray]) -> list[Run]:
    """On the finest of their 1D grids, within the interval that all of them cover."""
    alike = len({x.shape[1] for x in places}) == 1
    varying = varying_axes(np.concatenate(places)) if alike else np.zeros(0, bool)
    if np.sum(varying) != 1:
        odd = next(
            r for r, x in zip(runs, places, strict=True) if same_points(x, places[0]) is None
        )
        raise ValueError(
            f"{odd.name} and {runs[0].name} are on different meshes. Resample them onto one; or, "
            "if their points correspond one to one, give grid=jaxrom.Mesh(points) of either."
        )
    for run, x in zip(runs, places, strict=True):
        if _doubles_back(x[:, varying].ravel()):
            raise ValueError(
                f"The coordinate of {run.name} goes there and back, as round a body, and the runs "
                "are on different points. Give both x and y, on one mesh, or each side by itself."
            )
    lines = [np.unique(x[:, varying], return_index=True) for x in places]
    edges = np.array([edges_around(x)[[0, -1]] for x, _ in lines])
    finest = int(np.argmax([len(x) / np.ptp(x) for x, _ in lines]))
    x, first = lines[finest]
    inside = (x >= edges[:, 0].max()) & (x <= edges[:, 1].min())
    if inside.sum() < 3:
        raise ValueError("The runs cover no common interval. Check their coordinates' units.")
    x, points = x[inside], places[finest][first[inside]]
    _tell(
        f"The runs are on different grids. They were interpolated onto {len(x)} points of the "
        f"finest, that of {runs[finest].name}, from {x[0]:g} to {x[-1]:g}. The shortest is that "
        f"of {runs[int(np.argmin(np.diff(edges)))].name}."
    )
    whole = np.array_equal(points, places[finest])
    return [
        run._replace(
            fields={
                name: scipy.interpolate.PchipInterpolator(own, values[:, index], axis=1)(
                    x.clip(own[0], own[-1])
                )
                for name, values in run.fields.items()
            },
            points=points,
            mesh=runs[finest].mesh if whole else None,
        )
        for run, (own, index) in zip(runs, lines, strict=True)
    ]


def on_own_meshes(runs: Sequence[Run]) -> bool:
    """Whether runs have cells in 2D or 3D, and differ in where those lie."""
    meshes = [
        run.mesh for run in runs if run.mesh and run.mesh.dimension and len(run.mesh.axes) > 1
    ]
    places = (np.asarray(mesh.points, float) for mesh in meshes)
    first = next(places, np.zeros(0))
    return len(meshes) == len(runs) and any(same_points(x, first, True) is None for x in places)


def require_values(runs: Sequence[Run]) -> None:
    """Refuse values that stand for none, as OpenFOAM's -1e300 for a point outside its mesh does."""
    for run in runs:
        for name, values in run.fields.items():
            if not np.all(sound := np.abs(values) < _LARGEST):
                instant, *cell = np.argwhere(~sound)[0].tolist()
                raise ValueError(
                    f"{run.name}: {name} has missing values, NaN or infinity, first at instant "
                    f"{instant}, cell {cell}. Mend them, or drop that run or field."
                )
        if run.points is not None and not (
            np.isfinite(run.points).all() and np.ptp(run.points, 0).any()
        ):
            raise ValueError(f"{run.name} needs finite coordinates, of more than one point.")


def on_common_points(runs: Sequence[Run]) -> list[Run]:
    """In the order of the first run's points."""
    require_values(runs)
    places = [run.points for run in runs if run.points is not None]
    if len(places) < len(runs):
        shapes = {values.shape[1:]: run.name for run in runs for values in run.fields.values()}
        if len(shapes) > 1:
            raise ValueError(f"The runs differ in their cells, {shapes}, and lack coordinates.")
        return [run._replace(points=None) for run in runs]
    orders = [same_points(points, places[0]) for points in places]
    if any(order is None for order in orders):
        return _onto_one_line(runs, places)
    return [
        run._replace(fields={k: v[:, order] for k, v in run.fields.items()}, points=places[0])
        for run, order in zip(runs, orders, strict=True)
    ]


def require_alike(runs: Sequence[Run]) -> None:
    """Refuse runs that differ in their fields."""
    first = runs[0]
    for run in runs:
        if set(run.fields) != set(first.fields):
            raise ValueError(
                f"{run.name} has the fields {', '.join(run.fields)}, and {first.name} has "
                f"{', '.join(first.fields)}. Choose some that all have with fields=."
            )


def require_same_units(runs: Sequence[Run]) -> None:
    """Refuse runs or files that differ in a unit, or in the date from which their times count."""
    first = runs[0]
    for run in runs:
        for name, unit in run.units.items():
            if (
                unit
                and (other := first.units.get(name))
                and re.sub(r"\s", "", unit) != re.sub(r"\s", "", other)
            ):
                raise ValueError(
                    f"{name} is in {unit} in {run.name}, and in {other} in {first.name}. "
                    "Convert one."
                )


def joined(name: str, parts: Sequence[Run]) -> Run:
    """One run from its files. Those of one instant hold different fields."""
    if len(parts) == 1 and (parts[0].times is None or np.all(np.diff(parts[0].times) > 0)):
        return parts[0]._replace(name=name)
    require_same_units(parts)
    instants: dict[float | None, dict[str, np.ndarray]] = {}
    for part in (parts := on_common_points(parts)):
        for slot, time in enumerate([None] if part.times is None else part.times.tolist()):
            held = instants.setdefault(time, {})
            for key, values in part.fields.items():
                if not np.array_equal(held.setdefault(key, values[slot]), values[slot]):
                    raise ValueError(
                        f"{name} has {key} twice{'' if time is None else f' at time {time:g}'}, "
                        f"once in {part.name}. Give a pattern that picks one set of files."
                    )
    if None in instants and len(instants) > 1:
        raise ValueError(f"Only some files of {name} have a time. Give a pattern that picks those.")
    times = sorted(instants, key=lambda time: time or 0.0)
    require_alike([Run(f"{name} at time {time}", instants[time]) for time in times])
    fields = {key: np.stack([instants[t][key] for t in times]) for key in instants[times[0]]}
    scalars = {key: value for part in parts[::-1] for key, value in part.scalars.items()}
    own = None if None in instants else np.array(times)
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return parts[0]._replace(name=name, fields=fields, times=own, scalars=scalars, notes=notes)


def last_states(runs: Sequence[Run]) -> list[Run]:
    """Of steady runs, whose earlier states have not converged."""
    return [r._replace(fields={k: x[-1:] for k, x in r.fields.items()}, times=None) for r in runs]


def require_no_iterations(runs: Sequence[Run]) -> None:
    """Refuse whole-numbered times that stop between two saves, as a converged run's do."""
    clocks = [run.times for run in runs if run.times is not None]
    whole = all(np.all(t == np.round(t)) for t in clocks) and len({t[-1] for t in clocks}) > 1
    if whole and any(len(t) > 1 and t[-1] % (t[-2] - np.r_[0, t][-3] or 1) for t in clocks):
        ends = sorted(t[-1] for t in clocks)
        raise ValueError(
            f"The runs end at {ends[0]:g} to {ends[-1]:g}. Those may be the iterations of steady "
            "runs, whose last states count, or times, to be cut at the earliest end. Say which, "
            "with steady=True or False (--steady or --no-steady)."
        )


def _nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return times[np.searchsorted((times[1:] + times[:-1]) / 2, wanted)]


def common_times(runs: Sequence[Run]) -> np.ndarray | None:
    """Instants within all runs: those that they share if they are enough, or else one run's."""
    clocks = [run.times for run in runs if run.times is not None]
    if 1 in (counts := [len(next(iter(run.fields.values()))) for run in runs]) and max(counts) > 1:
        raise ValueError(
            f"{runs[counts.index(1)].name} has one instant, and others up to {max(counts)}. If it "
            "failed, leave it out."
        )
    if len(clocks) < len(runs):
        return None
    slack = _SAME_TIME * max(np.ptp(t) or abs(t[0]) for t in clocks)
    if all(len(t) == len(clocks[0]) and np.all(np.abs(t - clocks[0]) <= slack) for t in clocks):
        return clocks[0]
    start, end = max(t[0] for t in clocks), min(t[-1] for t in clocks)
    if max(counts) == 1:
        _tell(f"The runs end at times from {end:g} to {start:g}; they are taken as final states.")
        return None
    if end <= start + slack:
        raise ValueError(
            f"The runs share no span of time: one ends at {end:g}, one starts at {start:g}."
        )
    inner = min((t[(t > start + slack) & (t < end - slack)] for t in clocks), key=len)
    apart = np.max([np.abs(inner - _nearest(t, inner)) for t in clocks], axis=0)
    shared = inner[apart <= slack]
    times = np.r_[start, shared if 2 * len(shared) >= len(inner) else inner, end]
    shortest = runs[int(np.argmin([t[-1] for t in clocks]))].name
    _tell(
        f"The runs have different instants. They were brought onto {len(times)}, from {start:g} to "
        f"{end:g}, where {shortest} ends. Between its own, a run is interpolated linearly."
    )
    return times


def stacked(runs: Sequence[Run], times: np.ndarray | None) -> np.ndarray:
    """(instants, runs, fields, *cells)."""
    names, first = list(runs[0].fields), next(iter(runs[0].fields.values()))
    shape = (1 if times is None else len(times), len(runs), len(names), *first.shape[1:])
    require_memory(16.0 * np.prod(shape, dtype=float), "These snapshots", "Keep fewer instants")
    kind = np.result_type(np.float32, *{x.dtype for run in runs for x in run.fields.values()})
    values = (empty_for_device if np.prod(shape) > _SHARED else np.empty)(shape, kind)
    for member, run in enumerate(runs):
        own = np.stack([run.fields[name] for name in names], axis=1)
        if times is not None and run.times is not None and len(times) > 1:
            nearest = _nearest(run.times, times)
            at = np.where(np.abs(nearest - times) <= _SAME_TIME * np.ptp(run.times), nearest, times)
            if not np.array_equal(at, run.times):
                own = scipy.interpolate.make_interp_spline(run.times, own, 1)(at)
        values[:, member] = own
    return values


def grid_of(points: np.ndarray, any_order: bool) -> tuple[Grid, np.ndarray | slice]:
    """A `Grid` if the points run along the lines of one, and else a `Mesh`; and their index on it.

    With `any_order`, the order of the points means nothing.
    """
    points = points[:, varying_axes(points)]
    ticks, index = zip(*map(ticks_of, points.T), strict=True)
    shape = tuple(map(len, ticks))
    if np.prod(shape, dtype=float) == len(points):
        order = np.full(shape, -1)
        order[index] = np.arange(len(points))
        # Along a grid's lines, rising or falling, the place in the file has constant strides.
        in_lines = all(np.ptp(np.diff(order, axis=axis)) == 0 for axis in range(order.ndim))
        grid = Grid(*map(edges_around, ticks))
        kept = same_points(product_points(map(np.asarray, grid.centres)), product_points(ticks))
        if order.min() >= 0 and (any_order or (in_lines and kept is not None)):
            return grid, order
    return Mesh(points), slice(None)

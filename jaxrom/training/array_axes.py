"""Which axis of an array counts the instants, the runs, the fields and the cells."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_ORDER = ("time", "member", "field", "x", "y", "z")
_USUAL = ("member", "time", "x", "y", "z", "field")


class AmbiguousAxes(ValueError):
    """Several namings of the axes fit."""


class Sizes(NamedTuple):
    """What an array must hold. `cells` is None if any number will do."""

    instants: int
    members: int
    fields: int
    cells: tuple[int, ...] | None

    @property
    def by_name(self) -> dict[str, int]:
        """The sizes that are known."""
        time, member, field, cells = self
        return dict(zip(_ORDER, (time, member, field, *(cells or ())), strict=False))


def _inferred(shape: tuple[int, ...], sizes: Sizes, usual: bool) -> list[str]:
    """The one naming of the axes that fits the known sizes."""
    readings, known = set(), sizes.by_name
    optional = [name for name in _ORDER[:3] if known[name] == 1]
    for count in range(len(optional) + 1):
        for absent in itertools.combinations(optional, count):
            names = [name for name in _ORDER[:3] if name not in absent]
            space = list(_ORDER[3 : 3 + len(shape) - len(names)])
            if not space or (sizes.cells is not None and len(space) != len(sizes.cells)):
                continue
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
    expected = [r for key, r in distinct.items() if list(key) == sorted(key, key=_USUAL.index)]
    if len(distinct) == 1 or (usual and expected):
        return list([*expected, *distinct.values()][0])
    options = " or ".join(f'axes="{" ".join(order)}"' for order in list(distinct.values())[:4])
    if distinct:
        raise AmbiguousAxes(
            f"Snapshots of shape {shape} can be read in several ways. Say {options}."
        )
    raise ValueError(
        f"Snapshots of shape {shape} do not fit {sizes.members} members, {sizes.instants} times, "
        f"{sizes.fields} fields and {sizes.cells or 'any number of'} cells. Check parameters=, "
        "times=, fields= and grid=."
    )


def listed_axes(axes: str | Sequence[str]) -> list[str]:
    """The names in a list or in a text."""
    return axes.replace(",", " ").split() if isinstance(axes, str) else np.ravel(axes).tolist()


def axis_names(
    shape: tuple[int, ...], sizes: Sizes, axes: str | Sequence[str] | None, usual: bool = False
) -> list[str]:
    """The given names, checked, or those that fit. `usual` settles a doubt by the usual order."""
    if axes is None:
        return _inferred(shape, sizes, usual)
    names = listed_axes(axes)
    if not len(set(names) & set(_ORDER)) == len(names) == len(shape) or "x" not in names:
        raise ValueError(
            f"axes must name each of the {len(shape)} axes once, from {', '.join(_ORDER)}, "
            f"and include x; got {names}."
        )
    given = dict.fromkeys(_ORDER[:3], 1) | dict(zip(names, shape, strict=True))
    found = tuple(given[name] for name in _ORDER if name in given)
    if found != (wanted := (*sizes[:3], *(sizes.cells or found[3:]))):
        raise ValueError(
            f"Read as {' '.join(names)}, the snapshots have (times, members, fields, *cells) = "
            f"{found}, but times=, parameters=, fields= and grid= say {wanted}."
        )
    return names


def arranged(values: np.ndarray, names: list[str]) -> np.ndarray:
    """As (instants, runs, fields, *cells)."""
    values = values.transpose([names.index(name) for name in _ORDER if name in names])
    return np.expand_dims(values, [i for i, name in enumerate(_ORDER[:3]) if name not in names])

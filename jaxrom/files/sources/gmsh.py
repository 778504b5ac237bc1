"""Gmsh's meshes, in the formats 2.2 and 4.1, ASCII or binary. Physical groups name boundaries."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxrom.core.memory import require_memory
from jaxrom.geometry import kinds
from jaxrom.geometry.connectivity import Cells, joined_cells, plain
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tables import set_labels, stacked

# For each of gmsh's types of first and second order, its linear kind and its nodes.
_TYPES = {15: (kinds.VERTEX, 1), 1: (kinds.LINE, 2), 8: (kinds.LINE, 3)}
_TYPES |= {2: (kinds.TRIANGLE, 3), 9: (kinds.TRIANGLE, 6), 4: (kinds.TETRA, 4)}
_TYPES |= {3: (kinds.QUAD, 4), 10: (kinds.QUAD, 9), 16: (kinds.QUAD, 8), 11: (kinds.TETRA, 10)}
_TYPES |= {5: (kinds.HEXAHEDRON, 8), 12: (kinds.HEXAHEDRON, 27), 17: (kinds.HEXAHEDRON, 20)}
_TYPES |= {6: (kinds.WEDGE, 6), 13: (kinds.WEDGE, 18), 18: (kinds.WEDGE, 15)}
_TYPES |= {7: (kinds.PYRAMID, 5), 14: (kinds.PYRAMID, 14), 19: (kinds.PYRAMID, 13)}
_INT, _SIZE, _REAL = "<i4", "<u8", "<f8"
Block = tuple[int, list[int], np.ndarray]  # A type, its physical groups, and rows of node tags.


class _Section:
    """The numbers of one section, in either encoding."""

    def __init__(self, data: bytes, name: str, binary: bool, counted: bool = False) -> None:
        start = re.compile(rb"\$%s[ \t\r]*\n" % name.encode()).search(data)
        if start is None or (end := data.rfind(b"$End" + name.encode())) < 0:
            raise ValueError(f"it has no whole section ${name}")
        self.body, self.binary, self.place = data[start.end() : end], binary, 0
        if counted:  # Format 2 gives the count as text.
            count, _, self.body = self.body.partition(b"\n")
            self.count = int(count)
        self.numbers = None if binary else np.array(self.body.split(), float)

    def take(self, kind: str | np.dtype, count: int = 1) -> np.ndarray:
        """The next numbers."""
        if not 0 <= count <= len(self.body):
            raise ValueError(f"it counts {count} numbers")
        if self.numbers is None:
            found = np.frombuffer(self.body, kind, count, self.place)
        elif len(found := self.numbers[self.place : self.place + count]) < count:
            raise ValueError("a section is cut short")
        self.place += found.nbytes if self.binary else count
        if self.numbers is not None and not np.all(np.abs(found) < 2**53):
            raise ValueError("it holds a number that is not finite")
        return found if kind not in (_INT, _SIZE) else found.astype(np.int64)

    def one(self, kind: str) -> int:
        """The next whole number."""
        return int(self.take(kind)[0])


def _nodes_2(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    if section.binary:
        rows = section.take(np.dtype([("tag", _INT), ("x", _REAL, 3)]), section.count)
        return rows["tag"], rows["x"]
    rows = section.take(_REAL, 4 * section.count).reshape(-1, 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _elements_2(section: _Section) -> Iterator[Block]:
    rows: dict[tuple[int, int], list[list[int]]] = {}
    left = section.count
    while left > 0:
        if section.binary:
            kind, count, tags = section.take(_INT, 3).tolist()
        else:
            count, (_, kind, tags) = 1, section.take(_INT, 3).tolist()
        width = section.binary + tags + _TYPES[kind][1]
        for row in section.take(_INT, max(count, 1) * width).reshape(-1, width).tolist():
            group = row[section.binary] if tags else 0
            rows.setdefault((kind, group), []).append(row[section.binary + tags :])
        left -= max(count, 1)
    for (kind, group), own in rows.items():
        yield kind, [group] * bool(group), np.array(own)


def _groups_4(section: _Section) -> dict[tuple[int, int], list[int]]:
    found = {}
    for dimension, count in enumerate(section.take(_SIZE, 4).tolist()):
        for _ in range(count):
            tag, _ = section.one(_INT), section.take(_REAL, 6 if dimension else 3)
            found[dimension, tag] = np.abs(section.take(_INT, section.one(_SIZE))).tolist()
            section.take(_INT, section.one(_SIZE) if dimension else 0)
    return found


def _nodes_4(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    tags, places = [], []
    for _ in range(section.take(_SIZE, 4)[0]):
        (dimension, _, parametric), count = section.take(_INT, 3).tolist(), section.one(_SIZE)
        tags.append(section.take(_SIZE, count))
        width = 3 + dimension * parametric
        places.append(section.take(_REAL, count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(places)


def _elements_4(section: _Section, groups: dict[tuple[int, int], list[int]]) -> Iterator[Block]:
    for _ in range(section.take(_SIZE, 4)[0]):
        (dimension, tag, kind), count = section.take(_INT, 3).tolist(), section.one(_SIZE)
        width = 1 + _TYPES[kind][1]
        rows = section.take(_SIZE, count * width).reshape(count, width)[:, 1:]
        yield kind, groups.get((dimension, tag), []), rows


def _mesh(data: bytes) -> Mesh:
    if not (form := re.search(rb"\$MeshFormat\s+(2\.\d|4\.1) ([01]) 8", data)):
        raise ValueError("it is in neither of gmsh's formats 2.2 and 4.1")
    binary = form[2] == b"1"
    if form[1] == b"4.1":
        groups = _groups_4(_Section(data, "Entities", binary)) if b"$Entities" in data else {}
        tags, places = _nodes_4(_Section(data, "Nodes", binary))
        blocks = list(_elements_4(_Section(data, "Elements", binary), groups))
    else:
        tags, places = _nodes_2(_Section(data, "Nodes", binary, True))
        blocks = list(_elements_2(_Section(data, "Elements", binary, True)))
    listed = data.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0].decode()
    names = {(int(d), int(tag)): x for d, tag, x in re.findall(r'(\d) +(\d+) +"(.*)"', listed)}
    linear = [
        (k := _TYPES[kind][0], own, rows[:, : kinds.CORNERS[k]]) for kind, own, rows in blocks
    ]
    top = max(kinds.DIMENSION[kind] for kind, _, rows in linear if len(rows))
    cells = joined_cells(
        [Cells(np.full(len(x), kind), x) for kind, _, x in linear if kinds.DIMENSION[kind] == top]
    )
    # Format 2 lists a cell once for each of its groups.
    once = np.unique(set_labels(cells.corners), return_index=True)[1]
    cells = cells.select(np.isin(np.arange(len(cells.kinds)), once))
    used, order = np.unique(cells.corners), np.argsort(tags)
    if not np.isin(used, tags).all():
        raise ValueError("its elements use nodes that it does not list")
    boundaries: dict[str, list[np.ndarray]] = {}
    for kind, own, rows in linear:
        for group in own if kinds.DIMENSION[kind] == top - 1 and len(rows) else ():
            boundaries.setdefault(names.get((top - 1, group), str(group)), []).append(rows)
    return Mesh(
        places[order[np.searchsorted(tags[order], used)]],
        plain(cells._replace(corners=np.searchsorted(used, cells.corners))),
        {name: np.searchsorted(used, stacked(rows)) for name, rows in boundaries.items()},
    )


def read_gmsh(path: Path) -> Mesh:
    """The elements of the highest dimension, with their corners only."""
    require_memory(30.0 * path.stat().st_size, f"Reading {path}", "Use a smaller mesh")
    try:
        return _mesh(path.read_bytes())
    except (ValueError, IndexError, KeyError) as error:
        cause = f"it has elements of type {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"Cannot read {path}: {str(cause).rstrip('.')}. Save it from gmsh again, at first or "
            "second order."
        ) from None

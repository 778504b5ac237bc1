"""An unstructured mesh with named boundaries, or bare points."""

import warnings
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from jaxrom.core.arrays import is_concrete, real
from jaxrom.core.checks import require_choice
from jaxrom.core.hints import AnyArray, Numbers
from jaxrom.core.modules import replace
from jaxrom.geometry.connectivity import Cells, Connectivity, cells_from
from jaxrom.geometry.faces import ROUND_OFF, Faces, faces_of, measures_of, varying_axes
from jaxrom.geometry.grid import WIDTH_TOLERANCE, Grid
from jaxrom.geometry.simplices import Simplices
from jaxrom.geometry.tables import Rows, row_means, rows_in, shortened, table_of

_CORNERS = "The points must be the cells' corners, and not their centres."


class Boundary(eqx.Module):
    """Faces that share a name.

    Attributes:
        facets: their nodes, in the order whose normal points out of the mesh.
        cells: the cell behind each.
    """

    name: str = eqx.field(static=True)
    facets: Int[Array, "facets width"]
    cells: Int[Array, " facets"]


def _coordinates(points: Numbers) -> np.ndarray:
    try:
        given: np.ndarray = np.ma.filled(np.ma.asarray(points, float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"Mesh takes an array of coordinates; got {points!r:.60}.") from None
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or not 1 <= given.shape[1] <= 3:
        hint = " Transpose it." * (given.ndim == 2 and len(given) <= 3)
        raise ValueError(
            f"Mesh takes one row per point, (n, 1), (n, 2) or (n, 3); got {given.shape}.{hint}"
        )
    others = given[np.any(given != given[:1], axis=1)]
    if not np.isfinite(given).all() or not np.any(others != others[:1]):
        raise ValueError("A Mesh needs finite coordinates, and at least three distinct points.")
    return given


def _warn_of_rounding(points: np.ndarray, dtype: DTypeLike) -> None:
    if not (moves := np.linalg.norm(points.astype(dtype) - points, axis=1)).any():
        return
    distinct, first = np.unique(points, axis=0, return_index=True)
    gaps = KDTree(distinct).query(distinct, [2])[0][:, 0]
    if np.median(moves[first] / gaps) > WIDTH_TOLERANCE:
        warnings.warn(
            f"{np.dtype(dtype)} moves these points by up to {moves.max():.2g}, and they are about "
            f"{np.median(gaps):.2g} apart. Move the origin into the mesh, or stay in float64 with "
            'jax.config.update("jax_enable_x64", True).',
            stacklevel=4,
        )


def _boundary(name: str, facets: Rows, faces: Faces) -> Boundary:
    touched = np.isin(faces.corners, facets).all(axis=1)
    near = Faces(*(x[touched] for x in faces))
    found = rows_in(facets, near.corners) if touched.any() else np.full(len(facets), -1)
    if found.min() < 0:
        stray = shortened(facets[found < 0][:1])[0].tolist()
        raise ValueError(
            f"The boundary {name!r} lists the nodes {stray}, "
            "which are no face of a cell. Give each facet as node numbers, counted from 0."
        )
    parts = shortened(near.corners[found]), near.owner[found]
    return Boundary(name, *(jax.device_put(x.astype(np.int32)) for x in parts))


class Mesh(Grid):
    """Cells of any kind with named boundaries, in 2D, in 3D or on a surface; or bare points.

    States are (fields, n), and every point counts alike in an error. As many values as nodes
    belong to the nodes, and as many as cells to the cells.

    Args:
        points: (n, dimensions): the cells' corners; without cells, wherever the values lie.
        cells: a row of node numbers for each cell, in VTK's order. Rows may differ in length, and
            a repeated corner shortens its cell. A polyhedron is a list of its faces. Kinds may be
            named: `{"triangle": ..., "quad": ..., "polygon": ..., "polyhedron": ...}`.
        boundaries: `{name: a row of node numbers for each facet}`.

    Attributes:
        points: where the values lie: the nodes, or the cells' centroids.
        at_nodes: which of the two.
    """

    points: Float[Array, "n dimensions"]
    at_nodes: bool = eqx.field(static=True)
    connectivity: Connectivity | None
    patches: tuple[Boundary, ...]
    # The nodes in space, and which of those coordinates the mesh uses.
    xyz: Float[Array, "nodes 3"] | None
    axes: tuple[int, ...] = eqx.field(static=True)
    # The one layer of solid cells that a solver used for this flat mesh; files get that.
    layer: "Mesh | None"

    def __init__(
        self,
        points: Numbers,
        cells: object = None,
        boundaries: Mapping[str, Numbers] | None = None,
    ) -> None:
        given = _coordinates(points)
        self.points, self.axes = real(given), tuple(range(given.shape[1]))
        self.edges, self.periodic, self.at_nodes, self.layer = (), (False,), True, None
        self.connectivity, self.patches, self.xyz = None, (), None
        _warn_of_rounding(given, self.points.dtype)
        if not isinstance(boundaries, Mapping | None) or (boundaries and cells is None):
            raise ValueError('boundaries go with cells, as {"name": a row of nodes per facet}.')
        if cells is None:
            return
        own = cells if isinstance(cells, Cells) else cells_from(cells, given)
        xyz = np.pad(given, [(0, 0), (0, 3 - given.shape[1])])
        self.connectivity, self.xyz = Connectivity(own), real(xyz)
        # A file says what its cells are, and a solver has run on them.
        if stated := isinstance(cells, Cells):
            self.axes = tuple(np.flatnonzero(varying_axes(given)).tolist())
            self.points = real(given[:, self.axes])
        if stated and not boundaries:
            return
        faces, overlaps = faces_of(own, xyz)
        if not stated:
            _require_corners(own, given)
            _require_no_overlaps(faces, overlaps)
        self.patches = tuple(
            _boundary(str(name), table_of(facets, f"The boundary {name!r}", len(given)), faces)
            for name, facets in (boundaries or {}).items()
        )

    def _geometry(self) -> tuple[Cells, np.ndarray]:
        if self.connectivity is None:
            raise ValueError("These are bare points. Give their cells: Mesh(points, cells).")
        return self.connectivity.cells, np.asarray(self.xyz, float)

    def in_cells(self) -> "Mesh":
        """The same mesh, for values that belong to its cells."""
        if not self.at_nodes:
            return self
        centroids = measures_of(*self._geometry()).centroids[:, self.axes]
        return replace(self, points=real(centroids), at_nodes=False)

    @property
    def counts(self) -> tuple[int, ...]:
        """How many values a field may have: one for each node, or one for each cell."""
        return (len(self.nodes), *(() if self.cells is None else (len(self.cells),)))

    def holding(self, count: int) -> "Mesh":
        """The same mesh, with its points where so many values lie."""
        if self.connectivity is None or count == len(self.points):
            return self
        if count == len(self.nodes):
            return replace(self, points=self.nodes, at_nodes=True)
        return self.in_cells() if count == len(self.connectivity.kinds) else self

    def require_unfolded(self) -> None:
        """Refuse cells that overlap."""
        _require_no_overlaps(*faces_of(*self._geometry()))

    def moved(self, nodes: Float[AnyArray, "nodes dimensions"]) -> "Mesh":
        """The same cells and boundaries on other nodes. It is differentiable."""
        nodes = real(nodes).astype(self.points.dtype)
        if self.connectivity is None or self.xyz is None:
            return replace(self, points=nodes)
        found = replace(self, xyz=self.xyz.at[:, self.axes].set(nodes), points=nodes, layer=None)
        if self.at_nodes:
            return found
        if is_concrete(nodes):
            return replace(found, at_nodes=True).in_cells()
        corners = self.connectivity.corners
        return replace(found, points=self.points + row_means(nodes - self.nodes, corners))

    def require_precision(self, dtype: DTypeLike) -> None:
        _warn_of_rounding(np.asarray(self.points, float), dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.points),)

    @property
    def centres(self) -> tuple[Float[Array, "..."], ...]:
        return tuple(self.points.T)

    @property
    def nodes(self) -> Float[Array, "nodes dimensions"]:
        """The cells' corners, or the bare points."""
        return self.points if self.xyz is None or self.at_nodes else self.xyz[:, self.axes]

    @property
    def cells(self) -> Int[Array, "cells corners"] | None:
        """The nodes of each cell. A short row repeats its last node."""
        return None if self.connectivity is None else self.connectivity.corners

    @property
    def dimension(self) -> int:
        """That of the cells: 2 for a surface in space, and 0 for bare points."""
        return 0 if self.connectivity is None else self.connectivity.dimension

    @property
    def boundaries(self) -> dict[str, Int[Array, "facets corners"]]:
        """The facets of each boundary, turned so that their normals point out of the mesh."""
        return {patch.name: patch.facets for patch in self.patches}

    def boundary(self, name: str) -> Boundary:
        """The boundary of this name, in any letter case if only one fits."""
        alike = [own for own in self.boundaries if own.casefold() == str(name).casefold()]
        name = alike[0] if len(alike) == 1 else name
        require_choice("boundary", name, self.boundaries)
        return self.patches[list(self.boundaries).index(name)]

    @property
    def faces(self) -> Faces:
        """Every face, with the cells on its two sides: `corners`, `owner` and `neighbour`."""
        return faces_of(*self._geometry())[0]

    @property
    def volumes(self) -> Float[Array, "*cells"]:
        """The size of each cell, or of each node's median dual cell; ones for bare points."""
        if not self.dimension:
            return jnp.ones(self.shape, self.points.dtype)
        found = measures_of(*self._geometry())
        return jnp.asarray(found.duals if self.at_nodes else found.volumes, self.points.dtype)

    def locate(self, points: Numbers) -> Int[np.ndarray, " n"]:
        """The cell that holds each of some points (n, dimensions); -1 where none does.

        A point counts as on a curve or a surface if it is within a tenth of a cell of it.
        """
        (cells, xyz), wanted = self._geometry(), np.atleast_2d(np.asarray(points, float))
        if wanted.shape[1:] != (len(self.axes),) or not np.isfinite(wanted).all():
            raise ValueError(
                f"locate takes finite points, (n, {len(self.axes)}); got shape {wanted.shape}."
            )
        simplices = Simplices(cells, xyz, self.axes)
        found = simplices.locate(wanted)
        return np.where(found.inside, simplices.cell[found.simplex], -1)


def _require_corners(cells: Cells, nodes: np.ndarray) -> None:
    if cells.dimension > (spanned := varying_axes(nodes).sum()):
        raise ValueError(f"These cells are {cells.dimension}D, and the points only {spanned}D.")
    if cells.dimension and len(nodes) == len(cells.kinds) > len(np.unique(cells.corners)):
        raise ValueError(f"There is a point for each cell, and the cells use only some. {_CORNERS}")


def _require_no_overlaps(faces: Faces, overlaps: np.ndarray) -> None:
    if len(overlaps):
        raise ValueError(
            f"Cells overlap at {len(overlaps)} faces, first at cell {faces.owner[overlaps].min()}: "
            f"the mesh is folded, or lists a cell twice. {_CORNERS}"
        )


def same_cells(one: Mesh, other: Mesh) -> bool:
    """Whether two meshes have the same cells and kind of values, wherever their nodes lie."""
    if one.connectivity is None or other.connectivity is None:
        return one.connectivity is other.connectivity and one.shape == other.shape
    pairs = zip(one.connectivity.cells, other.connectivity.cells, strict=True)
    alike = one.shape == other.shape and one.at_nodes == other.at_nodes
    return alike and all(np.array_equal(a, b) for a, b in pairs)


def same_mesh(one: Mesh, other: Mesh) -> bool:
    """Whether two meshes are one, to the round-off of a file in float32."""
    if one is other or not same_cells(one, other) or one.points.shape != other.points.shape:
        return one is other
    a, b = np.asarray(one.points), np.asarray(other.points)
    return bool(np.all(np.abs(a - b) <= ROUND_OFF * np.abs(a).max(axis=1, keepdims=True)))

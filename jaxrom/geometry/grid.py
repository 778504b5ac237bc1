"""Structured grids: Cartesian in any number of dimensions, and body-fitted in two."""

import functools
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxrom.core.arrays import is_concrete, real
from jaxrom.core.checks import require_count
from jaxrom.core.hints import Numbers
from jaxrom.core.memory import require_memory
from jaxrom.core.modules import replace
from jaxrom.geometry.metrics import cell_centres, signed_areas

WIDTH_TOLERANCE = 0.02  # Round-off may change a cell's width by this share, and no more.
_SAME_TICK = 1e-4  # Of the widest gap between coordinates: a smaller one may be round-off.
_SEAM = 1e-3  # Of a cell: grid lines this close are one line, written with few digits.


def require_resolved(edges: np.ndarray, dtype: DTypeLike) -> None:
    """Refuse cells that this floating type cannot hold, as happens far from the origin."""
    widths, kept = np.diff(edges), np.diff(edges.astype(dtype).astype(float))
    if np.any(np.abs(kept - widths) > WIDTH_TOLERANCE * widths):
        raise ValueError(
            f"{np.dtype(dtype)} cannot hold cells of width {widths.min():.3g} at "
            f"{np.abs(edges).max():.3g} from the origin. Move the origin into the grid, or stay in "
            'float64 with jax.config.update("jax_enable_x64", True).'
        )


def ticks_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values that differ by more than round-off, rising, and which of them each value is."""
    distinct, back = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    new = gaps > _SAME_TICK * gaps.max(initial=0)
    # On a stretched grid real gaps may be as small, but then no size of gap is skipped.
    if not new.all() and gaps[~new].max() > _SEAM * gaps[new].min():
        new[:] = True
    return distinct[np.r_[True, new]], np.r_[0, np.cumsum(new)][back]


def edges_around(centres: np.ndarray) -> np.ndarray:
    """The smoothest edges with these centres midway; if there are none, edges midway."""
    middles = (centres[1:] + centres[:-1]) / 2
    rough = np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]
    signs = (-1.0) ** np.arange(len(rough))
    moves = signs * np.r_[0, np.cumsum((2 * centres - rough[1:] - rough[:-1]) * signs[1:])]
    exact = rough + moves - signs * np.median(signs * moves)
    near = np.abs(exact - rough)[1:-1] < np.diff(centres) / 4
    return exact if near.all() and np.all(np.diff(exact) > 0) else rough


def _kept_lines(shape: tuple[int, ...], most: int | np.ndarray) -> list[np.ndarray]:
    pairs = zip(shape, np.minimum(shape, most), strict=True)
    return [np.linspace(0, n, kept + 1).round().astype(int) for n, kept in pairs]


class Grid(eqx.Module):
    """A Cartesian grid, from the cell edges along each axis: `Grid(x_edges, y_edges)`.

    The edges need not be evenly spaced. `periodic` is one flag, or one per axis.
    """

    edges: tuple[Float[Array, " _"], ...]
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, *edges: Numbers, periodic: bool | Sequence[bool] = False) -> None:
        axes = [np.asarray(along, float) for along in edges]
        if not axes or not all(
            x.ndim == 1 and x.size > 2 and np.all(np.isfinite(x)) and np.all(np.diff(x) > 0)
            for x in axes
        ):
            raise ValueError(
                "Grid takes, for each axis, an increasing array of at least 3 cell edges. "
                "For an even grid use Grid.uniform(cells, (lower, upper))."
            )
        self.edges = tuple(real(x) for x in axes)
        for given, kept in zip(axes, self.edges, strict=True):
            require_resolved(given, kept.dtype)
        self.periodic = tuple(bool(flag) for flag in np.broadcast_to(periodic, len(axes)))

    @classmethod
    def uniform(
        cls,
        cells: int | Sequence[int],
        *bounds: tuple[float, float],
        periodic: bool | Sequence[bool] = False,
    ) -> "Grid":
        """An even grid with one (lower, upper) pair per axis, and `cells` along each."""
        counts = list(cells) if isinstance(cells, Sequence) else [cells] * len(bounds)
        if not bounds or len(counts) != len(bounds) or any(np.shape(b) != (2,) for b in bounds):
            raise ValueError("Give one (lower, upper) pair per axis: Grid.uniform(200, (0, 1)).")
        counts = [require_count("cells", count, 2) for count in counts]
        require_memory(100 * float(np.prod(counts, dtype=float)), "This grid", "Use fewer cells")
        edges = [np.linspace(*ends, n + 1) for n, ends in zip(counts, bounds, strict=True)]
        return cls(*edges, periodic=periodic)

    @staticmethod
    def curvilinear(
        x: Numbers, y: Numbers, *, periodic: bool | Sequence[bool] | None = None
    ) -> "Grid":
        """A body-fitted 2D grid, from the corners of its cells: two arrays (ni + 1, nj + 1).

        By default an axis wraps around if its first and last grid lines coincide, as in an O-grid.
        For a shape that depends on the parameters, give `FiniteVolume` a `mapping` of the corners.
        """
        return CurvilinearGrid(x, y, periodic)

    def require_precision(self, dtype: DTypeLike) -> None:
        """Refuse a floating type that cannot hold the cells."""
        for edges in self.edges:
            require_resolved(np.asarray(edges, float), dtype)

    def coarsened(self, most: int | np.ndarray) -> "Grid":
        """Some of the grid lines, with at most this many cells along each axis."""
        pairs = zip(self.edges, _kept_lines(self.shape, most), strict=True)
        return Grid(*(np.asarray(x)[kept] for x, kept in pairs), periodic=self.periodic)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(len(x) - 1 for x in self.edges)

    @property
    def centres(self) -> tuple[Float[Array, "..."], ...]:
        """The cell centres along each axis; on a curvilinear grid, x and y of every cell."""
        return tuple((x[1:] + x[:-1]) / 2 for x in self.edges)

    @property
    def volumes(self) -> Float[Array, "*cells"]:
        """The size of each cell."""
        return functools.reduce(lambda a, b: a[..., None] * b, map(jnp.diff, self.edges))


class CurvilinearGrid(Grid):
    """Quadrilateral cells in rows and columns. Its `edges` only count the grid lines.

    Attributes:
        handedness: 1 if the second axis turns left from the first, else -1.
    """

    corners: Float[Array, "2 ni+1 nj+1"]
    handedness: int = eqx.field(static=True)

    def __init__(self, x: Numbers, y: Numbers, periodic: bool | Sequence[bool] | None) -> None:
        if callable(x) or callable(y) or not is_concrete((x, y)):
            raise TypeError(
                "Grid.curvilinear takes known arrays. To move the corners with the parameters, "
                "pass mapping=lambda x, mu: (new_x, new_y) to FiniteVolume."
            )
        x, y = np.asarray(x, float), np.asarray(y, float)
        if x.ndim != 2 or x.shape != y.shape or min(x.shape) < 3 or not np.isfinite(x + y).all():
            raise ValueError(
                "Grid.curvilinear takes the cells' corners as two finite arrays (ni + 1, nj + 1), "
                f'at least 3 by 3, as from np.meshgrid(..., indexing="ij"); got shapes {x.shape} '
                f"and {y.shape}."
            )
        corners = np.stack([x, y])
        areas = signed_areas(corners)
        self.handedness = 1 if np.median(areas) > 0 else -1
        if len(folded := np.argwhere(self.handedness * areas <= 0)):
            raise ValueError(
                f"{len(folded)} cells are folded or empty, the first at {folded[0].tolist()}. "
                "Grid lines must not cross or repeat."
            )
        flags = np.broadcast_to(np.array(periodic), 2)
        self.periodic = tuple(_closed(corners, axis, flags[axis]) for axis in range(2))
        self.edges, self.corners = tuple(real(np.arange(n)) for n in x.shape), real(corners)
        _require_areas(corners, self.corners.dtype)

    def require_precision(self, dtype: DTypeLike) -> None:
        _require_areas(np.asarray(self.corners, float), dtype)

    def coarsened(self, most: int | np.ndarray) -> Grid:
        rows, columns = _kept_lines(self.shape, most)
        kept = np.asarray(self.corners)[:, rows][:, :, columns]
        edges = tuple(real(np.arange(n)) for n in kept.shape[1:])
        return replace(self, corners=real(kept), edges=edges)

    @property
    def centres(self) -> tuple[Float[Array, "..."], ...]:
        return tuple(cell_centres(self.corners))

    @property
    def volumes(self) -> Float[Array, "*cells"]:
        return self.handedness * signed_areas(self.corners)


def _require_areas(corners: np.ndarray, dtype: DTypeLike) -> None:
    kept = signed_areas(corners.astype(dtype).astype(float)) / signed_areas(corners)
    if np.any(np.abs(kept - 1) > WIDTH_TOLERANCE):
        raise ValueError(
            f"{np.dtype(dtype)} cannot hold the smallest cells of this grid. Move the origin to "
            'them, or stay in float64 with jax.config.update("jax_enable_x64", True).'
        )


def _closed(corners: np.ndarray, axis: int, periodic: bool | None) -> bool:
    """Whether an axis wraps. If so, its last line becomes an exact shifted copy of its first."""
    lines = np.moveaxis(corners, 1 + axis, 0)
    gap, slack = lines[-1] - lines[0], _SEAM * np.hypot(*(lines[1] - lines[0]))
    coincide = bool(np.all(np.hypot(*gap) <= slack))
    if not (coincide if periodic is None else periodic):
        return False
    shift = 0 if coincide else gap.mean(axis=1, keepdims=True)
    if np.any(np.hypot(*(gap - shift)) > slack):
        raise ValueError(
            f"Axis {axis} cannot be periodic: its last grid line must repeat its first, in place "
            "or shifted. For an O-grid, append the first line to the corners."
        )
    lines[-1] = lines[0] + shift
    return True


def product_points(axes: Iterable[np.ndarray]) -> Float[np.ndarray, "n axes"]:
    """All combinations of coordinates, with the last axis fastest."""
    return np.stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")], axis=1).astype(float)

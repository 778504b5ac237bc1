"""Cartesian grids in any number of dimensions."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import real
from jaxrom.core.checks import require_count
from jaxrom.core.memory import require_memory

_WIDTH_TOLERANCE = 0.02  # Round-off may change a cell's width by this share, and no more.


def require_resolved(edges: np.ndarray, dtype: Any) -> None:
    """Refuse cells that this floating type cannot hold, as happens far from the origin."""
    widths, kept = np.diff(edges), np.diff(edges.astype(dtype).astype(float))
    if np.any(np.abs(kept - widths) > _WIDTH_TOLERANCE * widths):
        raise ValueError(
            f"{np.dtype(dtype)} cannot hold cells of width {widths.min():.3g} at "
            f"{np.abs(edges).max():.3g} from the origin. Move the origin into the grid, or stay in "
            'float64 with jax.config.update("jax_enable_x64", True).'
        )


class Grid(eqx.Module):
    """A Cartesian grid, from the cell edges along each axis: `Grid(x_edges, y_edges)`.

    The edges need not be evenly spaced. `periodic` is one flag, or one per axis.
    """

    edges: tuple[Float[Array, " _"], ...]
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, *edges: Any, periodic: bool | Sequence[bool] = False) -> None:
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

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(len(x) - 1 for x in self.edges)

    @property
    def centres(self) -> tuple[Float[Array, " _"], ...]:
        """The cell centres along each axis."""
        return tuple((x[1:] + x[:-1]) / 2 for x in self.edges)

    @property
    def volumes(self) -> Float[Array, "*cells"]:
        """The size of each cell."""
        return functools.reduce(lambda a, b: a[..., None] * b, map(jnp.diff, self.edges))

"""What a finite-volume model asks of its scheme in space."""

import abc
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.geometry.grid import Grid
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.fluxes import AbstractFlux
from jaxrom.models.pointwise import as_fields, as_point, over_points
from jaxrom.models.reconstructions import AbstractReconstruction


class AbstractScheme(eqx.Module):
    """Everything about a finite-volume model but its time stepping."""

    equation: eqx.AbstractVar[AbstractEquation]
    grid: eqx.AbstractVar[Grid]
    source: eqx.AbstractVar[Callable | None]
    mapping: eqx.AbstractVar[Callable | None]
    flux: eqx.AbstractVar[AbstractFlux]
    reconstruction: eqx.AbstractVar[AbstractReconstruction]

    @property
    def reach(self) -> int:
        """How many cells away a cell's rate looks."""
        return self.reconstruction.reach

    def placed(self, mu: Array) -> Self:
        """The scheme with its geometry at these parameters worked out, to be used many times."""
        return self

    def stepping(self, dt: Array | float) -> Self:
        """The scheme for explicit steps of this size, over which its stiff terms are implicit."""
        return self

    @abc.abstractmethod
    def grid_at(self, mu: Array) -> Grid:
        """The grid, moved by the mapping."""

    @abc.abstractmethod
    def _centres_of(self, mu: Array, cells: Array | None) -> list[Array]:
        """Those of all cells, or of some flat `cells`."""

    @abc.abstractmethod
    def rate(self, w: Array, t: Array, mu: Array) -> Array:
        """dw/dt."""

    @abc.abstractmethod
    def wave_rate(self, w: Array, t: Array, mu: Array) -> Array:
        """Cells crossed per unit time by the fastest wave at each cell."""

    @abc.abstractmethod
    def widths(self, mu: Array) -> Array:
        """The side of a square or a cube of each cell's size."""

    def diffusion_rate(self, w: Array, t: Array, mu: Array) -> Array:
        """The share of a cell that diffusion exchanges per unit time."""
        return jnp.zeros((), w.dtype)

    def crossing_rate(self, w: Array, t: Array, mu: Array) -> Array:
        """The CFL number over dt, at each cell."""
        return self.wave_rate(w, t, mu) + self.diffusion_rate(w, t, mu)

    def initial_state(self, initial: Callable, mu: Array, cells: Array | None = None) -> Array:
        """`initial(x, mu)` at every cell's centre, or at those of some flat `cells`."""

        def at_point(_: None, *x: Array) -> Array:
            value = initial(as_point(x), mu)
            return as_fields(value, len(self.equation.fields), mu.dtype, "initial")

        return over_points(at_point, None, self._centres_of(mu, cells))

    def source_term(self, w: Array, x: Sequence[Array], t: Array, mu: Array) -> Array:
        """The source at each point."""

        def at_point(w: Array, *x: Array) -> Array:
            assert self.source is not None
            value = self.source(w, as_point(x), t, mu)
            return as_fields(value, len(w), w.dtype, "source")

        return over_points(at_point, w, x)

"""The finite-volume rate of change in any dimension, on the whole grid or on stencils."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.core.arrays import middle, take, trim
from jaxrom.geometry.grid import Grid
from jaxrom.models.boundaries import Prescribed, Sides
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.fluxes import AbstractFlux
from jaxrom.models.pointwise import as_fields, over_points
from jaxrom.models.reconstructions import AbstractReconstruction, PiecewiseConstant, windows
from jaxrom.models.stencils import Index, Stencils


class Discretisation(Stencils):
    """The scheme on a Cartesian grid."""

    equation: AbstractEquation
    grid: Grid
    sides: tuple[Sides | None, ...]
    source: Callable | None
    area: Callable | None
    mapping: Callable | None
    diffusion: Callable | None
    flux: AbstractFlux
    reconstruction: AbstractReconstruction

    def _centres_of(self, mu: Array, cells: Array | None) -> list[Array]:
        index = None if cells is None else jnp.unravel_index(cells, self.grid.shape)
        return self.centres(mu, index)

    def widths(self, mu: Array) -> Array:
        return self.grid.volumes ** (1 / len(self.sides))

    def law_at_faces(self, t: Array, mu: Array, axis: int, index: Index) -> AbstractEquation:
        """Both sides of a face see one flux, which converges where it jumps too (Towers, 2000)."""
        if not self.equation.varying:
            return self.equation.at(mu)
        faces, count = self._widened(index, axis, 1)[axis][1:], self.grid.shape[axis]
        faces = faces % count if self.sides[axis] is None else jnp.clip(faces, 0, count)
        x, along = self.centres(mu, index), take(self.grid.edges[axis], faces)
        x[axis] = along if self.mapping is None else self._at(self.mapping, along, mu)
        return self.equation.at(mu).located(x, t)

    def diffusivity(self, w: Array, mu: Array) -> Array:
        """The coefficient of diffusion of each field, at each point."""

        def at_point(w: Array) -> Array:
            assert self.diffusion is not None
            value = jnp.asarray(self.diffusion(w, mu), w.dtype)
            value = jnp.full_like(w, value.reshape(())) if value.size == 1 else value
            return as_fields(value, len(w), w.dtype, "diffusion")

        return over_points(at_point, w)

    def _conductance(self, beside: Array, mu: Array, axis: int, index: Index) -> Array:
        """The diffusivity at each face, over the distance between the centres `beside` it."""
        low, high = self._faces(mu, self._widened(index, axis, 1))[axis]
        (left, right), widths = windows(beside, 1 + axis, 2), windows(high - low, 0, 2)
        return self.diffusivity((left + right) / 2, mu) * (2 / (widths[0] + widths[1]))

    def _with_diffusion(
        self, flux: Array, padded: Array, mu: Array, axis: int, index: Index
    ) -> Array:
        if self.diffusion is None:
            return flux
        beside = trim(padded, 1 + axis, self.reach - 1, self.reach - 1)
        diffused = self._conductance(beside, mu, axis, index) * jnp.diff(beside, axis=1 + axis)
        faces = self._widened(index, axis, 1)[axis][1:]
        for side, rule in enumerate(self.sides[axis] or ()):
            if isinstance(rule, Prescribed):  # Its state is on the face, half a cell away.
                diffused = jnp.where(faces == side * self.grid.shape[axis], 2 * diffused, diffused)
        return flux - diffused

    def _in_and_out(
        self, padded: Array, t: Array, mu: Array, axis: int, index: Index
    ) -> tuple[Array, Array]:
        """The fluxes through each cell's low and high face."""
        law = self.law_at_faces(t, mu, axis, index)
        flux = self.flux(law, self.reconstruction.faces(law, padded, mu, axis), mu, axis)
        inflow, outflow = windows(self._with_diffusion(flux, padded, mu, axis, index), 1 + axis, 2)
        return inflow, outflow

    def rate(self, w: Array, t: Array, mu: Array, cells: Array | None = None) -> Array:
        """dw/dt on the whole grid or, given their centre `cells`, inside a batch of stencils."""
        index, total = self._inner_box(w, cells), jnp.zeros((), w.dtype)
        for axis, (low, high) in enumerate(self._faces(mu, index)):
            padded = self._padded(w, t, mu, axis, cells)
            inflow, outflow = self._in_and_out(padded, t, mu, axis, index)
            if self.area is None:
                total += (inflow - outflow) * (1 / (high - low))
                continue
            a_low, a_high = self._at(self.area, low, mu), self._at(self.area, high, mu)
            gain = a_low * inflow - a_high * outflow
            if (pressure := self.equation.at(mu).pressure(middle(w, gain))) is not None:
                gain = gain.at[1].add(pressure * (a_high - a_low))
            total += gain * (2 / ((a_low + a_high) * (high - low)))
        if self.source is not None:
            total += self.source_term(middle(w, total), self.centres(mu, index), t, mu)
        return total

    def _beside_faces(self, w: Array, t: Array, mu: Array, axis: int) -> Array:
        return trim(self.pad(w, t, mu, axis), 1 + axis, self.reach - 1, self.reach - 1)

    def wave_rate(self, w: Array, t: Array, mu: Array) -> Array:
        """Cells crossed per unit time by the fastest wave at each cell."""
        total = jnp.zeros((), w.dtype)
        for axis, (low, high) in enumerate(self._faces(mu, None)):
            law = self.law_at_faces(t, mu, axis, None)
            faces = PiecewiseConstant().faces(law, self._beside_faces(w, t, mu, axis), mu, axis)
            speed = jnp.maximum(*faces.both(functools.partial(law.speed, mu=mu, axis=axis)))
            between = law.speed_between(faces.left, faces.right, mu, axis)
            speed = speed if between is None else jnp.maximum(speed, between)
            total += jnp.maximum(*windows(speed, axis, 2)) / (high - low)
        return total

    def diffusion_rate(self, w: Array, t: Array, mu: Array) -> Array:
        """The share of a cell that diffusion exchanges per unit time."""
        total = jnp.zeros((), w.dtype)
        for axis, (low, high) in enumerate(self._faces(mu, None) if self.diffusion else ()):
            conductance = self._conductance(self._beside_faces(w, t, mu, axis), mu, axis, None)
            total += jnp.add(*windows(jnp.max(conductance, axis=0), axis, 2)) / (high - low)
        return total

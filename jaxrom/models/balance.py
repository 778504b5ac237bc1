"""The balance of a 1D conservation law over control volumes that move.

A flow is given as polylines at both ends of each slab of time. Between two knots, conservation
demands that

    [integral of w dy] + difference of (dt mean(A f(w)) - mean(w) [y]) - dt mean(source)

be zero. Here y is the volume to the left of a knot, A the duct's area, [.] the change over the slab
and mean(.) the mean over it. What is left is the defect: mass that the volume has made or lost.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import take
from jaxrom.core.modules import replace
from jaxrom.core.sums import BLOCK, sums_before, sums_before_at
from jaxrom.models.boundaries import Prescribed, Wall
from jaxrom.models.discretisation import Discretisation
from jaxrom.models.model import Reader
from jaxrom.models.reconstructions import Faces
from jaxrom.models.shallow_water import ShallowWater

Knots = Float[Array, "*batch knots"]
Values = Float[Array, "fields *batch knots"]
# Of the mean depth. A blend's depth and discharge vanish at different knots, so in thinner water
# than this their ratio is noise.
_FILM = 0.03


def _pieces(values: Values, y: Knots) -> Values:
    """The integral of values dy from each knot to the next, by the trapezoidal rule."""
    return (values[..., 1:] + values[..., :-1]) * (jnp.diff(y)[None] / 2)


def misplacing_matrix(volumes: int, periodic: bool) -> Float[np.ndarray, "volumes knots+2"]:
    """From defects to the mass that stands on the wrong side of each knot, and then of each end.

    A ring has no ends, and those two columns hold the change in its total.
    """
    running = np.triu(np.ones((volumes, volumes + 1)), 1)
    if periodic:
        return np.c_[running - running.mean(axis=1, keepdims=True), [[-0.5, 0.5]] * volumes]
    running -= running[:, 1:-1].mean(axis=1, keepdims=True)
    return np.c_[running[:, 1:-1], running[:, [0, -1]]]


class Balance:
    """A scheme's conservation law at one parameter. Knots are in cells.

    Each defect has an entry for every volume between knots. An end of the grid adds a volume of no
    width, whose defect is the mismatch with the boundary's flux. `even` promises cells of one size,
    which saves looking them up.
    """

    def __init__(self, scheme: Discretisation, mu: Array, even: bool) -> None:
        self.scheme, self.mu, self.even, self.periodic = scheme, mu, even, scheme.grid.periodic[0]
        self.law = scheme.equation.at(mu)
        self.edges, self.areas = scheme.line_geometry(mu)
        self.sizes = jnp.diff(self.edges)
        if self.areas is not None:
            self.sizes *= (self.areas[1:] + self.areas[:-1]) / 2
        self.volumes = None if even else sums_before(jnp.append(self.sizes, 0))

    def totals(self, state_at: Reader, most: int | None = None) -> Callable[[Knots], Values]:
        """The integral of a state from the grid's start to any knots.

        It is read in `most` cells at most, so that the cost need not grow with the grid.
        """
        cells = self.sizes.size
        count = min(cells, most or cells)
        padded = np.arange(-(-count // BLOCK) * BLOCK)
        faces = np.minimum(np.append(padded, len(padded)), count) * (cells / count)
        read = np.minimum((faces[1:] + faces[:-1]) // 2, cells - 1).astype(np.int32)
        if count == cells:
            sizes = jnp.pad(self.sizes, (0, len(padded) - cells))
        else:
            sizes = jnp.diff(self._volume_to(jnp.asarray(faces, self.sizes.dtype)))
        amounts = state_at(jnp.asarray(read)) * sizes[None]
        before = sums_before_at(amounts)

        def total(knots: Knots) -> Values:
            turns = jnp.floor(knots / cells) if self.periodic else jnp.zeros_like(knots)
            place = (knots - cells * turns) * (count / cells)
            index = jnp.clip(jnp.floor(place).astype(jnp.int32), 0, count - 1)
            found = before(index) + (place - index.astype(place.dtype))[None] * take(amounts, index)
            return found + jnp.tensordot(amounts.sum(axis=1), turns, 0) if self.periodic else found

        return total

    def _read(self, table: Array, knots: Knots, adds_up: bool) -> Array:
        """A table over the faces, at the knots. Round a ring it repeats, or adds up."""
        cells = self.sizes.size
        turns = jnp.floor(knots / cells) if self.periodic else jnp.zeros_like(knots)
        knots = knots - cells * turns
        index = jnp.clip(jnp.floor(knots).astype(jnp.int32), 0, cells - 1)
        before, share = take(table, index), knots - index.astype(knots.dtype)
        found = before + jnp.broadcast_to(share, before.shape) * (take(table, index + 1) - before)
        return (
            found + jnp.tensordot(table[..., -1], turns, 0) if adds_up and self.periodic else found
        )

    def _volume_to(self, knots: Knots) -> Knots:
        if self.volumes is None:
            return knots * jnp.mean(self.sizes)
        return self._read(self.volumes, knots, True)

    def _through_end(self, w: Values, flux: Values, t: Array, side: int) -> Values:
        """What crosses one end of the grid, given the states and their fluxes at the knots."""
        scheme = self.scheme
        sides = scheme.sides[0]
        assert sides is not None
        inside, found = w[..., -side], flux[..., -side]
        if isinstance(sides[side], Wall):  # Nothing crosses it, and it pushes back.
            found *= jnp.asarray(np.arange(len(w)) == scheme.equation.normal_momentum(0))[
                :, None
            ].astype(w.dtype)
        elif isinstance(sides[side], Prescribed):

            def ghost(w: Array, t: Array) -> Array:
                return sides[side].ghost(
                    scheme.equation, w, [self.edges[-side]], t, self.mu, [2 * side - 1]
                )

            outside = jax.vmap(ghost, (1, 0), 1)(inside, t)
            left, right = (inside, outside) if side else (outside, inside)
            law = self.law.located([self.edges[-side]], t)
            found = scheme.flux(law, Faces(left, right), self.mu, 0)
            found = found if self.areas is None else found * self.areas[-side]
        return found[..., None]

    def _with_ends(self, rows: Values) -> Values:
        return rows if self.periodic else jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(1, 1)])

    def _diffused(self, knots: Knots, w: Values) -> Values:
        """What diffuses down each knot's slope, and through the ends. No slope is within a cell."""

        def across(values: Array) -> Array:
            around = (values[..., :1], values, values[..., -1:])
            padded = jnp.concatenate(around, axis=-1)
            return padded[..., 2:] - padded[..., :-2]

        # Round a ring the last knot is the first, so both see the pieces on either side of it.
        def joined(change: Array) -> Array:
            both = change[..., :1] + change[..., -1:]
            return jnp.concatenate([both, change[..., 1:-1], both], -1) if self.periodic else change

        widths = jnp.diff(self.edges)
        width = self._read(jnp.append(widths, widths[-1]), knots, False)
        run = jnp.maximum(joined(across(knots)), 1) * width
        found = self.scheme.diffusivity(w, self.mu) * joined(across(w)) / run[None]
        if self.areas is not None:
            found *= self._read(self.areas, knots, False)[None]
        if (sides := self.scheme.sides[0]) is None:
            return found
        low, high = (
            found[..., -side, None] * isinstance(rule, Prescribed)
            for side, rule in enumerate(sides)
        )
        return jnp.concatenate([low, found, high], axis=-1)

    def _on_the_bed(self, law: ShallowWater, x: Knots, w: Values) -> Values:
        """What the bed's slope and friction make in each piece."""
        made, centres = jnp.zeros_like(w[..., 1:]), (self.edges[1:] + self.edges[:-1]) / 2
        place = [x], self.mu, lambda values: jnp.interp(x, centres, values)
        if law.bed is not None:
            bed = jnp.broadcast_to(law.heights(*place), x.shape)
            made = made.at[1].set(-law.gravity * _pieces(w[:1], bed)[0])
        if law.manning is not None:
            dt = getattr(self.scheme, "dt", 0.0)
            made += _pieces(law.braked(w, jnp.zeros_like(w), law.roughness(*place), dt), x)
        return made

    def _losses(self, knots: Knots, w: Values, t: Float[Array, " batch"]) -> Values:
        """The rate at which each volume would lose, if it stood still: outflow less sources."""
        scheme, law, x = self.scheme, self.law, self._read(self.edges, knots, False)
        if isinstance(law, ShallowWater):
            law = replace(law, dry_depth=law.dry_depth + _FILM * jnp.mean(w[0]))
        flux, made = law.located([x], t[:, None]).flux(w, self.mu, 0), jnp.zeros_like(w[..., 1:])
        if self.areas is not None:
            area = self._read(self.areas, knots, False)
            flux *= area[None]
            if (pressure := law.pressure(w)) is not None:
                made = made.at[1].set(_pieces(pressure[None], area)[0])
        if isinstance(law, ShallowWater):
            made += self._on_the_bed(law, x, w)
        if scheme.source is not None:

            def source(w: Array, x: Array, t: Array) -> Array:
                return scheme.source_term(w, [x], t, self.mu)

            sources = jax.vmap(source, (1, 0, 0), 1)(w, x, t)
            made += _pieces(sources, self._volume_to(knots))
        if not self.periodic:
            low, high = (self._through_end(w, flux, t, side) for side in (0, 1))
            flux = jnp.concatenate([low, flux, high], axis=-1)
        if scheme.diffusion is not None:
            flux -= self._diffused(knots, w)
        return jnp.diff(flux) - self._with_ends(made)

    def steady(self, knots: Float[Array, " knots"], w: Values) -> Float[Array, "fields 1 volumes"]:
        """The defect of a steady flow, per unit time."""
        return self._losses(knots[None], w[:, None], jnp.zeros(1, w.dtype))

    def unsteady(
        self,
        knots: Float[Array, "slabs 2 knots"],
        w: Float[Array, "fields slabs 2 knots"],
        times: Float[Array, "slabs 2"],
        initial: Callable[[Knots], Values],
    ) -> Float[Array, "fields 1+slabs volumes"]:
        """The mismatch with the `totals` of the initial state, and then each slab's defect."""
        # Waves that are born in the first slab have no states of their own at its start.
        late = jnp.asarray(np.where(np.arange(len(times)), 0.5, 1)[None, :, None], w.dtype)

        def mean(both: Array) -> Array:
            return both[:, :, 0] + late * (both[:, :, 1] - both[:, :, 0])

        y, count = self._volume_to(knots), knots.shape[-1]
        held = _pieces(w, y)
        lost = self._losses(knots.reshape(-1, count), w.reshape(len(w), -1, count), times.ravel())
        lost = jnp.diff(times)[None] * mean(lost.reshape(*w.shape[:3], -1))
        # Open ends stand still, whatever the blend's knots do.
        swept = jnp.diff(self._with_ends(mean(w) * (y[:, 1] - y[:, 0])[None]))
        first = held[:, :1, 0] - jnp.diff(initial(knots[:1, 0]))
        later = self._with_ends(held[:, :, 1] - held[:, :, 0]) + lost - swept
        return jnp.concatenate([self._with_ends(first), later], axis=1)

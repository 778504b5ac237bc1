"""The shallow-water equations over a bed, which may be dry."""

from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import added, as_pytree, is_concrete, magnitude, real, safe_sqrt
from jaxrom.core.checks import require_positive
from jaxrom.core.hints import Numbers
from jaxrom.core.modules import replace
from jaxrom.models.equations import AbstractEquation, Change
from jaxrom.models.pointwise import as_fields, as_point, over_points, takes

Terrain = Callable | Array | None


def _terrain(name: str, given: Callable | Numbers | None, least: float) -> Terrain:
    if given is None or (callable(given) and (takes(given, 1) or takes(given, 2))):
        return as_pytree(given)
    forms = "a number, a value for each cell, or a function of (x, mu) or of mu"
    try:
        values = real(given)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be {forms}; got {given!r:.60}.") from None
    if is_concrete(values) and not np.all(np.isfinite(values) & (np.asarray(values) >= least)):
        raise ValueError(f"{name} must be finite{' and not negative' * (least == 0)} everywhere.")
    return values


def _in_a_row(given: Terrain) -> Terrain:
    if not callable(given):
        return None if given is None else given.ravel()
    return given if takes(given, 2) else as_pytree(lambda mu: jnp.ravel(jnp.asarray(given(mu))))


class ShallowWater(AbstractEquation):
    """Depth h and discharge q = h u in 1D or 2D, over a bed with friction.

    The forces are -g h grad(bed) and -g n² |q| q / h^(7/3).
    A lake at rest stays at rest, and cells wet and dry. `bed` and `manning` are each a number, an
    array with a value for each cell, a function of `(x, mu)`, or a function of `mu` that gives a
    number or such an array.

    Args:
        bed: the height of the bottom; flat by default.
        gravity: g, in your units.
        dimensions: 1 or 2.
        dry_depth: below this depth the velocity fades to zero.
        manning: Manning's n; no friction by default. It is implicit, so it limits no time step.
    """

    bed: Terrain
    gravity: Float[Array, ""]
    dimensions: int = eqx.field(static=True)
    dry_depth: Float[Array, ""]
    manning: Terrain

    def __init__(
        self,
        bed: Callable | Numbers | None = None,
        *,
        gravity: float = 9.81,
        dimensions: int = 1,
        dry_depth: float = 1e-6,
        manning: Callable | Numbers | None = None,
    ) -> None:
        if dimensions not in (1, 2):
            raise ValueError(f"dimensions must be 1 or 2; got {dimensions!r}.")
        self.bed, self.manning = _terrain("bed", bed, -np.inf), _terrain("manning", manning, 0)
        self.gravity = real(require_positive("gravity", gravity))
        self.dimensions, self.dry_depth = dimensions, real(require_positive("dry_depth", dry_depth))

    @property
    def fields(self) -> tuple[str, ...]:
        return (
            "depth",
            *(["discharge"] if self.dimensions == 1 else ["discharge_x", "discharge_y"]),
        )

    def _values(self, name: str, mu: Array) -> Array | None:
        """The bed or Manning's n, unless that is a function of place."""
        given = getattr(self, name)
        if callable(given):
            return None if takes(given, 2) else jnp.asarray(given(mu), mu.dtype)
        return jnp.asarray(0 if given is None else given, mu.dtype)

    def by_cell(self, mu: Array, shape: tuple[int, ...]) -> bool:
        """Whether the bed or the friction is given cell by cell. It must then suit these cells."""
        found = {name: self._values(name, mu) for name in ("bed", "manning")}
        shapes = {name: x.shape for name, x in found.items() if x is not None and x.size != 1}
        for name, own in shapes.items():
            if own != shape:
                raise ValueError(
                    f"{name} has shape {own}, and the cells have {shape}. Give one value for each "
                    "cell, in their order, or a function of (x, mu)."
                )
        return bool(shapes)

    def flattened(self, mu: Array, shape: tuple[int, ...]) -> Self:
        """For the same cells, numbered in one row."""
        self.by_cell(mu, shape)
        given = {name: getattr(self, name) for name in ("bed", "manning")}
        return replace(self, **{name: _in_a_row(own) for name, own in given.items()})

    def _at(self, name: str, x: Sequence[Array], mu: Array, pick: Change) -> Array:
        if (values := self._values(name, mu)) is not None:
            return values.reshape(()) if values.size == 1 else pick(values)
        function = getattr(self, name)
        return over_points(
            lambda _, *x: as_fields(function(as_point(x), mu), 1, mu.dtype, name)[0], None, x
        )

    def heights(self, x: Sequence[Array], mu: Array, pick: Change = jnp.asarray) -> Array:
        """The bed at some points. `pick` finds their values among those of all cells."""
        return self._at("bed", x, mu, pick)

    def roughness(self, x: Sequence[Array], mu: Array, pick: Change = jnp.asarray) -> Array:
        """Manning's n, likewise."""
        return self._at("manning", x, mu, pick)

    def braked(self, w: Array, rate: Array, roughness: Array, dt: Array | float) -> Array:
        """A rate of change with the friction at the end of a step dt (Xia and Liang, 2018).

        That never turns the flow round, however thin it is, and it keeps Manning's uniform flow.
        """
        depth, *flow = w + dt * rate
        depth = jnp.maximum(depth, self.dry_depth)
        drag = self.gravity * roughness**2 * safe_sqrt(added(q * q for q in flow))
        drag *= jnp.exp(-7 / 3 * jnp.log(depth))
        drag *= (2 / (1 + jnp.sqrt(1 + 4 * dt * drag))) ** 2
        return jnp.stack(
            [rate[0], *(own - drag * q for own, q in zip(rate[1:], flow, strict=True))]
        )

    def _velocity(self, w: Array, axis: int) -> Array:
        return w[1 + axis] * w[0] / jnp.maximum(w[0], self.dry_depth) ** 2

    def _celerity(self, w: Array) -> Array:
        return jnp.sqrt(self.gravity * jnp.maximum(w[0], self.dry_depth))

    def flux(self, w: Array, mu: Array, axis: int) -> Array:
        parts = [field * self._velocity(w, axis) for field in w]
        parts[1 + axis] += self.gravity / 2 * w[0] ** 2
        return jnp.stack(parts)

    def speed(self, w: Array, mu: Array, axis: int) -> Array:
        return magnitude(self._velocity(w, axis)) + self._celerity(w)

    def speed_along(self, w: Array, mu: Array, normal: Array) -> Array:
        across = sum(n * self._velocity(w, axis) for axis, n in enumerate(normal))
        return magnitude(jnp.asarray(across)) + self._celerity(w)

    def speed_range(self, w: Array, mu: Array, axis: int) -> tuple[Array, Array]:
        velocity, celerity = self._velocity(w, axis), self._celerity(w)
        return velocity - celerity, velocity + celerity

    def positives(self, w: Array, mu: Array) -> Array:
        return w[:1] + self.dry_depth  # A dry cell is physical.

    def normal_momentum(self, axis: int) -> int:
        return 1 + axis

    def to_primitive(self, w: Array) -> Array:
        """(depth, velocities) from the conserved variables."""
        return jnp.stack([w[0], *(self._velocity(w, axis) for axis in range(self.dimensions))])

    def to_conserved(self, v: Array | Sequence) -> Array:
        """The conserved variables from (depth, velocities)."""
        return jnp.stack([v[0], *(v[0] * u for u in v[1:])])

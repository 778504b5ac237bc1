"""An equation with named boundary conditions, apart from any scheme."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxrom.core.hints import AnyArray
from jaxrom.models.boundaries import AbstractBoundary, Wall
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.euler import Euler

_VISCOSITIES = "laminar_viscosity", "eddy_viscosity"


class Law(eqx.Module):
    """What another solver's runs satisfy, for `train(runs, law=law)`.

    The runs' first fields must be the equation's conserved ones, in order. A gas may have
    OpenFOAM's rho, U and p instead.

    Args:
        equation: such as `Euler(1.4, 2)`.
        boundaries: `{name: Wall()}`. What enters through any other boundary is taken from the runs,
            and one that no run's flow passes through counts as a wall.
    """

    equation: AbstractEquation
    boundaries: dict[str, AbstractBoundary]

    def __init__(
        self, equation: AbstractEquation, boundaries: Mapping[str, AbstractBoundary] | None = None
    ) -> None:
        if not isinstance(equation, AbstractEquation):
            raise TypeError("Law takes an equation first, such as jaxrom.Euler(1.4, 2).")
        if not isinstance(boundaries, Mapping | None) or not all(
            isinstance(rule, AbstractBoundary) for rule in (boundaries or {}).values()
        ):
            raise TypeError(
                'boundaries must be like {"airfoil": jaxrom.Wall()}, with the brackets.'
            )
        self.equation, self.boundaries = equation, dict(boundaries or {})
        if self.walls and equation.normal_momentum(0) is None:
            raise ValueError("A Wall must know which fields to stop: Equation(momentum=(...)).")

    @property
    def walls(self) -> tuple[str, ...]:
        """The names of the boundaries that are walls."""
        return tuple(name for name, rule in self.boundaries.items() if isinstance(rule, Wall))


class Conversion(NamedTuple):
    """Between the runs' fields and an equation's conserved ones.

    Attributes:
        rows: the fields that are read: the first ones, or a gas's `primitive` ones by name.
        names: of all fields, in lower case.
    """

    rows: tuple[int, ...]
    primitive: bool
    names: tuple[str, ...]

    @classmethod
    def of(cls, equation: AbstractEquation, fields: Sequence[str], axes: Sequence[int]) -> Self:
        """OpenFOAM's rho, U and p are known by their names. The mesh uses these `axes` of space."""
        names = tuple(name.casefold() for name in fields)
        wanted = "rho", *(f"u_{'xyz'[axis]}" for axis in axes), "p"
        wanted = ("rho", "u", "p") if len(axes) == 1 and "u" in names else wanted
        if isinstance(equation, Euler) and set(wanted) <= set(names):
            return cls(tuple(map(names.index, wanted)), True, names)
        return cls(tuple(range(len(equation.fields))), False, names)

    def conserved(self, law: AbstractEquation, state: Array) -> Array:
        """From all fields, for a law that is `at` its parameters."""
        own = state[np.array(self.rows)]
        return law.to_conserved(own) if self.primitive else own

    def changed(self, law: AbstractEquation, state: Array, w: Array) -> Array:
        """The state with other conserved values, and a pressure and a temperature to match."""
        found = state.at[np.array(self.rows)].set(law.to_primitive(w) if self.primitive else w)
        if not isinstance(law, Euler):
            return found
        old = self.conserved(law, state)
        rise = law.pressure(w) / law.pressure(old)
        for row in self.derived(law):
            by = rise if self.names[row] == "pressure" else rise * old[0] / w[0]
            found = found.at[row].multiply(by)
        return found

    def derived(self, law: AbstractEquation) -> list[int]:
        """The other fields that follow from the conserved ones."""
        known = ("pressure", "temperature", "t") if isinstance(law, Euler) else ()
        return [row for row, x in enumerate(self.names) if row not in self.rows and x in known]

    def viscosity(self, state: AnyArray) -> AnyArray | None:
        """The dynamic viscosities among the fields, added up."""
        found = [row for name, row in zip(self.names, state, strict=True) if name in _VISCOSITIES]
        if self.primitive and "nut" in self.names:
            found.append(state[self.rows[0]] * state[self.names.index("nut")])
        return sum(found[1:], found[0]).clip(0) if found else None

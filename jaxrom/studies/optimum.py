"""The best point of a ROM under constraints."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrom.core.checks import require_choice
from jaxrom.core.hints import Numbers
from jaxrom.core.tolerances import FLAT
from jaxrom.models.parameters import Parameters
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.studies.surface import surface
from jaxrom.studies.sweep import differentiated

Quantity = str | Callable  # A load's name, `f(solution)` or `f(rom, solution)`.
Bounds = float | tuple[float | None, float | None]
Vector = Float[np.ndarray, " n"]
Slopes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # Values, and their Jacobian.

_LOADS = "lift", "drag", "moment", "friction_drag"
_SAMPLES_PER_START = 16
_SLACK = 3e-3  # Of a constraint's deviation over the box: about what a solver converges to.
_HOPELESS = 1e6  # Deviations, for a point at which the solve fails.


def evaluated(quantity: Quantity, solver: AbstractSolver, solution: Solution) -> Array:
    """A quantity of one of a solver's solutions."""
    if isinstance(quantity, str):
        if (found := getattr(surface(solver, solution), quantity)) is None:
            raise ValueError(f"These runs have no {quantity}. Give a function of the solution.")
        return found
    arguments = inspect.signature(quantity).parameters.values()
    needed = sum(x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD for x in arguments)
    return jnp.asarray(quantity(solver, solution) if needed == 2 else quantity(solution))


def require_quantity(quantity: object) -> None:
    """Refuse what is neither a load's name nor a function."""
    if not callable(quantity):
        require_choice("An output that is no function", quantity, _LOADS)


class Goal:
    """An objective, and then the constrained quantities with their `lower` and `upper` bounds."""

    def __init__(self, objective: Quantity, constraints: Mapping[Quantity, Bounds] | None) -> None:
        example = (
            'constraints takes {"lift": 0.5, function: (lower, upper)}, with None for no bound'
        )
        if not isinstance(constraints := constraints or {}, Mapping):
            raise TypeError(f"{example}; got {constraints!r:.60}.")
        self.quantities = objective, *constraints
        for quantity in self.quantities:
            require_quantity(quantity)
        try:
            ends = np.array([np.broadcast_to(np.array(x, float), 2) for x in constraints.values()])
        except (TypeError, ValueError):
            raise ValueError(f"{example}; got {[*constraints.values()]!r:.60}.") from None
        self.lower, self.upper = np.where(
            np.isnan(ends := ends.reshape(-1, 2)), [-np.inf, np.inf], ends
        ).T
        if np.any(self.lower > self.upper):
            raise ValueError("A constraint's lower bound is above its upper one. Swap them.")

    def __call__(self, solver: AbstractSolver, solution: Solution) -> Float[Array, " quantities"]:
        found = [evaluated(quantity, solver, solution) for quantity in self.quantities]
        if any(x.size != 1 for x in found):
            raise ValueError("The objective and each constraint must be one number; take a max.")
        return jnp.concatenate([x.ravel() for x in found])


class Avoided(NamedTuple):
    """Balls in the unit box."""

    centres: Float[np.ndarray, "n d"]
    radii: Float[np.ndarray, " n"]


class Search:
    """SLSQP from several starts, in the unit box and in units of each quantity's deviation."""

    def __init__(
        self,
        solver: AbstractSolver,
        goal: Goal,
        box: Parameters,
        ends: Float[np.ndarray, "2 d"],
        times: Numbers | None,
        starts: int,
        *,
        seed: int,
    ) -> None:
        self.goal, self.box, self.ends, self.starts = goal, box, ends, starts
        self.slopes = differentiated(solver, functools.partial(goal, solver), times)
        self.samples = scipy.stats.qmc.Halton(box.size, seed=seed).random(
            _SAMPLES_PER_START * starts
        )
        values = np.array([self.slopes(self.point(unit))[0] for unit in self.samples], float)
        if not len(values := values[np.isfinite(values).all(axis=1)]):
            raise RuntimeError("The objective or a constraint is NaN all over the box. Check them.")
        spread, size = values.std(axis=0), np.abs(values).max(axis=0)
        self.scales = np.where(spread > FLAT * size, spread, np.where(size > 0, size, 1))

    def point(self, unit: np.ndarray) -> Vector:
        """From the unit box. A fixed parameter stays exact."""
        return np.clip(self.box.from_unit(unit, self.ends), *self.ends)

    def unit(self, mus: np.ndarray) -> np.ndarray:
        """The inverse of `point`; 0 for a fixed parameter."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.nan_to_num(self.box.unit(mus, self.ends), posinf=np.inf, neginf=-np.inf)

    def excess(self, values: Vector) -> float:
        """By how many deviations the constraints are broken, beyond their slack."""
        over = np.maximum(self.goal.lower - values[1:], values[1:] - self.goal.upper)
        return float(np.nan_to_num(np.max(over / self.scales[1:] - _SLACK, initial=0), nan=np.inf))

    def rank(self, values: Vector) -> tuple[float, float]:
        """Lower is better: what is feasible comes first."""
        return (np.inf, np.inf) if np.isnan(values).any() else (self.excess(values), values[0])

    def gains(self, values: Vector, over: Vector) -> bool:
        """Whether some quantities are better than others by more than a solver's noise."""
        return self.excess(over) > 0 or values[0] < over[0] - _SLACK * self.scales[0]

    def _constraints(self, scaled: Callable, avoided: Avoided | None) -> list[dict]:
        lower, upper = self.goal.lower / self.scales[1:], self.goal.upper / self.scales[1:]
        equal, found = lower == upper, list[dict]()
        for kind, rows, sign, bound in (
            ("eq", equal, 1, lower),
            ("ineq", ~equal & np.isfinite(lower), 1, lower),
            ("ineq", ~equal & np.isfinite(upper), -1, upper),
        ):
            both: dict[str, Any] = {
                "fun": lambda x, rows, sign, bound: sign * (scaled(x)[0][1:] - bound)[rows],
                "jac": lambda x, rows, sign, _: sign * scaled(x)[1][1:][rows],
            }
            found += [{"type": kind, "args": (rows, sign, bound)} | both] * bool(rows.any())
        if avoided is not None and len(avoided.radii):
            centres, radii = avoided
            both = {"fun": lambda x: np.sum((x - centres) ** 2, axis=1) - radii**2}
            found.append({"type": "ineq", "jac": lambda x: 2 * (x - centres)} | both)
        return found

    def best(
        self,
        correction: Slopes | None = None,
        known: Sequence[np.ndarray] = (),
        avoided: Avoided | None = None,
    ) -> tuple[Vector, Vector]:
        """The point and its quantities, to which a `correction` is added. `known` are starts."""
        logarithmic, free = np.array(self.box.logarithmic), self.ends[0] < self.ends[1]
        spans = np.ptp(
            np.where(logarithmic, np.log(np.where(logarithmic, self.ends, 1)), self.ends), axis=0
        )

        @functools.lru_cache(maxsize=1)
        def at(unit: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = self.slopes(mu := self.point(np.array(unit)))
            if correction is not None:
                values, slopes = map(np.add, (values, slopes), correction(mu))
            return values.astype(float), slopes * spans * np.where(logarithmic, mu, 1)

        def scaled(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = at(tuple(unit))
            return np.nan_to_num(values / self.scales, nan=_HOPELESS), np.nan_to_num(
                slopes / self.scales[:, None]
            )

        def rank(unit: np.ndarray) -> tuple[bool, float, float]:
            gaps = (
                np.inf
                if avoided is None
                else np.linalg.norm(unit - avoided.centres, axis=1) / avoided.radii
            )
            return bool(np.any(gaps < 1 - _SLACK)), *self.rank(at(tuple(unit))[0])

        def merit(unit: np.ndarray) -> float:
            return scaled(unit)[0][0] + 2 * rank(unit)[1]

        starts = [
            *sorted(self.samples * free, key=merit)[: self.starts],
            *(self.unit(x).clip(0, 1) for x in known),
        ]
        given: dict = {
            "bounds": [(0, int(x)) for x in free],
            "constraints": self._constraints(scaled, avoided),
        }
        given |= {"jac": lambda x: scaled(x)[1][0], "method": "SLSQP", "options": {"ftol": FLAT}}
        found = [scipy.optimize.minimize(lambda x: scaled(x)[0][0], x, **given).x for x in starts]
        unit = min([*found, *starts], key=rank)
        return self.point(unit), at(tuple(unit))[0]

"""Measure a way of building a ROM, by building it without some runs and predicting those."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrom.alignment.scattered import laplacian
from jaxrom.core.phases import counted
from jaxrom.core.tolerances import SMALL
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.model import AbstractModel
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.weights import distinct, twins
from jaxrom.training.members import on_a_line
from jaxrom.training.predictions import AT_ONCE, coefficients_at, states_at
from jaxrom.training.settings import CHOICE

_THIRDS = np.arange(1, 4) / 3  # The shares of the final time at which a ROM is tested.


class Fold(NamedTuple):
    """The runs that are left out, and those of them that are predicted."""

    left_out: Bool[np.ndarray, " members"]
    tested: np.ndarray


def _spread(items: np.ndarray, most: int) -> np.ndarray:
    return items[
        np.unique(np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int))
    ]


def folds(points: np.ndarray) -> tuple[list[Fold], bool]:
    """The folds, and whether the other runs surround them.

    On a lattice a whole plane is left out at once. One run alone could be rebuilt from its own
    plane, along a parameter that only scales the solution, and the others would go untested.
    """
    members = distinct(points)

    def fold(left_out: np.ndarray) -> Fold:
        return Fold(left_out, _spread(members[left_out[members]], CHOICE.folds // 4))

    inner, outer, scattered = [], [], False
    for column in points.T:
        values = np.unique(column)
        if len(values) > len(members) / 2 and points.shape[1] > 1:
            scattered = True
        elif len(values) > 1:
            most = CHOICE.folds // min(points.shape[1] ** 2, 4)
            inner += [fold(column == value) for value in _spread(values[1:-1], most)]
            outer += [fold(column == value) for value in values[[0, -1]]]
    if scattered and len(members) > 1:
        chosen, together = _spread(members, CHOICE.folds), max(len(members) // CHOICE.few, 1)
        count = -(-len(chosen) // together)
        singles = [
            Fold(np.all(points[:, None] == points[own], axis=2).any(axis=1), own)
            for own in (chosen[first::count] for first in range(count))
        ]
        (inner if len(members) > 2 else outer).extend(singles)
    return inner or outer, bool(inner)


class Measurement(NamedTuple):
    """Results at the tested runs, fold after fold."""

    errors: Float[np.ndarray, "tested instants fields"]
    coefficients: Float[np.ndarray, "tested members"]
    score: float
    defects: Float[np.ndarray, " tested"] | None = None  # Where a fit has measured them.
    states: Float[np.ndarray, "tested fields *cells"] | None = None  # If no coefficients give them.

    @property
    def final(self) -> Float[np.ndarray, " tested"]:
        """The errors of the first field at the final time."""
        return self.errors[:, -1, 0]


class CrossValidation:
    """The folds of one dictionary, with the truth at a few instants. `judged` fields score."""

    def __init__(
        self, model: AbstractModel, dictionary: Dictionary, judged: slice = slice(None)
    ) -> None:
        self.points, self.judged = np.asarray(dictionary.parameters), judged
        self.folds, self.surrounded = folds(self.points[twins(self.points)])
        self.tested = np.concatenate([np.zeros(0, int), *(fold.tested for fold in self.folds)])
        steps = np.asarray(dictionary.steps)
        slots = np.abs(steps[:, None] - steps[-1] * _THIRDS).argmin(axis=0)
        self.steps = steps[slots].astype(np.int32)
        self.states = np.asarray(dictionary.snapshots)[slots].swapaxes(0, 1)
        # Cells count alike, as in `relative_error`. A defect on a line has the unit of a length.
        self.cell = (
            float(np.mean(model.grid.volumes)) if model.grid and on_a_line(model.grid) else 1.0
        )
        self._laplacian = None
        if isinstance(model.grid, Mesh):
            self._laplacian = laplacian(np.asarray(model.grid.points, float))
        sizes = self.norms(self.states)
        # A field that is all but zero in one run has no relative error of its own there.
        sizes = np.maximum(sizes, SMALL * sizes.max(axis=0))
        self.sizes = np.where(sizes > 0, sizes, 1)

    def norms(self, states: np.ndarray) -> Float[np.ndarray, "members instants fields"]:
        """The L1 norms of states like `self.states`."""
        return self.cell * np.sum(np.abs(states), axis=tuple(range(3, states.ndim)))

    def roughness(self, order: int) -> Float[np.ndarray, "members instants fields"]:
        """The relative L1 norm of the states' differences of this order, along all axes."""
        cells = tuple(range(3, self.states.ndim))
        if self._laplacian is None:
            total = sum(np.abs(np.diff(self.states, order, axis)).sum(axis=cells) for axis in cells)
        else:
            rows = self.states.reshape(-1, self.states.shape[-1]).T
            for _ in range(order // 2):
                rows = self._laplacian @ rows
            total = np.abs(rows).sum(axis=0).reshape(self.sizes.shape)
        return total * self.cell / self.sizes

    def projection_error(self) -> float:
        """The mean final error of the best plain blends: what no fit of theirs can beat."""
        finals = (self.states[:, -1] / self.sizes[:, -1].mean(axis=0)[:, None]).astype(float)
        misses = []
        for left_out, tested in self.folds:
            basis, wanted = (x.reshape(len(x), -1).T for x in (finals[~left_out], finals[tested]))
            rest = (wanted - basis @ np.linalg.lstsq(basis, wanted)[0])[: finals.shape[2]]
            misses += list(np.abs(rest).sum(axis=0) * self.cell)
        return float(np.mean(misses))

    def resampling_noise(self, errors: np.ndarray) -> Float[np.ndarray, "instants fields"]:
        """The typical error per unit of roughness over all instants, times each one's roughness.

        Evenly spaced runs may all have their shocks at the same place in a cell, which hides
        this noise from the folds. That does not happen at most instants at once.
        """
        rough = self.roughness(4)[self.tested].mean(axis=0) + np.finfo(np.float32).eps ** 2
        return rough * np.median(np.median(errors, axis=0) / rough, axis=0)

    def _errors(
        self, rom: Rom, members: np.ndarray, q: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors and the coefficients at some runs."""
        q = coefficients_at(rom, self.points[members]) if q is None else q
        misses = states_at(rom, q, self.points[members], self.steps) - self.states[members]
        return self.norms(misses) / self.sizes[members], q

    def finals(self, rom: Rom, measured: Measurement) -> Float[np.ndarray, "tested fields *cells"]:
        """The final states that a measurement was made of."""
        if measured.states is not None:
            return measured.states
        points, count = self.points[self.tested], -(-len(self.tested) // AT_ONCE)
        parts = (np.array_split(x, count) for x in (measured.coefficients, points))
        return np.concatenate(
            [states_at(rom, q, mu, self.steps[-1:])[:, 0] for q, mu in zip(*parts, strict=True)]
        )

    def losses(self, rom: Rom) -> Float[np.ndarray, "members instants fields"]:
        """The error of a ROM just beside each of its own runs."""
        return self._errors(rom, np.arange(len(self.points)))[0]

    def differences(
        self, rom: Rom, mus: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> Float[np.ndarray, "points instants fields"]:
        """The relative distance between the states that two sets of coefficients give."""
        found = []
        for some in np.array_split(np.arange(len(mus)), -(-len(mus) // AT_ONCE)):
            one, other = (states_at(rom, q[some], mus[some], self.steps) for q in (first, second))
            found.append(self.norms(one - other) / np.maximum(self.norms(one), self.sizes.min(0)))
        return np.concatenate(found)

    def __call__(self, build: Callable[[np.ndarray], Rom], aliased: bool = False) -> Measurement:
        """Measure the ROMs that `build` makes of the runs that it is told are usable.

        `aliased` says that they resample evenly spaced runs.
        """
        misses, weights = [self.sizes[:0]], [np.zeros((0, len(self.points)))]
        for left_out, tested in counted(self.folds, "cross-validating"):
            miss, q = self._errors(build(~left_out), tested)
            misses.append(miss)
            weights.append(q)
        return self._scored(np.concatenate(misses), np.concatenate(weights), aliased)

    def of_coefficients(self, rom: Rom, coefficients: np.ndarray) -> Measurement:
        """Measure coefficients that were found for the tested runs, each without its fold."""
        return self._scored(*self._errors(rom, self.tested, coefficients), False)

    def of_states(self, states: Float[np.ndarray, "tested instants fields *cells"]) -> Measurement:
        """Measure predictions of the tested runs, each without its fold, at `steps`."""
        errors = self.norms(states - self.states[self.tested]) / self.sizes[self.tested]
        return self._scored(errors, np.zeros((len(errors), 0)), False)._replace(
            states=states[:, -1]
        )

    def widened(self, measured: Measurement, moves: np.ndarray, aliased: bool) -> Measurement:
        """With the mean of some `differences` as a further, independent error."""
        errors = np.hypot(measured.errors, moves.mean(axis=0))
        return self._scored(errors, measured.coefficients, aliased)

    def _scored(self, errors: np.ndarray, coefficients: np.ndarray, aliased: bool) -> Measurement:
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        if not len(errors):
            return Measurement(errors, coefficients, np.inf)
        means = np.maximum(errors.mean(axis=0), self.resampling_noise(errors) if aliased else 0)
        # Roots keep one hard instant or field, and one trivial one, from deciding alone.
        roots = np.sqrt(means[:, self.judged] + np.finfo(errors.dtype).eps ** 0.75)
        return Measurement(
            errors,
            coefficients,
            float(np.average(roots.mean(axis=1), weights=CHOICE.emphasis) ** 2),
        )

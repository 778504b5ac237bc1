"""The defect of an answer, measured as an error, and the fit and the corrections that lower it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxrom.alignment.mesh_registration import blurred
from jaxrom.core.arrays import dot, real
from jaxrom.core.tolerances import SMALL, TINY, UNDERFLOW
from jaxrom.geometry.elements import Sparse
from jaxrom.geometry.operators import averaging_step
from jaxrom.minimisers.gauss_newton import fixed_step_fit
from jaxrom.models.central_scheme import sensed
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.inverse_jacobian import (
    DISSIPATIONS,
    Factors,
    Iterations,
    Posed,
    State,
    corrected,
    residual_of,
)
from jaxrom.models.law import Conversion
from jaxrom.spaces.weights import RANK_TOLERANCE
from jaxrom.training.law_fit.balance import Balance
from jaxrom.training.law_fit.reference import Reference
from jaxrom.training.settings import LAW_FIT


class _Variables(eqx.Module):
    equation: AbstractEquation
    conversion: Conversion = eqx.field(static=True)

    @eqx.filter_jit
    def conserved(self, state: Array, mu: Array) -> Array:
        return self.conversion.conserved(self.equation.at(mu), state)

    @eqx.filter_jit
    def changed(self, state: Array, w: Array, mu: Array) -> Array:
        return self.conversion.changed(self.equation.at(mu), state, w)

    @eqx.filter_jit
    def sensed(self, state: Array, mu: Array) -> Array:
        return sensed(self.equation, self.conserved(state, mu), mu)

    @eqx.filter_jit
    def sensing(self, w: Array, mu: Array) -> Array:
        return jax.grad(lambda w: jnp.sum(sensed(self.equation, w, mu)))(w)


@eqx.filter_jit
def _huber_step(rows: Array, slopes: Array, width: Array) -> Array:
    start = jnp.zeros(len(slopes), rows.dtype)
    return fixed_step_fit(lambda y: rows + dot(y, slopes), start, width, LAW_FIT.pull, TINY, 3)[0]


class Answer(NamedTuple):
    """Weights and a correction, with the state that they stand for.

    Attributes:
        in_place: the correction of all fields, on the mesh.
        carried: the same in reference coordinates.
        sensed: the corrected pressure, or else the first field, on the mesh.
        left: the mean size of the error that the law still sees in that.
    """

    q: Float[np.ndarray, " runs"]
    in_place: Float[np.ndarray, "n fields"]
    carried: Float[np.ndarray, "vertices fields"]
    sensed: Float[np.ndarray, " n"]
    left: float


class _Blend(NamedTuple):
    """Some weights, their fields and conserved state, and the residual that is expected of it.

    Attributes:
        reader: from values on the mesh to the reference coordinates.
    """

    q: Float[np.ndarray, " runs"]
    state: Array
    w: Array
    expected: State | float
    reader: Sparse


class _Step(NamedTuple):
    """A conserved state that was corrected from a blend, and its `Answer.left`."""

    blend: _Blend
    w: State
    left: float


class Defect:
    """e = J⁻¹ (an answer's residual - the blend of the runs' own), which is about its error.

    The runs' own residuals hold what is left of their solver's scheme, and whatever the law leaves
    out. They are carried along with the waves. J is the Jacobian at the interpolated answer: that
    of the mean state diverges where a box spans flows with and without a shock.
    """

    def __init__(self, balance: Balance, reference: Reference) -> None:
        self.resolves_cells = balance.resolves_cells
        self.reference, self.points = reference, np.asarray(reference.space.parameters, float)
        self.variables = _Variables(balance.equation, balance.conversion)
        self.step = averaging_step(balance.links())
        pairs = zip(reference.aligned, self.points, strict=True)
        self.runs = np.array([self.sensed(run.T, mu) for run, mu in pairs])
        self.own = None if balance.own is None else reference.carried(balance.own)
        self.inverter = self._inverter(balance)

    def _inverter(self, balance: Balance) -> Factors | Iterations:
        count = len(self.points)
        mu, q = self.points.mean(axis=0), np.full(count, 1 / count)
        links = balance.links(mu)
        if links.shape[0] <= LAW_FIT.factorised[balance.equation.dimensions - 2]:
            return Factors(links)
        mean = self._blend(q, mu)
        posed = balance.poser(np.ones(count, bool))(mu, np.asarray(mean.state))
        return Iterations(links, posed, mean.w)

    def sensed(self, state: State, mu: np.ndarray) -> np.ndarray:
        """The pressure of some fields, or else the first conserved one; flattened."""
        flat = real(state.reshape(len(state), -1))
        return np.asarray(self.variables.sensed(flat, real(mu)), float)

    def _blend(self, q: np.ndarray, mu: np.ndarray) -> _Blend:
        state, reader, expected = self.reference.state(q), self.reference.reader(q), 0.0
        if self.own is not None:  # The transpose of a reader keeps the sum of what it moves.
            carried, in_place = (np.tensordot(q, part, 1) for part in self.own)
            expected = in_place + carried @ reader
        return _Blend(q, state, self.variables.conserved(state, real(mu)), expected, reader)

    def _fitted(
        self, start: _Blend, free: np.ndarray, measure: Callable, width: float
    ) -> tuple[_Blend, State]:
        """Lower the Huber norm of the pressure's error, by Broyden's method.

        The error changes as the blend does, which gives the first slopes for nothing.
        """
        scale = self.runs.std() + UNDERFLOW
        slopes = free.T @ self.reference.slopes(self.runs, start.q) / scale
        tried, found, best = [np.zeros(len(slopes))], [measure(start)], 0
        rows = [start.reader @ found[0][2] / scale]
        for _ in range(LAW_FIT.steps if len(slopes) and np.isfinite(rows[0]).all() else 0):
            step = _huber_step(real(rows[best]), real(slopes), real(width))
            tried.append(tried[best] + np.asarray(step))
            found.append(measure(start.q + free @ tried[-1]))
            rows.append(found[-1][0].reader @ found[-1][2] / scale)
            if not np.isfinite(rows[-1]).all():
                break
            steps, changes = (np.array(x[:-1]) - x[-1] for x in (tried, rows))
            slopes = slopes + np.linalg.pinv(steps, SMALL) @ (changes - steps @ slopes)
            best = int(np.abs(rows).mean(axis=1).argmin())
        return found[best][:2]

    def free(self, nodes: Float[np.ndarray, "runs d"], usable: np.ndarray) -> np.ndarray:
        """Changes of the usable weights that keep their sum and their mean of the parameters."""
        kept = np.c_[np.ones(len(nodes)), nodes, np.eye(len(nodes))[:, ~usable]]
        return scipy.linalg.null_space(kept.T, RANK_TOLERANCE)

    def answers(
        self,
        mu: np.ndarray,
        q: np.ndarray,
        free: np.ndarray,
        poser: Callable[[np.ndarray, State], Posed],
        corrections: Sequence[int],
        width: float,
    ) -> list[Answer]:
        """The fit from some weights, and the best state within each number of corrections."""
        start = self._blend(q, mu)
        posed = poser(mu, np.asarray(start.state))
        for least in DISSIPATIONS:
            inverse = self.inverter(posed, start.w, real(least))
            steps = self._steps(mu, start, free, posed, inverse, width)
            found = list(itertools.islice(steps, 2))
            if found[-1].left < found[0].left:
                break
        found += itertools.islice(steps, max(*corrections, 1) - 1)
        best = (min(found[: 1 + count], key=lambda step: step.left) for count in corrections)
        return [self._answer(step, mu) for step in best]

    def _answer(self, step: _Step, mu: np.ndarray) -> Answer:
        blend = step.blend
        state = np.asarray(self.variables.changed(blend.state, real(step.w), real(mu)), float)
        change = np.nan_to_num(state - np.asarray(blend.state)).T
        in_place, carried = change.astype("f4"), (blend.reader @ change).astype("f4")
        return Answer(blend.q, in_place, carried, self.sensed(state, mu), step.left)

    def _steps(
        self,
        mu: np.ndarray,
        start: _Blend,
        free: np.ndarray,
        posed: Posed,
        inverse: Callable[[State], State],
        width: float,
    ) -> Iterator[_Step]:
        """The fit, and then each correction."""
        sensing = np.asarray(self.variables.sensing(start.w, real(mu)))

        def error_of(blend: _Blend, w: State) -> State:
            return inverse(np.asarray(residual_of(posed, real(w), start.w), float) - blend.expected)

        def smooth(error: State) -> State:  # Within a cell of a shock the linearisation fails.
            return blurred(self.step, error.T[None], 1)[0].T

        def measure(given: _Blend | np.ndarray) -> tuple[_Blend, State, np.ndarray]:
            blend = given if isinstance(given, _Blend) else self._blend(given, mu)
            error = error_of(blend, np.asarray(blend.w))
            return blend, error, np.sum(smooth(error) * sensing, axis=0)

        def step(w: State, error: State) -> _Step:
            size = np.abs(np.sum(smooth(error) * sensing, axis=0)).mean()
            return _Step(blend, w, float(np.nan_to_num(size, nan=np.inf)))

        blend, error = self._fitted(start, free, measure, width)
        yield step(w := np.asarray(blend.w, float), error)
        kept = (lambda x: x) if self.resolves_cells else smooth
        every = corrected(lambda w: kept(error_of(blend, w)), w, kept(error))
        yield from itertools.starmap(step, every)

"""Choose the fit's steps by cross-validation, make them all over the box, and regress them."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.core.arrays import real
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.memory import require_memory
from jaxrom.core.modules import replace
from jaxrom.core.parallel import in_threads
from jaxrom.core.phases import each
from jaxrom.core.tolerances import SMALL, TINY, UNDERFLOW
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.inverse_jacobian import Factors
from jaxrom.rom.kriged_fit import KrigedDefect, KrigedFit
from jaxrom.rom.rom import Rom
from jaxrom.spaces.field_frame import FieldFrame
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.kriging import Kriging, KrigingWeights, centred_products
from jaxrom.spaces.weights import Interpolant, twins, unit_points, weights_at
from jaxrom.training.candidates import Candidate
from jaxrom.training.cross_validation import CrossValidation, Measurement
from jaxrom.training.law_fit.balance import Balance
from jaxrom.training.law_fit.defect import Answer, Defect
from jaxrom.training.law_fit.reference import OnAGrid, OnAMesh, Reference
from jaxrom.training.predictions import states_at
from jaxrom.training.settings import CHOICE, LAW_FIT


def box_samples(rom: Rom, count: int) -> Float[np.ndarray, "count d"]:
    """They crowd towards the sides of the runs' box, so that few queries are extrapolated."""
    even = scipy.stats.qmc.Halton(rom.parameters.size, seed=0).random(count)
    unit = (even + (1 - np.cos(np.pi * even)) / 2) / 2
    return np.asarray(rom.parameters.from_unit(unit, np.asarray(rom.trained_range)), float)


def leading_modes(
    corrections: Float[np.ndarray, "samples n fields"], scales: Float[np.ndarray, " fields"]
) -> tuple[np.ndarray, Float[np.ndarray, "values modes"]]:
    """The corrections' leading modes at their usual sizes, and what gives their amounts."""
    scales = np.where(scales > 0, scales, 1)
    flat = (corrections / scales).reshape(len(corrections), -1)
    energies, mixes = (x[..., ::-1] for x in np.linalg.eigh(flat @ flat.T))
    kept = np.flatnonzero(energies > SMALL**2 * energies[0])[: LAW_FIT.modes]
    modes = (mixes[:, kept].T @ flat / len(flat) ** 0.5).reshape(len(kept), *corrections.shape[1:])
    projector = (modes / scales).reshape(len(kept), flat.shape[1]).T
    return modes * scales, projector * len(flat) / energies[kept]


def _answers(
    defect: Defect,
    balance: Balance,
    way: Interpolant | Kriging,
    corrections: Sequence[int],
    width: float,
    job: tuple[np.ndarray, np.ndarray],
) -> list[np.ndarray]:
    """Each part of the `Answer`s at one point."""
    (mu, usable), points = job, defect.points
    q = np.asarray(weights_at(way.weights(points, usable), real(mu)), float)
    free = defect.free(unit_points(points, 0.0, way.logarithmic)[0], usable)
    found = defect.answers(mu, q, free, balance.poser(usable), corrections, width)
    return [np.array(column) for column in zip(*found, strict=True)]


class _Encoding(NamedTuple):
    """A ROM whose space holds the corrections' modes, and what gives the amounts of those."""

    rom: Rom
    projector: Float[np.ndarray, "values modes"]
    carried: bool

    def rows(self, answers: list[Answer]) -> Float[np.ndarray, "answers coefficients"]:
        own = (x.carried if self.carried else x.in_place for x in answers)
        return np.c_[[x.q for x in answers], [x.ravel() @ self.projector for x in own]]


class LawFit:
    """The fit of an interpolating candidate on a steady `FlowFrame` or `FieldFrame`."""

    def __init__(self, balance: Balance, start: Candidate) -> None:
        space, mesh = start.rom.space, start.rom.grid
        self.reference: Reference
        if isinstance(space, FieldFrame):
            self.reference = OnAGrid(space)
        else:
            assert isinstance(space, FlowFrame) and isinstance(mesh, Mesh)
            self.reference = OnAMesh(space, mesh)
        self.balance, self.start, self.space = balance, start, space
        self.points = np.asarray(space.parameters, float)
        self.logarithmic = start.interpolant.logarithmic
        self.defect = Defect(balance, self.reference)
        self.iterated = not isinstance(self.defect.inverter, Factors)

    def answers(
        self,
        mus: np.ndarray,
        usable: np.ndarray,
        corrections: Sequence[int],
        width: float = CHOICE.huber_width,
    ) -> list[list[Answer]]:
        """`Defect.answers` at some points, from the runs that are usable at all or at each."""
        usable = usable & (twins(self.points) == np.arange(len(self.points)))
        jobs = [*zip(mus, np.broadcast_to(usable, (len(mus), len(self.points))), strict=True)]
        shared = self.defect, self.balance, self.start.interpolant, corrections, width
        # The law's functions cannot be hashed, but the residuals that they give can.
        inputs = self.space, self.balance.own, self.start.interpolant, corrections, width, LAW_FIT
        known = self.balance.own is not None
        found = each("fits to the law", partial(_answers, *shared), jobs, inputs if known else None)
        return [[Answer(*own) for own in zip(*columns, strict=True)] for columns in found]

    def _score(self, validation: CrossValidation, found: Sequence[np.ndarray]) -> float:
        """The mean logarithm of the errors: of the pressure, and as much of the walls' forces."""
        total = 0.0
        for run, pressure in zip(validation.tested, found, strict=True):
            mu = self.points[run]
            miss = pressure - self.defect.sensed(validation.states[run, -1], mu)
            forces = np.abs(self.balance.force(mu, miss))
            total += np.log(np.linalg.norm(miss) + UNDERFLOW) + np.log(forces + UNDERFLOW).mean()
        return float(np.nan_to_num(total, nan=np.inf))

    def _sensed(self, rom: Rom, rows: np.ndarray, mus: np.ndarray) -> list[np.ndarray]:
        """The pressure that some coefficients give."""

        @numpy_promotion()
        def at(pair: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            q, mu = (x[None].astype(rom.dtype) for x in pair)
            return self.defect.sensed(states_at(rom, q, mu, np.zeros(1, np.int32))[0, 0], pair[1])

        return list(in_threads(at, zip(rows, mus, strict=True)))

    def _chosen(
        self, validation: CrossValidation, interpolated: Measurement
    ) -> tuple[int, list[Answer]] | None:
        """The best number of corrections, and its answers in the folds; None for no fit at all."""
        counts, tested = LAW_FIT.corrections[self.iterated], self.points[validation.tested]
        usable = np.array([~fold.left_out for fold in validation.folds for _ in fold.tested])
        steps = [*map(list, zip(*self.answers(tested, usable, counts), strict=True))]
        rivals = [self._sensed(self.start.rom, interpolated.coefficients, tested)]
        rivals += [[answer.sensed for answer in step] for step in steps]
        best = int(np.argmin([self._score(validation, x) for x in rivals]))
        return (counts[best - 1], steps[best - 1]) if best else None

    def _encoding(self, samples: list[Answer], carried: bool) -> _Encoding:
        # A blend that is unphysical somewhere has no defect, and keeps its interpolated weights.
        modes, projector = leading_modes(
            np.array([x.carried if carried else x.in_place for x in samples]),
            self.reference.aligned.std(axis=(0, 1), dtype=float),
        )
        space = replace(self.space, corrections=real(modes), carried=carried)
        return _Encoding(replace(self.start.rom, space=space), projector, carried)

    def _tabulated(
        self, mus: np.ndarray, samples: list[Answer]
    ) -> tuple[_Encoding, KrigingWeights, KrigedDefect]:
        """Kriging of the samples' coefficients and the runs', and of the error that it leaves.

        Corrections that go with a shock are best carried, but resampling blurs what differs from
        cell to cell. The way that predicts each sample better from the others is kept.
        """
        weights, fields = np.array([x.q for x in samples]), len(self.balance.equation.fields)
        way = self._kriging(mus, weights @ self.reference.products(fields) @ weights.T)
        misses = way.misses(every := np.r_[mus, self.points])

        def tried(carried: bool) -> tuple[np.ndarray, _Encoding, np.ndarray]:
            rows = (encoding := self._encoding(samples, carried)).rows(samples)
            table = np.r_[rows, np.eye(len(self.points), rows.shape[1])]
            sizes = self._sizes(encoding.rom, (table - misses @ table)[: len(mus)], mus, samples)
            return np.log(sizes[:, None] + TINY), encoding, table

        ways = [True, False] if any(x.in_place.any() for x in samples) else [True]
        sizes, encoding, table = min(map(tried, ways), key=lambda found: found[0].mean())
        left = self._kriging(mus, centred_products(sizes)).weights(mus, table=sizes)
        return encoding, way.weights(every, table=table), KrigedDefect(left)

    def regressed(
        self, validation: CrossValidation, interpolated: Measurement
    ) -> tuple[Candidate, Measurement] | None:
        """The fitted candidate and its errors in the folds; None if interpolation does as well."""
        density = LAW_FIT.samples_per_parameter[self.iterated]
        mus = box_samples(self.start.rom, density * self.points.shape[1])
        count, remedy = len(self.points), "Keep fewer fields, or no law"
        require_memory(48.0 * len(mus) * self.reference.aligned[0].size, "The fit", remedy)
        if (chosen := self._chosen(validation, interpolated)) is None:
            return None
        corrections, folds = chosen
        samples = [own[-1] for own in self.answers(mus, np.ones(count, bool), [corrections])]
        encoding, table, indicator = self._tabulated(mus, samples)
        rom, fold_rows = encoding.rom, encoding.rows(folds)
        old, misses = rom.fit, np.zeros((count, fold_rows.shape[1]))
        misses[validation.tested] = fold_rows - np.eye(*misses.shape)[validation.tested]
        shared = old.constraint, old.window, old.fitted, old.per_field
        fit = KrigedFit(*shared, table, real(misses), corrections)
        rom = replace(rom, fit=fit, indicator=indicator)
        measured = validation.of_coefficients(rom, fold_rows.astype(rom.dtype))
        defects = self._sizes(rom, fold_rows, self.points[validation.tested], folds)
        return self.start._replace(rom=rom), measured._replace(defects=defects)

    def _kriging(self, mus: np.ndarray, products: np.ndarray) -> Kriging:
        """Its lengths come from some of the samples, which tell them as well as all would."""
        some = slice(LAW_FIT.judged_samples)
        return Kriging.fitted(mus[some], products[some, some], self.logarithmic)

    def _sizes(
        self, rom: Rom, rows: np.ndarray, mus: np.ndarray, answers: list[Answer]
    ) -> np.ndarray:
        """The relative error that the law sees in what these coefficients give for some answers."""
        pairs = zip(self._sensed(rom, rows, mus), answers, strict=True)
        sizes = [np.hypot(np.abs(own - x.sensed).mean(), x.left) for own, x in pairs]
        return np.fmin(sizes / np.abs(self.defect.runs).mean(), 1)

"""Weights that vary in space, fitted to a model's law on a grid of half as many cells a side.

One map cannot follow waves that cross, but within a few cells some blend of the runs is right.
The blend of coarse runs that fits a coarse solve there is that blend, as the grid's own error is
alike in all of them. A coarse solve costs an eighth of a full one in 2D, and a sixteenth in 3D.
"""

import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.core.parallel import in_threads, map_points
from jaxrom.core.tolerances import SMALL, TINY
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.rom.kriged_fit import KrigedFit
from jaxrom.spaces.collect import solves_at_once
from jaxrom.spaces.field_frame import FieldFrame
from jaxrom.spaces.kriging import Kriging, centred_products
from jaxrom.spaces.weights import weights_at
from jaxrom.training.candidates import Candidate
from jaxrom.training.cross_validation import CrossValidation, Measurement
from jaxrom.training.field_frames import in_reference
from jaxrom.training.law_fit.offline import box_samples, leading_modes
from jaxrom.training.settings import CHOICE, IN_TIME, LAW_FIT

Runs = Float[np.ndarray, "runs fields *cells"]


def _final(model: FiniteVolume, mu: np.ndarray) -> tuple:
    solution = model.solve(mu)
    return solution.state, solution.status


class _LocalFit:
    """Least squares in a window round each cell, over the leading differences between the runs."""

    def __init__(self, coarse: Runs, fine: Runs, periodic: tuple[bool, ...]) -> None:
        spread = coarse.std(axis=(0, *range(2, coarse.ndim)), keepdims=True)[0]
        self.scales, self.modes = (
            np.where(spread > 0, spread, np.inf),
            ["wrap" if x else "reflect" for x in periodic],
        )
        energies, mixes = np.linalg.eigh(centred_products(coarse / self.scales))
        mixes = mixes[:, energies > TINY * energies[-1]][:, -IN_TIME.local_weights :].T
        self.coarse, self.fine = (
            np.tensordot(mixes, coarse / self.scales, 1),
            np.tensordot(mixes, fine, 1),
        )
        products = np.stack([self._pooled(own) for own in self.coarse], axis=-1)
        ridge = SMALL * np.trace(products, axis1=-2, axis2=-1) / len(mixes) + TINY
        self.inverses = np.linalg.inv(products + ridge[..., None, None] * np.eye(len(mixes)))

    def _pooled(self, state: np.ndarray) -> Float[np.ndarray, "*cells weights"]:
        products = np.einsum("jf...,f...->...j", self.coarse, state)
        axes = range(len(self.modes))
        return scipy.ndimage.gaussian_filter(products, IN_TIME.window, mode=self.modes, axes=axes)

    def __call__(self, miss: Float[np.ndarray, "fields *cells"]) -> Float[np.ndarray, "n fields"]:
        """The change of a fine blend, for what the coarse one misses."""
        weights = (self.inverses @ self._pooled(miss / self.scales)[..., None])[..., 0]
        return np.einsum("...j,jf...->...f", weights, self.fine).reshape(-1, len(miss))


class CoarseFit:
    """For the final state of a `FieldFrame` with one clock."""

    def __init__(self, model: FiniteVolume, start: Candidate, options: dict) -> None:
        space = start.rom.space
        assert isinstance(space, FieldFrame)
        self.model, self.start, self.space, self.options = model, start, space, options
        self.points, self.knots = np.asarray(space.parameters), np.asarray(space.maps.knots[-1, 0])

    def _aligned(self, states: Runs, weights: np.ndarray) -> Runs:
        def one(pair: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            ratios = np.divide(self.space.shape, pair[0].shape)
            mode = "grid-wrap" if all(self.space.maps.periodic) else "reflect"
            state = np.array(
                [scipy.ndimage.zoom(x, ratios[1:], mode=mode, grid_mode=True) for x in pair[0]]
            )
            return in_reference(
                state, np.tensordot(pair[1], self.knots, 1), self.space.maps.periodic, 1
            )

        return np.array([*in_threads(one, zip(states, weights, strict=True))])

    def _coarse(self, mus: np.ndarray) -> Runs | None:
        mus = mus.astype(self.points.dtype)
        states, status = map_points(
            _final, self.model, mus, solves_at_once(), what="coarse solves", free=1, **self.options
        )
        return None if status.any() else states

    def _corrections(
        self, mus: np.ndarray, solved: Runs, usable: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The interpolated weights, and what to add to their blends in reference coordinates."""
        way = self.start.interpolant.weights(self.points, usable)
        weights = np.array([weights_at(way, real(mu)) for mu in mus], float)
        misses = self._aligned(solved, weights) - np.tensordot(weights, self.coarse, 1)
        fit = _LocalFit(self.coarse[usable], self.fine[usable], self.space.maps.periodic)
        return weights, np.array([*in_threads(fit, misses)])

    def _candidate(self, modes: np.ndarray) -> Candidate:
        space = replace(self.space, corrections=real(modes))
        return self.start._replace(rom=replace(self.start.rom, space=space))

    def regressed(
        self, validation: CrossValidation, interpolated: Measurement
    ) -> tuple[Candidate, Measurement] | None:
        """The fitted candidate and its errors in the folds; None unless it is clearly better."""
        if (solved := self._coarse(self.points)) is None:
            return None
        each = np.eye(count := len(self.points))
        self.coarse = self._aligned(solved, each)
        self.fine = self._aligned(np.asarray(self.space.dictionary.snapshots[-1]), each)
        scales = self.fine.std(axis=(0, *range(2, self.fine.ndim)))
        found = (self._corrections(self.points[x], solved[x], ~out) for out, x in validation.folds)
        weights, folds = map(np.concatenate, zip(*found, strict=True))
        rows = np.c_[weights, np.eye(len(folds))].astype(self.points.dtype)
        measured = validation.of_coefficients(rom := self._candidate(folds).rom, rows)
        if CHOICE.flattery * measured.final.mean() > interpolated.final.mean():
            return None
        measured = measured._replace(states=validation.finals(rom, measured))
        wanted = LAW_FIT.samples_per_parameter[0] * self.points.shape[1]
        if (solved := self._coarse(mus := box_samples(rom, wanted))) is None:
            return None
        weights, samples = self._corrections(mus, solved, np.ones(count, bool))
        modes, projector = leading_modes(samples, scales)
        amounts, old = samples.reshape(len(mus), -1) @ projector, rom.fit
        table = np.r_[np.c_[weights, amounts], np.eye(count, count + len(modes))]
        some, logarithmic = slice(LAW_FIT.judged_samples), self.start.interpolant.logarithmic
        way = Kriging.fitted(mus[some], centred_products(amounts[some]), logarithmic)
        misses = np.zeros((count, table.shape[1]))
        misses[validation.tested] = np.c_[
            rows[:, :count], folds.reshape(len(folds), -1) @ projector
        ]
        misses[validation.tested, validation.tested] -= 1
        kriged = way.weights(np.r_[mus, self.points], table=table)
        fit = KrigedFit(
            old.constraint, old.window, old.fitted, old.per_field, kriged, real(misses), 0
        )
        candidate = self._candidate(modes)
        return candidate._replace(rom=replace(candidate.rom, fit=fit)), measured

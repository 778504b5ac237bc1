"""Calibrate the error estimate on the cross-validated errors."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrom.core.arrays import real
from jaxrom.core.programs import row_by_row
from jaxrom.core.tolerances import TINY
from jaxrom.models.model import AbstractModel
from jaxrom.rom.defect import ConservationDefect
from jaxrom.rom.estimate import MARGIN, CalibratedEstimate, SlabLosses, Support, noise_gain
from jaxrom.rom.fits import Interpolation
from jaxrom.rom.indicator import Reading
from jaxrom.rom.rom import Rom
from jaxrom.spaces.field_frame import FieldFrame
from jaxrom.spaces.kriging import KrigingWeights
from jaxrom.spaces.mesh_frames import Rastered
from jaxrom.spaces.moving_frame import MovingFrame
from jaxrom.spaces.space import AbstractSpace
from jaxrom.spaces.weights import Interpolant, twins
from jaxrom.training.candidates import Candidate
from jaxrom.training.cross_validation import CrossValidation, Measurement
from jaxrom.training.members import is_lattice
from jaxrom.training.settings import CHOICE, ESTIMATE

_LOGARITHMS = np.arange(-20, 8, 0.5)


Table = Float[np.ndarray, "members instants fields"]
Factors = Float[np.ndarray, "instants fields"]


@row_by_row
def _readings(
    shared: tuple[ConservationDefect, AbstractModel, AbstractSpace, Array], mu: Array, q: Array
) -> Reading:
    defect, model, space, times = shared
    return defect.read(model, space, mu, q, times)


def readings(rom: Rom, validation: CrossValidation, mus: np.ndarray, qs: np.ndarray) -> Reading:
    """The conservation defect of each blend, at the instants of the validation."""
    times = real(rom.model.shares_of_run(validation.steps))
    return _readings((rom.indicator, rom.model, rom.space, times), mus, qs)


@row_by_row
def _estimates(
    shared: tuple[CalibratedEstimate, AbstractSpace], found: Reading, mu: Array, q: Array
) -> Array:
    return shared[0](found, mu, jnp.ones(1, mu.dtype), q, shared[1].rate(q))[0]


def final_estimates(
    rom: Rom, found: Reading, mus: np.ndarray, qs: np.ndarray
) -> Float[np.ndarray, "points fields"]:
    """The error estimate of each blend at the final time, from its `readings`."""
    return _estimates((rom.estimator, rom.space), jax.tree.map(lambda x: x[:, -1:], found), mus, qs)


def support_of(points: np.ndarray, logarithmic: np.ndarray, by_defect: bool) -> Support:
    weights = Interpolant("linear", 0.0, logarithmic).weights(points)
    nodes = np.asarray(weights.nodes, float)[np.unique(twins(points))]
    apart = np.linalg.norm(nodes[:, None] - nodes, axis=-1) + np.diag(np.full(len(nodes), np.inf))
    axes = np.linalg.eigh(np.atleast_2d(np.cov(nodes.T)))[1].T
    along = nodes @ axes.T
    middle, half = (along.max(axis=0) + along.min(axis=0)) / 2, np.ptp(along, axis=0) / 2
    reach = middle + ESTIMATE.explored * np.outer([-1, 1], half)
    unchecked = np.array([len(np.unique(column)) == 2 for column in points.T]) & (not by_defect)
    return Support(
        weights, real(apart.min(axis=1).max()), real(axes), real(reach), jnp.asarray(unchecked)
    )


def _roughness(validation: CrossValidation) -> Table:
    """What the place of a front within its cell can change: second or fourth differences."""
    return np.minimum(2 * validation.roughness(2), validation.roughness(4))


def likeliest_scales(
    errors: Float[np.ndarray, " folds"], terms: Float[np.ndarray, "2 folds"], known: np.ndarray
) -> Float[np.ndarray, " 2"]:
    """The a and b in errors = |(a * terms[0], b * terms[1], known)|, each expected to be about 1.

    They are the means of their logarithms' posterior. So folds that say nothing of a term, because
    it is round-off there or the other hides it, leave that term as it was expected.
    """
    logarithms = np.stack(np.meshgrid(_LOGARITHMS, _LOGARITHMS), axis=-1).reshape(-1, 2)
    expected = np.sqrt(np.exp(2 * logarithms) @ terms**2 + known**2)
    width, freedoms = ESTIMATE.scatter
    misses = np.log(errors + TINY) - np.log(expected + TINY)
    surprise = (freedoms + 1) / 2 * np.log1p((misses / width) ** 2 / freedoms).sum(axis=1)
    chances = scipy.special.softmax(
        -surprise - np.abs(logarithms) @ (1 / np.array(ESTIMATE.doubts))
    )
    return np.exp(chances @ logarithms)


def _by_defect(
    rom: Rom, validation: CrossValidation, measured: Measurement, losses: Table
) -> tuple[Factors, Table]:
    """The factors on the defect, and the floors."""
    tested, plain = validation.tested, rom.space.linear
    errors = np.minimum(measured.errors, 1 / TINY)
    found = readings(rom, validation, validation.points[tested], measured.coefficients)
    signals = np.asarray(found.suspected, float) / validation.sizes[tested]
    usual = np.full(errors.shape[1:], ESTIMATE.usual_factor)
    if rom.model.steady:  # Its defect is per unit of time, and only the folds know for how long.
        usual = np.median(errors / (signals + TINY), axis=0)
    noise = (
        ESTIMATE.usual_noise * (ESTIMATE.plain_noise if plain else 1) * _roughness(validation)
        + ESTIMATE.knot_error
    )
    gains = np.nan_to_num(noise_gain(measured.coefficients), nan=1)[:, None, None]
    terms, known = np.stack([usual * signals, gains * noise[tested]]), losses[tested]
    scales = np.empty((2, *usual.shape))
    for at in np.ndindex(usual.shape):
        scales[:, *at] = likeliest_scales(errors[:, *at], terms[:, :, *at], known[:, *at])
    if is_lattice(validation.points) and not plain:
        # At one instant, even runs may all have their shocks at the same place in a cell.
        scales[1] = np.maximum(scales[1], scales[1].mean(axis=0))
    scales *= MARGIN * (ESTIMATE.plain_margin if plain else 1)
    return scales[0] * usual, scales[1] * noise


def _noisy(rom: Rom, validation: CrossValidation, measured: Measurement) -> bool:
    """Whether aligned runs of a lattice differ by noise, which narrower gaps do not lower.

    Straight lines between them then do as well as any curve, even where there are enough for one.
    """
    points, logarithmic = validation.points, np.asarray(rom.weights.logarithmic)
    enough = is_lattice(points) and max(len(np.unique(column)) for column in points.T) > 4
    if rom.space.linear or not (enough and isinstance(rom.fit, Interpolation)):
        return False
    straight = validation(Candidate(rom, Interpolant("linear", 0.0, logarithmic)).build)
    return bool(straight.final.mean() < CHOICE.flattery * measured.final.mean())


def _by_distance(
    rom: Rom, validation: CrossValidation, measured: Measurement, nodes: np.ndarray
) -> tuple[Factors, Table]:
    """The factors on the remoteness, and the floors."""
    once = np.isin(np.arange(len(nodes)), twins(validation.points))
    usable = np.array([once & ~fold.left_out for fold in validation.folds for _ in fold.tested])
    apart = np.linalg.norm(nodes[validation.tested, None] - nodes, axis=-1)
    apart = np.where(usable, apart, np.max(apart * usable, axis=1, keepdims=True))
    signals = np.prod(np.sort(apart)[:, :2], axis=1)[:, None, None]
    ratios = np.minimum(measured.errors, 1 / TINY) / (signals + TINY)
    factors = ESTIMATE.margin * np.quantile(ratios, ESTIMATE.quantile, axis=0, method="higher")
    floors = ESTIMATE.floor * _roughness(validation)
    floors = floors * ESTIMATE.plain_noise if rom.space.linear else floors + ESTIMATE.knot_error
    seen = measured.errors / np.maximum(floors[validation.tested], TINY)
    most = 1 / ESTIMATE.floor if _noisy(rom, validation, measured) else 1
    return factors, floors * np.minimum(ESTIMATE.margin * np.median(seen, axis=0), most)


def _by_mesh_defect(measured: Measurement, runs: int) -> tuple[Factors, Table]:
    """The factors on what the law sees, and floors for what it does not: resampling, above all."""
    assert measured.defects is not None
    errors = np.minimum(measured.errors, 1 / TINY)
    scales = np.empty((2, *errors.shape[1:]))
    margin = ESTIMATE.fit_margin * (1 + 2 / len(errors))  # Few folds tell the scale poorly.
    for at in np.ndindex(errors.shape[1:]):
        own = errors[:, *at]
        usual = np.array([np.median(own / (measured.defects + TINY)), np.median(own)]) / 2**0.5
        terms = usual[:, None] * [measured.defects, np.ones_like(own)]
        scales[:, *at] = margin * usual * likeliest_scales(own, terms, 0 * own)
    return scales[0], np.broadcast_to(scales[1], (runs, *scales[1].shape))


@row_by_row
def _deviations(weights: KrigingWeights, mu: Array, q: Array) -> Array:
    return weights.deviation(mu, q)


def _by_deviation(
    weights: KrigingWeights, validation: CrossValidation, measured: Measurement
) -> tuple[Factors, Table]:
    """The factors on kriging's own deviation, and floors for the noise that it underrates."""
    signals = _deviations(weights, validation.points[validation.tested], measured.coefficients)
    noise = ESTIMATE.kriging_noise * np.median(signals)
    ratios = np.minimum(measured.errors, 1 / TINY) / (signals[:, None, None] + noise + TINY)
    factors = ESTIMATE.kriging_margin * np.quantile(ratios, ESTIMATE.quantile, axis=0)
    return factors, np.broadcast_to(noise * factors, validation.sizes.shape)


def slopes_of(validation: CrossValidation, nodes: np.ndarray) -> Factors:
    """The largest relative difference per unit of distance, between a run and a far one."""
    apart = np.linalg.norm(nodes[:, None] - nodes, axis=-1)
    differences = validation.norms(validation.states - validation.states[apart.argmax(axis=1)])
    return np.max(differences / validation.sizes / apart.max(axis=1)[:, None, None], axis=0)


def calibrated(
    rom: Rom, validation: CrossValidation, measured: Measurement, by_stage: SlabLosses | None
) -> CalibratedEstimate | None:
    """The estimator for a ROM that was measured so. With one run there is none."""
    if not len(validation.tested):
        return None
    by_defect = isinstance(rom.indicator, ConservationDefect)
    support = support_of(validation.points, np.asarray(rom.weights.logarithmic), by_defect)
    nodes = np.asarray(support.weights.nodes)
    losses, kriging = np.zeros_like(validation.sizes), None
    if isinstance(rom.space, MovingFrame | FieldFrame | Rastered):
        losses = validation.losses(rom)
    if by_defect:
        factors, floors = _by_defect(rom, validation, measured, losses)
    elif measured.defects is not None:
        factors, floors = _by_mesh_defect(measured, len(nodes))
    elif isinstance(rom.weights, KrigingWeights) and validation.surrounded:
        factors, floors = _by_deviation(kriging := rom.weights, validation, measured)
    else:
        factors, floors = _by_distance(rom, validation, measured, nodes)
    instants, first = np.unique(rom.model.shares_of_run(validation.steps), return_index=True)
    names = "factors", "floors", "losses", "slopes", "sizes"
    tables = factors, floors, losses, slopes_of(validation, nodes), validation.sizes
    kept: dict = {name: real(x[..., first, :]) for name, x in zip(names, tables, strict=True)}
    if not by_defect:
        kept["sizes"] = None
    return CalibratedEstimate(
        support,
        real(instants),
        **kept,
        slab_losses=by_stage,
        kriging=kriging,
        by_indicator=measured.defects is not None,
    )

"""From a dictionary to the best ROM that it supports."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import real
from jaxrom.minimisers.reweighted import Huber
from jaxrom.models.model import AbstractModel
from jaxrom.models.solver import relative_error
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.report import Report
from jaxrom.rom.rom import Rom, replace
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.weights import Weights
from jaxrom.training.alignment import align, frame_steps
from jaxrom.training.expected_error import error_model
from jaxrom.training.row_selection import INSTANTS, hyper_reduce, sampled_steps
from jaxrom.training.selection import (
    LEAVE_ONE_OUT_PENALTY,
    Candidate,
    Judge,
    choose,
    distinct,
    without,
)

# Below this error the sampled residual is mostly resampling noise, and a fit does harm.
_WORTH_FITTING = 5e-3


def kept_steps(model: AbstractModel, frames: int) -> list[int]:
    """The frames, and both ends of each step at which the residual will be sampled."""
    if model.steady:
        return [0]
    sampled = sampled_steps(model.steps, model.steps, INSTANTS).ravel()
    return sorted({*frame_steps(model.steps, frames), *sampled.tolist(), *(sampled + 1).tolist()})


@eqx.filter_jit
def _outcome(rom: Rom, mu: Array) -> tuple[Array, Array | None]:
    solution = rom.solve(mu)
    return solution.state, solution.indicator


def _fitted_errors(rom: Rom, judge: Judge, chosen: Candidate) -> np.ndarray:
    """The final-time error of a fit at each held-out member; infinite where it fails."""
    errors = []
    for member in judge.held:
        index = without(judge.points, member)
        weights = Weights.fit(judge.points[index], chosen.scheme, chosen.bend)
        reduced = replace(rom, space=rom.space.select(index), weights=weights)  # type: ignore[attr-defined]
        state, _ = _outcome(reduced, real(judge.points[member]))
        errors.append(relative_error(state, judge.dictionary.snapshots[-1, member]))
    return np.nan_to_num(np.array(errors), nan=np.inf)


def assemble(model: AbstractModel, dictionary: Dictionary, frames: int) -> Rom:
    """Choose the space and the coefficients by leave-one-out, and sample the residual."""
    judge = Judge(dictionary, model.grid)
    chosen, tried = choose(judge)
    trials = [(candidate.name, float(candidate.errors[:, -1].mean())) for candidate in tried]
    space = dictionary
    if chosen.aligned and model.grid is not None:
        space = align(dictionary, model.grid, frames=frames, bend=chosen.bend)  # type: ignore[assignment]
    weights = Weights.fit(judge.points, chosen.scheme, chosen.bend)
    estimate, name = error_model(judge, chosen), chosen.name
    rom = replace(Rom(model, space, None), weights=weights)

    if not isinstance(model, Tabulated):
        rom = hyper_reduce(rom)
        if np.mean(estimate.levels) > _WORTH_FITTING and tried:
            fitted = Rom(model, space, Huber(), "affine", window="all", linearise=True)
            fitted = hyper_reduce(replace(fitted, weights=weights))
            errors = _fitted_errors(fitted, judge, chosen)
            trials.append((f"sampled space-time Huber fit from {name}", float(errors.mean())))
            solved = all(np.isfinite(_outcome(fitted, mu)[1]) for mu in judge.between)  # type: ignore[arg-type]
            if solved and errors.mean() < chosen.errors[:, -1].mean() / LEAVE_ONE_OUT_PENALTY:
                rom, name = fitted, trials[-1][0]

    between = jax.vmap(lambda mu: estimate(None, mu))(judge.between)
    expected = float(jnp.mean(between))
    report = Report(name, None if math.isnan(expected) else expected, tuple(trials))
    known = len(distinct(judge.points)) > 1
    return replace(rom, error_model=estimate if known else None, report=report)

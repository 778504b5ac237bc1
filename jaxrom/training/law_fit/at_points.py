"""Fit and correct a ROM's answers at a few points, in seconds. A whole box takes minutes."""

import numpy as np
from jaxtyping import Float

from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.models.law import Law
from jaxrom.rom.rom import Rom
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.kriging import Kriging, KrigingWeights
from jaxrom.spaces.weights import Interpolant
from jaxrom.training.candidates import Candidate
from jaxrom.training.law_fit.checks import LawMismatch
from jaxrom.training.law_fit.law_balance import LawBalance
from jaxrom.training.law_fit.offline import LawFit
from jaxrom.training.law_fit.stated import why_not_fitted
from jaxrom.training.members import Members
from jaxrom.training.predictions import states_at
from jaxrom.training.settings import LAW_FIT


def corrected_states(
    rom: Rom, law: Law, mus: Float[np.ndarray, "points d"]
) -> Float[np.ndarray, "points fields n"] | None:
    """For a steady ROM on a mesh that has no fit of its own; else None."""
    space, logarithmic = rom.space, np.asarray(rom.weights.logarithmic)
    if not isinstance(space, FlowFrame) or rom.indicator or not rom.steady:
        return None
    if why_not_fitted(rom.model, law):
        return None
    way: Interpolant | Kriging = Interpolant("cubic", 0.0, logarithmic)
    if isinstance(rom.weights, KrigingWeights):
        way = Kriging(np.asarray(rom.weights.metric), float(rom.weights.noise[0]), logarithmic)
    try:
        balance = LawBalance(law, rom.model, Members.of(space.dictionary), logarithmic)
    except LawMismatch:
        return None
    fit, every = LawFit(balance, Candidate(rom, way)), np.ones(len(rom.members), bool)
    found, answers = [], fit.answers(mus, every, LAW_FIT.corrections[fit.iterated][-1:])
    for mu, (answer,) in zip(mus.astype(rom.dtype), answers, strict=True):
        change = real(answer.in_place[None])
        own = replace(rom, space=replace(space, corrections=change, carried=False))
        q = np.r_[answer.q, 1].astype(rom.dtype)
        found.append(states_at(own, q[None], mu[None], np.zeros(1, np.int32))[0, 0])
    return np.array(found)

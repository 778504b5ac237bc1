"""What a ROM would answer, from a few small programs that all candidates share."""

import math

import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.modules import replace
from jaxrom.core.programs import row_by_row
from jaxrom.models.model import AbstractModel
from jaxrom.rom.conservation import ConservationFit
from jaxrom.rom.fits import Interpolation
from jaxrom.rom.rom import Rom
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.drifting import Drifting
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.history import History
from jaxrom.spaces.mesh_frames import Rastered
from jaxrom.spaces.moving_frame import MovingFrame
from jaxrom.spaces.raster_frame import RasterFrame

_VALUES_PER_CALL = 2**16
AT_ONCE = 16  # Points in one call: cross-validation has few, and the rest would be padding.


def _fitted(shared: tuple[ConservationFit, AbstractModel], mu: Array, start: Array) -> tuple:
    return shared[0].improved(shared[1], mu, start)


def _coefficients(rom: Rom, mu: Array) -> Array:
    return rom.coefficients(mu)[0][-1]


def _state(rom: Rom, q: Array, mu: Array, instant: Array) -> Array:
    if isinstance(rom.space, MovingFrame):  # Its `reconstruct` would give a run's stored state.
        return rom.limited(rom.space.at_time(q, instant), mu)
    shown = rom.space.blend if isinstance(rom.space, AlignedDictionary) else rom.space.reconstruct
    return rom.limited(shown(q, instant, None, True, mu), mu)


_each_fitted, _each_coefficients = row_by_row(_fitted, 1), row_by_row(_coefficients)
_each_on_a_line, _each_in_space = row_by_row(_state, 1), row_by_row(_state, None)


def _interpolating(rom: Rom) -> Rom:
    """The ROM with only what all candidates of its space have, so that they share programs."""
    fit = Interpolation(rom.fit.constraint, rom.fit.window, rom.fit.fitted, False)
    return replace(rom, fit=fit, indicator=None, estimator=None, report=None)


def conserving_at(rom: Rom, mus: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a conservation fit, and their stiffness."""
    return _each_fitted((rom.fit, rom.model), mus, _each_coefficients(_interpolating(rom), mus))


def coefficients_at(rom: Rom, mus: np.ndarray) -> Float[np.ndarray, "points members"]:
    """The coefficients that `solve` gives."""
    if isinstance(rom.fit, ConservationFit):
        return conserving_at(rom, mus)[0]
    plain = isinstance(rom.fit, Interpolation)
    return _each_coefficients(_interpolating(rom) if plain else rom, mus)


def states_when(
    rom: Rom, qs: np.ndarray, mus: np.ndarray, instants: np.ndarray
) -> Float[np.ndarray, "points instants fields *cells"]:
    """The blends at some instants: shares of the final time in a moving frame, else steps."""
    instants, repeats = np.unique(instants, return_inverse=True)
    rows = *(np.repeat(x, len(instants), axis=0) for x in (qs, mus)), np.tile(instants, len(qs))
    each = (
        _each_on_a_line
        if len(rom.shape) == 1
        and not isinstance(rom.space, Rastered | RasterFrame | FlowFrame | History | Drifting)
        else _each_in_space
    )
    size = min(max(_VALUES_PER_CALL // math.prod(rom.space.shape), 1), AT_ONCE)
    found = each(replace(_interpolating(rom), weights=None), *rows, size=size)
    return found.reshape(len(qs), len(instants), *found.shape[1:])[:, repeats]


def states_at(
    rom: Rom, qs: np.ndarray, mus: np.ndarray, steps: np.ndarray
) -> Float[np.ndarray, "points instants fields *cells"]:
    """The blends at some of the dictionary's steps."""
    if isinstance(space := rom.space, MovingFrame):
        return states_when(rom, qs, mus, np.interp(steps, space.dictionary.steps, space.times))
    return states_when(rom, qs, mus, steps)

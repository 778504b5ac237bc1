"""What is registered of a flow in several dimensions, and a first guess from afar."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.alignment.groupwise import PRECISION
from jaxrom.alignment.settings import IMAGES
from jaxrom.core.tolerances import FLAT

_LEVELS = (np.arange(8) + 0.5) / 8
_TURNS = np.linspace(-1, 1, 129)[:, None]  # Where a periodic axis may be cut open.
_LEAST_MOVE = 0.01  # The weight of a move against a distortion: it only breaks ties.


def pixels_of(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a grid's images."""
    coarser = max((np.prod(shape) / IMAGES.most_pixels[len(shape) - 2]) ** (1 / len(shape)), 1)
    return tuple(max(round(count / coarser), 2) for count in shape)


def _averaging(cells: int, pixels: int) -> Float[np.ndarray, "cells pixels"]:
    covered = np.clip(np.linspace(0, cells, pixels + 1) - np.arange(cells)[:, None], 0, 1)
    return (np.diff(covered, axis=1) * pixels / cells).astype(PRECISION)


def images_of(
    states: Float[np.ndarray, "members fields *cells"], periodic: tuple[bool, ...]
) -> Float[np.ndarray, "members 1+fields *pixels"]:
    """The fronts, whatever their strength, and then the fields, each scaled by its spread."""
    shape, cells = states.shape[2:], tuple(range(2, states.ndim))
    low, high = (f(states, axis=(0, *cells), keepdims=True) for f in (np.min, np.max))
    spread = high - low + FLAT * np.abs(high)
    spread += FLAT**2 * spread.max()
    values = ((states - low) / np.where(spread > 0, spread, 1)).astype(PRECISION)
    if (pixels := pixels_of(shape)) != shape:
        for sizes in zip(shape, pixels, strict=True):
            values = np.einsum("mfc...,cp->mf...p", values, _averaging(*sizes), optimize=True)
    modes = ["wrap" if wraps else "nearest" for wraps in periodic]
    slopes = (
        scipy.ndimage.correlate1d(values, [-0.5, 0, 0.5], axis, mode=mode)
        for axis, mode in zip(cells, modes, strict=True)
    )
    size = np.sqrt(sum(np.sum(slope**2, axis=1, keepdims=True) for slope in slopes))
    nearby = scipy.ndimage.gaussian_filter(size, IMAGES.surroundings, mode=modes, axes=cells)
    nearby += IMAGES.faint * size.mean(axis=cells, keepdims=True) + FLAT**2
    return np.concatenate([size / nearby, values], axis=1)


def outlines(fronts: Float[np.ndarray, "members *pixels"]) -> Float[np.ndarray, "members axes n"]:
    """The fronts' mean across each axis, along it, at as many stations for all axes."""
    pixels = fronts.shape[1:]
    means = (
        np.moveaxis(fronts, axis + 1, 1).reshape(len(fronts), count, -1).mean(axis=2)
        for axis, count in enumerate(pixels)
    )
    return np.stack([mean @ _averaging(mean.shape[1], max(pixels)) for mean in means], axis=1)


def _on_a_circle(passed: np.ndarray, centre: int, nodes: int) -> np.ndarray:
    count = passed.shape[1] - 1

    def quantiles(row: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.interp(levels % 1, row, np.arange(count + 1)) + count * np.floor(levels)

    options = np.array([quantiles(row, _LEVELS + _TURNS) for row in passed])
    moves = options - quantiles(passed[centre], _LEVELS)
    best = np.argmin(moves.var(axis=2) + _LEAST_MOVE * moves.mean(axis=2) ** 2, axis=1)
    places = options[np.arange(len(best)), best]
    x, mean = np.arange(nodes) * count / nodes, places.mean(axis=0)
    return np.array([np.interp(x, mean, own - mean, period=count) for own in places])


def _on_an_interval(passed: np.ndarray, nodes: int) -> np.ndarray:
    edges, levels = np.arange(passed.shape[1]), np.r_[0, _LEVELS, 1]
    places = np.array([np.interp(levels, row, edges) for row in passed])
    x, mean = np.linspace(0, edges[-1], nodes), places.mean(axis=0)
    return np.array([np.interp(x, mean, own - mean) for own in places])


def transported(
    fronts: Float[np.ndarray, "members *pixels"],
    nodes: tuple[int, ...],
    periodic: tuple[bool, ...],
    centre: int,
) -> Float[np.ndarray, "members axes *nodes"]:
    """Displacements that match the quantiles of the fronts along each axis, however far apart."""
    shift = np.zeros((len(fronts), len(nodes), *nodes), PRECISION)
    for axis, (count, wraps) in enumerate(zip(nodes, periodic, strict=True)):
        lined = np.moveaxis(fronts, axis + 1, 1).astype(float)
        mass = np.sum(lined.reshape(*lined.shape[:2], -1) ** 2, axis=2)
        passed = np.cumsum(np.pad(mass + 1e-3 * mass.mean() + FLAT**2, ((0, 0), (1, 0))), axis=1)
        passed /= passed[:, -1:]
        along = _on_a_circle(passed, centre, count) if wraps else _on_an_interval(passed, count)
        np.moveaxis(shift[:, axis], (0, axis + 1), (-2, -1))[...] = along
    return shift

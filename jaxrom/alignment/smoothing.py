"""Slide the runs' knots along their own profiles, until they are smooth in the parameters.

Sliding changes no run. But a wave that is weak in one run has an uncertain place there,
and blending would pass that error on at the full strength of the others. So the positions are
drawn onto a polynomial in the parameters, on which each run pulls by the square of its wave's
strength. That is harmless only while the slide is small beside the wave's width, so it fades out
where it is not.
"""

from collections.abc import Iterable

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxrom.alignment.settings import LINES
from jaxrom.core.tolerances import FLAT
from jaxrom.spaces.weights import RANK_TOLERANCE, polynomial_table

_LARGEST_SLIDE = 1 / LINES.cuts_per_bin  # In bins: what the first match could not tell apart.
_STATIONS_PER_BIN = 2  # The runs' pulls are held between this many points of each bin.


def _bases(unit: np.ndarray) -> list[np.ndarray]:
    """Orthonormal polynomials at the runs, for each degree that has fewer terms than runs."""
    table, degrees = polynomial_table(unit)

    def up_to(wanted: Iterable[int]) -> list[np.ndarray]:
        bases = (scipy.linalg.orth(table[:, degrees <= d], RANK_TOLERANCE) for d in wanted)
        return [basis for basis in bases if basis.shape[1] <= min(len(unit) - 1, LINES.most_terms)]

    # Each is tried in turn, so the lowest that fits is what remains.
    return up_to(range(LINES.degree, 1, -1)) or up_to((1,))


def _along(
    x: np.ndarray, path: np.ndarray, values: np.ndarray, period: float, gain: float
) -> np.ndarray:
    """Values of a path at other positions. Round a ring, they rise by `gain` per `period`."""
    turns = np.floor((x - path[0]) / period) if period else 0
    return np.interp(x - period * turns, path, values) + gain * turns


def smoothed(
    paths: Float[np.ndarray, "members points 1+fields"], unit: np.ndarray, period: float
) -> Float[np.ndarray, "members points 1+fields"]:
    """The same runs on slid knots. `period` is the number of cells round a ring, or zero."""
    x, points = paths[..., 0], np.arange(paths.shape[1], dtype=float)
    per_bin, mode = points[-1] / LINES.bins, "wrap" if period else "nearest"
    stations = np.linspace(0, points[-1], _STATIONS_PER_BIN * LINES.bins + 1).round().astype(int)
    place = np.interp(points, stations, np.arange(len(stations)))
    station = np.minimum(place.astype(int), len(stations) - 2)

    def blurred(per_stretch: np.ndarray) -> np.ndarray:
        """From the stretches between stations to the stations, over about a bin."""
        wide = scipy.ndimage.gaussian_filter1d(per_stretch, _STATIONS_PER_BIN, mode=mode)
        wide = np.pad(wide, [(0, 0)] * (wide.ndim - 1) + [(1, 1)], "wrap" if period else "edge")
        return (wide[..., 1:] + wide[..., :-1]) / 2

    rises = np.abs(np.diff(paths[:, stations, 1:], axis=1))
    sizes = rises.sum(axis=1).mean(axis=0)
    pulls = blurred(rises @ (1 / np.where(sizes > 0, sizes, 1))) ** 2
    pulls += FLAT**2 * (pulls.mean(axis=0) + FLAT**2)
    pulls /= pulls.mean(axis=0)
    pull_at = pulls[:, station] + (place - station) * np.diff(pulls)[:, station]
    slid = x
    for basis in _bases(unit):
        weighted = basis.T * pulls.T[:, None]
        fits = np.linalg.solve(weighted @ basis, weighted)
        terms = np.empty((basis.shape[1], len(points)))
        for index, inside in enumerate(np.split(np.arange(len(points)), stations[1:-1])):
            low, high = fits[index : index + 2] @ x[:, inside]
            terms[:, inside] = low + (place[inside] - index) * (high - low)
        wanted = basis @ terms
        moves = (
            np.array(
                [_along(*pair, points, period, points[-1]) for pair in zip(wanted, x, strict=True)]
            )
            - points
        )
        squares = np.maximum.reduceat(np.mean(pull_at * moves**2, axis=0), stations[:-1])
        squares = blurred(
            scipy.ndimage.maximum_filter1d(squares, 2 * _STATIONS_PER_BIN - 1, mode=mode)
        )
        share = 1 / (1 + (squares / (_LARGEST_SLIDE * per_bin) ** 2) ** 2)
        slid = slid + np.interp(points, stations, share) * (wanted - slid)
    found = np.empty_like(paths)
    found[..., 0] = slid
    for member, field in np.ndindex(len(paths), paths.shape[2] - 1):
        found[member, :, 1 + field] = _along(
            slid[member], x[member], paths[member, :, 1 + field], period, 0
        )
    return found

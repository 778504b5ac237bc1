"""Displacements that align runs in two or three dimensions, from keyframe to keyframe."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.alignment.groupwise import PRECISION, Registered, Trends, register
from jaxrom.alignment.images import images_of, pixels_of, transported
from jaxrom.alignment.settings import IMAGES
from jaxrom.alignment.strain import one_to_one
from jaxrom.core.parallel import in_threads
from jaxrom.core.phases import counted
from jaxrom.spaces.weights import chebyshev, exponents_up_to


def _trends(unit: np.ndarray) -> Trends:
    """A trend is a polynomial in the parameters, of at most second degree."""

    def beyond(degree: int) -> np.ndarray:
        table = chebyshev(np, unit, exponents_up_to(degree, unit.shape[1]))
        return (np.eye(len(unit)) - table @ np.linalg.pinv(table, 1e-7)).astype(PRECISION)

    terms = {degree: len(unit) - round(np.trace(beyond(degree))) for degree in (1, 2)}
    degree = int(terms[1] < len(unit)) + (
        terms[1] < terms[2] <= len(unit) / IMAGES.members_per_term
    )
    return Trends(beyond(degree), beyond(max(degree, 1)))


def _composed(outer: np.ndarray, inner: np.ndarray, periodic: tuple[bool, ...]) -> np.ndarray:
    """Runs' displacements after one that they share; all are in elements."""
    at = np.indices(inner.shape[1:]) + inner
    for axis in np.flatnonzero(np.logical_not(periodic)):
        at[axis] = at[axis].clip(0, inner.shape[1 + axis] - 1)
    moved = [
        [scipy.ndimage.map_coordinates(c, at, order=1, mode="grid-wrap") for c in d] for d in outer
    ]
    return inner + np.array(moved)


def _best(found: list[Registered]) -> Registered:
    least = min(float(each.misfit) for each in found)
    return next(each for each in found if float(each.misfit) <= least + IMAGES.clearly_better)


def field_knots(
    states: list[Float[np.ndarray, "given fields *cells"]],
    members: np.ndarray,
    unit: Float[np.ndarray, "members d"],
    times: Float[np.ndarray, " frames"],
    periodic: tuple[bool, ...],
) -> Float[np.ndarray, "frames 2 members axes *nodes"]:
    """The knots of `NodeMaps` for some `members` of the states at each keyframe, by index."""
    shape, last = states[0].shape[2:], len(times) - 1
    pixels = pixels_of(shape)
    elements = np.maximum(np.round(np.array(pixels) / IMAGES.element), 2).astype(int)
    nodes = tuple((elements + np.logical_not(periodic)).tolist())
    pixel, cell = ((elements / sizes).reshape(-1, *[1] * len(shape)) for sizes in (pixels, shape))
    still, trends = np.zeros((len(unit), len(shape), *nodes), PRECISION), _trends(unit)
    centre = int(np.argmin(np.sum((unit - unit.mean(axis=0)) ** 2, axis=1)))
    tracking, searching, final = IMAGES.steps
    widest = max(IMAGES.widest_blur * max(pixels), IMAGES.values_blur)

    def images(frame: int) -> np.ndarray:
        return images_of(states[frame][members], periodic)

    def search(frame: int) -> list[Registered]:
        own = images(frame)
        starts = still, transported(own[:, 0], nodes, periodic, centre)
        steps = final if frame == last else searching
        return [register(periodic, own, start, trends, widest, steps) for start in starts]

    def steps_to(frame: int) -> int:
        steps = 2 * final * (times[frame] - times[frame - 1])
        return round(np.clip(steps, tracking, searching))

    keys = np.unique(
        np.abs(times[:, None] - np.linspace(times[0], times[-1], IMAGES.searches + 1)).argmin(0)
    )
    searches = counted(in_threads(search, keys), "searching for the fronts", len(keys))
    searched = dict(zip(keys.tolist(), searches, strict=True))
    found = [_best(searched[0])]
    for frame in counted(range(1, last + 1), "tracking the fronts"):
        tracked = register(
            periodic, images(frame), found[-1].shift, trends, widest, steps_to(frame)
        )
        found.append(_best([*searched.get(frame, []), tracked]))

    def slab(frame: int) -> np.ndarray:
        """Both ends in one reference, which moves with the runs' mean image."""
        ends = found[frame], found[min(frame + 1, last)]
        flows = np.zeros((2, *still.shape[1:]), PRECISION)
        if frame < last:
            pair, steps = np.stack([end.template for end in ends]), steps_to(frame + 1)
            apart = np.eye(2, dtype=PRECISION) - 0.5
            flows = np.asarray(
                register(periodic, pair, flows, Trends(apart, 0 * apart), widest, 2 * steps).shift
            )
        joined = [
            _composed(np.asarray(end.shift) * pixel, flow * pixel, periodic).astype(PRECISION)
            for end, flow in zip(ends, flows, strict=True)
        ]
        return np.array([one_to_one(shift, periodic) for shift in joined]) / cell

    return np.array(list(in_threads(slab, range(last + 1))))

"""Learn smooth displacements in two or more dimensions, by coarse-to-fine image registration."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import ndimage

from jaxrom.alignment.member_graph import spanning_links
from jaxrom.core.arrays import real
from jaxrom.core.parallel import in_threads
from jaxrom.spaces.field_maps import along_axes, hats, interpolate

_MOST_PIXELS = 128**2
_PIXELS_PER_NODE = 4
_ITERATIONS = 16
# Supple maps fit best, but tear where a wave has no counterpart; the values decide.
_RIGIDITIES = (0.5, 4.0, 30.0)


def _ridges(values: np.ndarray, pixels: tuple[int, ...], periodic: tuple[bool, ...]) -> np.ndarray:
    """The gradient's size for (members, fields, *cells), relative to its size nearby."""
    axes = tuple(range(1, values.ndim - 1))
    modes = ["wrap" if wraps else "nearest" for wraps in periodic]
    size = np.sqrt(sum(np.sum(np.gradient(values, axis=a + 1) ** 2, axis=1) for a in axes))
    shrink = [hats(m, n) for m, n in zip(pixels, size.shape[1:], strict=True)]
    size = np.asarray(along_axes(real(size), [(h / h.sum(axis=1)[:, None]).T for h in shrink]))
    nearby = ndimage.gaussian_filter(size, 6, mode=modes, axes=axes)
    return size / (nearby + size.mean(axis=axes, keepdims=True) + 1e-8)


def _blur(image: Array, width: Array, periodic: tuple[bool, ...]) -> Array:
    matrices = []
    for count, wraps in zip(image.shape, periodic, strict=True):
        gaps = np.abs(np.arange(count)[:, None] - np.arange(count))
        gaps = np.minimum(gaps, count - gaps) if wraps else gaps
        kernel = jnp.exp(-jnp.minimum((real(gaps) / width) ** 2 / 2, 30))
        matrices.append(kernel / kernel.sum(axis=0))
    return along_axes(image, matrices)


def _tension(shift: Array) -> Array:
    """The gradient of a membrane's energy."""
    differences = (jnp.diff(shift, axis=axis) for axis in range(1, shift.ndim))
    total: Any = -sum(
        jnp.diff(d, axis=a + 1, prepend=0, append=0) for a, d in enumerate(differences)
    )
    return total


@functools.partial(jax.jit, static_argnums=(3, 4))
def _register(
    first: Array, second: Array, rigidity: Array, nodes: tuple[int, ...], periodic: tuple[bool, ...]
) -> Array:
    """The shift at the nodes, in pixels, for which second(x + shift) looks like first(x)."""
    spread = list(map(hats, nodes, first.shape))
    gather = [matrix.T for matrix in spread]
    x = jnp.indices(first.shape, dtype=first.dtype)

    free = np.ones((len(nodes), *nodes), bool)  # A boundary may slide, but not move.
    for axis, wraps in enumerate(periodic):
        np.moveaxis(free[axis], axis, 0)[[0, -1]] = wraps

    def gauss_newton(shift: Array, width: Array) -> tuple[Array, None]:
        target = _blur(first, width, periodic)
        source = _blur(second, width, periodic)
        layers = jnp.stack([source, *jnp.gradient(source)])
        moved = interpolate(layers, list(x + along_axes(shift, spread)), periodic)
        warped, slope = moved[0], moved[1:]
        blocks = along_axes(slope[:, None] * slope, gather)
        stiffness = rigidity * width * jnp.mean(jnp.trace(blocks)) + 1e-9
        pull = along_axes(slope * (warped - target), gather) + stiffness * _tension(shift)

        def hessian(v: Array) -> Array:
            return jnp.asarray(free) * (
                jnp.sum(blocks * v, axis=1) + stiffness * (_tension(v) + 1e-3 * v)
            )

        diagonal = jnp.trace(blocks) + 2 * len(nodes) * stiffness
        step, _ = jax.scipy.sparse.linalg.cg(
            hessian, free * pull, M=lambda v: v / diagonal, maxiter=25
        )
        return shift - jnp.clip(step, -2 * width, 2 * width), None

    widths = real(np.geomspace(max(first.shape) / 12, 0.8, _ITERATIONS))
    return jax.lax.scan(gauss_newton, jnp.zeros((len(nodes), *nodes), first.dtype), widths)[0]


@functools.partial(jax.jit, static_argnums=3)
def _mismatch(first: Array, second: Array, flow: Array, periodic: tuple[bool, ...]) -> Array:
    shape = first.shape[1:]
    x = jnp.indices(shape, first.dtype) + along_axes(flow, list(map(hats, flow.shape[1:], shape)))
    return jnp.sum((interpolate(second, list(x), periodic) - first) ** 2)


def field_knots(values: np.ndarray, unit: np.ndarray, periodic: tuple[bool, ...]) -> np.ndarray:
    """Displacements (frames, 2, members, axes, *nodes), in cells, for scaled snapshots."""
    frames, members, _, *shape = values.shape
    coarser = max((np.prod(shape) / _MOST_PIXELS) ** (1 / len(shape)), 1)
    pixels = tuple(max(round(count / coarser), 2) for count in shape)
    nodes = tuple(max(count // _PIXELS_PER_NODE, 1) + 1 for count in pixels)
    column = (-1, *[1] * len(shape))
    cells_per_pixel = ((np.array(shape) - 1) / (np.array(pixels) - 1)).reshape(column)
    nodes_per_cell = ((np.array(nodes) - 1) / (np.array(shape) - 1)).reshape(column)
    ridges = [_ridges(frame, pixels, periodic) for frame in values]
    activity = np.ptp(values, axis=tuple(range(3, values.ndim))).sum(axis=(0, 2))
    _, links = spanning_links(unit, activity > 1e-3 * activity.max())

    def carried(shift: np.ndarray, first: tuple[int, int], second: tuple[int, int]) -> np.ndarray:
        """Knots of one (frame, member), moved to where another has the same features."""
        images = [real(ridges[frame][member]) for frame, member in (first, second)]
        flows = [
            _register(images[0], images[1], real(r), nodes, periodic) * cells_per_pixel
            for r in _RIGIDITIES
        ]
        flow = min(
            flows, key=lambda f: _mismatch(real(values[first]), real(values[second]), f, periodic)
        )
        at = np.indices(nodes) + shift * nodes_per_cell
        return shift + [
            ndimage.map_coordinates(f, at, order=1, mode="nearest") for f in np.asarray(flow)
        ]

    def one_frame(frame: int) -> np.ndarray:
        knots = np.zeros((2, members, len(shape), *nodes))
        later = min(frame + 1, frames - 1)
        for parent, child in links:
            knots[0, child] = carried(knots[0, parent], (frame, parent), (frame, child))
        knots[1] = [carried(knots[0, j], (frame, j), (later, j)) for j in range(members)]
        return knots

    return np.array(list(in_threads(one_frame, range(frames))))

"""Register a group of images all at once, from coarse to fine, by Gauss-Newton steps.

The first channel marks the fronts, and should be the same in all runs. The others are values,
which should follow a trend in the parameters. The displacements have zero mean, and are stiff as
a thin plate under tension is. Lengths are in pixels.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.alignment.settings import IMAGES
from jaxrom.alignment.strain import compression, free_nodes, gradients
from jaxrom.core.arrays import computed_once, dot
from jaxrom.core.tolerances import TINY
from jaxrom.spaces.node_maps import hats
from jaxrom.spaces.resampling import along_axes, interpolate, with_slopes

PRECISION = np.float32  # A map need only be right to a fraction of a cell.


class Trends(NamedTuple):
    """Projectors onto what the runs' values, and their displacements, have beyond a trend."""

    values: Float[np.ndarray, "members members"]
    shifts: Float[np.ndarray, "members members"]


class Registered(NamedTuple):
    """Displacements, the mean of the images that they align, and the logarithm of the misfit."""

    shift: Float[Array, "members axes *nodes"]
    template: Float[Array, "channels *pixels"]
    misfit: Float[Array, ""]


def _modes(nodes: tuple[int, ...], periodic: tuple[bool, ...]) -> tuple[list, np.ndarray]:
    """The Laplacian's eigenvectors along each axis, for each component, and its eigenvalues."""
    vectors = [np.zeros((len(nodes), count, count), PRECISION) for count in nodes]
    values = np.zeros((len(nodes), *nodes), PRECISION)
    for component, axis in np.ndindex(len(nodes), len(nodes)):
        unit, wraps = np.eye(nodes[axis]), periodic[axis]
        steps = np.diff(np.vstack([unit, unit[:1]]) if wraps else unit, axis=0)
        free = slice(1, -1) if component == axis and not wraps else slice(None)
        found, vectors[axis][component, free, free] = np.linalg.eigh((steps.T @ steps)[free, free])
        np.moveaxis(values[component], axis, -1)[..., free] += np.maximum(found, 0)
    return vectors, values


def _blur(count: int, wraps: bool, width: Array) -> Float[Array, "count count"]:
    gaps = np.abs(np.arange(count)[:, None] - np.arange(count)).astype(PRECISION)
    gaps = np.minimum(gaps, count - gaps) if wraps else gaps
    kernel = jnp.exp(-jnp.minimum((gaps / width) ** 2 / 2, -math.log(TINY)))
    return kernel / kernel.sum(axis=0, keepdims=True)


def _mixed(matrix: Array | np.ndarray, members: Array) -> Array:
    return dot(jnp.asarray(matrix), members.reshape(len(members), -1)).reshape(members.shape)


def _misfit(rest: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """The gradient and Hessian of some channels' misfit at each pixel, and its logarithm."""
    channels = range(rest.shape[1])
    squares = computed_once(jnp.asarray(sum(rest[:, c] ** 2 for c in channels)))
    pull = sum(slopes[:, :, c] * rest[:, None, c] for c in channels)
    blocks = computed_once(
        jnp.asarray(sum(slopes[:, :, None, c] * slopes[:, None, :, c] for c in channels))
    )
    steepness = sum(blocks[:, a, a] for a in range(slopes.shape[1]))
    noise = jnp.mean(squares + IMAGES.resolved**2 * steepness) + TINY
    # One weight for all runs: otherwise the Hessian of each alone is no upper bound.
    weight = 1 / (noise + IMAGES.robustness * squares.mean(axis=0))
    return weight * pull, weight * blocks, jnp.log(jnp.mean(jnp.sqrt(squares + TINY)))


@functools.partial(jax.jit, static_argnums=0)
def register(
    periodic: tuple[bool, ...],
    images: Float[np.ndarray, "members channels *pixels"],
    start: Float[np.ndarray, "members axes *nodes"],
    trends: Trends,
    widest: float,
    steps: int,
) -> Registered:
    """Displacements that align the images, under blurs that narrow from `widest`."""
    pixels, nodes, axes = images.shape[2:], start.shape[2:], len(periodic)
    elements = [count - (not wraps) for count, wraps in zip(nodes, periodic, strict=True)]
    spread = list(map(hats, elements, pixels, periodic))
    gather = [matrix.T for matrix in spread]
    lengths = (np.array(pixels) / elements).astype(PRECISION).reshape(-1, *[1] * axes)
    vectors, eigenvalues = _modes(nodes, periodic)
    volume, waves = float(lengths.prod()), eigenvalues / float(lengths.mean()) ** 2
    stiffness = volume * waves * (IMAGES.tension + IMAGES.bending * waves)
    transform = jax.vmap(along_axes, (1, 0), 1)
    easy, most = IMAGES.compression
    inverses = [each.swapaxes(1, 2) for each in vectors]

    def step(index: Array, now: Registered) -> Registered:
        left = 1 - index.astype(PRECISION) / jnp.asarray(steps - 1, PRECISION)
        width = IMAGES.finest_blur * (jnp.asarray(widest, PRECISION) / IMAGES.finest_blur) ** left
        blurs = [_blur(*axis, width) for axis in zip(pixels, periodic, strict=True)]

        def warp(image: Array, at: Array) -> tuple[Array, Array]:
            value, slopes = with_slopes(lambda x: interpolate(image, x, periodic), list(at))
            return computed_once(value), jnp.stack(slopes)

        at = jnp.indices(pixels, PRECISION) + along_axes(now.shift, spread)
        warped, slopes = jax.vmap(warp)(along_axes(jnp.asarray(images), blurs), at)
        template = warped.mean(axis=0)
        fronts = _misfit(warped[:, :1] - template[:1], slopes[:, :, :1])
        values = _misfit(_mixed(trends.values, warped[:, 1:]), slopes[:, :, 1:])
        share = jnp.minimum(IMAGES.values_blur / width, 1) ** 2
        pull, blocks = (along_axes(fronts[i] + share * values[i], gather) for i in (0, 1))

        def strains(shift: Array) -> Array:
            return gradients(shift / lengths, periodic).mean(axis=0, keepdims=True)

        excess, back = jax.vjp(lambda d: compression(strains(d)) - easy, now.shift)
        pull += back(IMAGES.firmness * volume * jnp.maximum(excess, 0))[0]
        firmness = (
            IMAGES.firmness
            * volume
            * jnp.clip(1 + excess / (most - easy), 0, 1)[:, :, None, None] ** 2
        )
        resistance = jax.grad(lambda d: jnp.sum(firmness * strains(d) ** 2) / 2)
        typical = jnp.trace(blocks, 0, 1, 2).mean() / axes + math.sqrt(TINY)

        def gradient(forces: Array, modes: Array) -> Array:
            total = transform(forces, vectors)
            total += stiffness * (modes + IMAGES.firmness * _mixed(trends.shifts, modes))
            return total - total.mean(axis=0)

        def hessian(modes: Array) -> Array:
            d = transform(modes, inverses)
            forces = sum(blocks[:, :, a] * d[:, None, a] for a in range(axes))
            return gradient(forces + resistance(d) + IMAGES.damping * typical * d, modes)

        def preconditioner(modes: Array) -> Array:
            off = _mixed(trends.shifts, modes)
            return (modes - off) / (stiffness + typical) + off / (
                (1 + IMAGES.firmness) * stiffness + typical
            )

        rhs = gradient(pull, transform(now.shift, vectors))
        modes = jax.scipy.sparse.linalg.cg(
            hessian, rhs, M=preconditioner, maxiter=IMAGES.inner_steps
        )[0]
        change = IMAGES.relaxation * transform(modes, inverses)
        # The images are linear over about the blur's width, and no further.
        change /= jnp.hypot(1, jnp.abs(change).max(axis=(0, 1)) / (2 * width))
        return Registered(now.shift - change, template, fronts[2] + values[2])

    first = start * free_nodes(nodes, periodic), jnp.asarray(images[0]), jnp.zeros((), PRECISION)
    return jax.lax.fori_loop(0, steps, step, Registered(*first))

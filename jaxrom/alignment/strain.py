"""How far a displacement on a lattice of nodes compresses its elements.

Displacements are (runs, axes, *nodes), in elements.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.alignment.settings import IMAGES

_MOST_SMOOTHINGS = 200


def _closed(field: Array, periodic: tuple[bool, ...]) -> Array:
    """With the first node of each periodic axis again at its end."""
    return jnp.pad(field, [(0, 0), (0, 0), *((0, int(wraps)) for wraps in periodic)], "wrap")


def _corner(field: Array, sides: tuple[int | None, ...]) -> Array:
    """For each element, the values at its lower or upper end along the axes that name a side."""
    return field[..., *({0: slice(-1), 1: slice(1, None), None: slice(None)}[s] for s in sides)]


def gradients(shift: Array, periodic: tuple[bool, ...]) -> Float[Array, "corners members a a ..."]:
    """The displacement's gradient at each corner of each element."""
    closed, axes = _closed(shift, periodic), range(len(periodic))
    steps = [jnp.diff(closed, axis=2 + axis) for axis in axes]

    def at(sides: tuple[int, ...]) -> Array:
        return jnp.stack([_corner(steps[a], (*sides[:a], None, *sides[a + 1 :])) for a in axes], 1)

    return jnp.stack([at(sides) for sides in itertools.product((0, 1), repeat=len(axes))])


def compression(gradient: Array) -> Float[Array, "corners members *elements"]:
    """Gershgorin's bound on minus the least eigenvalue of the gradients' symmetric parts."""
    axes = range(gradient.shape[2])

    def bound(a: int) -> Array:
        shears = (jnp.abs(gradient[:, :, a, b] + gradient[:, :, b, a]) for b in axes if b != a)
        return sum(shears) / 2 - gradient[:, :, a, a]

    return functools.reduce(jnp.maximum, map(bound, axes))


def free_nodes(nodes: tuple[int, ...], periodic: tuple[bool, ...]) -> np.ndarray:
    """For each component, where it may be other than zero: a side slides, but does not move."""
    free = np.ones((len(nodes), *nodes), bool)
    for axis, wraps in enumerate(periodic):
        np.moveaxis(free[axis], axis, 0)[[0, -1]] = wraps
    return free


@functools.partial(jax.jit, static_argnums=1)
def one_to_one(shift: Array, periodic: tuple[bool, ...]) -> Array:
    """The displacement, relaxed in just those elements that it might fold."""
    free, rate = (
        free_nodes(shift.shape[2:], periodic),
        1 / (len(periodic) * 2 ** (len(periodic) + 1)),
    )

    def worst(shift: Array) -> Array:
        return compression(gradients(shift, periodic)).max(axis=0)

    def relax(carry: tuple) -> tuple:
        shift, found, count = carry
        tight = (found > IMAGES.compression[1])[None, :, None, None]
        pull = jax.grad(lambda d: jnp.sum(tight * gradients(d, periodic) ** 2) / 2)(shift)
        shift -= jnp.where(free[None], rate * pull, 0)
        return shift, worst(shift), count + 1

    shift, found, _ = jax.lax.while_loop(
        lambda carry: (carry[1].max() > IMAGES.compression[1]) & (carry[2] < _MOST_SMOOTHINGS),
        relax,
        (shift, worst(shift), 0),
    )
    return shift / jnp.maximum(found.max() / IMAGES.compression[1], 1)

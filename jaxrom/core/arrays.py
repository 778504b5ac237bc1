"""Array helpers for compiled code."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from jaxrom.core.hints import AnyArray, Numbers
from jaxrom.core.loops import scan

Tree = TypeVar("Tree")
_ALIGNMENT = 64  # In bytes.
_LARGE = 2**20  # Values, of which a second copy is worth avoiding.


def dot(a: Array, b: Array) -> Array:
    """A matrix product that a GPU will not round to TF32."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def added(terms: Iterable[Array]) -> Array:
    """The sum of one array or more."""
    return functools.reduce(operator.add, terms)


def epsilon(like: AnyArray) -> float:
    """The round-off unit of an array's type."""
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: AnyArray) -> float:
    """A positive floor whose square does not underflow."""
    return math.sqrt(float(jnp.finfo(like.dtype).tiny)) * 1e3


def real(values: Numbers) -> Float[Array, "..."]:
    """An array of the default floating type."""
    dtype = jnp.result_type(float)
    if isinstance(values, np.ndarray) and values.size > _LARGE and values.dtype != dtype:
        np.copyto(converted := empty_for_device(values.shape, dtype), values, "unsafe")
        return jax.device_put(converted)
    if isinstance(values, np.ndarray | float | int):  # JAX would compile a conversion.
        return jax.device_put(np.asarray(values, dtype))
    return jnp.asarray(values, dtype=dtype)


def empty_for_device(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array so aligned that `jax.device_put` takes it to a CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def indices(values: AnyArray) -> Int[Array, "..."]:
    """Whole numbers on the device, in 32 bits."""
    return jax.device_put(np.asarray(values, np.int32))


def safe_sqrt(square: Array) -> Array:
    """A square root whose derivative at zero is zero, not infinite."""
    positive = square > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, square, 1)), 0 * square)


@jax.custom_jvp
def magnitude(x: Array) -> Array:
    """|x| with slope zero at zero, which is what a central difference sees there."""
    return jnp.abs(x)


magnitude.defjvps(lambda change, _, x: change * jnp.sign(x))


def log_where(points: Any, chosen: tuple[bool, ...]) -> Any:
    """Points (..., d) with the logarithm of the chosen coordinates, in NumPy or in JAX."""
    if not any(chosen):
        return points
    xp: Any = jnp if isinstance(points, jax.Array) else np
    return xp.where(np.array(chosen), xp.log(xp.where(np.array(chosen), points, 1)), points)


def largest(x: Array) -> Array:
    """The maximum. `jnp.max` finds its derivative's entry by equality, and gives NaN when XLA
    has computed the entries twice with different rounding."""
    return x.ravel()[jnp.argmax(x)]


def computed_once(x: Array) -> Array:
    """The same array, which XLA will keep and not work out again inside each of its users.

    On a CPU it fuses through an `optimization_barrier`, but it does not repeat a division.
    """
    return x / jax.lax.stop_gradient(jnp.where(jnp.isnan(x), x, 1))


def shortcut(applies: Array, quick: Callable, whole: Callable, *arguments: PyTree) -> Array:
    """`whole(*arguments)`, by `quick` where that gives the same. The derivative is `whole`'s."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    ways = [lambda own, f=f: f(*eqx.combine(own, rest)) for f in (quick, whole)]

    @jax.custom_jvp
    def either(applies: Array, arrays: PyTree) -> Array:
        return jax.lax.cond(applies, *ways, arrays)

    either.defjvp(lambda given, changes: jax.jvp(ways[1], given[1:], changes[1:]))
    return either(applies, arrays)


def share_of(function: Callable[..., Array], share: Array, *arguments: PyTree) -> Array:
    """`share * function(*arguments)`, which is not worked out for a share of zero."""

    def product(share: Array, *own: PyTree) -> Array:
        return share * function(*own)

    def nothing(*own: PyTree) -> Array:
        return jnp.zeros_like(eqx.filter_eval_shape(product, *own))

    return shortcut(share == 0, nothing, product, share, *arguments)


def rows_at(table: Array, index: Array) -> Array:
    """Some rows. Unlike in `take`, an index may lie beyond the table, and gives its last row."""
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def take(table: Array, index: Array) -> Array:
    """Entries of the last axis. The indices must be in range: they are not checked."""
    return table.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def trim(array: Array, axis: int, low: int, high: int) -> Array:
    """Drop entries from both ends of an axis."""
    return jax.lax.slice_in_dim(array, low, array.shape[axis] - high, axis=axis)


def middle(w: Array, like: Array) -> Array:
    """The middle of each stencil, of the same size as `like`."""
    for axis, (have, want) in enumerate(zip(w.shape, like.shape, strict=True)):
        w = trim(w, axis, (have - want) // 2, (have - want) // 2) if have > want else w
    return w


def namespace(values: PyTree) -> ModuleType:
    """NumPy for values that are known, since JAX would compile each operation; else JAX's."""
    return np if is_concrete(values) else jnp


def is_concrete(value: PyTree) -> bool:
    """Whether a value is known while tracing."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def depends_on_first(function: Callable, *arguments: PyTree) -> bool:
    """Whether a function's result may depend on its first argument, an array, by tracing it."""
    traced = jax.make_jaxpr(function)(*arguments).jaxpr
    reached = {id(traced.invars[0])}
    for step in traced.eqns:
        if reached & set(map(id, step.invars)):
            reached |= set(map(id, step.outvars))
    return bool(reached & set(map(id, traced.outvars)))


def as_pytree(function: Callable | None) -> Any:
    """Keep a function out of a model's leaves, so that `jax.grad` can take the model."""
    if function is None or isinstance(function, eqx.Module | jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(function)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Convert every floating array of a tree."""
    if jax.dtypes.canonicalize_dtype(dtype) != np.dtype(dtype):
        raise ValueError(
            f"{np.dtype(dtype)} is switched off. Call "
            'jax.config.update("jax_enable_x64", True) when the program starts.'
        )
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


def blocked_scan(
    step: Callable[[Tree, Array], tuple[Tree, PyTree]],
    carry: Tree,
    count: int,
    between: Callable[[Tree, Array], Tree] = lambda carry, n: carry,
) -> tuple[Tree, PyTree]:
    """Scan `step(carry, n)` over n < count; reverse mode keeps only ~2 sqrt(count) carries.

    `between(carry, n)` runs before each block, for checks too dear for every step.
    """
    root = math.isqrt(count)
    divisors = [size for size in range(max(root // 2, 1), 2 * root + 1) if count % size == 0]
    size = min(divisors, key=lambda size: abs(size - root), default=max(root, 1))

    @jax.checkpoint
    def block(carry: Tree, steps: Array) -> tuple[Tree, PyTree]:
        return scan(step, between(carry, steps[0]), steps)

    steps = jnp.arange(count, dtype=jnp.int32)
    whole = count - count % size
    carry, outputs = scan(block, carry, steps[:whole].reshape(-1, size))
    outputs = jax.tree.map(lambda y: y.reshape(whole, *y.shape[2:]), outputs)
    if whole < count:
        carry, rest = block(carry, steps[whole:])
        outputs = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), outputs, rest)
    return carry, outputs


def roomy(size: int) -> int:
    """The next size in steps of the root of 2. Arrays padded to it share their programs."""
    return math.ceil(2 ** (math.ceil(2 * math.log2(max(size, 1))) / 2))


def extended(values: AnyArray, *shape: int, fill: float | None = None) -> np.ndarray:
    """Padded so that its last axes have this shape: with a value, or else with its last ones."""
    more = np.subtract(shape, values.shape[-len(shape) :])
    widths = [(0, 0)] * (values.ndim - len(shape)) + [(0, extra) for extra in more]
    if fill is None:
        return np.pad(np.asarray(values), widths, "edge")
    return np.pad(np.asarray(values), widths, constant_values=fill)

"""Make `jax.vmap` work through a long batch a chunk at a time.

This is a primitive because `jax.custom_batching.custom_vmap` cannot be differentiated in reverse.
"""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxrom.core.contexts import numpy_promotion

# `function(*operands)`, for a function between lists of arrays.
_call = Primitive("chunked_call")
_call.multiple_results = True


def _apply(*operands: Array, function: Callable, size: int) -> list:
    return function(*operands)


def _shapes(*operands: Array, function: Callable, size: int) -> list:
    return jax.make_jaxpr(function)(*operands).out_avals


def _of_some(function: Callable, operands: Sequence) -> Callable[[Mapping[int, Array]], list]:
    return lambda some: function(*(some.get(index, x) for index, x in enumerate(operands)))


def _differentiate(
    primals: Sequence, tangents: Sequence, *, function: Callable, size: int
) -> PyTree:
    moves = {index: move for index, move in enumerate(tangents) if not isinstance(move, ad.Zero)}
    return jax.jvp(_of_some(function, primals), ({i: primals[i] for i in moves},), (moves,))


def _batch(operands: Sequence, axes: Sequence, *, function: Callable, size: int) -> tuple:
    moving = {i: jnp.moveaxis(operands[i], a, 0) for i, a in enumerate(axes) if a is not None}
    batch, count = jax.vmap(_of_some(function, operands)), next(iter(moving.values())).shape[0]
    if not isinstance(count, int) or count <= size:  # An exported program's count is a symbol.
        found = batch(moving)
    else:
        chunks = -(-count // size)
        index = jnp.minimum(jnp.arange(chunks * -(-count // chunks)), count - 1)
        found = jax.lax.map(batch, {i: x[index.reshape(chunks, -1)] for i, x in moving.items()})
        found = [y.reshape(index.size, *y.shape[2:])[:count] for y in found]
    return found, [0] * len(found)


_call.def_impl(_apply)
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, mlir.lower_fun(_apply))
ad.primitive_jvps[_call] = _differentiate
batching.primitive_batchers[_call] = _batch


def batch_room() -> int:
    """The values of a batch of states to work on at once: what a CPU reuses, or fills a GPU."""
    return 2**19 if jax.default_backend() == "cpu" else 2**23


def call_in_chunks(function: Callable, size: int, *arguments: PyTree) -> PyTree:
    """`function(*arguments)`; under `vmap`, with temporaries for at most `size` runs.

    On a CPU, larger ones cost more in fresh memory than in arithmetic. The function must not
    close over traced values.
    """
    leaves, structure = jax.tree.flatten(arguments)
    traced = jax.jit(numpy_promotion()(lambda *x: function(*jax.tree.unflatten(structure, x))))
    found = _call.bind(*leaves, function=lambda *x: jax.tree.leaves(traced(*x)), size=size)
    return jax.tree.unflatten(jax.tree.structure(traced.eval_shape(*leaves)), found)

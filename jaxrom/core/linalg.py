"""Small dense linear algebra in plain array operations.

Library factorisations return NaN on singular matrices, and QR loops over the batch on a GPU. On a
CPU, a batched one waits for XLA's threads while it holds one of them, so several at once can hang.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import dot, epsilon, safe_sqrt, take
from jaxrom.core.loops import fori_loop

_MOST_PRODUCTS = 2**17  # A table of products pays only while it stays in cache.
_SHIFT = 64  # Round-offs: enough to keep the pivots of a Gram matrix positive.
_PIVOT_ROWS = 24


def inverted(blocks: Float[Array, "k k *batch"]) -> Float[Array, "k k *batch"]:
    """Gauss-Jordan elimination with partial pivoting, for small matrices."""
    size, ones = len(blocks), (1,) * (blocks.ndim - 2)
    index = jnp.arange(size).reshape(size, 1, *ones)
    identity = jnp.broadcast_to(index == index.swapaxes(0, 1), blocks.shape)

    def eliminate(j: Array, rows: Array) -> Array:
        sizes = jnp.where(index >= j, jnp.abs(rows[:, j, None]), -1)
        best = jnp.argmax(sizes, axis=0, keepdims=True)
        pivot = jnp.take_along_axis(rows, best, 0, mode="promise_in_bounds")
        rows, pivot = jnp.where(index == best, rows[j][None], rows), pivot / pivot[:, j, None]
        return jnp.where(index == j, pivot, rows - rows[:, j, None] * pivot)

    both = jnp.concatenate([blocks, identity.astype(blocks.dtype)], axis=1)
    return fori_loop(size, eliminate, both)[:, size:]


def dominant_inverse(matrix: Float[Array, "n n"], fields: int) -> Float[Array, "n n"]:
    """Gauss-Jordan elimination by a few cells at a time, which diagonal dominance allows."""
    size, width = len(matrix), fields * max(_PIVOT_ROWS // fields, 1)
    padded = jnp.eye(-(-size // width) * width, dtype=matrix.dtype).at[:size, :size].set(matrix)

    def eliminate(block: Array, a: Array) -> Array:
        first = block * width
        unit = (jnp.arange(len(a))[:, None] == first + jnp.arange(width)[None]).astype(a.dtype)
        columns = jax.lax.dynamic_slice_in_dim(a, first, width, 1)
        rows = jax.lax.dynamic_slice_in_dim(a, first, width)
        pivot = inverted(jax.lax.dynamic_slice_in_dim(columns, first, width))
        return a - dot(columns - unit, dot(pivot, rows + unit.T))

    return fori_loop(len(padded) // width, eliminate, padded)[:size, :size]


def weighted_gram(matrix: Float[Array, "k n"]) -> Callable[[Array], Array]:
    """`weights -> (matrix * weights) @ matrix.T`, prepared for many calls in a loop."""
    first, second = np.triu_indices(len(matrix))
    if len(first) * matrix.shape[1] > _MOST_PRODUCTS:
        columns = matrix.T  # Transposed once, outside the loop: up to three times faster.
        return lambda weights: dot(matrix * weights, columns)
    products, entry = matrix[first] * matrix[second], np.empty((len(matrix),) * 2, np.int32)
    entry[first, second] = entry[second, first] = np.arange(len(first))
    return lambda weights: take(dot(products, weights), jnp.asarray(entry))


def _inverse_pivot(pivot: Array, floor: Array) -> Array:
    kept = jnp.abs(pivot) > floor
    return jnp.where(kept, 1 / jnp.where(kept, pivot, 1), 0)


def _eliminate(matrix: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """The lower triangle that makes a matrix upper triangular, and the pivots' inverses."""
    size = matrix.shape[0]
    index = jnp.arange(size)
    floor = 8 * epsilon(matrix) * jnp.abs(jnp.diagonal(matrix))

    def step(j: Array, rows: Array) -> Array:
        factors = jnp.where(index > j, rows[:, j] * _inverse_pivot(rows[j, j], floor[j]), 0)
        return rows - factors[:, None] * rows[j]

    rows = fori_loop(size - 1, step, jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]))
    return rows[:, size:], _inverse_pivot(jnp.diagonal(rows), floor)


def factorise(matrix: Float[Array, "k k"], symmetric: bool = True) -> Callable[[Array], Array]:
    """A solver for a nearly positive semi-definite matrix; lost pivots get a zero component."""
    left, inverses = _eliminate(matrix)
    scaled = (left if symmetric else _eliminate(matrix.T)[0]) * inverses[:, None]
    return lambda rhs: jnp.sum(jnp.sum(left * rhs, axis=1)[:, None] * scaled, axis=0)


def ridge_solve(
    matrix: Float[Array, "k n"],
    wanted: Float[Array, " n"],
    ridge: Array | float,
    centre: Float[Array, " k"],
) -> Float[Array, " k"]:
    """The x that minimises |x @ matrix - wanted|^2 + ridge |x - centre|^2.

    Normal equations square the condition number, which float32 cannot bear. There the rows are
    first made nearly orthogonal, by the factor of a shifted Gram matrix (shifted Cholesky QR).
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    gram = dot(matrix, matrix.T) + ridge * identity
    if matrix.dtype.itemsize >= 8:
        return factorise(gram)(dot(matrix, wanted) + ridge * centre)
    shift = _SHIFT * epsilon(gram) * jnp.diag(jnp.diagonal(gram))
    basis, _ = _eliminate(jax.lax.stop_gradient(gram + shift))
    rows = dot(basis, matrix)
    solve = factorise(dot(rows, rows.T) + ridge * dot(basis, basis.T))
    return dot(solve(dot(rows, wanted) + ridge * dot(basis, centre)), basis)


def orthonormalise(
    vectors: Float[Array, "k n"], lengths: Float[Array, " k"] | None = None
) -> tuple[Float[Array, "k n"], Float[Array, "k k"]]:
    """Gram-Schmidt on the rows: returns Q and T with Q = T @ vectors.

    A row that adds only round-off, judged against `lengths`, becomes zero in both.
    """
    size = vectors.shape[0]
    if lengths is None:
        lengths = safe_sqrt(jnp.sum(vectors**2, axis=1))
    floor = epsilon(vectors) ** 0.65 * lengths

    def add(j: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, transform = found
        vector, row = vectors[j], jax.nn.one_hot(j, size, dtype=vectors.dtype)
        for _ in range(2):  # The second pass restores orthogonality to round-off.
            overlap = dot(basis, vector)
            vector, row = vector - dot(overlap, basis), row - dot(overlap, transform)
        length = safe_sqrt(jnp.sum(vector**2))
        kept = length > floor[j]
        scale = jnp.where(kept, 1 / jnp.where(kept, length, 1), 0)
        return basis.at[j].set(vector * scale), transform.at[j].set(row * scale)

    empty = jnp.zeros_like(vectors), jnp.zeros((size, size), vectors.dtype)
    return fori_loop(size, add, empty)

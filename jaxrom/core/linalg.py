"""Small dense linear algebra in plain array operations.

Library factorisations return NaN on singular matrices, and QR loops over the batch on a GPU.
These drop dependent directions instead, and batch everywhere.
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

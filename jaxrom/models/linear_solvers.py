"""Solve J d = b from products J v alone, without ever forming J."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import added, epsilon
from jaxrom.core.implicit import Operator
from jaxrom.core.linalg import inverted
from jaxrom.core.loops import scan


def _product(a: Array, b: Array) -> Array:
    """Matrix products of blocks that are stacked along the last axis."""
    return added(a[:, j, None] * b[j] for j in range(len(b)))


def _inverse(blocks: Array) -> Array:
    """Cofactors for three fields, where they cost less than elimination."""
    if len(blocks) == 1:
        return 1 / blocks
    if len(blocks) == 3:
        cofactors = jnp.cross(jnp.roll(blocks, -1, 0), jnp.roll(blocks, -2, 0), axis=1)
        return cofactors.swapaxes(0, 1) / jnp.sum(blocks[0] * cofactors[0], axis=0)
    return inverted(blocks)


def solve_banded(
    operator: Operator, rhs: Float[Array, "fields n"], reach: int
) -> Float[Array, "fields n"]:
    """A direct solve for a 1D operator that couples cells at most `reach` apart.

    Groups of `reach` cells make it block tridiagonal, and every third block can be probed by
    the same product. Parallel cyclic reduction then solves it in log2(cells) sweeps.
    """
    fields, cells = rhs.shape
    blocks, size = -(-cells // reach), fields * reach

    def to_blocks(w: Array) -> Array:
        return jnp.pad(w.T, ((0, blocks * reach - cells), (0, 0))).reshape(blocks, size)

    def to_cells(v: Array) -> Array:
        return v.reshape(-1, fields)[:cells].T

    def padded_operator(v: Array) -> Array:
        return to_blocks(operator(to_cells(v))) + (v - to_blocks(to_cells(v)))

    index = np.arange(blocks)
    colours = (index % 3 == np.arange(3)[:, None]).astype(rhs.dtype)
    probes = jnp.asarray(colours)[:, None, :, None] * jnp.eye(size, dtype=rhs.dtype)[:, None]
    images = jax.vmap(jax.vmap(padded_operator))(probes).transpose(0, 2, 3, 1)
    lower, diagonal, upper = (
        images[(index + shift) % 3, index].transpose(1, 2, 0) for shift in (-1, 0, 1)
    )

    def normalised(lower: Array, diagonal: Array, upper: Array, b: Array) -> tuple:
        inverse = _inverse(diagonal)
        return _product(inverse, lower), _product(inverse, upper), _product(inverse, b)

    def halve(system: tuple, distance: Array) -> tuple[tuple, None]:
        """Eliminate each block's two neighbours, which couples it to blocks twice as far away."""
        lower, upper, b = system
        before = [jnp.roll(part, distance, -1) for part in system]
        after = [jnp.roll(part, -distance, -1) for part in system]
        diagonal = identity - _product(lower, before[1]) - _product(upper, after[0])
        b -= _product(lower, before[2]) + _product(upper, after[2])
        return normalised(
            -_product(lower, before[0]), diagonal, -_product(upper, after[1]), b
        ), None

    identity = jnp.eye(size, dtype=rhs.dtype)[..., None]
    system = normalised(lower, diagonal, upper, to_blocks(rhs).T[:, None])
    (_, _, solution), _ = scan(halve, system, 2 ** jnp.arange((blocks - 1).bit_length()))
    return to_cells(solution[:, 0].T)


def solve_krylov(operator: Operator, rhs: Array, tolerance: float, stiff: bool) -> Array:
    """BiCGSTAB for a time step, which is near the identity; GMRES for a `stiff` operator."""
    size = jnp.max(jnp.abs(rhs))
    unit = rhs / jnp.where(size > 0, size, 1)
    if stiff:
        step, _ = jax.scipy.sparse.linalg.gmres(
            operator, unit, tol=tolerance, restart=40, maxiter=50, solve_method="incremental"
        )
    else:
        step, _ = jax.scipy.sparse.linalg.bicgstab(operator, unit, tol=tolerance, maxiter=1000)
    return step * size


def solve_krylov_tangent(operator: Operator, rhs: Array, stiff: bool) -> Array:
    """An accurate, transposable solve, which gives NaN instead of a wrong derivative."""
    eps = epsilon(rhs)

    def solve(operator: Operator, rhs: Array) -> Array:
        step = solve_krylov(operator, rhs, eps**0.75, stiff)
        miss = jnp.max(jnp.abs(operator(step) - rhs))
        return jnp.where(miss <= eps**0.4 * jnp.max(jnp.abs(rhs)), step, jnp.nan)

    return jax.lax.custom_linear_solve(operator, rhs, solve, solve)

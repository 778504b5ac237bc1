"""Exact L1 on the 1000 x 11 advection problem, against HiGHS's dual form."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import jaxrom
from benchmarks.measure import Table, once, side_by_side

MEMBERS = [0.3, 0.32, 0.34, 0.35, 0.38, 0.4, 0.43, 0.45, 0.47, 0.48, 0.5]


def ours(matrix, target):
    method = jaxrom.L1LinearProgram()
    return jaxrom.minimize(lambda q, _: matrix @ q - target, jnp.zeros(11), None, method).objective


def highs(matrix, target):
    return -linprog(-target, A_eq=matrix.T, b_eq=np.zeros(11), bounds=(-1, 1)).fun


def measure(table, solve, matrix, targets, repeats):
    rows = np.atleast_2d(targets)
    compiled, compiling = once(lambda: jax.jit(solve).lower(matrix, targets).compile())
    (found, seconds), (wanted, rival) = side_by_side(
        lambda: compiled(matrix, targets),
        lambda: [highs(np.asarray(matrix), row) for row in rows],
        repeats=repeats,
    )
    table.add(
        batch=len(rows),
        ms=1e3 * seconds / len(rows),
        highs_ms=1e3 * rival / len(rows),
        speed_up=rival / seconds,
        objective_difference=np.max(np.abs(found / np.array(wanted) - 1)),
        compile_s=compiling,
    )


def main():
    model, table = jaxrom.problems.advection(), Table("l1")
    target_at = jax.vmap(lambda mu: -model.residual(jnp.zeros((1, 1000)), mu)[0])
    matrix = target_at(jnp.array(MEMBERS)).T  # A member solves A u = b, so A u is its own b.
    measure(table, ours, matrix, target_at(jnp.array([0.4412]))[0], 20)
    measure(table, jax.vmap(ours, (None, 0)), matrix, target_at(jnp.linspace(0.301, 0.499, 256)), 1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

"""Exact L1 on the 1000 x 11 advection problem, against HiGHS's dual form."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import jaxrom
from benchmarks.measure import Table, fastest
from jaxrom.core.parallel import map_points

MEMBERS = [0.3, 0.32, 0.34, 0.35, 0.38, 0.4, 0.43, 0.45, 0.47, 0.48, 0.5]


def ours(matrix, target):
    method = jaxrom.L1LinearProgram()
    return jaxrom.minimize(lambda q, _: matrix @ q - target, jnp.zeros(11), None, method).objective


def in_parallel(matrix, targets):
    """A batch as `sweep` runs it: in chunks, on every core. HiGHS uses one."""
    return map_points(ours, matrix, targets, 4)


def highs(matrix, target):
    return -linprog(-target, A_eq=matrix.T, b_eq=np.zeros(11), bounds=(-1, 1)).fun


def main():
    model, table = jaxrom.problems.advection(), Table("l1")
    target_at = jax.vmap(lambda mu: -model.residual(jnp.zeros((1, 1000)), mu)[0])
    matrix = target_at(jnp.array(MEMBERS)).T  # A member solves A u = b, so A u is its own b.
    for targets, solve in (
        (target_at(jnp.array([0.4412])), jax.jit(lambda a, b: ours(a, b[0])[None])),
        (
            target_at(jnp.linspace(0.301, 0.499, 256)),
            in_parallel,
        ),
    ):
        repeats, arrays = 30 if len(targets) == 1 else 2, (np.asarray(matrix), np.asarray(targets))
        found, seconds, compiling = fastest(lambda s=solve, t=targets: s(matrix, t), repeats)
        wanted, rival, _ = fastest(lambda a=arrays: [highs(a[0], b) for b in a[1]], repeats)
        table.add(
            batch=len(targets),
            ms=1e3 * seconds / len(targets),
            highs_ms=1e3 * rival / len(targets),
            speed_up=rival / seconds,
            objective_difference=np.max(np.abs(found / np.array(wanted) - 1)),
            compile_s=compiling,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

"""Derivatives against central differences, for every method, constraint and problem.

`python -m benchmarks.gradients [problem ...]`. Nearly all of its time is compilation.
"""

import itertools
import sys

import jax
import jax.numpy as jnp

import jaxrom
from benchmarks.measure import Table

CASES = {
    "advection": (200, [0.35, 0.365, 0.38, 0.4], 0.3713),
    "burgers": (30, [0, 0.4, 0.7, 1], 0.5313),
    "shock_tube": (20, [0, 0.5, 1], 0.6313),
    "nozzle": (30, [1.2, 1.3, 1.4], 1.3313),
}
METHODS = (
    jaxrom.Galerkin,
    jaxrom.LeastSquares,
    jaxrom.L1LinearProgram,
    jaxrom.L1IRLS,
    jaxrom.Huber,
)


def output(mu, rom):
    state = rom.solve(mu).state
    return jnp.sum(jnp.sin(jnp.arange(state.shape[1]) / 7) * state**2)


def main(names):
    table, step = Table("gradients"), 1e-6
    for name in names:
        cells, members, mu = CASES[name]
        model = getattr(jaxrom.problems, name)(cells)
        dictionary = jaxrom.Dictionary.sample(model, members)
        for method, constraint in itertools.product(METHODS, ("span", "affine", "convex")):
            rom = jaxrom.Rom(model, dictionary, method(), constraint)
            both = jax.jit(jax.value_and_grad(output))
            difference = (both(mu + step, rom)[0] - both(mu - step, rom)[0]) / (2 * step)
            table.add(
                problem=name,
                method=method.__name__,
                constraint=constraint,
                miss=abs(both(mu, rom)[1] - difference) / max(abs(difference), 1e-3),
                finite_at_members=all(jnp.isfinite(both(float(m), rom)[1]) for m in members),
            )
            jax.clear_caches()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    main(sys.argv[1:] or CASES)

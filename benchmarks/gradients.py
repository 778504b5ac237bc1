"""Derivatives for every method, constraint and problem: against differences, and mode against mode.

`python -m benchmarks.gradients [problem ...]`. Nearly all of its time is compilation.
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from benchmarks.measure import Table

CASES = {
    "advection": (200, [0.35, 0.365, 0.38, 0.4], 0.3713),
    "burgers": (30, [0, 0.4, 0.4, 0.7, 1], 0.5313),
    "shock_tube": (20, [0, 0.5, 0.5, 1], 0.6313),
    "nozzle": (30, [1.2, 1.3, 1.4], 1.3313),
}
STEP = 1e-5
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


def compare(rom, mu, members, scale):
    """A fit that sticks to a member has no slope, so 1% of the full model's is the least size."""
    reverse = jax.jit(jax.value_and_grad(output))
    points = [mu, *map(float, members)]
    looped = np.array([reverse(point, rom)[1] for point in points])
    batched = jax.jit(jax.vmap(jax.jacfwd(output), (0, None)))(jnp.array(points), rom)
    difference = (reverse(mu + STEP, rom)[0] - reverse(mu - STEP, rom)[0]) / (2 * STEP)
    size = max(abs(difference), 0.01 * scale)
    return {
        "slope": looped[0],
        "from_difference": abs(looped[0] - difference) / size,
        "batched_forward_from_looped_reverse": abs(batched[0] - looped[0]) / size,
        "finite_at_members": np.isfinite([looped, batched]).all(),
    }


def main(names):
    for name in names:
        cells, members, mu = CASES[name]
        model, table = getattr(jaxrom.problems, name)(cells), Table(f"gradients-{name}")
        dictionary = jaxrom.Dictionary.sample(model, members)
        scale = abs(jax.grad(output)(mu, model))
        for method, constraint in itertools.product(METHODS, ("span", "affine", "convex")):
            found = compare(jaxrom.Rom(model, dictionary, method(), constraint), mu, members, scale)
            table.add(problem=name, method=method.__name__, constraint=constraint, **found)
            jax.clear_caches()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    main(sys.argv[1:] or CASES)

"""Aligned interpolation against a sampled space-time fit that starts from it."""

import jax
import numpy as np

import jaxrom
from benchmarks.measure import MEMBERS, Table, errors, per_query, random_points


def main():
    table = Table("fitting")
    for name, scheme in (("burgers", "cubic"), ("shock_tube", "polynomial")):
        model = getattr(jaxrom.problems, name)()
        space = jaxrom.align(jaxrom.Dictionary.sample(model, MEMBERS[name]), model.grid)
        mus = random_points(model, 512)
        truth, full_ms, _ = per_query(model, mus[:50], repeats=1)
        for label, method in (("interpolation", None), ("Huber", jaxrom.Huber())):
            rom = jaxrom.Rom(
                model, space, method, window="all", interpolation=scheme, linearise=True
            )
            states, ms, _ = per_query(jaxrom.hyper_reduce(rom), mus)
            misses = errors(states, truth)
            row = {"median": np.median(misses), "worst": misses.max(), "speed_up": full_ms / ms}
            table.add(case=name, coefficients=label, **row)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

"""`train` on 50 random points: `python -m benchmarks.accuracy [--float32] [case ...]`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from benchmarks import user_models
from benchmarks.measure import (
    MEMBERS,
    Table,
    errors,
    once,
    per_query,
    random_points,
    variation_ratio,
)
from jaxrom import problems

# A whole number stands for a lattice with that many values of each parameter.
CASES = {name: (getattr(problems, name), members) for name, members in MEMBERS.items()} | {
    "dam_break": (problems.dam_break, 3),
    "rewienski": (problems.rewienski, 3),
    "traffic": (user_models.traffic, user_models.TRAFFIC_MEMBERS),
    "buckley_leverett": (user_models.buckley_leverett, 6),
    "gas_with_friction": (user_models.gas_with_friction, 6),
}


def integral(solution):
    x = jnp.linspace(0, 1, solution.state.shape[1])
    return jnp.mean(solution.state[0] * jnp.exp(-8 * (x - 0.6) ** 2))


def measure(name, table):
    build, members = CASES[name]
    model = build()
    members = model.parameters.lattice(members) if isinstance(members, int) else members
    rom, training = once(lambda: jaxrom.train(model, members))
    plain = jaxrom.interpolate(model, getattr(rom.space, "dictionary", rom.space))
    mus, times = (
        random_points(model, 50),
        None if model.steady else [model.final_time / 2, model.final_time],
    )
    found, truth, baseline = (
        jaxrom.sweep(solver, mus, times=times) for solver in (rom, model, plain)
    )
    for index, label in enumerate(["steady"] if model.steady else ["half", "final"]):
        ours, true, other = (
            s.outputs if model.steady else s.outputs[:, index] for s in (found, truth, baseline)
        )
        misses = errors(ours, true)
        table.add(
            case=name,
            time=label,
            median=np.median(misses),
            worst=misses.max(),
            plain_median=np.median(errors(other, true)),
            plain_worst=errors(other, true).max(),
            tv_ratio=variation_ratio(ours, true),
            totals=np.max(np.abs((ours - true).sum(axis=-1)) / np.abs(true).sum(axis=-1)),
            steepest_cell_off=np.abs(
                np.subtract(*(np.diff(x[:, 0]).argmax(1) for x in (ours, true)))
            ).max()
            if model.steady
            else None,
        )
    row = {"ok": found.ok.sum(), "train_s": training, "choice": rom.report.choice}
    if name in MEMBERS:
        slopes = [
            jaxrom.sensitivities(solver, mus, integral).derivatives for solver in (rom, model)
        ]
        row["gradient_median"] = np.median(np.abs(slopes[0] / slopes[1] - 1))
        row["gradients_finite"] = np.isfinite(slopes[0]).all()
    else:
        many = random_points(model, 2048)
        row["speed_up"] = (
            per_query(model, mus[:16], repeats=1)[1] / per_query(rom, many, repeats=1)[1]
        )
    table.add(case=name, **row)


if __name__ == "__main__":
    single = "--float32" in sys.argv
    jax.config.update("jax_enable_x64", not single)
    results = Table("accuracy-float32" if single else "accuracy")
    for case in [word for word in sys.argv[1:] if word != "--float32"] or (
        MEMBERS if single else CASES
    ):
        measure(case, results)
        jax.clear_caches()

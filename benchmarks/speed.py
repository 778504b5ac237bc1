"""The default ROM against the full model, per query: `python -m benchmarks.speed`.

Each case runs in its own process, so that its training compiles afresh and its memory is its own.
"""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from benchmarks import textbook
from benchmarks.measure import (
    MEMBERS,
    Table,
    errors,
    fastest,
    once,
    peak_gigabytes,
    per_query,
    random_points,
    side_by_side,
)
from jaxrom.core.parallel import map_points
from jaxrom.rom.conservation import ConservationFit

CASES = (
    ("shock_tube", 1000),
    ("burgers", 1000),
    ("nozzle", 500),
    ("sod4", 1000),
    ("riemann6", 1000),
)


def value(rom, mu):
    return jnp.mean(rom.solve(mu).state[0] ** 2)


def gradient_cost(rom, mus):
    """The time of the value and gradient, over that of the value."""
    runs = (eqx.filter_jit(jax.vmap(f, (None, 0))) for f in (jax.value_and_grad(value, 1), value))
    (_, both), (_, alone) = side_by_side(
        *(lambda run=run: run(rom, mus) for run in runs), repeats=2
    )
    return both / alone


def pinned(cores):
    """Milliseconds per query of a sweep, in a process that may use only some cores."""
    code = f"import os; os.sched_setaffinity(0, {set(cores)})\n"
    code += "from benchmarks.speed import throughput; throughput()"
    return float(
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    )


def throughput():
    jax.config.update("jax_enable_x64", True)
    rom = jaxrom.load("results/shock_tube.jaxrom")
    print(per_query(rom, random_points(rom.model, 16384), lambda sol: sol.state.mean(), 3)[1])


def _scaled(state, mu):
    return state * mu[0]


def writing(state, mus):
    """Milliseconds per point of a sweep that only writes an answer of this size."""
    return 1e3 * fastest(lambda: map_points(_scaled, state, mus, 32))[1] / len(mus)


def measure(name, cells):
    table = Table(f"speed-{name}-{cells}")
    if name in MEMBERS:
        model, members = getattr(jaxrom.problems, name)(cells), MEMBERS[name]
    else:
        model, members = textbook.CASES[name](cells)
    rom, training = once(lambda: jaxrom.train(model, members))
    fitted = isinstance(rom.fit, ConservationFit)  # In every query, which is far slower.
    training_memory, mus = peak_gigabytes(), random_points(model, 512 if fitted else 100_000)
    probe = int(0.7 * cells)
    _, probe_ms, _ = per_query(rom, mus, lambda sol: sol.state[0, probe])
    sweep_memory = peak_gigabytes()
    truth, full_ms, _ = per_query(model, mus[:32])
    states, rom_ms, compiling = per_query(rom, mus[: 2**23 // cells])
    table.add(
        case=f"{name} {cells}",
        full_ms=full_ms,
        rom_ms=rom_ms,
        speed_up=full_ms / rom_ms,
        median_error=np.median(errors(states, truth)),
        probe_ms=probe_ms,
        writing_ms=writing(states[0], mus[: len(states)]),
        train_s=training,
        compile_s=compiling,
        pays_after=1e3 * (training + compiling) / (full_ms - rom_ms),
        train_gb=training_memory,
        gb_after_probes=sweep_memory,
    )
    if (name, cells) == CASES[0]:
        slow, fast = (fastest(lambda s=s: s.solve(0.6), 20)[1] for s in (model, rom))
        table.add(one_query_full_ms=1e3 * slow, one_query_rom_ms=1e3 * fast, speed_up=slow / fast)
        for count in (1, 16, 256):
            cost = gradient_cost(rom, jnp.asarray(mus[:count]))
            table.add(batch=count, value_and_gradient_over_value=cost)
        rom.save("results/shock_tube.jaxrom")
        if hasattr(os, "sched_getaffinity") and len(cores := sorted(os.sched_getaffinity(0))) > 1:
            table.add(two_cores_over_one=pinned(cores[:1]) / pinned(cores[:2]))
    if name == "burgers":
        paper = jaxrom.Rom(model, jaxrom.Dictionary.sample(model, MEMBERS[name]))
        table.add(papers_value_and_gradient_over_value=gradient_cost(paper, jnp.asarray(mus[:1])))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        for case in CASES:
            subprocess.run([sys.executable, "-m", "benchmarks.speed", *map(str, case)], check=True)

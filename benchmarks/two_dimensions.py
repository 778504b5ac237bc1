"""The 2D benchmarks: `python -m benchmarks.two_dimensions [burgers_2d] [riemann_2d]`."""

import sys

import jax
import numpy as np

import jaxrom
from benchmarks.measure import (
    RESULTS,
    Table,
    errors,
    once,
    peak_gigabytes,
    per_query,
    random_points,
)
from jaxrom import plots, problems


def burgers_2d(table):
    model = problems.burgers_2d()
    rom, training = once(lambda: jaxrom.train(model, model.parameters.lattice(3)))
    table.add(train_s=training, train_gb=peak_gigabytes(), choice=rom.report.choice)
    plain = jaxrom.interpolate(model, rom.space.dictionary)
    times, mus = np.linspace(0, 25, 501), np.array([(4.56, 0.019), (4.75, 0.020), (5.19, 0.026)])
    for mu in mus:
        truth, row = np.asarray(model.solve(mu, times=times).states), {}
        for name, solver in (("plain", plain), ("rom", rom)):
            states = np.asarray(solver.solve(mu, times=times).states)
            row[name] = np.linalg.norm(states - truth) / np.linalg.norm(truth)
        excess = states[:, 0].max(axis=(1, 2)) - truth[:, 0].max(axis=(1, 2))
        table.add(
            mu=mu,
            **row,
            overshoot=excess[1:].max() / (mu[0] - 1),
            final_overshoot=excess[-1] / (mu[0] - 1),
            final_l1=errors(states[-1:], truth[-1:])[0],
        )
    plots.fields(model, {"full model": truth[-1], "ROM": states[-1]}).savefig(
        RESULTS / "burgers_2d.png"
    )
    _, rom_ms, compiling = per_query(rom, random_points(model, 256))
    explicit_ms = per_query(problems.burgers_2d(stepper="forward_euler"), random_points(model, 8))[
        1
    ]
    implicit_ms = per_query(model, mus[:2], repeats=1)[1]
    table.add(
        rom_ms=rom_ms,
        compile_s=compiling,
        over_implicit=implicit_ms / rom_ms,
        over_explicit=explicit_ms / rom_ms,
        explicit_ms=explicit_ms,
        implicit_ms=implicit_ms,
    )


def riemann_2d(table):
    model, members = problems.riemann_2d(), np.linspace(1, 2, 5)
    rom, training = once(lambda: jaxrom.train(model, members))
    mus = (members[1:] + members[:-1]) / 2
    truth, full_ms, _ = per_query(model, mus)
    table.add(solver="full model", ms=full_ms)
    dictionary = rom.space.dictionary
    solvers = {"rom": rom, "plain": jaxrom.interpolate(model, dictionary)}
    # POD steps through time, so even a small sampled one is no faster than our ROM.
    pod = jaxrom.Rom(model, jaxrom.Pod(dictionary, rank=6), jaxrom.LeastSquares())
    solvers["POD 6, sampled"] = jaxrom.hyper_reduce(pod)
    for name, solver in solvers.items():
        states, ms, _ = per_query(solver, np.tile(mus, 2 if "POD" in name else 64))
        table.add(solver=name, worst=errors(states, truth).max(), ms=ms, speed_up=full_ms / ms)
    physical = jaxrom.sweep(
        rom, np.linspace(1, 2, 41), lambda s: s.indicator, times=np.linspace(0, 0.8, 24)
    )
    table.add(train_s=training, always_physical=physical.ok.all(), choice=rom.report.choice)
    plots.sample_points(rom, 1.375).savefig(RESULTS / "riemann_2d.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for case in (burgers_2d, riemann_2d):
        if case.__name__ in sys.argv or not sys.argv[1:]:
            case(Table(case.__name__))

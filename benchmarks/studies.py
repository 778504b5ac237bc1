"""Calibration and the greedy search on the shock tube, and the effect of units and order."""

import jax
import numpy as np

import jaxrom
from benchmarks import user_models
from benchmarks.exact import NOZZLE_SHOCKS
from benchmarks.measure import MEMBERS, Table, errors, once, random_points


def probes(solution):
    return solution.state[0, np.array([100, 300, 550, 700, 800])]


def true_errors(rom, mus):
    return errors(jaxrom.sweep(rom, mus).outputs, jaxrom.sweep(rom.model, mus).outputs)


def main():
    model, table = jaxrom.problems.shock_tube(), Table("studies")
    rom = jaxrom.train(model, MEMBERS["shock_tube"])
    observed = np.asarray(probes(model.solve(0.637)))
    noisy = observed * (1 + 0.01 * np.random.default_rng(0).normal(size=5))
    for name, solver in (("full model", model), ("rom", rom)):
        for noise, values in ((0, observed), (0.01, noisy)):
            fit, seconds = once(lambda s=solver, v=values: jaxrom.calibrate(s, probes, v))
            table.add(
                calibrate=name,
                noise=noise,
                miss=abs(fit.value[0] - 0.637),
                ok=fit.ok,
                seconds=seconds,
            )

    grown, seconds = once(lambda: jaxrom.train(model, tolerance=1e-3))
    worst = true_errors(grown, random_points(model, 50)).max()
    table.add(greedy=grown.report.stopped, members=len(grown.members), worst=worst, seconds=seconds)

    nozzle = jaxrom.sweep(jaxrom.problems.nozzle(), np.linspace(1.2, 1.7, 51))
    shocks = np.diff(nozzle.outputs[::10, 0]).argmax(axis=1) + 1
    cells_off = np.abs(shocks - 500 * np.array(list(NOZZLE_SHOCKS.values()))).max()
    table.add(nozzle_converged=nozzle.ok.mean(), shock_cells_from_exact=cells_off)

    members = np.array(user_models.TRAFFIC_MEMBERS)
    for density, speed, order in ((1, 1, 1), (1e6, 1e-6, 1), (1e-6, 1e6, -1)):
        traffic = user_models.traffic(400, density, speed)
        scaled = jaxrom.train(traffic, members[::order] * [speed, 1])
        median = np.median(true_errors(scaled, random_points(traffic, 20)))
        table.add(density_unit=density, speed_unit=speed, order=order, median=f"{median:.6g}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

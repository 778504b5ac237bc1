"""A campaign of SU2 runs: the ROM beside POD with Gaussian processes, at its test runs.

    python -m benchmarks.solver_runs inlet|swept_wing FOLDER

The runs are made in FOLDER, unless they are there. It needs `make solvers` and scikit-learn.
"""

import runpy
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxrom
from benchmarks.measure import RESULTS, Table, once
from jaxrom.rom.other_meshes import moved_to
from jaxrom.spaces.weights import unit_points
from jaxrom.training.scores import over_variation


def pod_with_gaussian_processes(runs, points):
    """All modes, each with a process of its own, on the mesh to which the ROM morphs the runs."""
    states, (unit, lower, size) = (
        np.asarray(runs.dictionary().snapshots[-1]),
        unit_points(runs.points),
    )
    mean, scale = states.mean(axis=0), states.std(axis=(0, 2))[:, None]
    shares, sizes, modes = np.linalg.svd(((states - mean) / scale).reshape(len(states), -1), False)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(len(size)), (0.1, 30), 2.5)
    process = GaussianProcessRegressor(
        kernel + kernels.WhiteKernel(1e-4, (1e-8, 1)), normalize_y=True
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = [process.fit(unit, own).predict((points - lower) / size) for own in shares.T[:-1]]
    return (np.transpose(found) * sizes[:-1] @ modes[:-1]).reshape(-1, *mean.shape) * scale + mean


def main(name, folder):
    runs, held = (jaxrom.read_snapshots(folder / x, folder / f"{x}.csv") for x in ("train", "test"))
    gas = jaxrom.Euler(1.4, held.grid[0].dimension)

    def pressure(state):
        return np.asarray(gas.pressure(np.asarray(state)[: len(gas.fields)]))

    rom, seconds = once(lambda: jaxrom.train(runs))
    rivals = pod_with_gaussian_processes(runs, held.points)
    found = {"POD with Gaussian processes": [], "jaxrom": []}
    for mu, mesh, rival in zip(held.points, held.grid, rivals, strict=True):
        moved = moved_to(rom.model, jaxrom.Solution(rival, 0), mesh), rom.solve(mu, grid=mesh)
        for own, solution in zip(found.values(), moved, strict=True):
            own.append(pressure(solution.state))
    truths, table = [pressure(run[-1]) for run in held.runs()], Table(name)
    walls = [np.unique(mesh.boundaries["wall"]) for mesh in held.grid]
    for method, own in found.items():
        triples = zip(own, truths, walls, strict=True)
        field, wall = np.transpose(
            [(over_variation(p, true), over_variation(p[at], true[at])) for p, true, at in triples]
        )
        table.add(
            case=name.replace("_", " "),
            method=method,
            **{"median": np.median(field), "worst": field.max()},
            **{"wall_median": np.median(wall), "wall_worst": wall.max()},
        )
    print(f"Training took {seconds:.0f} s.\n{rom.report}")
    axes, at = (figure := Figure()).subplots(), walls[worst := field.argmax()]
    for label, p in {"SU2": truths[worst], "jaxrom": own[worst]}.items():
        axes.plot(held.grid[worst].points[at, 0], p[at], ".", markersize=2, label=label)
    axes.set(xlabel="x", ylabel="wall pressure", title=f"worst: {held.points[worst]}")
    axes.legend()
    figure.savefig(RESULTS / f"{name}-worst.png", dpi=80)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, sys.argv[1:] = sys.argv[1], sys.argv[2:]
    runpy.run_module(f"benchmarks.solvers.{name}", run_name="__main__")
    main(name, Path(sys.argv[1]))

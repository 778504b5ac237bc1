"""A campaign of SU2 runs: each step of the ROM beside Gaussian processes, at its test runs.

    python -m benchmarks.solver_runs inlet|swept_wing FOLDER

The runs are made in FOLDER, unless they are there. It needs `make solvers` and scikit-learn.
"""

import runpy
import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks import mesh_rivals
from benchmarks.fit_parts import pressures
from benchmarks.measure import RESULTS, Table, once
from jaxrom.rom.other_meshes import moved_to
from jaxrom.spaces.weights import unit_points
from jaxrom.training.scores import over_variation


def gaussian_processes(runs, columns, points):
    unit, lower, size = unit_points(runs.points)
    return mesh_rivals.gaussian_processes(unit, columns)((points - lower) / size)


def pod_with_gaussian_processes(runs, points):
    """All modes, on the mesh to which the ROM morphs the runs."""
    states = np.asarray(runs.dictionary().snapshots[-1])
    mean, scale = states.mean(axis=0), states.std(axis=(0, 2))[:, None]
    shares, sizes, modes = np.linalg.svd(((states - mean) / scale).reshape(len(states), -1), False)
    found = gaussian_processes(runs, shares[:, :-1], points) * sizes[:-1] @ modes[:-1]
    return found.reshape(-1, *mean.shape) * scale + mean


def main(name, folder):
    runs, held = (jaxrom.read_snapshots(folder / x, folder / f"{x}.csv") for x in ("train", "test"))
    gas, (rom, seconds) = runs.law.equation, once(lambda: jaxrom.train(runs))
    print(f"Training took {seconds:.0f} s.\n{rom.report}")

    def pressure(state):
        return np.asarray(gas.pressure(np.asarray(state)[: len(gas.fields)]))

    def counts(given, pressures):
        """Lift and drag, from a gas at rest with each pressure."""
        found = []
        for mu, mesh, p in zip(given.points, given.grid, pressures, strict=True):
            state = gas.to_conserved([1 + 0 * p, *[0 * p] * gas.dimensions, p])
            wall = jaxrom.surface(rom.model, jaxrom.Solution(state, 0, mu=mu, grid=mesh))
            found.append([1e3 * wall.lift, 1e4 * wall.drag])
        return np.array(found)

    def move(mesh):
        return lambda p: np.asarray(moved_to(rom.model, jaxrom.Solution(p[None], 0), mesh).state[0])

    known, truths = ([pressure(run[-1]) for run in x.runs()] for x in (runs, held))
    moves, rivals = list(map(move, held.grid)), pod_with_gaussian_processes(runs, held.points)
    found = {
        "POD with Gaussian processes": [f(pressure(x)) for f, x in zip(moves, rivals, strict=True)]
    }
    found |= pressures(rom, runs.law, held.points, truths, moves)
    table, loads = Table(name), counts(held, truths)
    walls = [np.unique(mesh.boundaries["wall"]) for mesh in held.grid]

    def add(method, own_loads, **errors):
        errors |= dict(zip(("lift_", "drag_"), np.abs(own_loads - loads).T, strict=True))
        row = {f"{key}median": np.median(x) for key, x in errors.items()}
        row |= {f"{key}worst": np.max(x) for key, x in errors.items()}
        table.add(case=name.replace("_", " "), method=method, **row)

    add(
        "Gaussian processes on the loads",
        gaussian_processes(runs, counts(runs, known), held.points),
    )
    for method, own in found.items():
        triples = zip(own, truths, walls, strict=True)
        field, wall = np.transpose(
            [(over_variation(p, true), over_variation(p[at], true[at])) for p, true, at in triples]
        )
        add(method, counts(held, own), **{"": field, "wall_": wall})
    own = found["and regressed: the ROM"]
    worst = np.argmax(list(map(over_variation, own, truths)))
    axes, at = (figure := Figure()).subplots(), walls[worst]
    for label, p in {"SU2": truths[worst], "jaxrom": own[worst]}.items():
        axes.plot(held.grid[worst].points[at, 0], p[at], ".", markersize=2, label=label)
    axes.set(xlabel="x", ylabel="wall pressure", title=f"worst: {held.points[worst]}")
    axes.legend()
    figure.savefig(RESULTS / f"{name}-worst.png", dpi=80)
    rom.save(RESULTS / f"{name}.jaxrom")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, sys.argv[1:] = sys.argv[1], sys.argv[2:]
    runpy.run_module(f"benchmarks.solvers.{name}", run_name="__main__")
    main(name, Path(sys.argv[1]))

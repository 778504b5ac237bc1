"""Explicit steps on a mesh beside SU2's and OpenFOAM's, training on many runs, and queries.

    taskset -c 0 python -m benchmarks.mesh_speed steps
    python -m benchmarks.mesh_speed runs
    python -m benchmarks.mesh_speed queries ROM...

The first needs `make solvers`. A step's time is the difference between a long run and a short one.
"""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy.stats import qmc

import jaxrom
from benchmarks import unstructured
from benchmarks.measure import Table, fastest, once, side_by_side
from benchmarks.solvers import openfoam, su2
from jaxrom.models.walls import reported_walls

SHORT, LONG = 20, 320
EXPLICIT = su2.EULER | {
    "MACH_NUMBER": 0.7,
    "CONV_NUM_METHOD_FLOW": "HLLC",
    "MUSCL_FLOW": "YES",
    "TIME_DISCRE_FLOW": "EULER_EXPLICIT",
    "CFL_NUMBER": 0.3,
    "OUTPUT_FILES": "(RESTART)",
}


def rate(volumes, seconds):
    """Millions of volumes in a second."""
    return 1e-6 * volumes * (LONG - SHORT) / (seconds(LONG) - seconds(SHORT))


def own_rate(mesh, wall, speed):
    gas, opened = jaxrom.Euler(1.4, 2), dict.fromkeys(mesh.boundaries, jaxrom.ZeroGradient())

    def seconds(steps):
        model = jaxrom.FiniteVolume(
            gas,
            mesh,
            lambda x, mu: gas.to_conserved([1.4, mu[0], 0.0, 1.0]),
            {"speed": (0, 3)},
            boundaries=opened | {wall: jaxrom.Wall()},
            stepper=jaxrom.ForwardEuler(),
            final_time=1e-5 * steps,
            steps=steps,
        )
        solution, best, _ = fastest(lambda: model.solve(speed), 1)
        assert solution.ok, solution.message
        return best

    return rate(len(mesh.cells), seconds)


def steps(table, folder):
    bump = su2.bump(160, 60)

    def of_su2(count):
        return once(lambda: su2.run(folder / "su2", bump, EXPLICIT | {"ITER": count}))[1]

    def of_openfoam(count):
        openfoam.gas(case := folder / str(count), 2.5, finer=24, end=2e-4, step="1e-4")
        openfoam.control(case, 1e-4 * (count + 2), 1, step="1e-4")
        return once(lambda: openfoam.foam(case, "rhoCentralFoam"))[1]

    ours = own_rate(jaxrom.Mesh(*bump), "wall", 0.7)
    table.add(case="SU2", theirs=rate(len(bump[0]), of_su2), ours=ours)
    theirs = rate(7 * 4 * 24**2, of_openfoam)
    ours = own_rate(jaxrom.read_mesh(folder / str(SHORT)), "ramp", 2.5)
    table.add(case="rhoCentralFoam", theirs=theirs, ours=ours)


def runs(table, _):
    mesh = unstructured.simplices(30, 30)
    x, y = np.asarray(mesh.points).T
    for count in (100, 1000):
        jax.clear_caches()
        a, b = qmc.Halton(2, seed=0).random(count).T[..., None]
        values = np.tanh((x + 0.2 * b * np.sin(4 * y) - 0.3 - 0.4 * a) / 0.05)
        given = jaxrom.Snapshots(values, {"a": a, "b": b}, axes="member x", grid=mesh)
        rom, seconds = once(lambda given=given: jaxrom.train(given))
        table.add(case=f"{count} runs", seconds=seconds, error=rom.report.scores[0].rom)


def _milliseconds(rom, folder):
    """For each point: of one call, and of a whole sweep."""
    points = np.asarray(rom.parameters.sample(8192))
    mu, few, state = points[0], points[:128], np.asarray(rom.solve(points[0]).state)

    def drag(solution):
        return jaxrom.surface(rom, solution).drag

    works = {
        "field": (1, lambda: rom.solve(mu)),
        "field_in_batch": (len(few), lambda: jaxrom.sweep(rom, few)),
        "writing": (1, lambda: np.save(folder / "state", state)),
    }
    if reported_walls(rom):
        alone = jax.jit(lambda mu: drag(rom.solve(mu)))
        both = jax.jit(jax.value_and_grad(alone))
        works |= {
            "drag": (1, lambda: alone(mu)),
            "gradient": (1, lambda: both(mu)),
            "drag_in_batch": (len(points), lambda: jaxrom.sweep(rom, points, drag)),
            "gradient_in_batch": (len(points), lambda: jaxrom.sensitivities(rom, points, drag)),
        }
    found = side_by_side(*(work for _, work in works.values()), rounds=3)
    return {key: 1e3 * own[1] / works[key][0] for key, own in zip(works, found, strict=True)}


def queries(table, folder):
    for path in map(Path, sys.argv[2:]):
        rom = jaxrom.load(path)
        table.add(case=path.stem, error=rom.report.scores[0].rom, **_milliseconds(rom, folder))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as scratch:
        work = {"steps": steps, "runs": runs, "queries": queries}[sys.argv[1]]
        work(Table(f"mesh-{sys.argv[1]}"), Path(scratch))

"""CPU against GPU, in both precisions: `python -m benchmarks.backends [cells ...]`.

Each backend and precision runs in its own process, as a user's program would.
"""

import json
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks import unstructured
from benchmarks.measure import MEMBERS, RESULTS, Table, fastest, random_points

GREEDY_CELLS, GREEDY_MEMBERS = 100, 3  # Each candidate costs a run of the paper's method.
COUNTS = {"full model": (4, 64), "ROM": (64, 4096), "ROM gradient": (64, 4096), "greedy": (16,)}
COUNTS |= dict.fromkeys(["mesh ROM", "mesh ROM gradient", "face residual"], (16, 256))
ON_A_GPU = 16  # Times as many points.


def mean_square(solution):
    return jnp.mean(solution.state[0] ** 2)


def on_a_mesh(cells):
    """Works on about that many nodes. Each takes points between 0 and 1."""
    wedge = unstructured.ramp(side := round(cells**0.5))
    mesh, places = unstructured.simplices(side, side), np.linspace(0, 1, 8)
    x, y = np.asarray(mesh.points).T
    fronts = [2 + np.tanh(side * (x + 0.2 * m * np.sin(4 * y) - 0.3 - 0.4 * m)) for m in places]
    rom = jaxrom.train(jaxrom.Snapshots(np.array(fronts), {"place": places}, grid=mesh))

    @eqx.filter_jit
    def rates(model, mus):
        def rate(share):
            mu = jnp.array([2 + share[0], 10])
            return jnp.abs(model.residual(model.initial_state(mu), mu)).mean()

        return jax.vmap(rate)(mus)

    return {
        "mesh ROM": lambda mus: jaxrom.sweep(rom, mus, mean_square).outputs,
        "mesh ROM gradient": lambda mus: jaxrom.sensitivities(rom, mus, mean_square).derivatives,
        "face residual": lambda mus: rates(wedge, jnp.asarray(mus)),
    }


def measure(cells):
    """Rows for this process's backend and precision. `check` is the same quantity in all."""
    model, small = jaxrom.problems.shock_tube(cells), jaxrom.problems.burgers(GREEDY_CELLS)
    rom = jaxrom.train(model, MEMBERS["shock_tube"])

    def greedy(mus):
        found = jaxrom.greedy(small, mus, max_members=GREEDY_MEMBERS, first=0.5)
        return np.asarray(found.members)

    works = {
        "full model": lambda mus: jaxrom.sweep(model, mus, mean_square).outputs,
        "ROM": lambda mus: jaxrom.sweep(rom, mus, mean_square).outputs,
        "ROM gradient": lambda mus: jaxrom.sensitivities(rom, mus, mean_square).derivatives,
        "greedy": greedy,
    } | on_a_mesh(cells)
    for what, counts in COUNTS.items():
        for count in counts + (ON_A_GPU * counts[-1],) * (jax.default_backend() != "cpu"):
            mus = random_points(model, count)
            found, seconds, compiling = fastest(lambda work=works[what], mus=mus: work(mus), 1)
            yield {
                "what": what,
                "points": count,
                "ms": 1e3 * seconds / count,
                "compile_s": compiling,
                "check": np.ravel(found)[:4].tolist(),
            }


def in_a_process(cells, backend, dtype):
    code = f"import json, benchmarks.backends as b; print(json.dumps(list(b.measure({cells}))))"
    settings = {"JAX_ENABLE_X64": str(int(dtype == "float64"))}
    settings |= {"JAX_PLATFORMS": "cpu"} if backend == "cpu" else {}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings)
    )


def plot(rows, grids):
    figure = Figure(figsize=(6 * len(grids), 5), layout="constrained")
    for axes, cells in zip(figure.subplots(1, len(grids), squeeze=False)[0], grids, strict=True):
        lines = {}
        for row in (row for row in rows if row["cells"] == cells):
            key = row["what"], row["backend"], row["dtype"]
            lines.setdefault(key, []).append((row["points"], row["ms"]))
        for (what, backend, dtype), points in lines.items():
            style = ("o" if backend == "cpu" else "s") + ("--" if dtype == "float32" else "-")
            colour = f"C{list(COUNTS).index(what)}"
            axes.loglog(*np.transpose(points), style, c=colour, label=f"{what}, {backend}, {dtype}")
        axes.set(xlabel="points", ylabel="ms per point", title=f"{cells} cells or nodes")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(RESULTS / "backends.png")


def main(grids):
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Leave the GPU to the others.
    table, backends = Table("backends"), dict.fromkeys(["cpu", jax.default_backend()])
    if len(backends) == 1:
        print("No GPU was found: these are the CPU figures only.")
    for cells in grids:
        references = {}
        for backend in backends:
            for dtype in ("float64", "float32"):
                for row in in_a_process(cells, backend, dtype):
                    check = np.array(row.pop("check"))
                    reference = references.setdefault((row["what"], row["points"]), check)
                    apart = np.abs(check - reference).max() / np.abs(reference).max()
                    table.add(cells=cells, backend=backend, dtype=dtype, **row, apart=apart)
    plot(table.rows, grids)


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [250, 1000])

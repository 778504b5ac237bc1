"""A ROM's honest rival: the cheapest full model that gets as close to the exact shock tube.

`python -m benchmarks.coarse`. Each scheme gets its fewest cells and its longest stable step.
"""

import math

import jax
import numpy as np

import jaxrom
from benchmarks import exact
from benchmarks.measure import MEMBERS, Table, errors, on_fine_grid, random_points, side_by_side
from jaxrom.problems import shock_tube

CELLS = 1000
# Settings, and steps per cell. The fastest wave crosses 0.76 cells per step at one step per cell;
# MUSCL with forward Euler steps is TVD up to a CFL number of about 2/3.
SCHEMES = {
    "first order": ({"flux": "hllc"}, 0.8),
    "MUSCL": ({"flux": "hllc", "order": 2}, 0.8),
    "MUSCL, forward Euler": ({"flux": "hllc", "order": 2, "stepper": "forward_euler"}, 1.15),
}


def rival(scheme, cells):
    settings, pace = SCHEMES[scheme]
    return shock_tube(cells, steps=math.ceil(pace * cells), **settings)


def fewest_cells(scheme, distance, wanted):
    """The error falls about as 1 / cells, so a few rescalings find the size to within 3%."""
    cells, good = 100, []
    for _ in range(6):
        found = distance(rival(scheme, cells))
        good += [cells] * bool(found <= wanted)
        if 0.97 * wanted <= found <= wanted:
            break
        cells = 2 * math.ceil(cells * found / wanted / 2 * 1.01)
    return min(good, default=cells)


def compare(table, name, model, schemes):
    mus, x = random_points(model, 8192), np.asarray(model.grid.centres[0])
    true = np.array([[exact.shock_tube_density(mu, x)] for mu in mus[:16, 0]])

    def distance(solver):
        return np.median(errors(on_fine_grid(jaxrom.sweep(solver, mus[:16]).outputs, x), true))

    rom = jaxrom.train(model, MEMBERS["shock_tube"])
    for scheme in schemes:
        full = rival(scheme, fewest_cells(scheme, distance, distance(rom)))
        count = 2 ** round(math.log2(2**24 / full.shape[0] ** 2))  # About a second of work.
        (_, ours), (_, theirs) = side_by_side(
            lambda: jaxrom.sweep(rom, mus).status,
            lambda full=full, count=count: jaxrom.sweep(full, mus[:count]).status,
            rounds=4,
        )
        table.add(
            rom_of=name,
            rom_to_exact=distance(rom),
            rom_ms=1e3 * ours / len(mus),
            rival=scheme,
            cells=full.shape[0],
            to_exact=distance(full),
            ms=1e3 * theirs / count,
            speed_up=theirs / count / (ours / len(mus)),
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    results = Table("coarse")
    compare(results, "Rusanov", shock_tube(CELLS), SCHEMES)
    compare(results, "MUSCL", shock_tube(CELLS, flux="hllc", order=2), ["MUSCL"])

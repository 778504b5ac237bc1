"""A reservoir empties through a town, with ANUGA: `python -m benchmarks.solvers.town FOLDER`.

The street is 100 x 50 m, with four blocks and a round tower, and it is open at its low end.
Test runs are saved twice as often as the others.
"""

import sys

import numpy as np

from benchmarks.solvers import design

BOX = {"level": (1.0, 2.5), "manning": (0.02, 0.05), "slope": (0.0, 0.02)}
_BLOCKS = [(35, 8), (35, 31), (62, 4), (66, 28)]


def solve(folder, level, manning, slope):
    import anuga

    folder.mkdir(parents=True, exist_ok=True)
    holes = [np.add([[0, 0], [11, 0], [11, 11], [0, 11]], corner) for corner in _BLOCKS]
    turn = np.linspace(0, 2 * np.pi, 13)[:-1]
    holes.append(np.c_[54 + 3 * np.cos(turn), 23 + 3 * np.sin(turn)])
    domain = anuga.create_domain_from_regions(
        [(0, 0), (20, 0), (100, 0), (100, 50), (20, 50), (0, 50)],
        boundary_tags={"wall": [0, 1, 3, 4, 5], "outlet": [2]},
        maximum_triangle_area=2.2,
        interior_holes=[hole.tolist() for hole in holes],
        breaklines=[[[20, 0], [20, 50]]],
    )
    domain.set_quantity("elevation", lambda x, y: slope * (20 - x) + 0.15 * np.cos(y / 6))
    domain.set_quantity("friction", manning)
    x, bed = domain.centroid_coordinates[:, 0], domain.quantities["elevation"].centroid_values
    domain.set_quantity("stage", np.where(x < 20, level, bed), location="centroids")
    domain.set_name("town")
    domain.set_datadir(str(folder))
    rules = dict.fromkeys(domain.get_boundary_tags(), anuga.Reflective_boundary(domain))
    domain.set_boundary(rules | {"outlet": anuga.Transmissive_boundary(domain)})
    for _ in domain.evolve(yieldstep=1.25 if folder.parent.name == "test" else 2.5, finaltime=25):
        pass


if __name__ == "__main__":
    design.campaign(sys.argv[1], BOX, solve, 16, 8, "town.sww")

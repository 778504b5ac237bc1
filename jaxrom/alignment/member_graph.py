"""How the runs relate to each other in parameter space."""

import numpy as np

_DIGITS = 9  # Of a distance, so that round-off does not break the ties of a lattice.


def spanning_links(unit: np.ndarray, active: np.ndarray) -> tuple[int, list[tuple[int, int]]]:
    """A central run, and (parent, child) links outwards from it between close runs.

    Runs that are not `active` have no features to pass on, so they are nobody's parent.
    """
    distance = np.linalg.norm(unit[:, None] - unit, axis=-1).round(_DIGITS)
    root = int(np.lexsort((distance.sum(axis=1).round(6), ~active))[0])
    parents, waiting = np.full(len(unit), root), np.arange(len(unit)) != root
    links = []
    while waiting.any():
        gaps = distance[parents, np.arange(len(unit))]
        child = int(np.lexsort((distance[root], gaps, ~active, ~waiting))[0])
        links.append((int(parents[child]), child))
        waiting[child] = False
        parents[active[child] & (distance[child] < gaps)] = child
    return root, links

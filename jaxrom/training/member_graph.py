"""How the members relate to each other in parameter space."""

import numpy as np
import scipy.linalg

from jaxrom.spaces.weights import polynomial_table

_ROUGHEST_DEGREE = 5


def spanning_links(unit: np.ndarray, active: np.ndarray) -> tuple[int, list[tuple[int, int]]]:
    """A central member, and (parent, child) links outwards from it between close members.

    Members that are not `active` have no features to pass on, so they are nobody's parent.
    """
    distance = np.linalg.norm(unit[:, None] - unit, axis=-1).round(9)
    root = int(np.argmin(distance.sum(axis=1).round(6) + 1e6 * ~active))
    joined, links = [root], []
    while len(joined) < len(unit):
        rest = [member for member in range(len(unit)) if member not in joined]
        parents = [member for member in joined if active[member] or member == root]
        child = min(
            rest, key=lambda c: (not active[c], distance[parents, c].min(), distance[root, c])
        )
        links.append((min(parents, key=lambda p: (distance[p, child], distance[root, p])), child))
        joined.append(child)
    return root, links


def roughness(unit: np.ndarray, decay: float) -> np.ndarray:
    """The matrix of a quadratic form that is large for values that are hard to interpolate.

    Linear functions cost nothing, and each further degree 1 / decay times as much
    as the one before.
    """
    table, degrees = polynomial_table(unit)
    projectors = [np.zeros((len(unit), len(unit)))]
    for degree in range(_ROUGHEST_DEGREE):
        basis = scipy.linalg.orth(table[:, degrees <= degree], rcond=1e-7)
        if basis.shape[1] == len(unit):
            break
        projectors.append(basis @ basis.T)
    bands = np.diff([*projectors, np.eye(len(unit))], axis=0)
    order = np.arange(len(bands))
    return np.tensordot(np.where(order > 1, decay ** (order[-1] - order), 0), bands, 1)

"""Colours and aggregates of a graph that is given as a symmetric sparse matrix."""

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxrom.geometry.elements import Sparse
from jaxrom.geometry.tables import Rows, padded

Labels = Int[np.ndarray, " vertices"]
_HANDSHAKES = 4  # Each pairs off about half of the vertices that are left.


def neighbour_table(links: Sparse) -> tuple[Rows, np.ndarray]:
    """Each vertex and then its neighbours, padded with itself; and which entries are no padding."""
    others = Sparse(links - scipy.sparse.diags_array(links.diagonal()))
    others.eliminate_zeros()
    counts, own = np.diff(others.indptr), np.arange(links.shape[0])[:, None]
    found = padded(np.r_[others.indices, 0], counts)
    real = np.arange(found.shape[1]) < counts[:, None]
    return np.c_[own, np.where(real, found, own)], np.c_[own >= 0, real]


def colours(links: Sparse) -> Labels:
    """Labels that differ between neighbours: the least that is free, vertex after vertex."""
    found, starts, ends = [-1] * links.shape[0], links.indptr.tolist(), links.indices.tolist()
    for vertex in range(len(found)):
        taken = {found[other] for other in ends[starts[vertex] : starts[vertex + 1]]}
        found[vertex] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return np.array(found)


def even_colours(links: Sparse, count: int) -> Labels:
    """So many labels, used equally often, which few neighbours share."""
    found, starts, ends = [count] * links.shape[0], links.indptr.tolist(), links.indices.tolist()
    room = [-(-len(found) // count)] * count
    for vertex in range(len(found)):
        taken = [found[other] for other in ends[starts[vertex] : starts[vertex + 1]]]
        found[vertex] = min(range(count), key=lambda c: (not room[c], taken.count(c), -room[c]))
        room[found[vertex]] -= 1
    return np.array(found)


def pairs(links: Sparse) -> Labels:
    """Groups of two vertices that are each other's strongest link. The rest join their own."""
    start, end = links.nonzero()
    own, luck = np.arange(links.shape[0]), np.random.default_rng(0).random(links.shape[0])
    strength = links[start, end] * (start != end) * (1 + (luck[start] + luck[end]) % 1 / 8)

    def strongest(strength: np.ndarray) -> Labels:
        order = np.argsort(strength)[np.sum(strength == 0) :]
        found = own.copy()
        found[start[order]] = end[order]
        return found

    partner = own
    for _ in range(_HANDSHAKES):
        free = partner == own
        wanted = strongest(strength * (free[start] & free[end]))
        partner = np.where(free & (wanted[wanted] == own), wanted, partner)
    first = np.minimum(own, partner)
    joined = np.where(partner == own, first[strongest(strength)], first)
    return np.unique(joined, return_inverse=True)[1]


def merged(links: Sparse, groups: Labels) -> Sparse:
    """The links between groups, summed."""
    spread = scipy.sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
    return Sparse(spread.T @ links @ spread)

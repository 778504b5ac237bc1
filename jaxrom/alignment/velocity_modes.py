"""The smoothest velocity fields that slide along the boundaries and move what the runs vary in."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.csgraph import dijkstra

from jaxrom.alignment.settings import Registration
from jaxrom.core.tolerances import ROUND_OFF
from jaxrom.geometry.elements import Sparse, at_corners
from jaxrom.geometry.operators import averaging_step, block_diagonal, factorised, stiffness
from jaxrom.geometry.triangulation import Triangulation

_SWEEPS = 3  # Of subspace iteration, and of smoothing. Any smooth basis will do.
_DENSE = 0.02  # Of a matrix's entries.


def _coarse(mesh: Triangulation, count: int) -> Sparse:
    """Smooth bumps round some vertices, in each direction. They follow the links, not space."""
    seeds = np.random.default_rng(0).choice(mesh.count, count, replace=False)
    nearest = dijkstra(mesh.links, indices=seeds, min_only=True, return_predecessors=True)[2]
    reached = np.flatnonzero(nearest >= 0)
    bumps = Sparse((np.ones(len(reached)), (reached, nearest[reached])), mesh.links.shape)[:, seeds]
    step = averaging_step(mesh.links)
    for _ in range(_SWEEPS):
        bumps = step @ bumps
    spread = scipy.sparse.kron(bumps, scipy.sparse.eye_array(mesh.vertices.shape[1]))
    return Sparse(spread @ block_diagonal(mesh.tangents(0)[seeds]))


def _solver(matrix: Sparse) -> Callable[[np.ndarray], np.ndarray]:
    """The bumps of a solid overlap so much that their sparse factors would be all but full."""
    if matrix.nnz < _DENSE * matrix.shape[0] ** 2:
        return factorised(matrix).solve
    factor = scipy.linalg.cho_factor(matrix.toarray().T, overwrite_a=True, check_finite=False)
    return partial(scipy.linalg.cho_solve, factor, check_finite=False)


def velocity_modes(
    mesh: Triangulation, runs: Float[np.ndarray, "runs vertices fields"], settings: Registration
) -> Float[np.ndarray, "vertices d modes"]:
    """The fields of unit strain that move the varying jumps by the most cells.

    They solve M v = lambda K v. K sums squared strains, with small cells the stiffer; M sums
    squared motions in cells, times the jumps between the runs there.
    """
    count, axes = mesh.vertices.shape
    sliding, each_axis = block_diagonal(mesh.freedoms()), scipy.sparse.eye_array(axes)
    sliding = sliding[:, np.flatnonzero(abs(sliding).sum(axis=0))]
    weights = np.sqrt(mesh.sizes / np.median(mesh.sizes)) / len(mesh.sizes)
    first = scipy.sparse.kron(stiffness(mesh.corners, mesh.slopes, weights, count), each_axis)
    first = sliding.T @ first @ sliding
    mean = runs.mean(axis=0)
    slope = np.sqrt(sum(np.sum(mesh.gradients(run - mean) ** 2, axis=(1, 2)) for run in runs))
    width = at_corners(mesh.corners, mesh.sizes, count) ** (1 / mesh.dimension)
    moved = scipy.sparse.diags_array(np.repeat(slope / np.where(width > 0, width, np.inf), axes))
    moved, diagonal = sliding.T @ moved @ sliding, scipy.sparse.diags_array(first.diagonal())
    if count > (most := settings.solved_vertices[mesh.dimension - 2]):
        coarse = sliding.T @ _coarse(mesh, most)
        coarse = coarse[:, np.flatnonzero(abs(coarse).sum(axis=0))]
        first, moved, diagonal = (coarse.T @ x @ coarse for x in (first, moved, diagonal))
        sliding, diagonal = sliding @ coarse, scipy.sparse.diags_array(abs(diagonal).sum(axis=1))
    if not sliding.shape[1] or not moved.count_nonzero():
        return np.zeros((count, axes, 0))
    # K = first diagonal⁻¹ second, so that only matrices of first order are factorised.
    first += ROUND_OFF * diagonal  # A motion may cost no strain at all.
    second = diagonal + (settings.stiff_length * count ** (1 / mesh.dimension)) ** 2 * first
    solvers, size = (_solver(first), _solver(second)), sliding.shape[1]
    basis = np.random.default_rng(0).normal(size=(size, min(2 * settings.modes, size)))
    for _ in range(_SWEEPS):
        basis = np.linalg.qr(solvers[1](diagonal @ solvers[0](moved @ basis)))[0]
    strain = (first @ basis).T @ (second @ basis / diagonal.diagonal()[:, None])
    mixes = scipy.linalg.eigh(basis.T @ (moved @ basis), strain)[1][:, ::-1]
    return (sliding @ (basis @ mixes[:, : settings.modes])).reshape(count, axes, -1)

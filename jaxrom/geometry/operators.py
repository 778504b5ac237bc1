"""Sparse operators on simplices."""

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.linalg import SuperLU, splu

from jaxrom.geometry.elements import Sparse


def stiffness(corners: np.ndarray, slopes: np.ndarray, weights: np.ndarray, count: int) -> Sparse:
    """The matrix of the sum of weights * |grad u|² over simplices."""
    local, width = weights[:, None, None] * (slopes @ slopes.swapaxes(1, 2)), corners.shape[1]
    ends = np.repeat(corners, width, axis=1).ravel(), np.tile(corners, width).ravel()
    return Sparse((local.ravel(), ends), (count, count))


def block_diagonal(blocks: Float[np.ndarray, "n rows columns"]) -> Sparse:
    """The matrix with these blocks."""
    count = len(blocks)
    return scipy.sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def factorised(matrix: Sparse, ordered: bool = False) -> SuperLU:
    """The factors of a matrix with a symmetric pattern and a strong diagonal."""
    order = "NATURAL" if ordered else "MMD_AT_PLUS_A"
    return splu(matrix.tocsc(), order, 0, options={"SymmetricMode": True})


def averaging_step(links: Sparse) -> Sparse:
    """The mean over each vertex and its neighbours."""
    around = links + scipy.sparse.eye_array(links.shape[0])
    return Sparse(scipy.sparse.diags_array(1 / around.sum(axis=1)) @ around)

"""Least squares in which each sample weighs its misses by a matrix of its own."""

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, cg

from jaxrom.core.tolerances import SMALL
from jaxrom.training.settings import OFFLINE


def weighted_regression(
    features: Float[np.ndarray, "samples features"],
    values: Float[np.ndarray, "samples k"],
    stiffness: Float[np.ndarray, "samples k k"] | None,
) -> Float[np.ndarray, "features k"]:
    """The table that lowers the sum of d @ stiffness @ d, for d = features @ table - values.

    With more runs than a flow has freedoms, many blends are equally good, and a fit wanders
    among them. Plain least squares spends its features on following that. This spends them on
    the directions that change the answer.
    """
    basis, triangle = scipy.linalg.qr(features, mode="economic")
    plain = basis.T @ values
    if stiffness is None:
        return scipy.linalg.solve_triangular(triangle, plain)
    # Conjugate gradients correct the plain solution, in variables in which the mean stiffness is
    # the identity. Single precision is then enough.
    levels, directions = np.linalg.eigh(stiffness.mean(axis=0, dtype=float))
    roots = np.sqrt(np.maximum(levels, np.finfo(stiffness.dtype).eps * levels[-1]))
    whiten, left = directions / roots, (values - basis @ plain) @ (directions * roots)
    size = np.abs(left).max() or 1.0
    basis, weights = basis.astype(np.float32), (whiten.T @ stiffness @ whiten).astype(np.float32)

    def pulled_back(misses: np.ndarray) -> np.ndarray:
        return (basis.T @ (weights @ misses[..., None])[..., 0]).ravel()

    normal = LinearOperator(
        (plain.size,) * 2, lambda x: pulled_back(basis @ x.reshape(plain.shape)), dtype=np.float32
    )
    wanted = pulled_back((left / size).astype(np.float32))
    change = cg(normal, wanted, rtol=SMALL, maxiter=OFFLINE.iterations)[0].reshape(plain.shape)
    return scipy.linalg.solve_triangular(triangle, plain + size * change @ whiten.T)

"""Interpolation in the parameters: the weight of each member at any point."""

import itertools
import math
from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import magnitude, real, safe_sqrt
from jaxrom.core.checks import require_choice

Scheme = Literal["linear", "cubic", "polynomial"]
SCHEMES: tuple[str, ...] = get_args(Scheme)
_HIGHEST_DEGREE = 12


def _exponents(members: int, dimensions: int) -> np.ndarray:
    """Monomials by rising degree: enough to interpolate on a lattice of this many members."""
    degree = 1
    while degree < min(members - 1, _HIGHEST_DEGREE) and (
        math.comb(degree + dimensions, degree) < 3 * members
    ):
        degree += 1
    axes = range(dimensions)
    return np.array(
        [
            [chosen.count(axis) for axis in axes]
            for total in range(degree + 1)
            for chosen in itertools.combinations_with_replacement(axes, total)
        ]
    )


def _chebyshev(xp: Any, unit: Any, exponents: np.ndarray) -> Any:
    """Products of Chebyshev polynomials at points (..., d) of the unit box."""
    x = 2 * unit - 1
    table = [xp.ones_like(x), x]
    for _ in range(exponents.max() - 1):
        table.append(2 * x * table[-1] - table[-2])
    factors = xp.stack(table, axis=-2)[..., exponents, np.arange(exponents.shape[1])]
    return math.prod(factors[..., axis] for axis in range(exponents.shape[1]))


def _bent(unit: Any, bend: Any) -> Any:
    """A rational map of [0, 1] onto itself; a positive bend stretches the low end."""
    return unit * (1 + bend) / (1 + bend * unit)


def unit_points(points: Any, bend: Any = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points scaled to their own bounding box, with its corner and size."""
    points = np.asarray(points, float)
    lower, size = points.min(axis=0), np.ptp(points, axis=0)
    size = np.where(size > 0, size, np.where(lower != 0, np.abs(lower), 1))
    return _bent((points - lower) / size, bend), lower, size


def polynomial_table(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A polynomial basis at the points, one row each, and the degree of each column."""
    exponents = _exponents(*unit.shape)
    return _chebyshev(np, unit, exponents), exponents.sum(axis=1)


def _spline(kernel: np.ndarray, tail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, extra = tail.shape
    system = np.block([[kernel, tail], [tail.T, np.zeros((extra, extra))]])
    inverse = np.linalg.pinv(system, rcond=1e-14)[:count]
    return inverse[:, :count], inverse[:, count:]


def _least_degree(table: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Polynomials, as columns, taken degree by degree while they tell the points apart."""
    basis = np.zeros((len(degrees), 0))
    for degree in np.unique(degrees):
        candidates = np.eye(len(degrees))[:, degrees == degree]
        known = np.linalg.qr(table @ basis)[0]
        new = table @ candidates - known @ (known.T @ table @ candidates)
        _, values, directions = np.linalg.svd(new, full_matrices=False)
        basis = np.hstack([basis, candidates @ directions[values > 1e-7].T])
    return basis


class Weights(eqx.Module):
    """Weights that sum to 1 and pick out a member at its own parameter.

    "linear" is piecewise linear, and multilinear on a lattice; "cubic" is a polyharmonic
    spline; "polynomial" is the interpolant of least degree. The arrays have the same shapes for
    all three, and repeated points get no weight, so changing either compiles nothing.
    """

    lower: Float[Array, " d"]
    size: Float[Array, " d"]
    bend: Float[Array, " d"]
    nodes: Float[Array, "k d"]
    matrix: Float[Array, "k features"]

    @classmethod
    def fit(cls, points: Any, scheme: str, bend: Any = 0.0) -> "Weights":
        """Interpolate between the given points, one row each."""
        require_choice("interpolation", scheme, SCHEMES)
        nodes, lower, size = unit_points(points, bend)
        count = len(nodes)
        table, degrees = polynomial_table(nodes)
        kept = np.unique(nodes.round(12), axis=0, return_index=True)[1]
        table, gaps = table[kept], nodes[kept, None] - nodes[kept]
        # A parameter that never varies must not stand in for the constant.
        exponents = _exponents(*nodes.shape)
        table = table * ~np.any((exponents > 0) & (np.ptp(nodes, axis=0) == 0), axis=1)
        matrix = np.zeros((count, 2 * count + len(degrees)))

        basis = _least_degree(table, degrees)
        if scheme == "polynomial" and basis.shape[1] == len(kept):
            matrix[kept, 2 * count :] = np.linalg.solve((table @ basis).T, basis.T)
        else:
            low = table[:, degrees <= 2]
            quadratic = scheme != "linear" and np.linalg.matrix_rank(low, 1e-7) == low.shape[1]
            tail = np.flatnonzero(degrees <= (2 if quadratic else 1))
            if scheme == "linear":
                kernel, first = np.prod(1 - np.abs(gaps) / 2, axis=-1), 0
            else:
                kernel, first = np.linalg.norm(gaps, axis=-1) ** 3, count
            blocks = _spline(kernel, table[:, tail])
            matrix[np.ix_(kept, first + kept)], matrix[np.ix_(kept, 2 * count + tail)] = blocks
        return cls(real(lower), real(size), real(bend + 0 * size), real(nodes), real(matrix))

    def __call__(self, mu: Float[Array, " d"]) -> Float[Array, " k"]:
        unit = _bent((mu - self.lower) / self.size, self.bend)
        gaps = unit - self.nodes
        hats = math.prod(1 - magnitude(gap) / 2 for gap in gaps.T)
        cubes = safe_sqrt(jnp.sum(gaps**2, axis=1)) ** 3
        table = _chebyshev(jnp, unit, _exponents(*self.nodes.shape))
        weights = jnp.sum(self.matrix * jnp.concatenate([hats, cubes, table]), axis=1)
        return weights / jnp.sum(weights)

"""Interpolation in the parameters: the weight of each run at any point."""

import functools
import itertools
import math
from types import ModuleType
from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.spatial import KDTree

from jaxrom.core.arrays import dot, magnitude, real, safe_sqrt
from jaxrom.core.checks import require_choice
from jaxrom.core.hints import AnyArray, Numbers

Scheme = Literal["linear", "cubic", "polynomial"]
SCHEMES: tuple[str, ...] = get_args(Scheme)
_HIGHEST_DEGREE = 12
_TAIL_SHARE = 0.5  # With this many terms per point, a fit to even points does not yet swing.
RANK_TOLERANCE = 1e-7  # Polynomials that differ by less than this at the points are the same.
_LOWEST_SHARE = 1e-3  # Of the least run: a logarithm is not extrapolated further than this.
_PER_GAP = 6  # Points between two runs: enough to find the peak of a swing to 3%.
SAME_DIGITS = 12  # Runs that agree to so many digits of the box are one run.
# Of the box. Between runs this close, a slope is the solver's noise and not the solution's.
_TWINS = 1e-4


@functools.cache
def _exponents(members: int, dimensions: int) -> np.ndarray:
    """Monomials by rising degree: enough to interpolate on a lattice of this many runs."""
    degree = 1
    while degree < min(members - 1, _HIGHEST_DEGREE) and (
        math.comb(degree + dimensions, degree) < 3 * members
    ):
        degree += 1
    return exponents_up_to(degree, dimensions)


@functools.cache
def exponents_up_to(degree: int, dimensions: int) -> np.ndarray:
    """The monomials of at most this total degree, one row each, by rising degree."""
    axes = range(dimensions)
    return np.array(
        [
            [chosen.count(axis) for axis in axes]
            for total in range(degree + 1)
            for chosen in itertools.combinations_with_replacement(axes, total)
        ],
        np.int32,
    )


def chebyshev(xp: ModuleType, unit: Any, exponents: np.ndarray) -> Any:
    """Products of Chebyshev polynomials at points (..., d) of the unit box."""
    x = 2 * unit - 1
    table = [xp.ones_like(x), x]
    for _ in range(exponents.max() - 1):
        table.append(2 * x * table[-1] - table[-2])
    factors = xp.stack(table, axis=-2)[..., exponents, np.arange(exponents.shape[1])]
    return math.prod(factors[..., axis] for axis in range(exponents.shape[1]))


def _bent(unit: Any, bend: AnyArray | float) -> Any:
    """A rational map of [0, 1] onto itself; a positive bend stretches the low end."""
    return unit * (1 + bend) / (1 + bend * unit)


def unit_points(
    points: Numbers,
    bend: np.ndarray | float = 0.0,
    logarithmic: np.ndarray | tuple[bool, ...] | bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points scaled to their own bounding box, with its corner and size."""
    points = np.asarray(points, float)
    points = np.where(logarithmic, np.log(np.where(logarithmic, points, 1)), points)
    lower, size = points.min(axis=0), np.ptp(points, axis=0)
    size = np.where(size > 0, size, np.where(lower != 0, np.abs(lower), 1))
    return _bent((points - lower) / size, bend), lower, size


def polynomial_table(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A polynomial basis at the points, one row each, and the degree of each column."""
    exponents = _exponents(*unit.shape)
    return chebyshev(np, unit, exponents), exponents.sum(axis=1)


def _spline(kernel: np.ndarray, tail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, extra = tail.shape
    system = np.block([[kernel, tail], [tail.T, np.zeros((extra, extra))]])
    inverse = np.linalg.pinv(system, rcond=1e-14, hermitian=True)[:count]
    return inverse[:, :count], inverse[:, count:]


def _least_degree(table: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Polynomials, as columns, taken degree by degree while they tell the points apart."""
    basis = np.zeros((len(degrees), 0))
    for degree in np.unique(degrees):
        candidates = np.eye(len(degrees))[:, degrees == degree]
        known = np.linalg.qr(table @ basis)[0]
        new = table @ candidates - known @ (known.T @ table @ candidates)
        _, values, directions = np.linalg.svd(new, full_matrices=False)
        basis = np.hstack([basis, candidates @ directions[values > RANK_TOLERANCE].T])
    return basis


def distinct(points: np.ndarray) -> np.ndarray:
    """The index of each distinct point, in an order that does not depend on theirs."""
    return np.unique(points, axis=0, return_index=True)[1]


def apart(nodes: np.ndarray) -> np.ndarray:
    """`distinct` in the unit box, where a rerun at nearly the same point counts as a repeat."""
    first = distinct(nodes.round(SAME_DIGITS))
    pairs = KDTree(nodes[first]).query_pairs(_TWINS, np.inf, output_type="ndarray")
    return np.delete(first, pairs[:, 1])


def twins(points: np.ndarray) -> np.ndarray:
    """For each point, the one among those `apart` that stands for it."""
    nodes = unit_points(points)[0]
    return (kept := apart(nodes))[KDTree(nodes[kept]).query(nodes)[1]]


def _feature_weights(nodes: np.ndarray, scheme: str, usable: np.ndarray) -> np.ndarray:
    """The matrix from features (hats, cubes, polynomials) to the weights of the usable nodes."""
    count = len(nodes)
    table, degrees = polynomial_table(nodes)
    kept = np.flatnonzero(usable)[apart(nodes[usable])]
    gaps = nodes[kept, None] - nodes[kept]
    # A parameter that never varies must not stand in for the constant.
    idle = (_exponents(*nodes.shape) > 0) & (np.ptp(nodes[kept], axis=0) == 0)
    table = table[kept] * ~np.any(idle, axis=1)
    matrix = np.zeros((count, 2 * count + len(degrees)))
    if scheme == "polynomial" and (basis := _least_degree(table, degrees)).shape[1] == len(kept):
        matrix[kept, 2 * count :] = np.linalg.solve((table @ basis).T, basis.T)
        return matrix
    low = table[:, degrees <= 2]
    quadratic = scheme != "linear" and np.linalg.matrix_rank(low, RANK_TOLERANCE) == low.shape[1]
    highest = 2 if quadratic else 1
    if scheme == "polynomial":  # Too many points for one: a spline adds what the best leaves.
        highest = max(
            [highest, *(d for d in degrees if np.sum(degrees <= d) <= _TAIL_SHARE * len(kept))]
        )
    tail = np.flatnonzero(degrees <= highest)
    if scheme == "linear":
        kernel, first = np.prod(1 - np.abs(gaps) / 2, axis=-1), 0
    else:
        kernel, first = np.linalg.norm(gaps, axis=-1) ** 3, count
    blocks = _spline(kernel, table[:, tail])
    matrix[np.ix_(kept, first + kept)], matrix[np.ix_(kept, 2 * count + tail)] = blocks
    return matrix


def _weights_at(
    unit: np.ndarray, nodes: np.ndarray, scheme: str, usable: np.ndarray
) -> Float[np.ndarray, "points k"]:
    """What `Weights` gives, in NumPy, at points in the coordinates of the nodes."""
    gaps = unit[:, None] - nodes
    hats, cubes = np.prod(1 - np.abs(gaps) / 2, axis=-1), np.linalg.norm(gaps, axis=-1) ** 3
    features = np.hstack([hats, cubes, chebyshev(np, unit, _exponents(*nodes.shape))])
    weights = features @ _feature_weights(nodes, scheme, usable).T
    return weights / weights.sum(axis=1, keepdims=True)


def factors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix of feature weights as its singular directions, and its components along them.

    Its entries grow as the cube of the runs, and cancel. Kept apart like this, their round-off
    lands in the roughest directions, which runs that vary smoothly do not feel.
    """
    used = matrix[:, matrix.any(axis=0)]
    directions = np.linalg.svd(used, used.shape[1] < min(matrix.shape))[0][:, : min(matrix.shape)]
    return directions, directions.T @ matrix


class Weights(eqx.Module):
    """Weights that sum to 1 and pick out a run at its own parameter.

    The arrays have the same shapes for all schemes, and repeated points get no weight, so
    changing either compiles nothing.
    """

    logarithmic: Bool[Array, " d"]
    lower: Float[Array, " d"]
    size: Float[Array, " d"]
    bend: Float[Array, " d"]
    nodes: Float[Array, "k d"]
    directions: Float[Array, "k k"]
    components: Float[Array, "k features"]

    def unit(self, mu: Float[Array, " d"]) -> Float[Array, " d"]:
        """A point in the coordinates of the nodes."""
        least = _LOWEST_SHARE * jnp.exp(jnp.where(self.logarithmic, self.lower, 0))
        mu = jnp.where(self.logarithmic, jnp.log(jnp.maximum(mu, least)), mu)
        return _bent((mu - self.lower) / self.size, self.bend)

    def features(self, unit: Array) -> Array:
        """Hats and cubes round each run, and polynomials."""
        gaps = unit[None] - self.nodes
        hats = math.prod(1 - magnitude(gap) / 2 for gap in gaps.T)
        cubes = safe_sqrt(jnp.sum(gaps**2, axis=1)) ** 3
        table = chebyshev(jnp, unit, _exponents(*self.nodes.shape))
        return jnp.concatenate([hats, cubes, table])

    def combined(self, mu: Float[Array, " d"]) -> Float[Array, " k"]:
        """The weights, with round-off in their sum; or a table that they were put on."""
        return dot(self.directions, dot(self.components, self.features(self.unit(mu))))

    def __call__(self, mu: Float[Array, " d"]) -> Float[Array, " k"]:
        weights = self.combined(mu)
        return weights / jnp.sum(weights)


class Interpolant(NamedTuple):
    """A way to interpolate.

    Attributes:
        scheme: "linear" is piecewise linear, and multilinear on a lattice; "cubic" is a
            polyharmonic spline; "polynomial" is the interpolant of least degree, up to
            12, and beyond that a spline about a polynomial of high degree.
        bend: for each parameter u in [0, 1], interpolate in u (1 + bend) / (1 + bend u).
        logarithmic: for each parameter, whether u is its logarithm.
    """

    scheme: str
    bend: np.ndarray | float = 0.0
    logarithmic: np.ndarray | tuple[bool, ...] | bool = False

    def weights(self, points: Numbers, usable: np.ndarray | None = None) -> Weights:
        """Interpolate between the points, one row each, or between the `usable` ones."""
        require_choice("interpolation", self.scheme, SCHEMES)
        nodes, lower, size = unit_points(points, self.bend, self.logarithmic)
        usable = np.ones(len(nodes), bool) if usable is None else usable
        parts = (
            lower,
            size,
            self.bend + 0 * size,
            nodes,
            *factors(_feature_weights(nodes, self.scheme, usable)),
        )
        return Weights(
            jnp.asarray(np.broadcast_to(self.logarithmic, size.shape)), *map(real, parts)
        )

    def stand_ins(self, points: np.ndarray, usable: np.ndarray) -> Float[np.ndarray, "k k"]:
        """In each row, the weights of the usable points at one of the points."""
        nodes = unit_points(points, self.bend, self.logarithmic)[0]
        return _weights_at(nodes, nodes, self.scheme, usable)

    def lebesgue_constant(self, lattice: np.ndarray) -> float:
        """The most that an error in the runs is magnified between them, along any one axis."""
        constant = 1.0
        for column in unit_points(lattice, self.bend, self.logarithmic)[0].T:
            if len(nodes := np.unique(column)[:, None]) > 2:
                between = np.linspace(nodes[:-1], nodes[1:], _PER_GAP, False).reshape(-1, 1)
                weights = _weights_at(between, nodes, self.scheme, np.ones(len(nodes), bool))
                constant = max(constant, np.abs(weights).sum(axis=1).max())
        return float(constant)


weights_at = eqx.filter_jit(Weights.__call__)

"""From a defect to the change of the state that would make it: e = J⁻¹ d."""

import abc
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxrom.core.arrays import real
from jaxrom.core.implicit import Operator
from jaxrom.core.tolerances import UNDERFLOW
from jaxrom.geometry.elements import Sparse
from jaxrom.geometry.operators import factorised
from jaxrom.models.gmres import gmres
from jaxrom.models.multigrid import Blocks, Multigrid, Pattern
from jaxrom.models.steady import field_sizes

State = Float[np.ndarray, "fields n"]
UPWIND = 0.5  # The dissipation of Rusanov's flux.
# In the Jacobian, away from shocks. The second is for where corrections diverge at once.
DISSIPATIONS = 0.05, 0.15
_RELAXATION = 0.7  # Of each correction, since the Jacobian is not exactly the answer's.
_KRYLOV = 0.1, 30  # The tolerance of GMRES, and its most steps.
_RIDGE = 1e-6  # Of the mixing, relative.


class Posed(eqx.Module):
    """The equations at one parameter point, for conserved states."""

    @abc.abstractmethod
    def residual(self, w: Array, blend: Array) -> Array:
        """What each volume loses. The interpolated `blend` has the boundary's data."""

    @abc.abstractmethod
    def compact(self, about: Array, least: Array) -> Operator:
        """A like residual that reads only across each face, with at `least` some dissipation."""


@eqx.filter_jit
def residual_of(posed: Posed, w: Array, blend: Array) -> Array:
    """`Posed.residual`, compiled."""
    return posed.residual(w, blend)


@eqx.filter_jit
def _blocks(pattern: Pattern, posed: Posed, w: Array, least: Array) -> tuple[Blocks, Array]:
    """The Jacobian, scaled to entries of order one, and the scales of its rows and columns."""
    sizes = field_sizes(w)
    found = pattern.blocks(jax.linearize(posed.compact(w, least), w)[1], w)
    found *= (sizes.T / sizes)[None, ..., None]
    rows = 1 / jnp.abs(found).sum(axis=(0, 1, 2))
    return found * rows[None, None, None], jnp.stack(
        jnp.broadcast_arrays(rows[None] / sizes, sizes)
    )


@eqx.filter_jit
def _iterated(
    posed: Posed, w: Array, least: Array, cycle: Operator, scales: Array, defect: Array
) -> Array:
    (rows, columns), product = scales, jax.linearize(posed.compact(w, least), w)[1]
    found = gmres(lambda x: rows * product(columns * x), cycle, rows * defect, *_KRYLOV)
    return columns * found[0]


class Factors:
    """Each answer's Jacobian is factorised, in an order of the volumes that is found once.

    The equations may have more volumes than the `links`, which are then ignored.
    """

    def __init__(self, links: Sparse, volumes: int | None = None) -> None:
        self.pattern = Pattern.of(links)
        self.probing = self.pattern if volumes is None else self.pattern.padded(volumes)
        self.places = factorised(links + scipy.sparse.diags_array(2 * links.sum(axis=1))).perm_c
        self.order = np.argsort(self.places)

    def __call__(self, posed: Posed, w: Array, least: Array) -> Callable[[State], State]:
        """The inverse of the Jacobian at a state. It gives NaN if there is none."""
        width, count = self.pattern.columns.shape
        found = (np.asarray(x)[..., :count] for x in _blocks(self.probing, posed, w, least))
        blocks, (rows, columns) = found
        try:  # An upwind block may start with a zero, and the elimination does not pivot.
            inverses = np.linalg.inv(np.moveaxis(blocks[0], -1, 0))
            blocks = np.moveaxis(inverses @ np.moveaxis(blocks[:width], -1, 1), 1, -1).astype("f4")
            factors = factorised(self.pattern.matrix(blocks, self.order), ordered=True)
        except (RuntimeError, np.linalg.LinAlgError):
            return lambda defect: np.nan * defect

        def solve(defect: State) -> State:
            rhs = np.einsum("nfg,gn->nf", inverses, rows * defect)
            found = factors.solve(rhs[self.order].ravel().astype("f4"))
            return columns * found.reshape(-1, len(defect))[self.places].T

        return solve


class Iterations:
    """Where factors would be too large: GMRES, with one multigrid cycle for the whole box."""

    def __init__(self, links: Sparse, posed: Posed, w: Array) -> None:
        multigrid = Multigrid.of(links)
        blocks, self.scales = _blocks(multigrid.pattern, posed, w, real(UPWIND))
        self.cycle = eqx.filter_jit(Multigrid.cycle)(multigrid, blocks)

    def __call__(self, posed: Posed, w: Array, least: Array) -> Callable[[State], State]:
        """As `Factors`."""
        return lambda defect: np.asarray(
            _iterated(posed, w, least, self.cycle, self.scales, real(defect))
        )


def corrected(
    error_of: Callable[[State], State], w: State, error: State
) -> Iterator[tuple[State, State]]:
    """Ever better states with their errors, by Anderson's mixing, while those are finite."""
    scale = w.std(axis=1, keepdims=True) + UNDERFLOW
    steps, rows = [], []
    while np.isfinite(error).all() and error.any():
        steps.append(w - _RELAXATION * error)
        rows.append((error / scale).ravel())
        products = np.inner(rows, rows)
        mix = np.linalg.solve(products + _RIDGE * np.diag(np.diag(products)), np.ones(len(rows)))
        error = error_of(w := np.tensordot(mix / mix.sum(), steps, 1))
        yield w, error

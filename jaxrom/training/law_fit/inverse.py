"""From a defect to the change of the state that would make it: e = J⁻¹ d."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from jaxrom.core.arrays import real
from jaxrom.core.implicit import Operator
from jaxrom.geometry.operators import factorised
from jaxrom.geometry.triangulation import Sparse
from jaxrom.models.central_scheme import UPWIND
from jaxrom.models.gmres import gmres
from jaxrom.models.multigrid import Blocks, Multigrid, Pattern
from jaxrom.models.steady import field_sizes
from jaxrom.training.law_fit.balance import Posed, State
from jaxrom.training.settings import LAW_FIT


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
    found = gmres(lambda x: rows * product(columns * x), cycle, rows * defect, *LAW_FIT.krylov)
    return columns * found[0]


class Factors:
    """Each answer's Jacobian is factorised, in an order of the volumes that is found once."""

    def __init__(self, links: Sparse) -> None:
        self.pattern = Pattern.of(links)
        self.places = factorised(links + scipy.sparse.diags_array(2 * links.sum(axis=1))).perm_c
        self.order = np.argsort(self.places)

    def __call__(self, posed: Posed, w: Array, least: Array) -> Callable[[State], State]:
        """The inverse of the Jacobian at a state. It gives NaN if there is none."""
        blocks, (rows, columns) = map(np.asarray, _blocks(self.pattern, posed, w, least))
        try:  # An upwind block may start with a zero, and the elimination does not pivot.
            inverses = np.linalg.inv(np.moveaxis(blocks[0], -1, 0))
            blocks = np.moveaxis(inverses @ np.moveaxis(blocks, -1, 1), 1, -1).astype("f4")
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

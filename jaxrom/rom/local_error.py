"""Where an answer may be wrong: it is varied by the nearby runs' leave-one-out errors."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import real, safe_sqrt
from jaxrom.rom.kriged_fit import KrigedFit
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.history import History
from jaxrom.spaces.kriging import leave_one_out
from jaxrom.spaces.weights import apart

if TYPE_CHECKING:
    from jaxrom.rom.rom import Rom

_NEAREST = 12  # Runs whose misses are tried.
_STEP = 0.5  # Of such a miss: the gaps round an answer are half as wide as round a run left out.
_EVERYWHERE = 0.1  # Of the mean error: resampling leaves some wherever the runs agree.


class Scatter(NamedTuple):
    """An answer, others that are about as likely, and the factor on their differences per field."""

    state: Float[Array, "fields *cells"]
    others: Float[Array, "tried fields *cells"]
    shares: Float[Array, " tried"]
    factors: Float[Array, " fields"]

    def mean(self, values: Array) -> Array:
        """Of something that is computed from each of the others."""
        return jnp.sum(self.shares.reshape(-1, *[1] * (values.ndim - 1)) * values, axis=0)


def _cell_means(values: Array) -> Array:
    return jnp.mean(values, axis=tuple(range(1, values.ndim)), keepdims=True)


def contrasts(rom: "Rom") -> Float[Array, "runs runs"]:
    """Each row weighs a run against its prediction by the others."""
    if isinstance(rom.fit, KrigedFit):
        return rom.fit.misses
    nodes = np.asarray(rom.weights.nodes, float)
    found, kept = np.zeros((len(nodes),) * 2), apart(nodes)
    found[np.ix_(kept, kept)] = leave_one_out(nodes[kept])[0]
    return real(found).astype(rom.dtype)


def can_vary(rom: "Rom", rows: Array, q: Array) -> bool:
    """False for the coefficients of a ROM of other runs, as when two ROMs share a plot."""
    return isinstance(rom.space, History) or q.shape == rows.shape[1:]


def _by_the_runs(rom: "Rom", rows: Array, mu: Array, q: Array) -> tuple[Array, Array]:
    """Other coefficients, and their shares."""
    gaps = jnp.sum((rom.weights.unit(mu)[None] - rom.weights.nodes) ** 2, axis=1)
    closeness = jnp.any(rows != 0, axis=1).astype(gaps.dtype) / (gaps + jnp.mean(gaps) / len(gaps))
    closeness, nearest = jax.lax.top_k(closeness, min(_NEAREST, len(rows)))
    # A run at the edge is predicted from afar. Like weights give its miss the size of the others.
    moves = rows[nearest] / jnp.maximum(
        jnp.linalg.norm(rows[nearest, : len(rows)], axis=1, keepdims=True), 1
    )
    return q[None] + _STEP * moves, closeness / closeness.sum()


def scatter(rom: "Rom", rows: Array, mu: Array, q: Array, estimates: Array) -> Scatter:
    """The factors give the others' differences, in the mean, the L1 norm of the `estimates`."""
    space = rom.space
    shown = space.blend if isinstance(space, AlignedDictionary) else space.reconstruct
    if isinstance(space, History):  # Its error is mostly in the places of its own fronts.
        mus = space.nearby(mu)
        qs, shares = jnp.tile(q, (len(mus), 1)), jnp.full(len(mus), 1 / len(mus), q.dtype)
    else:
        qs, shares = _by_the_runs(rom, rows, mu, q)
        mus = jnp.tile(mu, (len(qs), 1))
    states = jax.lax.map(
        lambda own: rom.limited(shown(own[0], rom.steps, None, True, own[1]), mu),
        (jnp.concatenate([q[None], qs]), jnp.concatenate([mu[None], mus])),
    )
    found = Scatter(states[0], states[1:], shares, estimates)
    usual = _cell_means(found.mean(jnp.abs(states[1:] - states[:1]))).ravel()
    wanted = estimates * _cell_means(jnp.abs(found.state)).ravel()
    return found._replace(factors=jnp.where(usual > 0, wanted / jnp.where(usual > 0, usual, 1), 0))


def local_error(found: Scatter) -> Float[Array, "fields *cells"]:
    """The spread of the likely answers, scaled to the estimate."""
    spread = safe_sqrt(found.mean((found.others - found.state[None]) ** 2))
    spread = jnp.maximum(spread, _EVERYWHERE * _cell_means(spread))
    return found.factors.reshape(-1, *[1] * (spread.ndim - 1)) * spread

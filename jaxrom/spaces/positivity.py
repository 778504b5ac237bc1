"""Keep a blend as positive as its runs are."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.arrays import computed_once, epsilon, real

# A corner of the box may lie well below every run, so the floor must be far lower still.
_FLOOR = 1e-3
_ROUND_OFFS = 256  # A limited quantity is this far above the round-off in its mean value.


class Positivity(eqx.Module):
    """Floors for fields that no run has negative, and a limiter for the model's quantities.

    Those are concave in the state, as pressure is. So the runs' mean state is physical, and so
    is any state that is drawn far enough towards it; only cells that need it are. This is the
    scaling limiter of Zhang and Shu.
    """

    floors: Float[Array, " fields"]
    mean: Float[Array, " fields"]

    @classmethod
    def of(cls, snapshots: Float[Array, "instants members fields *cells"]) -> "Positivity":
        """The limiter for these runs."""
        values = np.asarray(snapshots)
        axes = (0, 1, *range(3, values.ndim))
        least = values.min(axis=axes)
        # Where a field is zero, a scheme that keeps its sign may still leave round-off below.
        signed = least < -np.finfo(values.dtype).eps * values.max(axis=axes)
        floors = np.where(signed, -np.inf, np.minimum(least, _FLOOR * least))
        return cls(real(floors), real(values.mean(axis=axes)))

    def __call__(
        self, state: Float[Array, "fields *cells"], positives: Callable[[Array], Array | None]
    ) -> Float[Array, "fields *cells"]:
        floors, mean = (x.reshape(-1, *[1] * (state.ndim - 1)) for x in (self.floors, self.mean))
        floors = jnp.where(floors > 0, jnp.maximum(floors, jnp.finfo(state.dtype).tiny), floors)
        state = computed_once(jnp.where(state < floors, floors, state))
        if (found := positives(state)) is None:
            return state
        safe = positives(jnp.broadcast_to(mean, state.shape))
        assert safe is not None

        def needed(found: Array, safe: Array) -> Array:
            short, least = found <= 0, _ROUND_OFFS * epsilon(state) * safe
            return jnp.where(short, (least - found) / jnp.where(short, safe - found, 1), 0)

        pull = computed_once(functools.reduce(jnp.maximum, map(needed, found, safe)))
        return state + pull * (mean - state)

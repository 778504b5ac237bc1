"""Local dictionaries: the runs nearest to a parameter, at steps around the current one."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrom.core.checks import require_count, require_type
from jaxrom.core.hints import Step
from jaxrom.models.solver import AbstractSolver
from jaxrom.spaces.dictionary import AbstractView, Dictionary
from jaxrom.spaces.space import combine


class LocalDictionary(AbstractView):
    """The part of a dictionary near a parameter and a time.

    Args:
        dictionary: all the runs.
        model: its parameter box scales the distances.
        nearest: how many of the closest runs to use; all by default.
        offsets: the time window, as steps relative to the current one. It must hold 0.

    The coefficients go over the offsets, and within each over the runs, closest first.
    """

    dictionary: Dictionary
    scale: Float[Array, " d"]
    members: Int[Array, " nearest"]
    offsets: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        dictionary: Dictionary,
        model: AbstractSolver,
        *,
        nearest: int | None = None,
        offsets: Sequence[int] = (0,),
    ) -> None:
        for given, kind in ((dictionary, Dictionary), (model, AbstractSolver)):
            require_type(given, kind, "LocalDictionary(dictionary, model, nearest=...)")
        count = len(dictionary.parameters)
        self.dictionary = dictionary
        self.scale = model.parameters.upper - model.parameters.lower
        nearest = count if nearest is None else require_count("nearest", nearest)
        self.members = jnp.arange(min(nearest, count), dtype=jnp.int32)
        self.offsets = tuple(int(offset) for offset in offsets)
        if 0 not in self.offsets or (model.steady and self.offsets != (0,)):
            raise ValueError(
                f"offsets must include 0, and only 0 for a steady model; got {self.offsets}."
            )

    def near(self, mu: Array) -> "LocalDictionary":
        distance = jnp.sum(((self.parameters - mu) / self.scale) ** 2, axis=1)
        closest = jnp.argsort(distance)[: len(self.members)].astype(jnp.int32)
        return eqx.tree_at(lambda space: space.members, self, closest)

    def start(self, weights: Array) -> Array:
        kept = weights[self.members]
        kept += (1 - jnp.sum(kept)) / len(kept)
        return jnp.concatenate([kept * (offset == 0) for offset in self.offsets])

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        columns = [
            self.dictionary.columns(
                jnp.clip(step + offset, 0, self.last_step),
                cells,
                stored and not offset,
                self.members,
            )
            for offset in self.offsets
        ]
        return combine(q, jnp.concatenate(columns))

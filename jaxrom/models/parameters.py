"""The names and the box of a model's parameters."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.stats import qmc

from jaxrom.core.arrays import is_concrete, real
from jaxrom.core.checks import require_count, require_memory


class Parameters(eqx.Module):
    """Named parameters in a box, built from `{"name": (lower, upper), ...}`."""

    names: tuple[str, ...] = eqx.field(static=True)
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]

    def __init__(self, box: Mapping[str, tuple[float, float]]) -> None:
        example = 'Write for example parameters={"speed": (0.5, 2.0)}.'
        if not isinstance(box, Mapping) or not box:
            raise TypeError(f"parameters must map names to (lower, upper). {example}")
        for name, ends in box.items():
            if np.shape(ends) != (2,) or not np.all(np.isfinite(ends)) or ends[0] >= ends[1]:
                raise ValueError(
                    f"Parameter {name!r} needs finite bounds, lower first; got {ends}. {example}"
                )
        self.names = tuple(str(name) for name in box)
        self.lower, self.upper = real(np.array(list(box.values()), float).T)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.names)

    def _array(self, values: Any) -> Array:
        if isinstance(values, Mapping):
            if set(values) != set(self.names):
                raise ValueError(f"Give the parameters {self.names}; got {tuple(values)}.")
            return jnp.stack([self._array(values[name]) for name in self.names], axis=-1)
        try:
            if is_concrete(values) and not isinstance(values, jax.Array):
                values = np.asarray(values, float)  # Long lists convert far faster in NumPy.
            return jnp.asarray(values, self.lower.dtype)
        except (TypeError, ValueError):
            raise ValueError(
                f"Parameter values must be numbers, {self.size} per point for {self.names}; "
                f"got {values!r:.80}."
            ) from None

    def vector(self, mu: Any) -> Float[Array, " d"]:
        """One point as a vector, from a scalar, a sequence or a dict by name."""
        mu = self._array(mu)
        if mu.shape not in ((self.size,), ()) or mu.size != self.size:
            raise ValueError(
                f"Expected {self.size} value(s), for {self.names}; got shape {mu.shape}. "
                "For a batch use jaxrom.sweep or jax.vmap."
            )
        return mu.reshape(self.size)

    def table(self, mus: Any) -> Float[Array, "n d"]:
        """Several points as a matrix with one row each."""
        mus = self._array(mus)
        if mus.ndim == 0:
            raise ValueError(
                "Give a list of parameter points. For n of them, use model.parameters.lattice(n) "
                "or model.parameters.sample(n)."
            )
        if mus.size == 0:
            raise ValueError("The list of parameter points is empty; give at least one.")
        if mus.ndim == 1 and self.size == 1:
            mus = mus[:, None]
        if mus.ndim != 2 or mus.shape[1] != self.size:
            raise ValueError(
                f"Expected one row per point and {self.size} column(s), for {self.names}; "
                f"got shape {mus.shape}."
            )
        return mus

    def unit(self, mus: Any) -> Any:
        """Points scaled so that the box is [0, 1] in each direction."""
        return (mus - self.lower) / (self.upper - self.lower)

    def _from_unit(self, unit: np.ndarray) -> Float[Array, "n d"]:
        return real((1 - unit) * np.asarray(self.lower) + unit * np.asarray(self.upper))

    def lattice(self, count: int) -> Float[Array, "n d"]:
        """`count` evenly spaced values of each parameter, in all combinations."""
        size = require_count("count", count) ** self.size
        require_memory(24.0 * size * self.size, "This lattice", "Use fewer values, or `sample`")
        axes = np.meshgrid(*[np.linspace(0, 1, count)] * self.size, indexing="ij")
        return self._from_unit(np.stack(axes, axis=-1).reshape(-1, self.size))

    def sample(self, count: int, seed: int = 0) -> Float[Array, "n d"]:
        """`count` random points that fill the box evenly (a scrambled Halton sequence)."""
        size = require_count("count", count) * self.size
        require_memory(24.0 * size, "This sample", "Use fewer points")
        return self._from_unit(qmc.Halton(self.size, seed=seed).random(count))

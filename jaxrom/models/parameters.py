"""The names and the box of a model's parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrom.core.arrays import is_concrete, log_where, real
from jaxrom.core.checks import require_choice, require_count
from jaxrom.core.hints import Points
from jaxrom.core.memory import require_memory


class Log(NamedTuple):
    """The bounds of a positive parameter that spans decades: `{"energy": Log(1, 1e3)}`.

    It is sampled and interpolated in its logarithm. Everywhere else it is the value itself.
    """

    lower: float
    upper: float


class Parameters(eqx.Module):
    """Named parameters in a box, built from `{"name": (lower, upper), ...}` or `Log` bounds."""

    names: tuple[str, ...] = eqx.field(static=True)
    logarithmic: tuple[bool, ...] = eqx.field(static=True)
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
            if isinstance(ends, Log) and ends.lower <= 0:
                raise ValueError(
                    f"Parameter {name!r} is logarithmic, so its bounds must be above zero; got "
                    f"{ends}. Give the values themselves, as in Log(1e-3, 10), or a plain pair."
                )
        self.logarithmic = tuple(isinstance(ends, Log) for ends in box.values())
        self.names = tuple(str(name) for name in box)
        self.lower, self.upper = map(real, np.array(list(box.values()), float).T)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.names)

    def within(self, box: Mapping[str, tuple[float, float]]) -> "Parameters":
        """With other bounds for some."""
        for name in box:
            require_choice("A parameter", name, self.names)
        ends = np.array([self.lower, self.upper], float).T.tolist()
        own = zip(self.names, ends, self.logarithmic, strict=True)
        return Parameters({k: Log(*x) if log else tuple(x) for k, x, log in own} | dict(box))

    def vector(self, mu: Points) -> Float[Array, " d"]:
        """One point as a vector, from a scalar, a sequence or a dict by name."""
        return jnp.asarray(as_vector(self, mu))

    def table(self, mus: Points) -> Float[Array, "n d"]:
        """Several points as a matrix with one row each."""
        mus = _numbers(self, mus)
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
        return jnp.asarray(mus)

    def unit(self, mus: Points, box: Float[Array | np.ndarray, "2 d"] | None = None) -> Any:
        """Points scaled so that the box, or another, is [0, 1] in each direction."""
        ends = (self.lower, self.upper) if box is None else box
        lower, upper, mus = (log_where(x, self.logarithmic) for x in (*ends, mus))
        return (mus - lower) / (upper - lower)

    def from_unit(self, unit: Any, box: Any = None) -> Any:
        """The inverse of `unit`. The ends of [0, 1] give the bounds exactly."""
        lower, upper = (self.lower, self.upper) if box is None else box
        even = (1 - unit) * lower + unit * upper
        if not any(self.logarithmic):
            return even
        xp: Any = jnp if isinstance(even, jax.Array) else np
        chosen = np.array(self.logarithmic)
        lower, upper = (xp.where(chosen, bound, 1) for bound in (lower, upper))
        return xp.where(chosen, lower ** (1 - unit) * upper**unit, even)

    def _points(self, unit: np.ndarray) -> Float[Array, "n d"]:
        """In NumPy if the bounds are known, as JAX would compile for each number of points."""
        if not is_concrete(self):
            return self.from_unit(real(unit))
        return real(self.from_unit(unit, np.array([self.lower, self.upper], float)))

    def lattice(self, count: int) -> Float[Array, "n d"]:
        """`count` evenly spaced values of each parameter, in all combinations."""
        size = require_count("count", count) ** self.size
        require_memory(24.0 * size * self.size, "This lattice", "Use fewer values, or `sample`")
        axes = np.meshgrid(*[np.linspace(0, 1, count)] * self.size, indexing="ij")
        return self._points(np.stack(axes, axis=-1).reshape(-1, self.size))

    def sample(self, count: int, seed: int = 0) -> Float[Array, "n d"]:
        """`count` random points that fill the box evenly (a scrambled Halton sequence)."""
        size = require_count("count", count) * self.size
        require_memory(24.0 * size, "This sample", "Use fewer points")
        return self._points(scipy.stats.qmc.Halton(self.size, seed=seed).random(count))


def _by_name(table: Any, names: tuple[str, ...]) -> Any:
    """A DataFrame's columns, or a Series' entries, by their labels if those are text."""
    labels = list(table.columns if table.ndim == 2 else table.index)
    if not any(isinstance(label, str) for label in labels):
        return table.to_numpy()
    if all(labels.count(name) == 1 for name in names):
        return {name: np.asarray(table[name]) for name in names}
    if len(names) == 1 and (table.ndim == 1 or len(labels) == 1):  # No order to get wrong.
        return table.to_numpy()
    raise ValueError(
        f"The labels must include each of {names} once; got {labels!r:.120}. Rename them, or pass "
        ".to_numpy() to go by position."
    )


def _numbers(box: Parameters, values: Any) -> Any:
    """Values as an array. Those that are not JAX's stay in NumPy, which is far faster."""
    names, dtype = box.names, box.lower.dtype
    if hasattr(values, "iloc"):
        values = _by_name(values, names)
    if isinstance(values, Mapping):
        if set(values) != set(names):
            raise ValueError(f"Give the parameters {names}; got {tuple(values)}.")
        return jnp.stack([_numbers(box, values[name]) for name in names], axis=-1)
    if isinstance(values, list | tuple) and values and hasattr(values[0], "iloc"):
        values = [np.asarray(_numbers(box, row)) for row in values]
    if getattr(getattr(values, "dtype", None), "names", None):  # A record array.
        return _numbers(box, {name: values[name] for name in values.dtype.names})
    try:
        if isinstance(values, jax.Array) or not is_concrete(values):
            return jnp.asarray(values, dtype)
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values, float).astype(dtype)
    except (TypeError, ValueError):
        raise ValueError(
            f"Parameter values must be numbers, {len(names)} per point for {names}; "
            f"got {values!r:.80}."
        ) from None


def as_vector(box: Parameters, mu: Points) -> Any:
    """`box.vector(mu)`, in NumPy if it can be."""
    mu, size = _numbers(box, mu), len(box.names)
    if mu.shape not in ((size,), ()) or mu.size != size:
        raise ValueError(
            f"Expected {size} value(s), for {box.names}; got shape {mu.shape}. "
            "For a batch use jaxrom.sweep or jax.vmap."
        )
    return mu.reshape(size)

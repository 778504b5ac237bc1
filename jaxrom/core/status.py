"""How a solve ended. Compiled code returns these codes instead of raising."""

import enum

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Int


class Status(enum.IntEnum):
    """The outcome of a solve. `Status(code).message` says what to try."""

    OK = 0
    OUT_OF_RANGE = 1
    NOT_CONVERGED = 2
    NON_FINITE = 3
    UNPHYSICAL = 4
    CFL_EXCEEDED = 5
    BAD_PARAMETER = 6
    BAD_TIME = 7

    @property
    def message(self) -> str:
        """The cause and a remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "solved",
    Status.OUT_OF_RANGE: "the parameter is outside the trained range, so the state is "
    "extrapolated; train with members that surround it",
    Status.NOT_CONVERGED: "the iteration did not converge; allow more steps or give a better start",
    Status.NON_FINITE: "a value became NaN or infinite; check that the parameter is within its "
    "range, and then the residual, flux, source and mapping there",
    Status.UNPHYSICAL: "a density, pressure or depth is not positive; for a ROM use "
    'constraint="convex" or more members, for a full model a smaller time step',
    Status.CFL_EXCEEDED: "the time step breaks the CFL limit; use more steps or an implicit "
    "stepper",
    Status.BAD_PARAMETER: "the parameter is NaN or infinite; pass finite values",
    Status.BAD_TIME: "a requested time is outside the run; ask for times from 0 to the final time",
}


class HasStatus(eqx.Module):
    """A result with a status code, or a batch of them."""

    status: eqx.AbstractVar[Int[Array, "*batch"]]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the result can be used."""
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """Each distinct status in words. Call it outside `jit`."""
        return "; ".join(Status(int(code)).message for code in np.unique(self.status))


def flag(condition: ArrayLike, status: Status) -> Int[Array, ""]:
    """`status` where the condition holds, else OK."""
    return jnp.where(condition, jnp.int32(status.value), jnp.int32(0))


def first_failure(*codes: Array) -> Int[Array, ""]:
    """The first code that is not OK: list causes before their effects."""
    result = codes[-1]
    for code in reversed(codes[:-1]):
        result = jnp.where(code != 0, code, result)
    return result


def nan_on_failure(value: Array, status: Array) -> Array:
    """NaN after a failure. A product, unlike a `where`, spoils the derivative too."""
    failed = status > Status.OUT_OF_RANGE.value
    return value * jnp.where(failed, jnp.asarray(jnp.nan, value.dtype), 1)

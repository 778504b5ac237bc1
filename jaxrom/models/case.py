"""What a solver's settings say about its runs, beyond their fields."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxrom.core.arrays import dot
from jaxrom.models.equations import AbstractEquation


class FreeStream(eqx.Module):
    """What coefficients refer to, in the units of the fields. Each array has a row per run.

    Attributes:
        root_dynamic: the root of the dynamic pressure, which is linear in the speed.
        drag: the unit vector along which drag is measured; `lift` likewise.
        origin: the point about which moments are taken.
    """

    pressure: Float[Array, "*runs"]
    root_dynamic: Float[Array, "*runs"]
    drag: Float[Array, "*runs 3"]
    lift: Float[Array, "*runs 3"]
    origin: Float[Array, "*runs 3"]
    area: Float[Array, "*runs"]
    length: Float[Array, "*runs"]


def stream_of(gas: AbstractEquation, state: Float[Array, " fields"]) -> FreeStream:
    """That of a uniform gas, with unit sizes. Lift is towards y in 2D and z in 3D, as in SU2."""
    density, *velocity, pressure = gas.to_primitive(state)
    drag = jnp.pad(jnp.stack(velocity), (0, 3 - len(velocity)))
    span = jnp.asarray([0, 0, -1] if len(velocity) == 2 else [0, 1, 0], drag.dtype)
    root, one = jnp.sqrt(jnp.sum(drag**2) * density / 2), jnp.ones_like(density)
    return FreeStream(pressure, root, drag, jnp.cross(drag, span), 0 * drag, one, one)


class Template(eqx.Module):
    """A field's file for OpenFOAM, with gaps for its values and its boundary conditions'."""

    name: str = eqx.field(static=True)
    text: str = eqx.field(static=True)
    numbers: Float[Array, "*runs gaps"]


class Case(eqx.Module):
    """The settings of one run, or of several with a row for each.

    Attributes:
        weights: gives the weight of each run at a parameter point.
        gamma: of a perfect gas, for runs that hold no pressure.
        walls: the boundaries whose loads the solver reported.
        restart: the fields that SU2 starts from, in its order.
        bed: the elevation under a flood, if it is the same in all runs.
    """

    solver: str = eqx.field(static=True)
    weights: eqx.Module | None = None
    gamma: Float[Array, "*runs"] | None = None
    walls: tuple[str, ...] = eqx.field(static=True, default=())
    stream: FreeStream | None = None
    restart: tuple[str, ...] = eqx.field(static=True, default=())
    templates: tuple[Template, ...] = ()
    bed: Float[Array | np.ndarray, " n"] | None = None

    def at(self, rows: PyTree, mu: Float[Array, " d"]) -> PyTree:
        """Some of the settings at a parameter point. What all runs share stays exact."""
        shares = self.weights(mu)  # type: ignore[misc, operator]
        return jax.tree.map(lambda x: x[0] + dot(shares, x - x[:1]), rows)

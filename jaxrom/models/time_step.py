"""Choose a stable number of steps from coarse trial runs over the parameter box."""

import math
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.modules import replace
from jaxrom.geometry.grid import CurvilinearGrid, Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.parameters import Parameters
from jaxrom.models.reconstructions import PiecewiseConstant
from jaxrom.models.scheme import AbstractScheme
from jaxrom.models.shallow_water import ShallowWater

_MANY_STEPS = 1e6  # Seconds a solve even on a small grid, and minutes for a training.


@eqx.filter_jit
def _fastest_crossing(scheme: AbstractScheme, initial: Callable, end: float, mus: Array) -> Array:
    """The largest rates of waves and of diffusion, in runs with adaptive steps and no diffusion."""

    def run(mu: Array) -> Array:
        placed = scheme.placed(mu)
        inviscid = replace(placed, diffusion=None) if getattr(scheme, "diffusion", None) else placed

        def step(carry: tuple) -> tuple:
            w, t, fastest = carry
            rates = jnp.stack(
                [f(w, t, mu).max() for f in (placed.wave_rate, placed.diffusion_rate)]
            )
            dt = jnp.clip(0.5 / rates[0], end / 1e6, end / 200)
            return (
                w + dt * inviscid.stepping(dt).rate(w, t, mu),
                t + dt,
                jnp.maximum(fastest, rates),
            )

        zero = jnp.zeros((), mu.dtype)
        start = (scheme.initial_state(initial, mu), zero, jnp.zeros(2, mu.dtype))
        return jax.lax.while_loop(lambda carry: carry[1] < end, step, start)[2]

    return jnp.max(jax.lax.map(run, mus), axis=0)


def _refinement(fine: Grid, coarse: Grid) -> float:
    """How many times narrower the narrowest cells of one grid are than the other's."""

    def narrowest(grid: Grid) -> np.ndarray:
        if not isinstance(grid, CurvilinearGrid):
            return np.array([np.diff(np.asarray(x)).min() for x in grid.edges])
        corners, areas = np.asarray(grid.corners), np.abs(np.asarray(grid.volumes))
        across = [np.hypot(*np.diff(corners, axis=axis)) for axis in (2, 1)]
        longer = (
            np.maximum(across[0][1:], across[0][:-1]),
            np.maximum(across[1][:, 1:], across[1][:, :-1]),
        )
        return np.array([np.min(areas / length) for length in longer])

    return float(np.max(narrowest(coarse) / narrowest(fine)))


def stable_steps(
    scheme: AbstractScheme,
    initial: Callable,
    parameters: Parameters,
    end: float,
    explicit: bool,
    by_cell: bool,
) -> int:
    """Steps to the time `end` that keep the CFL number at 0.7, or 0.45 above first order.

    Diffusion counts for an explicit method only. A law that is given `by_cell` needs its own grid.
    """
    coarse, finer = scheme.grid, 1.0
    if not (by_cell or isinstance(coarse, Mesh)):
        coarse = coarse.coarsened({1: 512, 2: 48}.get(len(coarse.shape), 16))
        finer = _refinement(scheme.grid, coarse)
    mus = parameters.lattice(3) if parameters.size < 4 else parameters.sample(32)
    pilot = replace(scheme, grid=coarse, reconstruction=PiecewiseConstant())
    waves, diffusion = np.asarray(_fastest_crossing(pilot, initial, end, mus)).tolist()
    rate = waves * finer + explicit * diffusion * finer**2
    if not math.isfinite(rate) and scheme.source is not None:
        bare = _fastest_crossing(replace(pilot, source=None), initial, end, mus)
        if np.isfinite(bare).all():
            water = isinstance(scheme.equation, ShallowWater)
            raise ValueError(
                "The source makes a trial run give NaN or infinity: it is too stiff for the time "
                "step, or divides by zero. "
                + ("For friction use ShallowWater(manning=...), which allows dry cells. " * water)
                + "Guard its divisions, or pass more steps=."
            )
    if not math.isfinite(rate):
        raise ValueError(
            "A trial run to choose the time step gave NaN or infinity. Check that the initial "
            "and boundary states are physical over the whole parameter box, or pass steps=."
        )
    if rate * end > _MANY_STEPS and rate > 2 * waves * finer:
        warnings.warn(
            f"Diffusion makes this model take over {rate * end:.0e} explicit steps. Give "
            'stepper="trapezoidal" and steps=, or use fewer cells.',
            stacklevel=5,
        )
    # A multiple of 40 puts halves, quarters, fifths and tenths of the run on whole steps.
    return 40 * max(math.ceil(rate * end / (0.7 if scheme.reach == 1 else 0.45) / 40), 1)

"""Time steppers, written once for whole grids and for stencils."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array

# Shu-Osher stages: the weight of the step's first state, and the stage's time within the step.
EXPLICIT = {
    "forward_euler": ((0.0, 0.0),),
    "ssprk2": ((0.0, 0.0), (1 / 2, 1.0)),
    "ssprk3": ((0.0, 0.0), (3 / 4, 1.0), (1 / 3, 1 / 2)),
}
# The weight of the rate at the end of the step.
IMPLICIT = {"backward_euler": 1.0, "trapezoidal": 0.5}

# (state, time) -> rate of change. On a stencil the rate covers fewer cells than the state.
Rate = Callable[[Array, Any], Array]
# (state, like) -> the middle of the state that `like` covers.
Crop = Callable[[Array, Array], Array]


def explicit_step(name: str, rate: Rate, crop: Crop, w: Array, t: Array, dt: float) -> Array:
    """The state after one step of an explicit method."""
    stage = w
    for weight, when in EXPLICIT[name]:
        change = rate(stage, t + when * dt)
        stage = crop(stage, change) + dt * change
        if weight:
            stage += weight * (crop(w, stage) - stage)
    return stage


def implicit_residual(
    name: str, rate: Rate, crop: Crop, w: Array, t: Array, dt: float
) -> Callable[[Array], Array]:
    """The residual of one implicit step from w, as a function of the next state."""
    late = IMPLICIT[name]
    known = w
    if late < 1:
        change = rate(w, t)
        known = crop(w, change) + (1 - late) * dt * change

    def residual(w_next: Array) -> Array:
        change = rate(w_next, t + dt)
        return crop(w_next, change) - crop(known, change) - late * dt * change

    return residual

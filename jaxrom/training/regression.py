"""The regression of the true error on the indicator."""

import numpy as np
from jaxtyping import Array

from jaxrom.core.arrays import real
from jaxrom.core.checks import require_type
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import Points
from jaxrom.core.modules import replace
from jaxrom.core.parallel import map_points
from jaxrom.core.tolerances import ROUND_OFFS
from jaxrom.models.solver import relative_error
from jaxrom.rom.estimate import IndicatorMultiple
from jaxrom.rom.rom import Rom


def _compare(rom: Rom, mu: Array) -> tuple[Array | None, Array]:
    solution = rom.solve(mu)
    return solution.indicator, relative_error(solution.state, rom.model.solve(mu).state)


@numpy_promotion()
def regress_error(rom: Rom, mus: Points, *, progress: bool | None = None) -> Rom:
    """The same ROM, with `error_estimate` fitted as a multiple of its indicator.

    The full model is solved at each of `mus`, which should not be runs. The line goes through
    the origin, because a zero residual means no error.
    """
    require_type(rom, Rom, "regress_error(rom, points)")
    points = rom.parameters.table(mus)
    indicators, errors = map_points(_compare, rom, points, 1, what="full solves", progress=progress)
    if indicators is None:
        raise ValueError("This surrogate has no indicator. Give it one with hyper_reduce.")
    usable = np.isfinite(indicators) & (errors > ROUND_OFFS * np.finfo(errors.dtype).eps)
    if not usable.any():
        raise ValueError("No point gave a usable error; give points between the members.")
    slope = real(np.sum(errors[usable] * indicators[usable]) / np.sum(indicators[usable] ** 2))
    return replace(rom, estimator=IndicatorMultiple(slope))

"""Drop the digits of a trained space that its accuracy does not need, so that its file is small."""

import numpy as np
from jaxtyping import Float

from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.kriging import KrigingWeights, leave_one_out
from jaxrom.spaces.weights import Weights, apart

# Of what a run's prediction by the others misses at a point. Rounding has under a third of its
# step, so even an answer that a fit makes five times better gains under 0.2% of its error.
_STEP = 1 / 32
_VELOCITY_STEP = 2.0**-13  # Of a vertex's largest: a front that moves 30 cells is 0.001 off.
_NODE_STEP = 2.0**-26  # Of a node's travel, which may be a million of its cell's heights.
_FINEST = 2.0**-24  # Of a value.


def rounded(
    values: np.ndarray, steps: np.ndarray, axis: int, finest: float = _FINEST
) -> np.ndarray:
    """To multiples of the power of two below each step, which is the same along an axis."""
    steps = np.maximum(steps, finest * np.abs(values).max(axis=axis, keepdims=True, initial=0))
    exponents = np.frexp(steps)[1] - 1
    return np.ldexp(np.round(np.ldexp(values, -exponents)), exponents) + 0.0  # No negative zeros.


def rounded_nodes(nodes: Float[np.ndarray, "runs nodes axes"]) -> np.ndarray:
    """Shapes are mostly blends of a few, and then all later ones pack into almost nothing."""
    travel = np.ptp(nodes, axis=0)
    return np.where(travel > 0, rounded(nodes, _NODE_STEP * travel, 0, 2.0**-50), nodes)


def rounded_resampled(run: Float[np.ndarray, "instants fields n"]) -> np.ndarray:
    """To single precision about each field's least size. Further digits are the interpolation's."""
    sizes = np.abs(run)
    steps = _FINEST * (sizes - sizes.min(axis=-1, keepdims=True))
    return np.where(steps > 0, rounded(run, steps, -1, 0), run)


def _misses(runs: Float[np.ndarray, "instants runs a b"], nodes: np.ndarray) -> np.ndarray:
    """The median, since a front that one run alone has must not coarsen the others."""
    kept = apart(nodes)
    contrast = leave_one_out(nodes[kept])[0]
    contrast /= np.linalg.norm(contrast, axis=1, keepdims=True)
    each = (np.abs(np.tensordot(contrast, own[kept], 1)) for own in runs)
    return np.array([np.median(misses, axis=0, keepdims=True) for misses in each])


def rounded_frame(space: FlowFrame, weights: Weights) -> FlowFrame:
    """For a ROM with these weights. Splines and polynomials may be far better than kriging."""
    if len(apart(nodes := np.asarray(weights.nodes, float))) < 3:
        return space
    aligned, in_place, modes = map(np.asarray, (space.aligned, space.in_place, space.modes))
    share = _STEP if isinstance(weights, KrigingWeights) else _STEP**2
    steps, own = share * _misses(aligned, nodes), slice(space.first, space.first + space.shape[1])
    moving = steps[:, :, own].swapaxes(2, 3) * np.asarray(space.mobility)[:, None, None]
    staying = np.maximum(share * _misses(in_place, nodes), moving)
    correcting = steps[-1] if space.carried else steps[-1, :, own]
    fastest = np.abs(modes).max(axis=(1, 3), keepdims=True)
    return replace(
        space,
        aligned=real(rounded(aligned, steps, 1)),
        in_place=real(rounded(in_place, staying, 1)),
        modes=real(rounded(modes, _VELOCITY_STEP * fastest, 1)),
        corrections=real(rounded(np.asarray(space.corrections), correcting, 0)),
    )

"""From the runs' rates to the scaled times at which they are aligned."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxrom.alignment.rates import Rates
from jaxrom.core.arrays import real
from jaxrom.spaces.clocks import Clocks
from jaxrom.spaces.weights import Interpolant
from jaxrom.training.members import frame_steps, geometric
from jaxrom.training.settings import FRAMING


def frame_stages(rates: Rates, frames: int) -> np.ndarray:
    """Half the usual keyframes until the slowest run ends, and more where others do."""
    last, fine = FRAMING.beyond_fastest * rates.values.max(), 16 * frames
    early = np.array(frame_steps(fine, max(frames // 2, 1))[:-1]) / fine
    count = np.clip(FRAMING.stage_budget * frames / len(rates.values), frames / 2, 3 * frames)
    # No closer than the instants at which the runs were kept.
    return np.r_[early, geometric(1, last, max(np.log(last) / count, 0.5 / frames))]


class Timing(NamedTuple):
    """The runs' time scales, and which runs reach each of the `levels` of scaled time."""

    rates: Rates
    drift: float
    levels: np.ndarray
    reached: Bool[np.ndarray, "levels members"]

    @classmethod
    def of(cls, rates: Rates, drift: float, stages: np.ndarray, reached: np.ndarray) -> "Timing":
        """A run is used up to the keyframe before its last, and fades out on the way there."""
        ahead = np.concatenate([reached[1:], reached[-1:]])
        changes = np.flatnonzero(np.any(ahead[1:] != ahead[:-1], axis=1))
        levels = np.unique(np.r_[0, changes, changes + 1, len(stages) - 1])
        return cls(rates, drift, stages[levels], ahead[levels])

    def clocks(self, points: np.ndarray, interpolant: Interpolant, usable: np.ndarray) -> Clocks:
        """Time scales whose stand-ins interpolate between the usable runs that got so far."""
        groups = [usable & reached for reached in self.reached]
        groups = [group if group.any() else usable for group in groups]
        known = {group.tobytes(): group for group in groups}
        tables = {key: interpolant.stand_ins(points, group) for key, group in known.items()}
        values, logarithmic, _ = self.rates
        return Clocks(
            real(np.log(values) if logarithmic else values),
            jnp.asarray(logarithmic),
            real(self.drift),
            real(self.levels),
            real(np.array([tables[group.tobytes()] for group in groups])),
        )

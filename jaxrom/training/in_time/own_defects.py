"""What a march misses of the runs, carried over to a new flow by weights that vary in space.

A run's defect lies at its own fronts. So each cell kriges the defects over the flow round it, and
not over the parameters: a run counts where its march looks like the new one.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxrom.core.tolerances import TINY, UNDERFLOW
from jaxrom.geometry.elements import Sparse
from jaxrom.training.settings import IN_TIME

States = Float[np.ndarray, "runs fields n"]


class OwnDefects:
    """Those of one instant. `step` averages over each cell and its neighbours."""

    def __init__(self, marched: States, defects: States, units: np.ndarray, step: Sparse) -> None:
        self.scales = units[:, None]
        self.marched, self.defects, self.step = marched / self.scales, defects, step
        gaps = np.stack([self._gaps(own) for own in marched], axis=1)
        self.usual = gaps.mean(axis=(1, 2)) + TINY * gaps.mean() + UNDERFLOW
        covariances = self._covariances(gaps / self.usual[:, None, None])
        self.inverses = np.linalg.inv(covariances + IN_TIME.kernel[1] * np.eye(len(marched)))

    def _gaps(self, state: np.ndarray) -> Float[np.ndarray, "n runs"]:
        gaps = np.mean((self.marched - state / self.scales) ** 2, axis=1).T
        for _ in range(IN_TIME.blur):
            gaps = self.step @ gaps
        return gaps

    @staticmethod
    def _covariances(gaps: np.ndarray) -> np.ndarray:
        return np.exp(-np.sqrt(gaps)) + IN_TIME.kernel[0]

    def __call__(
        self, state: Float[np.ndarray, "fields n"], usable: Bool[np.ndarray, " runs"]
    ) -> Float[np.ndarray, "fields n"]:
        """The defect to expect of another march."""
        near = self._covariances(self._gaps(state) / self.usual[:, None]) * usable
        weights, out = (self.inverses @ near[..., None]), np.flatnonzero(~usable)
        if len(out):  # The inverse of the usable runs' block, from that of the whole.
            block = self.inverses[:, out[:, None], out]
            weights -= self.inverses[..., out] @ np.linalg.solve(block, weights[:, out])
        return np.einsum("nj,jfn->fn", weights[..., 0] * usable, self.defects)

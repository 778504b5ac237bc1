"""The runs' histories on a 1D grid, with the waves of any run at any kept instant."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrom.alignment.families import field_scales, wave_curves, wave_shares, wave_units
from jaxrom.alignment.member_graph import spanning_links
from jaxrom.alignment.profiles import Profiles, jumps, reconstruct
from jaxrom.core.tolerances import ROUND_OFF

# States (runs, fields, cells) -> the flux's Jacobian on each face (runs, faces, f, f).
Jacobians = Callable[[np.ndarray], np.ndarray]


class Runs:
    """States of the runs, and what is known of their waves.

    Args:
        states: (instants, runs, fields, cells).
        times: of the instants, from 0.
        unit: the runs' parameters, scaled to the unit box.
        periodic: whether the grid is.
        jacobians: from the model, if there is one; waves are then told apart by family.
        lengths: how many of the instants each run has; by default all.

    Attributes:
        sampled: whether the states are values at points, whose jumps have no width.
    """

    sampled = False

    def __init__(
        self,
        states: Float[np.ndarray, "instants members fields cells"],
        times: Float[np.ndarray, " instants"],
        unit: Float[np.ndarray, "members d"],
        periodic: bool,
        jacobians: Jacobians | None = None,
        lengths: Int[np.ndarray, " members"] | None = None,
    ) -> None:
        self.states, self.times, self.unit, self.periodic = states, times, unit, periodic
        self.members, self.cells = states.shape[1], states.shape[-1]
        self.ends = times[np.full(self.members, -1) if lengths is None else lengths - 1]
        self._jacobians = jacobians
        self._shares: dict[int, np.ndarray] = {}
        variation = np.array([np.abs(np.diff(instant)).sum(axis=-1) for instant in states]).max(0)
        self.active = np.any(variation > np.finfo(states.dtype).eps ** 0.5 * variation.max(0), 1)
        # A state that is flat and never changes is known at any time.
        unchanging = np.all(states[0] == states[-1], axis=(1, 2)) & ~self.active
        self.ends = np.where(unchanging & (len(times) > 1), np.inf, self.ends)
        self.root, self.links = spanning_links(unit, self.active)

    def reaching(self, times: Float[np.ndarray, " members"]) -> Bool[np.ndarray, " members"]:
        """The runs that reach these times. If none with waves does, the nearest to it."""
        short = times - self.ends
        least = short[self.active].min() if self.active.any() else short.min()
        return short <= max(least, ROUND_OFF)

    def _shares_at(self, instant: int) -> np.ndarray:
        if instant not in self._shares:
            states = self.states[instant]
            jacobians = None if self._jacobians is None else self._jacobians(states).astype(float)
            self._shares[instant] = wave_shares(states.astype(float), jacobians, self.periodic)
        return self._shares[instant]

    def waves(self, instants: np.ndarray, members: np.ndarray) -> tuple[Profiles, np.ndarray]:
        """The profile and the wave curve of each (instant, run) pair."""
        states = self.states[instants, members].astype(float)
        scales = field_scales(states)
        profiles = reconstruct(states, scales, self.periodic)
        shares = np.array([self._shares_at(i)[j] for i, j in zip(instants, members, strict=True)])
        return profiles, wave_curves(profiles, shares, scales)

    def strengths(self, instant: int) -> Float[np.ndarray, "members faces channels"]:
        """Each family's rises and then its falls on every face, as shares of all the waves."""
        states = self.states[instant].astype(float)
        sizes = np.sum(np.abs(jumps(states, self.periodic)) / field_scales(states), axis=1)
        signed = self._shares_at(instant) * (sizes * wave_units(sizes))[..., None]
        return np.maximum(np.concatenate([signed, -signed], axis=2), 0)

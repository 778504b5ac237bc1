"""How the fronts move from one saved instant to the next: one velocity field for all runs.

It is Lucas and Kanade's method on the mesh, from wide blurs to narrow ones. Each window finds its
own motion, so a front that stands still stays while others pass.
"""

import numpy as np
from jaxtyping import Float

from jaxrom.alignment.mesh_registration import Runs, blurred, flows
from jaxrom.alignment.settings import Registration
from jaxrom.core.tolerances import UNDERFLOW
from jaxrom.geometry.elements import at_corners
from jaxrom.geometry.operators import averaging_step
from jaxrom.geometry.tracking import Tracker
from jaxrom.geometry.triangulation import Triangulation

Velocity = Float[np.ndarray, "vertices d"]


class Drift:
    """On one mesh."""

    def __init__(self, mesh: Triangulation, tracker: Tracker, settings: Registration) -> None:
        self.mesh, self.tracker, self.settings = mesh, tracker, settings
        self.step, self.free = averaging_step(mesh.links), mesh.freedoms()
        widths = at_corners(mesh.corners, mesh.sizes, mesh.count) ** (1 / mesh.dimension)
        widths = np.log(np.where(widths > 0, widths, widths.mean()))
        self.widths = np.exp(blurred(self.step, widths[None, :, None], settings.least_blur)[0])

    def halfway(self, velocity: Velocity, before: Runs, after: Runs) -> tuple[Runs, Runs]:
        """Both, moved to the time between them."""
        paths = flows(self.tracker, np.stack([-velocity, velocity]))
        first, second = (self.mesh.linear_reader(*half) for half, _ in paths)
        return np.stack([first @ run for run in before]), np.stack([second @ run for run in after])

    def _change(self, before: Runs, after: Runs, window: float) -> Velocity:
        """A reweighted Gauss-Newton step, in each window alone."""
        misses = np.hstack(list(after - before))
        slopes = self.mesh.gradients(np.hstack(list(after + before)) / 2) * self.widths[..., None]
        weighed = slopes / np.hypot(misses, np.abs(misses).mean() + UNDERFLOW)[:, None]
        terms = weighed @ np.concatenate([slopes, -misses[:, None]], axis=1).swapaxes(1, 2)
        terms = blurred(self.step, terms.reshape(1, len(terms), -1), window).reshape(terms.shape)
        matrices, pulls = terms[..., :-1], terms[..., -1:]
        floor = self.settings.drift_damping * np.trace(matrices, axis1=1, axis2=2).mean()
        moves = np.linalg.solve(matrices + (floor + UNDERFLOW) * np.eye(pulls.shape[1]), pulls)
        moves = blurred(self.step, moves[None, ..., 0], window)[0] * self.widths
        return (self.free @ (self.free.swapaxes(1, 2) @ moves[..., None]))[..., 0]

    def __call__(self, before: Runs, after: Runs) -> Velocity:
        """The field whose flow carries the scaled runs `before` to those `after`."""
        velocity, cells = (
            np.zeros(self.mesh.vertices.shape),
            self.mesh.count ** (1 / self.mesh.dimension),
        )
        widest = max(self.settings.widest_blur * cells, self.settings.least_blur)
        for blur in widest / 2.0 ** np.arange(round(np.log2(widest)) + 1):
            ends = [blurred(self.step, runs, blur) for runs in (before, after)]
            # A wide rise or fall is a change of strength, and would be taken for motion.
            ends = [x - blurred(self.step, x, 2 * blur) for x in ends]
            now = self.halfway(velocity, *ends)
            for _ in range(self.settings.steps):
                change = self._change(*now, max(blur, self.settings.drift_window))
                tried = self.halfway(velocity + change, *ends)
                if np.abs(tried[0] - tried[1]).sum() >= np.abs(now[0] - now[1]).sum():
                    break
                velocity, now = velocity + change, tried
        return velocity

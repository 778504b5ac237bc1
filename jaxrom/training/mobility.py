"""Where on a mesh the runs are better blended in place than moved.

A solver's errors belong to its mesh, as do corners and edges. Moving them only adds noise.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxrom.alignment.mesh_registration import blurred
from jaxrom.alignment.settings import Registration
from jaxrom.core.tolerances import SMALL, UNDERFLOW
from jaxrom.geometry.operators import averaging_step
from jaxrom.geometry.triangulation import Triangulation
from jaxrom.spaces.kriging import leave_one_out

Runs = Float[np.ndarray, "runs fields n"]
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly between 0 and 1.


def _between_neighbours(nodes: np.ndarray) -> Float[np.ndarray, "runs runs"]:
    """The weights of a point on the way from each run to its nearest."""
    every, gone = np.eye(len(nodes)), np.arange(1, len(nodes) + 1)[:, None] * _GOLDEN % 1
    return every + gone * (every[KDTree(nodes).query(nodes, 2)[1][:, 1]] - every)


def mobility(
    mesh: Triangulation,
    runs: Runs,
    nodes: Float[np.ndarray, "runs d"],
    gain: Callable[[np.ndarray], Runs],
    settings: Registration,
) -> Float[np.ndarray, " n"]:
    """The share of the aligned blend at each point, from predicting each run by the others.

    `gain` gives that blend less the plain one, for rows of weights. The runs must be distinct.
    """
    if len(nodes) < 3:
        return np.ones(runs.shape[2])
    contrast, size = leave_one_out(nodes)[0], runs.std(axis=2).mean(axis=0)[:, None] + UNDERFLOW
    # A run at the edge is predicted from afar, and counts less.
    scale = size * np.linalg.norm(contrast, axis=1)[:, None, None]
    change, needed = (
        gain(np.eye(len(nodes)) - contrast) / scale,
        np.tensordot(contrast, runs, 1) / scale,
    )
    between = gain(_between_neighbours(nodes)) / size
    sums = np.stack(
        [x.sum(axis=(0, 1)) for x in (change * (change - needed), change**2, between**2)]
    )
    sums = blurred(
        averaging_step(mesh.links), (mesh.from_points @ sums.T)[None], settings.mobility_blur
    )
    excess, seen, at_stake = sums[0, mesh.points].T
    # A wave may pass a point only between two runs, so what the folds do not show keeps moving.
    in_place = excess / (np.maximum(seen, at_stake) + SMALL * seen.mean() + UNDERFLOW)
    # The square keeps the maps where the evidence is mixed: half of a plain blend splits a shock.
    return 1 - in_place.clip(0, 1) ** 2

"""Pick new runs: where a score is worst, and apart from each other."""

import numpy as np
from jaxtyping import Float

from jaxrom.core.tolerances import SAME
from jaxrom.models.parameters import Parameters

Points = Float[np.ndarray, "n d"]


def gaps(box: Parameters, candidates: Points, points: np.ndarray) -> Float[np.ndarray, " n"]:
    """How far each candidate is from the nearest of the points, in the unit box."""
    candidates, points = (np.asarray(box.unit(x)) for x in (candidates, points))
    return np.abs(candidates[:, None] - points).max(axis=2).min(axis=1)


def worst_candidates(
    box: Parameters, candidates: Points, scores: np.ndarray, members: np.ndarray, count: int
) -> np.ndarray:
    """Up to `count` candidates. A score counts less where one just picked will bring it down."""
    now = before = gaps(box, candidates, members)
    picked = members[:0]
    while len(picked) < count and (left := now > SAME).any():
        remaining = scores[left] * (now[left] / before[left]) ** 2
        # Round-off must not decide a tie: the candidate farthest from the runs wins it.
        tied = remaining >= remaining.max() * (1 - SAME)
        chosen = candidates[left][[np.argmax(np.where(tied, now[left].round(6), -1))]]
        picked, now = (
            np.concatenate([picked, chosen]),
            np.minimum(now, gaps(box, candidates, chosen)),
        )
    return picked

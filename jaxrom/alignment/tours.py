"""Whether points lie on a curve, and their order along it: the shortest tour through them."""

import numpy as np
import scipy
from jaxtyping import Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from jaxrom.alignment.settings import BARE_POINTS
from jaxrom.core.tolerances import ROUND_OFF

Points = Float[np.ndarray, "n axes"]
Order = Int[np.ndarray, " n"]

_SAMPLED, _BALLS = 2000, 16  # Enough to tell a curve from a sheet, at a cost that is bounded.


def thinness(points: Points, dimensions: int) -> float:
    """How far a point's neighbours typically spread out of so many dimensions, for their reach."""
    some = points[:: max(len(points) // _SAMPLED, 1)]
    count = min(BARE_POINTS.neighbours * dimensions, len(points))
    near = points[KDTree(points).query(some, count)[1]]
    spreads = np.linalg.svd(near - near.mean(axis=1, keepdims=True), compute_uv=False)
    return float(np.median(spreads[:, dimensions] / spreads[:, 0]))


def on_a_curve(points: Points) -> bool:
    """For distinct points in two or three dimensions."""
    if thinness(points, 1) > BARE_POINTS.thin:
        return False
    gaps, near = KDTree(points).query(points, min(BARE_POINTS.neighbours, len(points)))
    graph = sparse.csr_array((gaps.ravel(), near.ravel(), near.shape[1] * np.arange(len(near) + 1)))
    tree = sparse.csgraph.minimum_spanning_tree(graph)
    some = points[:: max(len(points) // _BALLS, 1)]
    radii, inside = KDTree(points).query(some, max(len(points) // 8, 2))
    strands = tree.sum(axis=1)[inside].sum(axis=1) / (2 * radii[:, -1])
    short = tree.sum() < BARE_POINTS.longest * np.linalg.norm(np.ptp(points, axis=0))
    return bool(short and np.median(strands) < BARE_POINTS.strands)


def _greedy_path(points: Points) -> Order:
    """Join the nearest loose ends until one path is left."""
    links: list[list[int]] = [[] for _ in points]
    pieces = scipy.cluster.hierarchy.DisjointSet(range(len(points)))
    while pieces.n_subsets > 1:
        ends = np.flatnonzero([len(own) < 2 for own in links])
        gaps, near = KDTree(points[ends]).query(
            points[ends], min(BARE_POINTS.neighbours, len(ends))
        )
        for place in np.argsort(gaps, axis=None, kind="stable"):
            a, b = int(ends[place // near.shape[1]]), int(ends[near.flat[place]])
            if len(links[a]) < 2 and len(links[b]) < 2 and pieces.merge(a, b):
                links[a].append(b)
                links[b].append(a)
    path = [next(i for i, own in enumerate(links) if len(own) == 1)]
    while len(path) < len(points):
        path.append(next(i for i in links[path[-1]] if i not in path[-2:]))
    return np.array(path)


def _shortened(points: Points, path: Order, closed: bool) -> Order:
    """Reverse a stretch (2-opt) or move a point, while either helps.

    An open path is a tour through one more point, which is at no distance from any.
    """
    tree, spare = KDTree(points), len(points)
    padded, tour = np.vstack([points, points[:1]]), path if closed else np.r_[path, spare]

    place = np.argsort(tour)

    def gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.linalg.norm(padded[a] - padded[b], axis=-1) * (a != spare) * (b != spare)

    def improve(i: int) -> bool:
        nonlocal tour, place
        a, b = tour[i], tour[(i + 1) % len(tour)]
        step = gap(a, b)
        near = np.r_[tree.query_ball_point(padded[a], step * (1 - ROUND_OFF)), tour[-1]]
        j = place[near[(near != a) & (near != b)].astype(int)]
        before, c, after = tour[j - 1], tour[j], tour[(j + 1) % len(tour)]
        turned = step + gap(c, after) - gap(a, c) - gap(b, after)
        moved = step + gap(before, c) + gap(c, after) - gap(a, c) - gap(c, b) - gap(before, after)
        if max(turned.max(initial=0), moved.max(initial=0)) <= ROUND_OFF * step:
            return False
        if turned.max() >= moved.max():
            low, high = sorted([i, j[turned.argmax()]])
            tour = np.r_[tour[: low + 1], tour[high:low:-1], tour[high + 1 :]]
        else:
            k = j[moved.argmax()]
            tour = np.insert(np.delete(tour, k), i + (k > i), tour[k])
        place = np.argsort(tour)
        if not closed:
            tour = np.roll(tour, -1 - place[spare])
            place = np.argsort(tour)
        return True

    quiet = 0
    while quiet < 2:  # A pass sees only the moves in its own direction.
        tour = tour[::-1] if closed else np.roll(tour[::-1], -1)
        place = np.argsort(tour)
        steps = gap(tour, np.roll(tour, -1))
        within = tree.query_ball_point(padded[tour], steps * (1 - ROUND_OFF), return_length=True)
        # A step can be bettered only if another point is nearer than the next, or is an end.
        doubtful = (within > 1 + (np.roll(steps, 1) < steps)) | (steps > 2 * np.roll(steps, 1))
        quiet = 0 if sum(map(improve, np.flatnonzero(doubtful).tolist())) else quiet + 1
    return tour[:spare]


def _turns(points: Points) -> Float[np.ndarray, " n"]:
    """The angle by which a closed tour turns at each point."""
    steps = np.roll(points, -1, axis=0) - points
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    return np.arccos(np.clip(np.sum(steps * np.roll(steps, 1, axis=0), axis=1), -1, 1))


def curve_order(points: Points) -> tuple[Order, bool]:
    """The order of distinct points along their curve, and whether it wraps round.

    A closed curve with a sharp corner, as at a trailing edge, is cut there: no wave passes it.
    """
    start = _greedy_path(points)
    path, tour = (_shortened(points, start, closed) for closed in (False, True))
    steps = np.linalg.norm(points[np.roll(tour, -1)] - points[tour], axis=1)
    gaps = steps / np.maximum(np.roll(steps, 1), np.roll(steps, -1))
    turns, longest = _turns(points[tour]), steps.argmax()
    corner = turns + np.roll(turns, 1)  # A blunt edge turns in two steps.
    # To close an open curve, a tour must turn sharply in more places than one.
    others = np.roll(turns, -corner.argmax())[1:-1]
    if np.sum(others**2) > np.sum(_turns(points[path])[1:-1] ** 2) + (np.pi / 2) ** 2:
        return path, False
    if gaps[longest] > BARE_POINTS.gap:
        return np.roll(tour, -1 - longest), False
    return np.roll(tour, -corner.argmax()), bool(corner.max() < BARE_POINTS.sharp)

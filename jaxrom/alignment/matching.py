"""Match curves of wave strength to a template, by dynamic programming.

A template is a row of bins, each with a mass P in every channel. A curve is cut into as many
pieces, with masses m, so as to maximise the Bhattacharyya affinity

    sum over bins and channels of sqrt(P m).

This is elastic registration in the Fisher-Rao metric. Two like waves match quantile by
quantile whatever their widths and strengths, and a wave without a partner costs nothing.
"""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxrom.alignment.curves import at_nodes, nodes_of, progress, resampled
from jaxrom.alignment.settings import LINES

_BATCH = 16  # Curves at a time, which keeps the scores in cache.


def piece_roots(curves: np.ndarray, bins: int) -> Float[np.ndarray, "channels curves lengths ends"]:
    """sqrt(m) of every piece between two candidate cuts, by its length, longest first."""
    count = LINES.cuts_per_bin * bins
    longest = int(LINES.longest_piece * count)
    even = resampled(curves, count).transpose(2, 0, 1).astype(np.float32, order="C")
    padded = np.pad(even, ((0, 0), (0, 0), (longest, 0)), "edge")
    masses = even[:, :, None] - sliding_window_view(padded, count + 1, axis=2)
    return np.sqrt(np.abs(masses, out=masses), out=masses)


def best_cuts(roots: np.ndarray, template: Float[np.ndarray, "bins channels"]) -> tuple:
    """For each curve of `piece_roots`, the cuts as shares of its length, and their affinity."""
    channels, count, lengths, ends = roots.shape
    scores = np.sqrt(template, dtype=np.float32) @ roots.reshape(channels, -1)
    scores = scores.reshape(len(template), count, lengths, ends)
    best = np.full((count, lengths - 1 + ends), -np.inf, np.float32)
    best[:, lengths - 1] = 0
    starts = sliding_window_view(best, ends, axis=1)
    for score in scores:
        score += starts
        score.max(axis=1, out=best[:, lengths - 1 :])
    cuts, each = np.full((len(template) + 1, count), ends - 1), np.arange(count)
    for index in reversed(range(len(template))):
        choice = scores[index][each, :, cuts[index + 1]].argmax(axis=1)
        cuts[index] = cuts[index + 1] - (lengths - 1 - choice)
    return cuts.T / (ends - 1), best[:, -1]


def first_cuts(curves: np.ndarray, template: np.ndarray) -> Float[np.ndarray, "curves cuts"]:
    """The best of all matches, to a fraction of a bin."""
    batches = (curves[start : start + _BATCH] for start in range(0, len(curves), _BATCH))
    return np.concatenate([best_cuts(piece_roots(b, len(template)), template)[0] for b in batches])


def refined_cuts(curves: np.ndarray, template: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The same match, with every cut free to move by ever smaller steps."""
    lengths, roots, each = progress(curves), np.sqrt(template), np.arange(len(curves))
    moves = np.tile(np.array([0.0, -1, 1]), (len(template) + 1, 1))
    moves[[0, -1]] = 0
    for halving in range((LINES.pieces // LINES.bins).bit_length() + 1):
        tried = np.clip(
            cuts[..., None] + moves / (LINES.cuts_per_bin * len(template) * 2**halving), 0, 1
        )
        passed = at_nodes(curves, nodes_of(lengths, tried))
        masses = np.maximum(passed[:, 1:, None] - passed[:, :-1, :, None], 0)
        scores = np.einsum("ebstc,bc->bste", np.sqrt(masses), roots)
        crossed = tried[:, 1:, None] < tried[:, :-1, :, None]
        scores[crossed.transpose(1, 2, 3, 0)] = -np.inf
        best = np.zeros((3, len(curves)))
        for score in scores:
            score += best[:, None]
            best = score.max(axis=0)
        origins, choice = scores.argmax(axis=1), np.zeros(cuts.shape[::-1], int)
        for index in reversed(range(len(template))):
            choice[index] = origins[index, choice[index + 1], each]
        cuts = np.take_along_axis(tried, choice.T[..., None], -1)[..., 0]
    return cuts


def piece_masses(curves: np.ndarray, cuts: np.ndarray) -> Float[np.ndarray, "curves bins channels"]:
    """What each curve holds between its cuts."""
    return np.maximum(np.diff(at_nodes(curves, nodes_of(progress(curves), cuts)), axis=1), 0)


def matched_nodes(
    curves: np.ndarray, template: np.ndarray, cuts: np.ndarray, pieces: int
) -> Float[np.ndarray, "curves points"]:
    """The nodes of each curve that match `pieces` + 1 points spread evenly over the template.

    Within a bin, points match by quantiles of the channels, each scaled to the template's mass.
    """
    edges = nodes_of(progress(curves), cuts)
    at_edges = at_nodes(curves, edges)
    weights = template / (
        np.diff(at_edges, axis=1) + LINES.faint * template + np.finfo(np.float32).tiny
    )
    bins, nodes = np.arange(len(template) + 1), np.arange(curves.shape[1])
    wanted = np.linspace(0, len(template), pieces + 1)
    found = np.empty((len(curves), pieces + 1))
    for row, (curve, edge, at_edge, weight) in enumerate(
        zip(curves, edges, at_edges, weights, strict=True)
    ):
        inside = np.clip(np.searchsorted(edge, nodes, "right") - 1, 0, len(template) - 1)
        whole = np.einsum("bc,bc->b", np.diff(at_edge, axis=0), weight)
        gone = np.einsum("nc,nc->n", curve - at_edge[inside], weight[inside])
        place = inside + np.clip(gone / np.where(whole > 0, whole, 1)[inside], 0, 1)
        after = np.searchsorted(nodes, edge)
        found[row] = np.interp(
            wanted, np.insert(place, after, bins), np.insert(nodes * 1.0, after, edge)
        )
    found[:, 0], found[:, -1] = 0, nodes[-1]
    return found

"""Bring any number of curves into line with a template that is learnt from them."""

import numpy as np
from jaxtyping import Float

from jaxrom.alignment.curves import at_nodes, nodes_of, progress, resampled
from jaxrom.alignment.matching import first_cuts, matched_nodes, piece_masses, refined_cuts
from jaxrom.alignment.settings import LINES

_CORRELATED = 256  # Points round a periodic domain at which shifts are tried.


def _even_template(masses: Float[np.ndarray, "curves bins channels"]) -> tuple:
    """The curves' mean, cut again into bins of equal length, and the old bins at the new cuts."""
    mean = np.cumsum(np.pad(masses.mean(axis=0), ((1, 0), (0, 0))), axis=0)[None]
    places = nodes_of(progress(mean), np.linspace(0, 1, LINES.bins + 1)[None])
    return np.maximum(np.diff(at_nodes(mean, places)[0], axis=0), 0), places


def _turned(curves: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Periodic curves that start at the given nodes instead."""
    nodes = np.round(starts)[:, None] + np.arange(curves.shape[1])
    turned = at_nodes(curves, nodes, curves[:, -1] - curves[:, 0])
    return turned - turned[:, :1]


def _strength_along(curves: np.ndarray) -> Float[np.ndarray, "curves points channels"]:
    """The root of the wave strength in even stretches of the domain."""
    places = np.linspace(0, LINES.domain_length, _CORRELATED + 1)[None]
    passed = at_nodes(curves, nodes_of(curves[..., 0] - curves[:, :1, 0], places))
    return np.sqrt(np.maximum(np.diff(passed[..., 1:], axis=1), 0))


def rotations(first: np.ndarray, second: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """How far round each periodic curve of `second` is its partner in `first`, in turns.

    A repeating pattern matches at several shifts, so those near `expected` are favoured.
    """
    spectra = [np.fft.rfft(_strength_along(curves), axis=1) for curves in (first, second)]
    # Fronts of two runs never all coincide: a blur of 1/32 of a turn lets them count.
    blur = np.exp(-((2 * np.pi * np.arange(_CORRELATED // 2 + 1) / 32) ** 2) / 2)
    overlap = np.fft.irfft(np.sum(spectra[0].conj() * spectra[1], axis=-1) * blur, _CORRELATED)
    astray = (np.arange(_CORRELATED) / _CORRELATED - expected[:, None] + 0.5) % 1 - 0.5
    chosen = np.argmax((overlap + np.finfo(np.float32).eps) * (1 - astray**2), axis=1)
    return expected + astray[np.arange(len(astray)), chosen]


def _round_a_ring(opened: np.ndarray, template: np.ndarray) -> Float[np.ndarray, "curves points"]:
    """The mean of two matches, cut open at opposite places. Each fades out towards its own cut.

    A match cannot move the ends of its curves, so it is poor near them.
    """
    half, last = LINES.bins // 2, opened.shape[1] - 1
    cuts = refined_cuts(opened, template, first_cuts(opened, template))
    edges = nodes_of(progress(opened), cuts)
    middle = np.round(edges[:, [half]])
    turned, rolled = _turned(opened, middle[:, 0]), np.roll(template, -half, axis=0)
    edges = np.clip(np.c_[edges[:, half:-1], edges[:, : half + 1] + last] - middle, 0, last)
    edges[:, 0], edges[:, -1] = 0, last
    other = refined_cuts(turned, rolled, at_nodes(progress(turned)[..., None], edges)[..., 0])
    first = matched_nodes(opened, template, cuts, LINES.pieces)
    second = middle + matched_nodes(turned, rolled, other, LINES.pieces)
    second = np.c_[second[:, LINES.pieces // 2 : -1] - last, second[:, : LINES.pieces // 2 + 1]]
    nodes = second + (first - second) * np.sin(np.linspace(0, np.pi, LINES.pieces + 1)) ** 2
    return np.minimum(np.maximum.accumulate(nodes, axis=1), nodes[:, -1:])


def register(
    curves: Float[np.ndarray, "curves nodes channels"], root: int, turns: np.ndarray | None = None
) -> Float[np.ndarray, "curves points"]:
    """Each curve's fractional nodes at LINES.pieces + 1 points of a common coordinate.

    The template starts as the curve `root` and becomes the mean of the matched curves, so the cost
    is linear in their number. The ends of open curves match. Periodic ones need `turns`, roughly
    how far round each is; they are cut open at a new place in each round, so that no error there
    lasts, and their nodes run on past the last.
    """
    template = np.maximum(np.diff(resampled(curves[[root]], LINES.bins)[0], axis=0), 0)
    starts, opened, last = np.zeros(len(curves)), curves, curves.shape[1] - 1
    if turns is not None:
        places = turns - turns[root]
        along = curves[..., 0] - curves[:, :1, 0]
        starts = np.round(nodes_of(along, LINES.domain_length * (places[:, None] % 1))[:, 0])
        starts += last * np.floor(places)
        opened = _turned(curves, starts)
    for _ in range(LINES.rounds):
        cuts = first_cuts(opened, template)
        template, places = _even_template(piece_masses(opened, cuts))
        cuts = at_nodes(cuts[..., None], np.repeat(places, len(curves), axis=0))[..., 0]
        if turns is not None:
            half = LINES.bins // 2
            starts = starts + np.round(nodes_of(progress(opened), cuts[:, [half]])[:, 0])
            opened, template = _turned(curves, starts), np.roll(template, -half, axis=0)
    if turns is not None:
        return starts[:, None] + _round_a_ring(opened, template)
    return matched_nodes(curves, template, refined_cuts(curves, template, cuts), LINES.pieces)

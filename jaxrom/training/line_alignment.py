"""Learn monotone maps on a 1D grid: match the waves, place knots, then refine."""

import numpy as np
import scipy.linalg

from jaxrom.core.arrays import real
from jaxrom.spaces.polish import Balance
from jaxrom.training.member_graph import roughness, spanning_links
from jaxrom.training.warping import blur, coarse_cell, match, wave_features

_KNOTS = 129
_FINEST_BLUR = 1.4
# Weights of the objective, for values scaled to their range and lengths to the domain. They
# were chosen by a search over eleven scalar laws and systems.
_POSITION_WEIGHT, _POSITION_DECAY = 300.0, 0.002
_VALUE_DECAY, _VALUE_SPREAD = 0.05, 2e-5
_STIFFNESS, _STIFFNESS_IN_TIME, _RIGIDITY = 2e-6, 1e-4, 0.06


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, *array.shape[2:])


def _sample(values: np.ndarray, x: np.ndarray, periodic: bool) -> np.ndarray:
    """Values (batch, k, fields, cells) at positions (batch, k, knots)."""
    cells = values.shape[-1]
    x = x % cells if periodic else np.clip(x, 0, cells - 1)
    low = np.minimum(x.astype(int), cells - (1 if periodic else 2))[:, :, None]
    left = np.take_along_axis(values, low, -1)
    return left + (x[:, :, None] - low) * (np.take_along_axis(values, (low + 1) % cells, -1) - left)


def _increasing(x: np.ndarray, reference: np.ndarray, cells: int, periodic: bool) -> np.ndarray:
    """Nearby knots that rise at least 1% as fast as the reference, and have the right ends."""
    x = x.copy()
    if periodic:
        x[..., 0] = (x[..., 0] + x[..., -1] - cells) / 2
        x[..., -1] = x[..., 0] + cells
    else:
        x[..., 0], x[..., -1] = 0, cells - 1
    x -= 0.01 * reference
    x = np.clip(x, x[..., :1], x[..., -1:])
    falling = np.minimum.accumulate(x[..., ::-1], axis=-1)[..., ::-1]
    return (np.maximum.accumulate(x, axis=-1) + falling) / 2 + 0.01 * reference


def _place_knots(values: np.ndarray, x: np.ndarray, periodic: bool) -> np.ndarray:
    """The same maps on new knots, which crowd where the members are steep."""
    cells = values.shape[-1]
    steepness = np.linalg.norm(blur(values, 1.5, periodic, order=1), axis=2, keepdims=True)
    knots = np.empty((*x.shape[:2], min(_KNOTS, cells // 2 + 1)))
    for frame, maps in enumerate(x):
        mean = maps.mean(axis=0)
        fine = np.linspace(mean[0], mean[-1], 2 * cells)
        dense = np.array([np.interp(fine, mean, member) for member in maps])
        density = _sample(steepness[frame, None], dense[None], periodic).mean(axis=(0, 1, 2)) ** 0.4
        density += 0.7 * density.mean() + 1e-12
        density = np.minimum(density, density.sum() / knots.shape[-1])
        total = np.cumsum(density)
        chosen = np.interp(np.linspace(total[0], total[-1], knots.shape[-1]), total, fine)
        knots[frame] = [np.interp(chosen, mean, member) for member in maps]
    return knots


def _refine(
    values: np.ndarray,
    x: np.ndarray,
    width: float,
    periodic: bool,
    value_form: np.ndarray,
    position_form: np.ndarray,
    stiffness: float,
    reference: np.ndarray,
    iterations: int,
    rigidity: float = 0.0,
) -> np.ndarray:
    """Levenberg-Marquardt on two quadratic forms across the members, and a stretch penalty.

    Lengths are in units of the domain, so the weights do not depend on the grid.
    """
    batch, members, _, cells = values.shape
    slopes, values = blur(values, width, periodic, 1) * cells, blur(values, width, periodic)
    spans = np.diff(reference) / cells
    weights = (
        np.pad(spans, ((0, 0), (0, 0), (1, 0))) / 2 + np.pad(spans, ((0, 0), (0, 0), (0, 1))) / 2
    )
    # Steep fronts resist stretching. Moved rigidly they keep their mass under resampling, so
    # integrals, and their gradients, do not ripple as a front crosses the cells.
    jumps = (
        np.sum(_sample(slopes, (x[..., 1:] + x[..., :-1]) / 2, periodic) ** 2, axis=2) / cells**2
    )
    springs = (stiffness + rigidity * jumps.mean(axis=1, keepdims=True)) / spans

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sampled, shift = _sample(values, x, periodic), (x - reference) / cells
        rough = (value_form @ sampled.reshape(batch, members, -1)).reshape(sampled.shape)
        tension = springs * np.diff(shift)
        pull = weights * (position_form @ shift) - np.diff(tension, prepend=0, append=0)
        energy = np.sum(weights * np.sum(rough * sampled, axis=2) + pull * shift, axis=(1, 2))
        return energy, rough, pull

    energy, rough, pull = evaluate(x)
    damping = np.full((batch, 1, 1), 0.04)
    for _ in range(iterations):
        slope = _sample(slopes, x, periodic)
        gradient = weights * np.sum(rough * slope, axis=2) + pull
        # Upper band storage, with the members fastest, then the knots, then the batch.
        band = np.zeros((members + 1, batch, x.shape[-1], members))
        for offset in range(members):
            overlap = np.sum(slope[:, : members - offset] * slope[:, offset:], axis=2)
            entry = np.diagonal(value_form, offset)[:, None] * overlap
            entry += np.diagonal(position_form, offset)[:, None]
            if offset == 0:
                entry += damping * (np.max(value_form) * overlap + 0.2)
            band[members - offset, ..., offset:] = (weights * entry).swapaxes(1, 2)
        links = springs.swapaxes(1, 2)
        band[-1, :, 1:] += links
        band[-1, :, :-1] += links
        band[0, :, 1:] = -links
        if not periodic:
            band[-1, :, 0] = band[-1, :, -1] = 1e12
        step = scipy.linalg.solveh_banded(
            band.reshape(members + 1, -1), gradient.swapaxes(1, 2).ravel()
        )
        step = step.reshape(batch, -1, members).swapaxes(1, 2) * cells
        trial = _increasing(x - step, reference, cells, periodic)
        found = evaluate(trial)
        better = found[0] < energy
        for old, new in zip((x, energy, rough, pull), (trial, *found), strict=True):
            old[better] = new[better]
        damping *= np.where(better, 0.3, 8)[:, None, None]
    return x


def _widths(cells: int) -> list[float]:
    """Blur widths from the resolution of the first match down to about a cell."""
    widest = 1.5 * coarse_cell(cells)
    return list(
        np.geomspace(
            widest, _FINEST_BLUR, 1 + int(np.ceil(np.log(widest / _FINEST_BLUR) / np.log(3)))
        )
    )


def _across_members(
    values: np.ndarray, features: np.ndarray, unit: np.ndarray, periodic: bool, travel: np.ndarray
) -> np.ndarray:
    frames, members, _, cells = values.shape
    activity = np.abs(np.diff(values)).sum(axis=(0, 2, 3))
    active = activity > 1e-3 * activity.max()
    root, links = spanning_links(unit, active)
    x = np.tile(np.linspace(0, cells - (not periodic), 1024), (frames, members, 1))
    if links:
        sides = [features[:, side].reshape(-1, *features.shape[2:]) for side in np.transpose(links)]
        drift = np.diff(travel[:, links]).ravel()
        matched = match(sides[0], sides[1], cells, periodic, 0.5, drift)
        curves = np.reshape(matched, (2, frames, len(links), -1))
        for frame in range(frames):
            for link, (parent, child) in enumerate(links):
                x[frame, child] = x[frame, parent]
                if active[child]:
                    x[frame, child] = np.interp(x[frame, parent], *curves[:, frame, link])
    x = _increasing(x, x[:, root, None], cells, periodic)
    value_form = roughness(unit, _VALUE_DECAY) + _VALUE_SPREAD * (np.eye(members) - 1 / members)
    position_form = _POSITION_WEIGHT * roughness(unit, _POSITION_DECAY) + 1 / members
    for width in _widths(cells):
        x = _place_knots(values, x, periodic)
        reference = x.mean(axis=1, keepdims=True)
        x = _refine(
            values,
            x,
            width,
            periodic,
            value_form,
            position_form,
            _STIFFNESS,
            reference,
            2,
            _RIGIDITY,
        )
    return x


def _along_time(
    values: np.ndarray, curves: tuple[np.ndarray, np.ndarray], x: np.ndarray, periodic: bool
) -> np.ndarray:
    """Each frame's knots, carried to the next frame by each member's own flow."""
    cells = values.shape[-1]
    start = _flat(x[:-1])
    end = np.array([np.interp(*row) for row in zip(start, *curves, strict=True)])
    pairs = np.stack([_flat(values[:-1]), _flat(values[1:])], axis=1)
    moved = _increasing(np.stack([start, end], axis=1), start[:, None], cells, periodic)
    difference, pinned = np.array([[1.0, -1], [-1, 1]]), np.diag([1e9, 0.1])
    for width in _widths(cells):
        moved = _refine(
            pairs, moved, width, periodic, difference, pinned, _STIFFNESS_IN_TIME, start[:, None], 4
        )
    return np.concatenate([moved[:, 1].reshape(x[:-1].shape), x[-1:]])


def line_knots(values: np.ndarray, unit: np.ndarray, periodic: bool) -> np.ndarray:
    """Knots (frames, 2, members, knots) for scaled snapshots (frames, members, fields, cells)."""
    features = wave_features(values, periodic)
    travel = np.zeros(values.shape[:2])
    if len(values) == 1:
        return np.stack([_across_members(values, features, unit, periodic, travel)] * 2, axis=1)
    curves = match(_flat(features[:-1]), _flat(features[1:]), values.shape[-1], periodic, 0.125)
    if periodic:  # A repeating pattern matches at several shifts; its history tells which is true.
        moves = np.mean(curves[1] - curves[0], axis=1)
        travel[1:] = np.cumsum(moves.reshape(-1, len(unit)), axis=0)
    x = _across_members(values, features, unit, periodic, travel)
    return np.stack([x, _along_time(values, curves, x, periodic)], axis=1)


def balance(values: np.ndarray, knots: np.ndarray, unbend: np.ndarray, periodic: bool) -> Balance:
    """The totals of snapshots (frames, members, fields, cells) under each other's knots."""
    widths, parts = np.diff(knots), (np.arange(16) + 0.5) / 16
    means = np.mean(
        [_sample(values, knots[..., :-1] + part * widths, periodic) for part in parts], 0
    )
    totals = np.einsum("tifl,tjl->tfij", means, widths)
    sizes = np.stack([np.abs(values).sum(-1), np.sum(np.gradient(values, axis=-1) ** 2, -1)], 1)
    return Balance(real(totals), real(sizes.swapaxes(2, 3)), real(unbend))

"""Measure the waves of a state, by characteristic family or else field by field."""

import numpy as np
from jaxtyping import Float

from jaxrom.alignment.profiles import Profiles, jumps
from jaxrom.alignment.settings import LINES
from jaxrom.core.tolerances import FLAT


def field_scales(states: Float[np.ndarray, "states fields cells"]) -> np.ndarray:
    """Each field's total variation, which frees all that follows from units and amplitudes."""
    variation = np.abs(np.diff(states)).sum(axis=-1, keepdims=True)
    size = np.abs(states).max(axis=-1, keepdims=True) + variation.mean(axis=0)
    return np.where(size > 0, variation + FLAT * size, 1)


def _eigenvalues(matrices: Float[np.ndarray, "n f f"]) -> Float[np.ndarray, "n f"]:
    """Their real parts, rising. Up to three fields, formulas are ten times faster than LAPACK."""
    size = matrices.shape[-1]
    if size > 3:
        return np.sort(np.linalg.eigvals(matrices).real)
    mean = np.trace(matrices, axis1=1, axis2=2)[:, None] / size
    centred = matrices - mean[..., None] * np.eye(size)
    squares = np.maximum(np.einsum("nij,nji->n", centred, centred), 0)[:, None]
    if size == 2:
        return mean + np.sqrt(squares / 2) * np.array([-1, 1])
    radius = np.sqrt(squares / 6)
    volume = np.einsum("ni,ni->n", centred[:, 0], np.cross(centred[:, 1], centred[:, 2]))[:, None]
    cosine = np.divide(volume, 2 * radius**3, out=np.zeros_like(volume), where=radius**3 > 0)
    turns = 2 * np.pi * np.array([1, 2, 0])
    return mean + 2 * radius * np.cos((np.arccos(np.clip(cosine, -1, 1)) + turns) / 3)


def _by_family(jump: Float[np.ndarray, "n f"], jacobian: Float[np.ndarray, "n f f"]) -> np.ndarray:
    """Split jumps along the eigenvectors, (n, families, fields), by Sylvester's projectors."""
    speeds = _eigenvalues(jacobian)
    least = np.finfo(float).eps * np.abs(speeds).max(axis=1) + np.finfo(float).tiny ** 0.1
    parts = []
    for family in range(jump.shape[1]):
        part = jump
        for other in set(range(jump.shape[1])) - {family}:
            gap = np.maximum(np.abs(speeds[:, family] - speeds[:, other]), least)
            part = np.einsum("nij,nj->ni", jacobian, part) - speeds[:, other, None] * part
            part /= np.sign(family - other) * gap[:, None]
        parts.append(part)
    return np.stack(parts, axis=1)


def wave_shares(
    states: Float[np.ndarray, "states fields cells"],
    jacobians: Float[np.ndarray, "states faces fields fields"] | None,
    periodic: bool,
) -> Float[np.ndarray, "states faces families"]:
    """Each family's share of each face's jump, with the sign of its change in the first field.

    Without the flux's Jacobians, each field stands in for a family.
    """
    scales = field_scales(states).swapaxes(1, 2)
    jump = jumps(states, periodic).swapaxes(1, 2)
    signed = jump / scales
    if jacobians is not None and states.shape[1] > 1:
        active = np.any(jump != 0, axis=-1) & np.isfinite(jacobians).all(axis=(2, 3))
        parts = _by_family(jump[active], jacobians[active])
        parts /= np.broadcast_to(scales, jump.shape)[active][:, None]
        # A family that leaves the first field alone takes its sign from the next.
        direction = parts @ 0.01 ** np.arange(states.shape[1])
        signed[active] = np.copysign(np.einsum("nkf->nk", np.abs(parts)), direction)
    total = np.einsum("snk->sn", np.abs(signed))[..., None]
    return (signed / np.where(total > 0, total, 1)).astype(np.float32)


def wave_units(sizes: Float[np.ndarray, "states jumps"]) -> Float[np.ndarray, "states 1"]:
    """The factor that makes a state's scaled jumps add up to 1, unless it is flat."""
    return 1 / (sizes.sum(axis=1, keepdims=True) + FLAT)


def wave_curves(
    profiles: Profiles,
    shares: Float[np.ndarray, "states faces families"],
    scales: Float[np.ndarray, "states fields 1"],
) -> Float[np.ndarray, "states nodes channels"]:
    """The curves that are matched: at each node, the distance and the wave strength passed so far.

    The first channel is the distance. Each family has three more: its rises, its falls, and both.
    The last lets a shock match the fan that replaces it; the others prefer like with like.
    """
    sizes = np.sum(np.abs(np.diff(profiles.values)) / scales, axis=1)
    sizes *= wave_units(sizes) / 2  # Each counts twice.
    signed = np.repeat(shares, 2, axis=1)[:, 1:-1] * sizes[..., None]
    count, nodes, families = len(signed), signed.shape[1] + 1, signed.shape[2]
    curves = np.zeros((count, nodes, 1 + 3 * families))
    curves[..., 0] = LINES.domain_length * profiles.positions / profiles.positions[:, -1:]
    rises, falls, both = np.split(curves[:, 1:, 1:], 3, axis=-1)
    np.cumsum(np.maximum(signed, 0), axis=1, out=rises)
    np.cumsum(np.maximum(-signed, 0), axis=1, out=falls)
    np.add(rises, falls, out=both)
    return curves

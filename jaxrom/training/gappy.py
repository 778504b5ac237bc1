"""DEIM sampling with a gappy reconstruction of the residual, as in GNAT."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from jaxrom.core.arrays import epsilon, real
from jaxrom.core.checks import require_count
from jaxrom.core.tolerances import ROUND_OFFS, UNDERFLOW
from jaxrom.rom.rom import Rom
from jaxrom.rom.rows import Rows
from jaxrom.training.settings import SAMPLING


@eqx.filter_jit
def _snapshots(rom: Rom, mu: Array, steps: Array) -> tuple[Array, Array]:
    """Residuals met by the unsampled ROM, and the Jacobian's columns at its middle step."""
    trial, fit = rom.trial(mu), rom.fit
    table, _ = rom.coefficients(mu)

    def residual(q: Array, step: Array) -> Array:
        return trial.step(q, fit.at(table, step), step, None)[fit.fitted, :]

    def first_and_last(step: Array) -> Array:
        tried = [fit.at(table, step), fit.at(table, trial.after(step))]
        return jnp.stack([residual(q, step) for q in tried])

    residuals, middle = jax.lax.map(first_and_last, steps), steps[len(steps) // 2]
    slopes = jax.jacfwd(residual)(fit.at(table, middle), middle)
    size = math.prod(residuals.shape[2:])
    return residuals.reshape(-1, size), slopes.reshape(size, -1).T


def _modes(rom: Rom) -> tuple[np.ndarray, int]:
    """The residual's leading singular vectors, and the number of unknowns."""
    points = np.asarray(rom.members)
    instants = int(
        np.clip(SAMPLING.gappy_probe[1] // math.prod(rom.space.shape), 12, SAMPLING.gappy_probe[0])
    )
    steps = np.unique(np.linspace(0, max(rom.steps - 1, 0), instants).astype(np.int32))
    probes = (points + points.mean(axis=0)) / 2 + 0.4 * (points - points.mean(axis=0))
    vectors = []
    for mu in probes[:: -(-len(probes) // 6)]:
        residuals, slopes = (
            np.nan_to_num(x) for x in _snapshots(rom, real(mu), jnp.asarray(steps))
        )
        # The Jacobian's columns weigh most: losing one would leave a coefficient undetermined.
        for part, weight in ((residuals, 1), (slopes, 30)):
            vectors.append(
                weight * part / (np.linalg.norm(part, axis=1, keepdims=True) + UNDERFLOW)
            )
    _, values, modes = scipy.linalg.svd(np.concatenate(vectors), full_matrices=False)
    return modes[values > ROUND_OFFS * epsilon(values) * values[0]], len(slopes)


def gappy_rows(rom: Rom, rows: int | None, instants: int) -> tuple[Rows, Rows]:
    """Rows for the fit, the same at every step, and evenly spread others for the indicator."""
    if rom.fit.window > 1 or not rom.space.linear:
        raise ValueError(
            "Cannot combine gappy sampling with a window or an aligned space: its rows and its "
            'basis are fixed in space. Use sampling="quadrature".'
        )
    size, fields, total = math.prod(rom.shape), len(rom.fit.fitted), max(rom.steps, 1)
    modes, unknowns = _modes(rom)
    count = min(require_count("rows", 3 * unknowns if rows is None else rows), size - 1)
    if count * fields < unknowns:
        raise ValueError(f"{count} rows cannot determine {unknowns} coefficients; use more rows.")
    modes = modes[: max(unknowns, count // 2)].reshape(-1, fields, size)
    pivots = scipy.linalg.qr(modes.reshape(len(modes), -1), pivoting=True, mode="r")[1]
    chosen = list(dict.fromkeys(pivots[: len(modes)] % size))[:count]
    while len(chosen) < count:  # Oversample where the reconstruction is weakest.
        sampled = modes[..., chosen].reshape(len(modes), -1)
        weakest = np.linalg.eigh(sampled @ sampled.T)[1][:, :4]
        gain = np.sum(np.tensordot(weakest, modes, (0, 0)) ** 2, axis=(0, 1))
        gain[chosen] = -1
        chosen.append(np.argmax(gain))
    cells = np.sort(chosen)
    projector = np.linalg.pinv(modes[..., cells].reshape(len(modes), -1).T, rcond=1e-6)
    others = np.setdiff1d(np.arange(size), cells)
    others = others[np.unique(np.linspace(0, len(others) - 1, count).astype(int))]

    def repeated(cells: np.ndarray, steps: np.ndarray, weight: float, **more: Array) -> Rows:
        tiled = jnp.asarray(np.tile(cells, (len(steps), 1, 1)), jnp.int32)
        weights = real(np.full(tiled.shape, weight))
        share = weights[0] * (len(steps) / total)
        return Rows(jnp.asarray(steps[:, None], jnp.int32), tiled, weights, tiled[0], share, **more)  # type: ignore[arg-type]

    some = np.unique(np.linspace(0, total - 1, 4 * instants).astype(int))
    return (
        repeated(cells, np.arange(total), 1.0, projector=real(projector)),
        repeated(others, some, size / len(others) * total / len(some)),
    )

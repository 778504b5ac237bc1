"""Choose the rows of the residual that stand for all of them."""

import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jaxrom.core.arrays import real
from jaxrom.core.checks import require_choice, require_count, require_positive, require_type
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.modules import replace
from jaxrom.core.tolerances import UNDERFLOW
from jaxrom.rom.indicator import SampledResidual
from jaxrom.rom.rom import Rom
from jaxrom.rom.rows import Rows
from jaxrom.rom.windows import ResidualFit
from jaxrom.spaces.dictionary import AbstractView, Dictionary
from jaxrom.spaces.local import LocalDictionary
from jaxrom.spaces.pod import Pod
from jaxrom.training.gappy import gappy_rows
from jaxrom.training.settings import SAMPLING

INSTANTS = 4


def sampled_steps(steps: int, window: int, instants: int) -> np.ndarray:
    """The steps (windows, instants) at the middles of equal parts of each window."""
    starts = np.arange(0, max(steps, 1), window)[:, None]
    lengths = np.minimum(window, max(steps, 1) - starts)
    count = min(instants, window)
    return starts + ((np.arange(count) + 0.5) * lengths / count).astype(int)


class _Importance(NamedTuple):
    """For each instant and reference cell: |r| at each probe, and a sampling density."""

    sizes: np.ndarray
    density: np.ndarray


@eqx.filter_jit
def _residual_sizes(rom: Rom, mu: Array, step: Array, is_joint: bool, stored: bool) -> Array:
    """|r| at every reference cell, for the interpolated coefficients."""
    trial = rom.trial(mu)._replace(stored=stored)
    start = rom.start(trial)
    cells = trial.space.follow(start, step, jnp.arange(math.prod(rom.shape), dtype=jnp.int32))
    term = (
        trial.continuity(start, None, step, None)
        if is_joint
        else trial.step(start, start, step, None)
    )
    return jnp.sum(jnp.abs(term), axis=0)[cells]


def _importance(rom: Rom, steps: np.ndarray, is_joint: bool, stored: bool) -> _Importance:
    rough = math.prod(rom.shape) > SAMPLING.large_grid and not isinstance(rom.fit, ResidualFit)
    unit = rom.parameters.unit(
        rom.parameters.sample(SAMPLING.probes[1] if rough else SAMPLING.probes[0])
    )
    probes = rom.parameters.from_unit(unit, rom.trained_range)
    sizes = np.array(
        [
            [_residual_sizes(rom, mu, jnp.int32(n), is_joint, stored) for mu in probes]
            for n in steps.ravel()
        ]
    )
    sizes = np.nan_to_num(sizes, posinf=0).astype(float)
    shares = np.mean(sizes / (sizes.sum(axis=-1, keepdims=True) + UNDERFLOW), axis=1)
    # The square root spreads rows over weak waves too, which carry as much information.
    density = sum(
        p / (p.sum(axis=-1, keepdims=True) + UNDERFLOW) for p in (shares, np.sqrt(shares))
    )
    return _Importance(
        sizes, (1 - SAMPLING.uniform_share) * density / 2 + SAMPLING.uniform_share / sizes.shape[-1]
    )


def _systematic(density: np.ndarray, count: int, parity: int) -> tuple[np.ndarray, np.ndarray]:
    """Cells of one parity at even quantiles of each density, with their quadrature weights."""
    cells, weights = np.empty((2, len(density), count))
    candidates = np.arange(parity, density.shape[1], 2)
    for instant, row in enumerate(density[:, candidates]):
        chance = row / row.sum() * count
        while chance.max() > 1 + 1e-9:  # No cell is drawn twice: its excess goes to the others.
            sure = chance >= 1
            chance = np.where(sure, 1, chance * (count - sure.sum()) / chance[~sure].sum())
        # Multiples of the golden ratio spread most evenly, so each instant draws other cells.
        offset = (0.5 + scipy.constants.golden * instant) % 1
        drawn = np.searchsorted(np.cumsum(chance), np.arange(count) + offset)
        drawn = np.minimum(drawn, len(chance) - 1)
        cells[instant] = candidates[drawn]
        weights[instant] = density.shape[1] / len(candidates) / chance[drawn]
    return cells.astype(np.int32), weights


def _rows_for(importance: _Importance, tolerance: float) -> int:
    """The fewest rows per instant that keep the summed L1 norm within tolerance at the probes."""
    whole, count = importance.sizes.sum(axis=(0, 2)), 8
    while 2 * count <= importance.density.shape[1] // 2:
        cells, weights = _systematic(importance.density, count, 0)
        sampled = np.take_along_axis(importance.sizes, cells[:, None], -1) * weights[:, None]
        if np.all(np.abs(sampled.sum(axis=(0, 2)) - whole) <= tolerance * whole + 1e-12):
            break
        count *= 2
    return count


def _holds(rom: Rom, steps: np.ndarray) -> bool:
    space = rom.space.dictionary if isinstance(rom.space, AbstractView) else rom.space
    kept = space.steps if isinstance(space, Dictionary) else ()
    return not isinstance(rom.space, LocalDictionary) and bool(np.isin(steps, kept).all())


def _with_rows(rom: Rom, fitted: Rows | None, checked: Rows | None) -> Rom:
    fit = replace(rom.fit, rows=fitted) if isinstance(rom.fit, ResidualFit) else rom.fit
    return replace(rom, fit=fit, indicator=checked and SampledResidual(checked), estimator=None)


@numpy_promotion()
def hyper_reduce(
    rom: Rom,
    rows: int | None = None,
    *,
    tolerance: float | None = None,
    instants: int = INSTANTS,
    sampling: Literal["quadrature", "gappy"] | None = None,
) -> Rom:
    """The same ROM, evaluating its residual only on a few stencils.

    Args:
        rom: any ROM with a model.
        rows: the budget: cells per sampled instant.
        tolerance: or else, how closely the sampled L1 norm must match the whole one.
        instants: the sampled steps in each window.
        sampling: "quadrature" draws cells in proportion to the residual, with weights that
            preserve its L1 norm. "gappy" is DEIM with oversampling, as in GNAT, for steady and
            stepwise ROMs. The default is "gappy" for a `Pod`, and "quadrature" otherwise.
    """
    require_type(rom, Rom, "hyper_reduce(Rom(model, space))")
    if rows is not None and tolerance is not None:
        raise ValueError("Give hyper_reduce a budget (rows=) or a tolerance=, not both.")
    sampling = sampling or ("gappy" if isinstance(rom.space, Pod) else "quadrature")
    require_choice("sampling", sampling, ("quadrature", "gappy"))
    require_count("instants", instants)
    rom = _with_rows(rom, None, None)
    if sampling == "gappy":
        if tolerance is not None:
            raise ValueError("Gappy sampling takes a budget; give rows= instead of tolerance=.")
        return _with_rows(rom, *gappy_rows(rom, rows, instants))
    if isinstance(rom.space, Pod):
        raise ValueError('Cannot combine Pod with quadrature sampling; use sampling="gappy".')

    window, total = rom.fit.window, max(rom.steps, 1)
    steps = sampled_steps(rom.steps, window, instants)
    joints = np.arange(0, total, window) if window > 1 else np.zeros(1, int)
    stored = _holds(rom, np.r_[steps.ravel(), steps.ravel() + (not rom.steady), joints])
    at_steps = _importance(rom, steps, False, stored)
    initial = _importance(rom, joints[:1], True, stored).density
    at_joints = np.concatenate([initial, at_steps.density[:: steps.shape[1]][1 : len(joints)]])
    if tolerance is not None:
        rows = _rows_for(at_steps, require_positive("tolerance", tolerance))
    fitted = isinstance(rom.fit, ResidualFit)
    if rows is None:
        rows = (max(32, 4 * len(rom.members)) if fitted else 12) * (1 if steps.shape[1] > 1 else 2)
    count = min(require_count("rows", rows), at_steps.density.shape[1] // 2)
    spans = np.diff(np.r_[np.arange(0, total, window), total]) / steps.shape[1]

    def draw(parity: int, thin: int = 1) -> Rows:
        cells, weights = _systematic(at_steps.density, count, parity)
        weights = weights.reshape(*steps.shape, count) * spans[:, None, None] * thin
        joint_cells, joint_weights = _systematic(at_joints, count, parity)
        return Rows(
            jnp.asarray(steps[thin // 2 :: thin], jnp.int32),
            jnp.asarray(cells.reshape(weights.shape)[thin // 2 :: thin]),
            real(weights[thin // 2 :: thin]),
            jnp.asarray(joint_cells),
            real(joint_weights),
            stored=stored,
            parity=parity,
        )

    thin = max(total // (4 * instants), 1) if window == 1 else 1
    return _with_rows(rom, draw(0), draw(1, thin))

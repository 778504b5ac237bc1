"""Whether runs that were meshed afresh gain by a correction on each answer's own mesh."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np

from jaxrom.core.arrays import real
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.modules import replace
from jaxrom.core.tolerances import UNDERFLOW
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.euler import Euler
from jaxrom.models.solver import Solution
from jaxrom.rom.estimate import MARGIN
from jaxrom.rom.mesh_correction import UNNAMED, MeshCorrection
from jaxrom.rom.other_meshes import moved_to
from jaxrom.training.law_fit.law_balance import LawBalance
from jaxrom.training.settings import CHOICE, LAW_FIT


@numpy_promotion()
def mesh_correction(
    balance: LawBalance,
    originals: Sequence[tuple[Mesh, np.ndarray]],
    tested: np.ndarray,
    predicted: np.ndarray,
) -> MeshCorrection | None:
    """From the states that the folds `predicted` for some runs; None unless it clearly helps."""
    gas, mesh, fields = balance.equation, balance.mesh, balance.model.fields
    if not isinstance(gas, Euler) or mesh.shape[0] > LAW_FIT.factorised[mesh.dimension - 2]:
        return None
    names = np.repeat([*mesh.boundaries, UNNAMED], np.diff(balance.table.starts))
    walls, still = (tuple(np.unique(names[x]).tolist()) for x in (balance.walls(), balance.no_slip))
    gamma = real(jax.vmap(lambda mu: gas.at(mu).gamma)(real(balance.points)))
    found = MeshCorrection(
        gamma, balance.scheme.damping, real(np.zeros(len(fields))), walls, still, 0
    )
    counts, errors, seen = LAW_FIT.corrections[0], [], []
    for fold in np.unique(np.linspace(0, len(tested) - 1, LAW_FIT.own_meshes).astype(int)):
        own, truth = originals[run := tested[fold]]
        moved = moved_to(balance.model, Solution(predicted[fold], real(0)), own)
        assert isinstance(moved.grid, Mesh)
        every = found.answers(moved.grid, fields, np.asarray(moved.state), float(gamma[run]))
        steps = list(itertools.islice(every, 1 + counts[-1]))
        steps = [steps[: 1 + count][-1] for count in counts]
        misses = np.array([step.state - truth for step in steps])
        seen.append([step.left for step in steps])
        errors.append(np.abs(misses).sum(axis=2) / (np.abs(truth).sum(axis=1) + UNDERFLOW))
    means = np.mean(errors, axis=0)[:, 0]
    if not means[best := means.argmin()] * CHOICE.flattery < means[0]:
        return None
    unseen = np.max(errors - MARGIN * np.array(seen), axis=0)
    floors = np.maximum(unseen, MARGIN * np.median(errors, axis=0))
    return replace(found, floors=real(floors[best]), steps=counts[best])

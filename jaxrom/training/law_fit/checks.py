"""Whether the runs satisfy a law, and which of their boundaries are walls."""

import itertools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.alignment.mesh_registration import blurred
from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.core.tolerances import SAME, UNDERFLOW
from jaxrom.geometry.face_table import FaceTable
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.operators import averaging_step
from jaxrom.models.central_scheme import CentralScheme, Setting
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.euler import Euler
from jaxrom.models.law import Law
from jaxrom.training.settings import LAW_FIT, SCREENING

_GAMMAS = np.linspace(1.05, 2, 20)


class LawMismatch(ValueError):
    """The runs do not satisfy a law."""


def require_fields(law: Law, dimensions: tuple[int, int], fields: Sequence[str]) -> None:
    """Refuse a law with more fields than the runs, or for other cells or another space."""
    if {law.equation.dimensions} != set(dimensions):
        raise LawMismatch(
            f"The law has {law.equation.dimensions} dimensions, and the mesh {dimensions[0]} in a "
            f"space of {dimensions[1]}. All three must agree, as in Euler(1.4, 2)."
        )
    if len(fields) < len(law.equation.fields):
        raise LawMismatch(
            f"The law needs {', '.join(law.equation.fields)} as the first fields, and the runs "
            f"have {', '.join(fields)}. Give the conserved variables."
        )


def find_walls(
    law: Law,
    mesh: Mesh,
    table: FaceTable,
    runs: Float[np.ndarray, "runs fields n"],
    areas: Float[np.ndarray, "runs d rim"],
) -> tuple[np.ndarray, np.ndarray]:
    """The rim's faces on the law's walls or on others that no flow crosses; and with no slip."""
    names, sizes = [*mesh.boundaries, None], np.linalg.norm(areas, axis=1)
    stated, (walls, still) = (
        {mesh.boundary(x).name for x in law.walls},
        np.zeros((2, len(names)), bool),
    )
    momenta = [law.equation.normal_momentum(axis) for axis in range(mesh.dimension)]
    for number, faces in enumerate(table.patches) if None not in momenta else ():
        own = slice(faces.start - table.starts[0], faces.stop - table.starts[0])
        if own.start == own.stop:
            continue
        flow = runs[:, np.array(momenta)]
        usual = np.linalg.norm(flow, axis=1).mean() + UNDERFLOW
        flow = flow[..., np.asarray(table.owner)[faces]] / usual
        leak = np.abs(np.sum(flow * areas[..., own], axis=1)).sum() / sizes[:, own].sum()
        if names[number] in stated and leak > LAW_FIT.mismatch:
            raise LawMismatch(
                f"The law has a wall at {names[number]!r}, and the runs' flow passes through it at "
                f"{leak:.0%} of its usual speed. Leave that boundary out of the law."
            )
        walls[number] = names[number] in stated or leak < SCREENING.leak
        still[number] = walls[number] and np.median(np.linalg.norm(flow, axis=1)) < SAME
    return np.repeat(walls, np.diff(table.starts)), np.repeat(still, np.diff(table.starts))


@eqx.filter_jit
def _terms(scheme: CentralScheme, w: Array, at: Setting) -> Float[Array, "d n fields"]:
    """Each axis's part of the divergence, times about the volume's width."""
    table, rim = scheme.table, [(0, 0), (0, len(scheme.walls))]
    found = jnp.stack([table.net(jnp.pad(x, rim)).T for x in scheme.central(w, at)])
    found /= table.total(jnp.linalg.norm(at.areas, axis=0))[None, :, None]
    return found.at[:, table.owner[table.rim]].set(0)


def require_balance(
    scheme: CentralScheme, at: Setting, run: Float[np.ndarray, "fields n"], fields: Sequence[str]
) -> None:
    """Refuse a law under which, in volumes several cells wide, the axes' fluxes do not cancel."""
    step = averaging_step(scheme.table.links())

    def imbalance(equation: AbstractEquation, order: np.ndarray) -> float:
        terms = _terms(replace(scheme, equation=equation), real(run[order]), at)
        if not np.isfinite(terms).all():
            return np.inf
        smooth = blurred(step, np.asarray(terms, float), 2)
        left, whole = np.abs(smooth.sum(axis=0)).sum(axis=0), np.abs(smooth).sum(axis=(0, 1))
        return float(np.mean(left / (whole + UNDERFLOW)))

    require_cancelling(imbalance, scheme.equation, fields)


def require_cancelling(
    imbalance: Callable[[AbstractEquation, np.ndarray], float],
    equation: AbstractEquation,
    fields: Sequence[str],
) -> None:
    """`imbalance` gives the share of an equation's terms that is left, for fields in some order.

    A law is refused if that is large, or if another gamma or two fields' exchange halves it.
    """
    others, order = {}, np.arange(len(fields))
    for a, b in itertools.combinations(range(len(order)), 2):
        swapped = np.where(order == a, b, np.where(order == b, a, order))
        others[f"{fields[a]} and {fields[b]} seem to be swapped"] = imbalance(equation, swapped)
    for gamma in _GAMMAS if isinstance(equation, Euler) else ():
        other = replace(equation, gamma=real(gamma))
        others[f"Their gamma seems to be {gamma:.3g}"] = imbalance(other, order)
    own, cause = imbalance(equation, order), min(others, key=others.__getitem__, default="")
    explained = bool(others) and others[cause] < min(own / 2, LAW_FIT.mismatch)
    if explained or own > LAW_FIT.mismatch:
        wanted = ", ".join(equation.fields)
        cause = cause if explained else f"Their first fields must be {wanted}, in consistent units"
        raise LawMismatch(
            f"The runs do not satisfy the law: {min(own, 1):.0%} of its terms do not cancel. "
            f"{cause}. Mend the law or the fields, or train without a law."
        )

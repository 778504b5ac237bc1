"""A law for runs on a line: its balance on control volumes, and the check that they satisfy it."""

import dataclasses

import jax
import numpy as np

from jaxrom.core.arrays import real
from jaxrom.core.modules import from_fields, replace
from jaxrom.core.tolerances import UNDERFLOW
from jaxrom.models.boundaries import sides_per_axis
from jaxrom.models.discretisation import Discretisation
from jaxrom.models.equations import AbstractEquation
from jaxrom.models.fluxes import Rusanov
from jaxrom.models.law import Conversion, Law
from jaxrom.models.model import AbstractModel
from jaxrom.models.reconstructions import PiecewiseConstant
from jaxrom.models.tabulated import Tabulated, WithLaw
from jaxrom.spaces.moving_frame import Slabs
from jaxrom.spaces.weights import unit_points
from jaxrom.training.control_volumes import own_defects
from jaxrom.training.law_fit import checks


def _description(model: AbstractModel) -> dict:
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(Tabulated)}


def with_law(model: AbstractModel, law: Law, points: np.ndarray, log: np.ndarray) -> WithLaw:
    """What passes an end of the line is what the blend has there."""
    assert model.grid is not None
    checks.require_fields(law, (1, 1), model.fields)
    parts: tuple = (
        law.equation,
        model.grid,
        sides_per_axis(None, model.grid),
        None,
        None,
        None,
        None,
    )
    numerics: tuple = Rusanov(), PiecewiseConstant()
    return from_fields(
        WithLaw,
        **_description(model),
        stencils=Discretisation(*parts, *numerics),
        conversion=Conversion.of(law.equation, model.fields, (0,)),
        nodes=real(unit_points(points, 0.0, log)[0]),
    )


def without_law(model: WithLaw) -> Tabulated:
    """It can be saved, whatever functions the law was made of."""
    return Tabulated(**_description(model))


def conserved_runs(model: WithLaw, states: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From all fields at some instants, (instants, runs, fields, cells)."""
    return np.asarray(jax.vmap(jax.vmap(model.conserved), (0, None))(real(states), real(points)))


def require_balance(model: WithLaw, slabs: Slabs, points: np.ndarray) -> None:
    """Refuse a law whose fluxes do not account for what the volumes gain."""
    rows, paths = np.array(model.conversion.rows), np.asarray(slabs.paths)

    def imbalance(equation: AbstractEquation, order: np.ndarray) -> float:
        posed, swapped = (
            replace(model, stencils=replace(model.stencils, equation=equation)),
            paths.copy(),
        )
        swapped[..., 1 + rows, :] = paths[..., 1 + rows[order], :]
        every = (replace(slabs, paths=real(swapped), stages=x * slabs.stages) for x in (1, 0))
        left, gained = (own_defects(posed, x, points)[:, :, 1:].sum(2).cumsum(2) for x in every)
        sizes = [np.abs(x).sum(axis=(0, 2)) for x in (left, gained, left - gained)]
        return float(
            np.nan_to_num(np.mean(sizes[0] / (sizes[1] + sizes[2] + UNDERFLOW)), nan=np.inf)
        )

    checks.require_cancelling(imbalance, model.stencils.equation, [model.fields[x] for x in rows])

"""The settings of all runs as one `Case`."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxrom.core.arrays import cast, dot, real
from jaxrom.files.sources.run import Run
from jaxrom.models.case import Case
from jaxrom.models.law import Conversion, Law
from jaxrom.spaces.weights import Interpolant, Weights

_OWN_NAMES = {"xmomentum": "discharge_x", "ymomentum": "discharge_y"}  # From ANUGA's.


def _rows(parts: list[PyTree]) -> PyTree:
    """A row for each run; None unless all runs have the same things."""
    layouts = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in parts}
    return jax.tree.map(lambda *own: real(np.stack(own)), *parts) if len(layouts) == 1 else None


def case_of(runs: list[Run], points: np.ndarray) -> tuple[Case | None, list[str]]:
    """What the runs' settings have in common, and notes on what they do not."""
    cases = [run.case for run in runs if run.case is not None]
    if len(cases) < len(runs) or len({case.solver for case in cases}) > 1:
        return None, []
    first, notes = cases[0], []
    read = {name[:-2] for name in runs[0].fields if name[-2:-1] == "_"} | set(runs[0].fields)
    templates = _rows([tuple(x for x in case.templates if x.name in read) for case in cases])
    if templates is None:
        notes.append("The runs differ in their boundary conditions, so no time folder is written.")
    stream = _rows([case.stream for case in cases])
    if stream is None and any(case.stream for case in cases):
        notes.append("Only some runs state a free stream, so loads have no coefficients.")
    bed = None if first.bed is None else real(np.asarray(first.bed))
    gamma, weights = _rows([case.gamma for case in cases]), Interpolant("cubic").weights(points)
    parts = weights, gamma, first.walls, stream, first.restart, templates or (), bed
    return Case(first.solver, *parts), notes


class _Varied(eqx.Module):
    """A constant of the law that differs between the runs, as a function of the parameters."""

    rows: Float[Array, "runs *cells"]
    weights: Weights

    def __call__(self, mu: Array) -> Array:
        shares = cast(self.weights, mu.dtype)(mu)
        return self.rows[0] + dot(shares, self.rows - self.rows[:1])


def law_of(runs: list[Run], points: np.ndarray) -> Law | None:
    """The law of all runs, if its variables are among the fields that were read."""
    law, rows = runs[0].law, _rows([run.law for run in runs])
    if law is None or rows is None:
        return None
    assert runs[0].mesh is not None
    found = Conversion.of(law.equation, [*runs[0].fields], runs[0].mesh.axes)
    names = tuple(_OWN_NAMES.get(name, name) for name in found.names)
    if not (found.primitive or names[: len(law.equation.fields)] == law.equation.fields):
        return None
    weights = Interpolant("cubic").weights(points)
    return jax.tree.map(
        lambda own, each: _Varied(each, weights) if np.ptp(each, axis=0).any() else own, law, rows
    )


def with_own_beds(runs: list[Run]) -> list[Run]:
    """A bed that differs between runs is a field."""
    beds = [run.case.bed for run in runs if run.case is not None and run.case.bed is not None]
    if len(beds) < len(runs) or all(np.array_equal(bed, beds[0]) for bed in beds):
        return runs
    return [
        run._replace(
            fields=run.fields | {"elevation": np.broadcast_to(bed, run.fields["depth"].shape)},
            case=Case(run.case.solver),  # type: ignore[union-attr]
        )
        for run, bed in zip(runs, beds, strict=True)
    ]

"""A ROM as a part of an OpenMDAO model."""

import functools
from collections.abc import Mapping, MutableMapping

import jax
import numpy as np

from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import Numbers
from jaxrom.files.sources.run import extra
from jaxrom.models.solver import AbstractSolver, Solution
from jaxrom.studies.optimum import Quantity, evaluated, require_quantity
from jaxrom.studies.sweep import differentiated


@numpy_promotion()
def openmdao_component(
    rom: AbstractSolver, outputs: Mapping[str, Quantity], *, times: Numbers | None = None
) -> object:
    """An `ExplicitComponent` with an input for each parameter, and exact partial derivatives.

    It needs the `openmdao` extra. A failed solve raises OpenMDAO's `AnalysisError`.

    Args:
        rom: a ROM or a full model.
        outputs: by name, as the objective of `optimise`. A function may give an array.
        times: as in `solve`.
    """
    api = extra("openmdao.api", "openmdao", "A component")
    if not isinstance(outputs, Mapping) or not outputs:
        raise TypeError('outputs maps names to outputs, as {"CD": "drag", "peak": function}.')
    for quantity in outputs.values():
        require_quantity(quantity)

    def every(solution: Solution) -> dict[str, jax.Array]:
        return {name: evaluated(quantity, rom, solution) for name, quantity in outputs.items()}

    slopes, names = functools.lru_cache(1)(differentiated(rom, every, times)), rom.parameters.names
    middle = np.asarray(rom.parameters.from_unit(np.full(len(names), 0.5)), float)

    def at(inputs: Mapping[str, np.ndarray]) -> tuple[dict, dict]:
        found = slopes(mu := tuple(inputs[name].item() for name in names))
        if not all(np.isfinite(x).all() for x in found[0].values()):
            raise api.AnalysisError(f"No finite output at {mu}: {rom.solve(mu).message}.")
        return found

    class RomComponent(api.ExplicitComponent):  # type: ignore[name-defined]
        def setup(self) -> None:
            for name, value in zip(names, middle, strict=True):
                self.add_input(name, value)
            for name, value in slopes(tuple(middle))[0].items():
                self.add_output(name, shape=value.shape or 1)
            self.declare_partials("*", "*")

        def compute(self, inputs: Mapping, found: MutableMapping) -> None:
            for name, value in at(inputs)[0].items():
                found[name] = value

        def compute_partials(self, inputs: Mapping, found: MutableMapping) -> None:
            for name, slope in at(inputs)[1].items():
                for column, parameter in enumerate(names):
                    found[name, parameter] = slope[..., column].ravel()

    return RomComponent()

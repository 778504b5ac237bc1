"""What all readers give, and what they are told."""

import importlib
import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType, ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.case import Case
from jaxrom.models.law import Law

# Names of columns and of files that count runs, rows or frames, and measure nothing.
_COUNTER = re.compile(
    r"|unnamed.*|index|level_0|id|no\.?|nr|#|number|name|file(name)?|folder|dir(ectory)?|path|"
    r"(run|case|sim(ulation)?|sample|member|job|design|point|node|cell|row|snapshot|out(put)?|"
    r"sol(ution)?|results?|data|frame|step)([_ -]?(id|no|nr|number|name|index))?|\w+_(id|index)"
)


class Request(NamedTuple):
    """The options of `read_snapshots`. With `fields=()`, all are read, under their own names."""

    variable: str | None = None
    axes: str | Sequence[str] | None = None
    times: str | np.ndarray | None = None
    fields: tuple[str, ...] | None = None
    grid: Grid | tuple[str, ...] | None = None
    steady: bool | None = None

    @property
    def asked(self) -> list[str]:
        """The arrays or fields that the user named."""
        return [self.variable] if self.variable else list(self.fields or ())

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of the coordinates, if the user gave them."""
        return self.grid if isinstance(self.grid, tuple) else ()


class Run(NamedTuple):
    """One run, or the part of it that one file holds.

    Attributes:
        fields: each (instants, n) if there are `points`, and else (instants, *cells).
        times: None for one instant whose time is not known.
        scalars: numbers that describe the whole run, and so may be parameters.
        notes: what was read and what was left out, for the user.
        settings: those of the solver. The numbers that differ between runs are parameters.
        residuals: the decimal logarithms of a steady run's last residual, and of its highest.
    """

    name: str
    fields: dict[str, np.ndarray]
    times: Float[np.ndarray, " instants"] | None = None
    points: Float[np.ndarray, "n axes"] | None = None
    scalars: Mapping[str, float] = MappingProxyType({})
    units: Mapping[str, str] = MappingProxyType({})
    mesh: Mesh | None = None
    notes: tuple[str, ...] = ()
    settings: Mapping[str, float | str] = MappingProxyType({})
    case: Case | None = None
    residuals: tuple[float, float] | None = None
    law: Law | None = None


def is_counter(name: str) -> bool:
    """Whether a name is that of a label, such as "run" or "case_id"."""
    return bool(_COUNTER.fullmatch(name.casefold()))


def components(name: str, count: int) -> list[str]:
    """The names of the fields that a vector or a tensor becomes."""
    if count == 1:
        return [name]
    return [f"{name}_{part}" for part in ("xyz"[:count] if count <= 3 else range(count))]


def extra(module: str, name: str, purpose: str) -> ModuleType:
    """An optional library, or an error that names the extra with it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        command = f"pip install 'jaxrom[{name}]', or in a clone pip install '.[{name}]'"
        raise ImportError(f"{purpose} needs {module}: {command}.") from None

"""A ROM's parts as JSON and arrays. Only the types listed here can come back from a file.

Their names and attributes are the file format: changing one needs a new version and a migration.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxrom.minimisers.least_squares import Galerkin, LeastSquares
from jaxrom.minimisers.linear_program import L1LinearProgram
from jaxrom.minimisers.reweighted import L1IRLS, Huber
from jaxrom.models.grid import Grid
from jaxrom.models.parameters import Parameters
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.estimate import ErrorModel
from jaxrom.rom.report import GreedyStep, Report
from jaxrom.rom.rom import Rom
from jaxrom.rom.rows import Rows
from jaxrom.rom.windows import Formulation
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.field_maps import FieldMaps
from jaxrom.spaces.line_maps import LineMaps
from jaxrom.spaces.local import LocalDictionary
from jaxrom.spaces.pod import Pod
from jaxrom.spaces.polish import Balance
from jaxrom.spaces.weights import Weights

_METHODS = (Galerkin, LeastSquares, L1LinearProgram, L1IRLS, Huber)
_SPACES = (Dictionary, LocalDictionary, AlignedDictionary, Pod, LineMaps, FieldMaps, Weights)
_OTHERS = (
    Rom,
    Balance,
    Formulation,
    Rows,
    ErrorModel,
    Report,
    GreedyStep,
    Tabulated,
    Grid,
    Parameters,
)
_TYPES: dict[str, Any] = {kind.__name__: kind for kind in (*_METHODS, *_SPACES, *_OTHERS)}


def encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for a value; its arrays go into `arrays`, under their paths from `name`."""
    if isinstance(value, float) and not np.isfinite(value):
        return {"number": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if eqx.is_array(value):
        arrays[name] = np.asarray(value)
        return {"array": name}
    if isinstance(value, tuple):
        return [encode(entry, f"{name}.{index}", arrays) for index, entry in enumerate(value)]
    if _TYPES.get(type(value).__name__) is not type(value):
        raise TypeError(f"{name} is a {type(value).__name__}, which the file format cannot hold.")
    parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    encoded = {key: encode(part, f"{name}.{key}", arrays) for key, part in parts.items()}
    return {"type": type(value).__name__, **encoded}


def decode(data: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `encode`. No constructor runs, so every array comes back as it was."""
    if isinstance(data, list):
        return tuple(decode(entry, arrays) for entry in data)
    if not isinstance(data, dict):
        return data
    if "type" not in data:
        return float(data["number"]) if "number" in data else jnp.asarray(arrays[data["array"]])
    value = object.__new__(_TYPES[data["type"]])
    for field in dataclasses.fields(value):
        object.__setattr__(value, field.name, decode(data[field.name], arrays))
    return value

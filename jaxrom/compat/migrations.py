"""Bring the description of an older file up to today's format, one version at a time."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrom.geometry.connectivity import Cells, joined_cells, plain
from jaxrom.geometry.kinds import BY_NAME
from jaxrom.spaces.weights import factors

Arrays = dict[str, np.ndarray]
Tree = dict[str, Any]

_TYPES_SINCE_1 = {
    "AlignedDictionary": "warped_dictionary",
    "Balance": "totals",
    "Dictionary": "dictionary",
    "ErrorModel": "error_model",
    "FieldMaps": "field_maps",
    "Formulation": "residual_fit",
    "Galerkin": "galerkin",
    "GreedyStep": "greedy_step",
    "Grid": "grid",
    "Huber": "huber",
    "L1IRLS": "l1_irls",
    "L1LinearProgram": "l1_linear_program",
    "LeastSquares": "least_squares",
    "LineMaps": "line_maps",
    "LocalDictionary": "local_dictionary",
    "Parameters": "parameters",
    "Pod": "pod",
    "Report": "report",
    "Rom": "rom",
    "Rows": "rows",
    "Tabulated": "tabulated",
    "Weights": "weights",
}


def _weights_from_1(record: Tree, arrays: Arrays) -> Tree:
    name = record.pop("matrix")["array"]
    matrix = arrays.pop(name)
    directions, components = (part.astype(matrix.dtype) for part in factors(matrix.astype(float)))
    logarithmic = np.zeros(arrays[record["lower"]["array"]].shape, bool)
    new = {"directions": directions, "components": components, "logarithmic": logarithmic}
    arrays |= {f"{name}.{key}": array for key, array in new.items()}
    return {key: {"array": f"{name}.{key}"} for key in new}


def _rom_from_1(record: Tree) -> Tree:
    fit, rows, checked = (record.pop(key) for key in ("formulation", "rows", "check_rows"))
    indicator: Tree | None = {"type": "whole_residual"}
    if fit["method"] is None:
        kept = {key: fit[key] for key in ("constraint", "window", "fitted", "per_field")}
        fit, indicator = {"type": "interpolation", **kept}, None
    else:
        fit |= {"rows": rows}
    if checked is not None:
        indicator = {"type": "sampled_residual", "rows": checked}
    estimator = record.pop("error_model")
    return {"fit": fit, "indicator": indicator, "estimator": estimator, "positivity": None}


def _from_1(data: Any, arrays: Arrays) -> Any:
    """Version 1 stored each class under its own name, and a ROM's parts side by side."""
    if isinstance(data, list):
        return [_from_1(entry, arrays) for entry in data]
    if not isinstance(data, dict) or "type" not in data:
        return data
    record = {key: _from_1(value, arrays) for key, value in data.items()}
    record["type"] = _TYPES_SINCE_1[data["type"]]
    match record["type"]:
        case "rom":
            record |= _rom_from_1(record)
        case "weights":
            record |= _weights_from_1(record, arrays)
        case "parameters":
            record["logarithmic"] = [False] * len(record["names"])
        case "tabulated":
            record["ending"] = ""
        case "warped_dictionary":
            record["totals"] = record.pop("balance")
        case "report":
            record |= dict.fromkeys(
                ["worst_error", "worst_point", "training_seconds", "solve_seconds"]
            )
        case "totals":
            record["form"] = record.pop("totals")
    return record


def _mesh_from_2(record: Tree, arrays: Arrays) -> Tree:
    """Version 2 kept a table for each run of cells of one kind, and edges that counted points."""
    points, old = arrays[record["points"]["array"]], record["connectivity"]
    new = {"edges": [], "patches": [], "layer": None, "axes": list(range(points.shape[1]))}
    if old is None:
        return new | {"at_nodes": True, "xyz": None}
    tables = [arrays[table["array"]] for table in old["cells"]]
    blocks = zip(old["kinds"], tables, strict=True)
    cells = plain(joined_cells([Cells(np.full(len(x), BY_NAME[kind]), x) for kind, x in blocks]))
    name, nodes = old["nodes"]["array"], arrays[old["nodes"]["array"]]
    arrays |= {f"{name}.{key}": x for key, x in cells._asdict().items()}
    parts = {key: {"array": f"{name}.{key}"} for key in cells._fields}
    # Readers dropped the axes along which the points did not vary.
    corners = nodes if old["at_nodes"] else nodes[cells.corners[:, [0, -1]]].mean(axis=1)
    misses = np.abs(corners[:, :, None] - points[:, None]).mean(axis=0)
    subsets = itertools.combinations(range(3), points.shape[1])
    axes = min(subsets, key=lambda axes: np.trace(misses[list(axes)]))
    connectivity = {"type": "connectivity", "dimension": cells.dimension} | parts
    new |= {"axes": list(axes), "at_nodes": old["at_nodes"], "xyz": old["nodes"]}
    return new | {"connectivity": connectivity}


_KEYS_SINCE_2: dict[str, Tree] = {
    "rom": {"correction": None},
    "report": {"scores": []},
    "tabulated": {"case": None, "shapes": None},
    "moving_frame": {"sampled": False},
    "field_frame": {"corrections": None, "carried": True},
    "conservation_defect": {"crowding": None},
    "calibrated_estimate": {"kriging": None, "by_indicator": False},
}


def _from_2(data: Any, arrays: Arrays) -> Any:
    """Version 2 knew no boundaries, and nothing of the solver behind snapshots."""
    if not isinstance(data, dict) or "type" not in data:
        return data
    record = {key: _from_2(value, arrays) for key, value in data.items()}
    if record["type"] == "mesh":
        record |= _mesh_from_2(record, arrays)
    if record["type"] == "warped_dictionary" and record["totals"] is not None:
        record["type"] = "balanced_dictionary"
    return record | _KEYS_SINCE_2.get(record["type"], {})


# Each takes the tree of one version, and its arrays, to the next.
_MIGRATIONS: dict[int, Callable[[Tree, Arrays], Tree]] = {1: _from_1, 2: _from_2}
VERSION = len(_MIGRATIONS) + 1


def migrated(tree: Tree, arrays: Arrays, version: int) -> Tree:
    """The tree in today's format. `arrays` is changed to go with it."""
    for older in range(version, VERSION):
        tree = _MIGRATIONS[older](tree, arrays)
    return tree

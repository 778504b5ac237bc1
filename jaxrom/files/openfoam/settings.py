"""What an OpenFOAM case's dictionaries say: whether it is steady, its law and its free stream."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import scipy

from jaxrom.files.openfoam.dictionary import Tree, branch, existing, numbers_in, read_tree, word
from jaxrom.files.openfoam.poly_mesh import Layout
from jaxrom.files.sources.run import components
from jaxrom.models.boundaries import Wall
from jaxrom.models.case import FreeStream
from jaxrom.models.euler import Euler
from jaxrom.models.law import Law

_LARGEST = 2**20  # Bytes. A larger file holds a field or a table, and no settings.
_SOURCES = "g", "fvOptions", "fvModels", "MRFProperties"
_WALLS = "wall", "symmetry", "symmetryPlane"
_STREAM_TYPES = ("fixedValue", "freestream", "freestreamVelocity", "supersonicFreestream")


def _tree(path: Path) -> Tree:
    """Settings that need OpenFOAM to be read, such as generated code, are passed over."""
    with contextlib.suppress(ValueError):
        if (found := existing(path)) and found.stat().st_size <= _LARGEST:
            return read_tree(path)
    return {}


def is_steady(case: Path) -> bool:
    """Whether a case's times count iterations."""
    schemes = branch(_tree(case / "system" / "fvSchemes"), "ddtSchemes")
    return word(schemes, "default") in ("steadyState", "localEuler")


def gas_law(case: Path, layout: Layout) -> Law | None:
    """Euler's, for a perfect gas of constant heat capacity on which nothing else acts."""
    tree, kinds = _tree(case / "constant" / "thermophysicalProperties"), layout.patches.items()
    model, gas = branch(tree, "thermoType"), branch(tree, "mixture")
    forced = any(existing(case / x / name) for x in ("constant", "system") for name in _SOURCES)
    if forced or word(model, "equationOfState") != "perfectGas":
        return None
    capacity = {"hConst": "Cp", "eConst": "Cv"}.get(word(model, "thermo"), "")
    heat = numbers_in(branch(gas, "thermodynamics").get(capacity))
    weight = numbers_in(branch(gas, "specie").get("molWeight"))
    if heat is None or weight is None or any(patch.kind == "wedge" for _, patch in kinds):
        return None
    at_fixed_volume = heat[0] * weight[0] / (1000 * scipy.constants.R) - (capacity == "Cp")
    if not at_fixed_volume > 0:
        return None
    walls = (x for x, patch in kinds if patch.kind in _WALLS and x in layout.mesh.boundaries)
    return Law(Euler(1 + 1 / at_fixed_volume, layout.mesh.dimension), dict.fromkeys(walls, Wall()))


def _leaves(tree: Tree, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], float | str]]:
    for key, entry in tree.items():
        if isinstance(entry, dict):
            yield from _leaves(entry, (*path, key))
        elif (values := numbers_in(entry)) is not None:
            names = components(key, len(values))
            yield from (((*path, name), x) for name, x in zip(names, values.tolist(), strict=True))
        elif len(entry) == 1 and isinstance(entry[0], str):
            yield (*path, key), entry[0]


def case_settings(case: Path) -> dict[str, float | str]:
    """The first time's uniform values as U_x or inlet_U_x, and the constants by their keywords."""
    found: dict[str, float | str] = {}
    start = next((x for x in (case / "0", case / "0.orig") if x.is_dir()), None)
    for path in sorted(start.iterdir()) if start else ():
        tree, field = _tree(path), path.name.removesuffix(".gz")
        uniform = {field: tree.get("internalField", [])}
        for patch in (patches := branch(tree, "boundaryField")):
            for key, entry in branch(patches, patch).items():
                uniform[f"{patch}_{field}" + f"_{key}" * (key != "value")] = entry
        found |= {
            name: value
            for (name,), value in _leaves(
                {k: v for k, v in uniform.items() if isinstance(v, list)}, ()
            )
        }
    files = [*sorted((case / "constant").glob("*")), case / "system" / "blockMeshDict"]
    leaves = [leaf for path in files for leaf in _leaves(_tree(path), (path.name,))]
    uses = Counter([*found, *(path[-1] for path, _ in leaves)])
    return found | {"_".join(path[-1:] if uses[path[-1]] == 1 else path): x for path, x in leaves}


def _value(conditions: Tree, patch: str, keys: tuple[str, ...]) -> np.ndarray | None:
    """The one value that a patch is given."""
    for key in keys:
        entry = branch(conditions, patch).get(key)
        if isinstance(entry, list) and entry and isinstance(values := entry[0], np.ndarray):
            return values[0] if len(values) and np.all(values == values[0]) else None
        if (value := numbers_in(entry)) is not None:
            return value
    return None


def _force_coefficients(case: Path) -> Tree:
    functions = branch(_tree(case / "system" / "controlDict"), "functions")
    found = (branch(functions, name) for name in functions)
    return next((own for own in found if word(own, "type") == "forceCoeffs"), {})


def walls_and_stream(
    case: Path, layout: Layout, conditions: Mapping[str, Tree], fields: Mapping[str, np.ndarray]
) -> tuple[tuple[str, ...], FreeStream | None]:
    """From the case's forceCoeffs if it has one, and else from the patch that lets the flow in."""
    mesh, stated = layout.mesh, _force_coefficients(case)
    listed = [x for x in stated.get("patches", []) if isinstance(x, str) and x in mesh.boundaries]
    walls = tuple(listed or (x for x in mesh.boundaries if layout.patches[x].kind == "wall"))
    velocities, pressures = conditions.get("U", {}), conditions.get("p", {})
    inflows = {
        name: speed
        for name in mesh.boundaries
        if layout.patches[name].kind != "wall"
        and word(branch(velocities, name), "type") in _STREAM_TYPES
        if (speed := _value(velocities, name, ("freestreamValue", "UInf", "value"))) is not None
        and speed.any()
    }

    def given(key: str, default: np.ndarray | float) -> np.ndarray:
        return np.squeeze(default if (found := numbers_in(stated.get(key))) is None else found)

    if "p" not in fields or not (stated or len({tuple(x) for x in inflows.values()}) == 1):
        return walls, None
    ambient, density, velocity = 0.0, 1.0, np.array([1.0, 0, 0])
    if inflows:
        inlet, velocity = next(iter(inflows.items()))
        for name in (inlet, *mesh.boundaries):
            if word(branch(pressures, name), "type") in ("fixedValue", "freestreamPressure"):
                value = _value(pressures, name, ("freestreamValue", "value"))
                ambient = ambient if value is None else value[0]
                break
        if "rho" in fields:
            density = float(np.median(fields["rho"][-1, layout.patches[inlet].cells]))
    # Where the pressure is kinematic, the density cancels.
    density = float(given("rhoInf", density)) if "rho" in fields or "T" in fields else 1.0
    drag = given("dragDir", velocity / np.linalg.norm(velocity))
    normal = np.eye(3)[next((axis for axis in (2, 1, 0) if axis not in mesh.axes), 1)]
    across = np.cross(normal, drag) * (1 if normal[2] or normal[0] else -1)
    thickness = 1.0
    if mesh.layer is not None and "Aref" in stated:  # Loads on a flat mesh are per unit of span.
        thickness = float(np.ptp(np.asarray(mesh.layer.xyz) @ normal))
    lift = given("liftDir", across if across.any() else np.eye(3)[2])
    root = given("magUInf", float(np.linalg.norm(velocity))) * (density / 2) ** 0.5
    parts = given("pRef", ambient), root, drag, lift, given("CofR", np.zeros(3))
    return walls, FreeStream(*parts, given("Aref", 1.0) / thickness, given("lRef", 1.0))  # type: ignore[arg-type]

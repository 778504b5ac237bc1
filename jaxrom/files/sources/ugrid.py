"""The UGRID conventions, by which a NetCDF file describes a mesh."""

from typing import Any, NamedTuple

import numpy as np

from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tables import shortened


class Topology(NamedTuple):
    """The variables that describe a mesh, those with the fields' coordinates, and the mesh."""

    variables: set[str]
    coordinates: list[str]
    mesh: Mesh | None


def topology_of(dataset: Any, asked: list[str]) -> Topology | None:
    """For the values in faces, unless the file or the fields that are `asked` have none."""
    described = [x for x in dataset.variables.values() if x.attrs.get("cf_role") == "mesh_topology"]
    if not described:
        return None
    stated = max(described, key=lambda x: x.attrs.get("topology_dimension", 0)).attrs
    named = {
        key: [x for x in str(text).split() if x in dataset.variables]
        for key, text in stated.items()
    }
    variables = {name for name, x in dataset.variables.items() if "cf_role" in x.attrs}
    variables |= {
        x
        for key, own in named.items()
        if key.endswith(("coordinates", "connectivity"))
        for x in own
    }
    variables |= {dataset[name].attrs.get("bounds") for name in variables}
    places = {dataset[name].attrs.get("location") for name in asked or dataset.data_vars}
    place = next((x for x in ("face", "node", "edge") if x in places), "node")
    mesh = None
    if named.get("node_coordinates") and named.get("face_node_connectivity") and place != "edge":
        table = dataset[named["face_node_connectivity"][0]]
        table = table.transpose(stated.get("face_dimension", table.dims[0]), ...)
        nodes = np.stack([dataset[name].values for name in named["node_coordinates"]], axis=1)
        corners = table.values - table.attrs.get("start_index", 0)
        used = (
            (corners >= 0)
            & (corners < len(nodes))
            & (table.values != table.attrs.get("_FillValue"))
        )
        mesh = Mesh(nodes, shortened(np.where(used, corners, 0).astype(int), used))
    return Topology(variables, named.get(f"{place}_coordinates", []), mesh)

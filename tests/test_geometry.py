import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Delaunay, Voronoi

import jaxrom
from jaxrom.geometry.faces import facet_normals
from tests.helpers import assert_near

pytestmark = pytest.mark.quick
CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
SQUARES = np.array(list(itertools.product(range(3), range(2))), float), [[0, 2, 3, 1], [2, 3, 5, 4]]


def assert_closed(mesh):
    """Gauss: the faces' normals point out of their owners, and give each cell's volume."""
    nodes, (corners, owner, neighbour) = np.asarray(mesh.nodes), mesh.faces
    flux = np.sum(facet_normals(nodes, corners) * nodes[corners[:, 0]], axis=1) / mesh.dimension
    inner, volumes = neighbour >= 0, np.asarray(mesh.in_cells().volumes)
    found = np.bincount(owner, flux, len(volumes))
    assert_near(found - np.bincount(neighbour[inner], flux[inner], len(volumes)), volumes, 1e-9)


@pytest.mark.parametrize("axes", [2, 3])
@given(seed=st.integers(0, 2**30))
def test_simplices_agree_with_qhull(axes, seed):
    rng = np.random.default_rng(seed)
    hull = Delaunay(nodes := rng.random((40, axes)))
    mesh = jaxrom.Mesh(nodes, hull.simplices, {"rim": hull.convex_hull})
    for volumes in (mesh.volumes, mesh.in_cells().volumes):
        assert float(volumes.sum()) == pytest.approx(ConvexHull(nodes).volume)
    assert_near(mesh.in_cells().points, nodes[hull.simplices].mean(axis=1), 1e-9)
    _, owner, neighbour = mesh.faces
    pairs = {(i, j) for i, row in enumerate(hull.neighbors.tolist()) for j in row if i < j}
    assert {(i, j) for i, j in zip(owner, neighbour, strict=True) if j >= 0} == pairs
    rim = np.asarray(mesh.boundaries["rim"])
    assert np.all(np.sum(facet_normals(nodes, rim) * (nodes[rim[:, 0]] - nodes.mean(0)), 1) > 0)
    assert_closed(mesh)
    points = rng.uniform(-0.2, 1.2, (200, axes))
    assert np.array_equal(mesh.locate(points), hull.find_simplex(points))


@pytest.mark.parametrize("axes", [2, 3])
def test_voronoi_cells_have_their_volumes_and_hold_their_sites(axes):
    rng = np.random.default_rng(0)
    sites = rng.random((30, axes))
    mirrors = [
        np.where(np.arange(axes) == k, e - sites, sites) for k in range(axes) for e in (0, 2)
    ]
    diagram = Voronoi(np.concatenate([sites, *mirrors]))
    nodes = diagram.vertices

    def ring(corners):
        spokes = nodes[corners] - nodes[corners].mean(axis=0)
        x, y = np.linalg.svd(spokes)[2][:2] @ spokes.T
        return np.array(corners)[np.argsort(np.arctan2(y, x))].tolist()

    regions = [diagram.regions[index] for index in diagram.point_region[:30]]
    ridges = diagram.ridge_dict.items()
    solids = [[ring(own) for pair, own in ridges if site in pair] for site in range(30)]
    mesh = jaxrom.Mesh(nodes, solids if axes == 3 else list(map(ring, regions))).in_cells()
    assert_near(mesh.volumes, [ConvexHull(nodes[own]).volume for own in regions], 1e-9)
    assert_closed(mesh)
    points = rng.random((300, axes))
    nearest = np.linalg.norm(points[:, None] - sites, axis=2).argmin(axis=1)
    assert mesh.dimension == axes and np.array_equal(mesh.locate(points), nearest)


@pytest.mark.parametrize(
    ("row", "volume"),
    [
        ([0, 1, 2, 3, 4, 5, 6, 7], 1),
        ([4, 5, 6, 7, 0, 1, 2, 3], 1),
        ([0, 1, 2, 2, 4, 5, 6, 6], 1 / 2),
        ([0, 1, 2, 4, 5, 6, 6, 6], 1 / 2),
        ([0, 1, 2, 3, 0, 1, 6, 7], 1 / 2),
        ([0, 1, 2, 3, 4, 4, 4, 4], 1 / 3),
        ([0, 1, 2, 2, 4, 4, 4, 4], 1 / 6),
        ([0, 1, 2, 4], 1 / 6),
    ],
)
def test_a_repeated_corner_shortens_a_solid(row, volume):
    mesh = jaxrom.Mesh(CUBE, [row])
    assert mesh.dimension == 3 and float(mesh.volumes.sum()) == pytest.approx(volume)
    assert_closed(mesh)


def test_the_dimension_comes_from_the_cells():
    sides = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    skin = jaxrom.Mesh(CUBE, sides)
    assert skin.dimension == 2 and float(skin.volumes.sum()) == pytest.approx(6)
    assert len(skin.faces.neighbour) == 12 and skin.faces.neighbour.min() >= 0
    assert skin.locate([[0.3, 0.4, 1.01], [0.5, 0.5, 0.5]]).tolist() == [1, -1]
    concave = jaxrom.Mesh([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]], [range(6)]).in_cells()
    assert_near(np.r_[concave.volumes, concave.points[0]], [3, 5 / 6, 5 / 6], 1e-12)
    curve = jaxrom.Mesh(CUBE, [[0, 1], [1, 6]])
    assert curve.dimension == 1 and float(curve.volumes.sum()) == pytest.approx(1 + 2**0.5)
    assert jaxrom.Mesh(CUBE).dimension == 0


def test_values_belong_to_nodes_or_to_cells_by_their_count():
    mesh, given = jaxrom.Mesh(*SQUARES), {"a": [1, 2, 3]}
    values = np.arange(18.0).reshape(3, 6)
    assert jaxrom.Snapshots(values, given, grid=mesh).grid.at_nodes
    found = jaxrom.Snapshots(values[:, None, :2], given, axes="member field x", grid=mesh).grid
    assert found.points.tolist() == [[0.5, 0.5], [1.5, 0.5]]
    with pytest.raises(ValueError, match="do not fit"):
        jaxrom.Snapshots(values[:, :5], given, grid=mesh)


def test_a_mesh_is_checked_when_it_is_made():
    hull = Delaunay(nodes := np.random.default_rng(0).random((30, 2)))
    triangles, folded = hull.simplices, nodes.copy()
    folded[np.linalg.norm(nodes - 0.5, axis=1).argmin()] = 2
    for arguments, message in [
        ((nodes[triangles].mean(axis=1), triangles), "not their centres"),
        ((folded, triangles), "overlap"),
        ((nodes, np.r_[triangles, triangles[:1]]), "overlap"),
        ((nodes, triangles + 1), "from 0 to 29"),
        ((nodes, triangles * 1.0), "whole node numbers"),
        ((nodes, {"triangel": triangles}), "Did you mean"),
        ((nodes, {"quad": triangles}), "4 corners"),
        ((nodes, None, {"wall": [[0, 1]]}), "go with cells"),
        ((*SQUARES, {"wall": [[0, 3]]}), r"'wall' lists the nodes \[0, 3\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxrom.Mesh(*arguments)


def test_float32_warns_of_map_coordinates():
    points = 20 * np.random.default_rng(0).random((3600, 2))
    with jax.enable_x64(False):
        assert jaxrom.Mesh(points).points.dtype == np.float32
        with pytest.warns(UserWarning, match="Move the origin"):
            jaxrom.Mesh(points + np.array([512_345, 6_123_456]))

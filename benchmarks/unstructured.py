"""`FiniteVolume` on meshes, against exact flows: `python -m benchmarks.unstructured`."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import Delaunay, Voronoi

import jaxrom
from benchmarks.exact import oblique_shock
from benchmarks.measure import Table


def _jittered(counts, seed=0):
    """A lattice on the unit box, whose points are moved along its sides and inside it."""
    index = np.indices(np.add(counts, 1)).reshape(len(counts), -1).T
    shifts = np.random.default_rng(seed).uniform(-0.25, 0.25, index.shape)
    return (index + shifts * (index % counts > 0)) / counts


def _sides(points, cells):
    """The facets on the low and on the high side of each axis of the unit box."""
    faces = jaxrom.Mesh(points, cells).faces
    rim = faces.corners[faces.neighbour < 0]
    on = [np.all(np.abs(x[rim] - end) < 1e-9, axis=1) for x in points.T for end in (0, 1)]
    return dict(zip(("left", "right", "floor", "roof", "back", "front"), (rim[x] for x in on)))  # noqa: B905


def simplices(*counts, shaped=lambda *x: x):
    """Irregular triangles or tetrahedra on the unit box, which is then `shaped`."""
    points = _jittered(counts)
    cells = Delaunay(points).simplices
    cells = cells[np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-14]
    return jaxrom.Mesh(np.transpose(shaped(*points.T)), cells, _sides(points, cells))


def voronoi(count, axes):
    """Polygons or polyhedra on the unit box. Mirror images of their seeds make its sides."""
    seeds = (_jittered([count - 1] * axes) * (count - 1) + 0.5) / count
    images = [np.where(axis, end - seeds, seeds) for axis in np.eye(axes) for end in (0, 2)]
    diagram, cells = Voronoi(np.concatenate([seeds, *images])), [[] for _ in seeds]
    points, number = np.unique(diagram.vertices.round(10), axis=0, return_inverse=True)

    def in_turn(corners):
        corners = np.unique(number.ravel()[corners])
        spokes = points[corners] - points[corners].mean(axis=0)
        return corners[np.argsort(np.arctan2(*np.linalg.svd(spokes)[2][:2] @ spokes.T))].tolist()

    if axes == 2:
        cells = [in_turn(diagram.regions[own]) for own in diagram.point_region[: len(seeds)]]
    for pair, ridge in zip(diagram.ridge_points, diagram.ridge_vertices, strict=True):
        for cell in pair[pair < len(seeds)] if axes == 3 else ():
            cells[cell] += [face] if len(face := in_turn(ridge)) > 2 else []
    return jaxrom.Mesh(points, {"polygon" if axes == 2 else "polyhedron": cells})


KINDS = {
    "triangles": lambda: simplices(6, 5),
    "polygons": lambda: voronoi(6, 2),
    "tetrahedra": lambda: simplices(3, 3, 3),
    "polyhedra": lambda: voronoi(3, 3),
}


def uniform_rate(mesh):
    """The largest rate of change in a uniform flow of order one."""
    gas = jaxrom.Euler(1.4, mesh.dimension)
    stream = gas.to_conserved([1.0, *[0.5, -0.3, 0.2][: mesh.dimension], 1.0])
    far = jaxrom.FarField(lambda x, t, mu: stream)
    model = jaxrom.FiniteVolume(gas, mesh, lambda x, mu: stream, {"a": (0, 1)}, boundaries=far)
    rate = jax.jit(lambda mu: model.residual(model.initial_state(mu), mu))(0.5)
    return float(jnp.abs(rate).max())


def vortex_error(count):
    """The L1 error of the density in a steady supersonic vortex between two circular walls."""
    gas = jaxrom.Euler(1.4, 2)

    def exact(x, mu):
        square = x[0] ** 2 + x[1] ** 2
        density = (1 + 0.2 * mu[0] ** 2 * (1 - 1 / square)) ** 2.5
        velocity = mu[0] * x[1] / square, -mu[0] * x[0] / square
        return gas.to_conserved([density, *velocity, density**1.4 / 1.4])

    def bent(along, across):
        return (1 + 0.4 * across) * np.array([np.sin(along), np.cos(along)])

    given, wall = jaxrom.Prescribed(lambda w, x, t, mu: exact(x, mu)), jaxrom.Wall()
    sides = {"left": given, "right": jaxrom.ZeroGradient(), "floor": wall, "roof": wall}
    mesh = simplices(3 * count, count, shaped=bent)
    model = jaxrom.FiniteVolume(gas, mesh, exact, {"mach": (2, 2.5)}, boundaries=sides)
    return float(jaxrom.relative_error(model.solve(2.25), model.initial_state(2.25)))


def ramp(count):
    """Supersonic flow onto a wedge whose angle moves the nodes."""
    gas = jaxrom.Euler(1.4, 2)

    def stream(mu):
        return gas.to_conserved([1.0, mu[0], 0.0, 1 / 1.4])

    def raised(x, mu):
        return x[0], x[1] + (1 - x[1]) * x[0] * jnp.tan(jnp.radians(mu[1]))

    far, box = jaxrom.FarField(lambda x, t, mu: stream(mu)), {"mach": (2, 3), "wedge": (8, 12)}
    sides = {"left": far, "roof": far, "right": jaxrom.ZeroGradient(), "floor": jaxrom.Wall()}
    mesh = simplices(count, count)
    return jaxrom.FiniteVolume(
        gas, mesh, lambda x, mu: stream(mu), box, boundaries=sides, mapping=raised
    )


def shock_misses(model, mach, wedge):
    """The relative errors of the shock's angle, from the area behind it, and of its pressure."""
    solution, (angle, ratio) = model.solve([mach, wedge]), oblique_shock(mach, wedge)
    wall, mesh = jaxrom.surface(model, solution), model.grid_at(solution.mu)
    behind = 1.4 * float(wall.pressure[wall.x > 0.5].mean())
    passed = (1.4 * np.asarray(model.equation.pressure(solution.state)) - 1) / (behind - 1)
    slope = 2 * passed @ np.asarray(mesh.volumes) + np.tan(np.radians(wedge))
    return abs(np.degrees(np.arctan(slope)) / angle - 1), abs(behind / ratio - 1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table, errors = Table("unstructured"), [vortex_error(count) for count in (8, 16, 32)]
    angle, pressure = shock_misses(ramp(48), 2.5, 10.0)
    table.add(
        uniform=max(uniform_rate(make()) for make in KINDS.values()),
        orders=-np.diff(np.log2(errors)),
        angle=angle,
        pressure=pressure,
    )

"""Textbook problems as a user would pose them. Each function gives a model and its members."""

import jax.numpy as jnp
import numpy as np

import jaxrom
from jaxrom import Equation, Euler, FiniteVolume, Grid, Wall, ZeroGradient


def _gas_tube(cells, primitive, box, final_time, span=(0, 1), **options):
    gas = Euler()
    return FiniteVolume(
        gas,
        Grid.uniform(cells, span),
        lambda x, mu: gas.to_conserved(primitive(x, mu)),
        box,
        final_time=final_time,
        flux="hllc",
        order=2,
        **options,
    )


def sod4(cells=600, count=16):
    """Sod's tube with both densities and both pressures uncertain."""

    def primitive(x, mu):
        left = x < 0.5
        return [jnp.where(left, mu[0], mu[1]), 0.0, jnp.where(left, mu[2], mu[3])]

    box = {"rho_l": (0.7, 1.3), "rho_r": (0.1, 0.15), "p_l": (0.7, 1.3), "p_r": (0.05, 0.15)}
    model = _gas_tube(cells, primitive, box, 0.2)
    return model, model.parameters.sample(count)


def riemann6(cells=400, count=40):
    """Any two gas states: each outer wave is a shock in part of the box and a fan elsewhere."""
    model = jaxrom.problems.riemann6(cells)
    return model, model.parameters.sample(count)


def leaving(cells=500, count=7):
    """Sod's tube between walls, until the shock has reflected in some members only."""

    def primitive(x, mu):
        return [jnp.where(x < 0.5, 1, 0.125), 0.0, jnp.where(x < 0.5, mu[0], 0.1)]

    model = _gas_tube(cells, primitive, {"pressure": (0.4, 2)}, 0.3, boundaries=Wall())
    return model, model.parameters.lattice(count)


def blast(cells=600, count=4):
    """The colliding blast waves of Woodward and Colella."""

    def primitive(x, mu):
        return [1.0, 0.0, jnp.select([x < 0.1, x > 0.9], [mu[0], mu[1]], 0.01)]

    box = {"left": (700, 1300), "right": (70, 130)}
    model = _gas_tube(cells, primitive, box, 0.038, boundaries=Wall(), steps=6 * cells)
    return model, model.parameters.lattice(count)


def crossing(cells=500, count=7):
    """Two sound pulses that pass through each other, so that their order changes in the box."""

    def initial(x, mu):
        rightward, leftward = abs(x - 0.25) < 0.05, abs(x - 0.75) < 0.08
        return [rightward + 0.6 * leftward, rightward - 0.6 * leftward]

    acoustics = Equation(lambda w, mu: mu[0] * w[::-1], ("pressure", "velocity"))
    grid, box = Grid.uniform(cells, (0, 1)), {"speed": (0.5, 1.5)}
    model = FiniteVolume(acoustics, grid, initial, box, final_time=0.3, order=2)
    return model, model.parameters.lattice(count)


def energy_decades(cells=500, count=7, declared=jaxrom.Log):
    """A planar blast whose energy spans three decades."""
    model = _gas_tube(
        cells,
        lambda x, mu: [1.0, 0.0, jnp.where(x < 0.02, mu[0], 0.01)],
        {"pressure": declared(1, 1000)},
        0.08,
        boundaries=(Wall(), ZeroGradient()),
        steps=12 * cells,
    )
    return model, np.geomspace(1, 1000, count)


def random_field(cells=400, count=60):
    """Burgers' equation from a sine wave plus eight uncertain Fourier coefficients."""
    k = np.arange(1, 5)

    def initial(x, mu):
        modes = mu[:4] * jnp.sin(2 * np.pi * k * x) + mu[4:] * jnp.cos(2 * np.pi * k * x)
        return 1 + jnp.sin(2 * np.pi * x) / 2 + jnp.sum(modes / k**2)

    model = FiniteVolume(
        Equation(lambda u, mu: u**2 / 2, sonic_points=[0.0]),
        Grid.uniform(cells, (0, 1), periodic=True),
        initial,
        {f"c{index}": (-0.25, 0.25) for index in range(8)},
        final_time=0.6,
        order=2,
    )
    return model, model.parameters.sample(count)


def burgers(cells=1000):
    """The built-in problem over its whole box, in which mu = 0 is a constant state."""
    return jaxrom.problems.burgers(cells), [0, 0.2, 0.4, 0.6, 1]


def shu_osher(cells=600, count=4):
    """A shock runs into a density wave. One pattern moves and one stands: it will not reduce."""

    def primitive(x, mu):
        square = mu[0] ** 2
        velocity = 2 * np.sqrt(1.4) * (square - 1) / (2.4 * mu[0])
        behind = [2.4 * square / (0.4 * square + 2), velocity, (2.8 * square - 0.4) / 2.4]
        return jnp.where(x < -4, jnp.array(behind), jnp.array([1 + mu[1] * jnp.sin(5 * x), 0, 1]))

    box = {"mach": (2.5, 3.5), "amplitude": (0.1, 0.3)}
    model = _gas_tube(cells, primitive, box, 1.8, span=(-5, 5))
    return model, model.parameters.lattice(count)


CASES = {
    build.__name__: build
    for build in (sod4, riemann6, leaving, blast, crossing, energy_decades, random_field, burgers)
} | {"shu_osher": shu_osher}

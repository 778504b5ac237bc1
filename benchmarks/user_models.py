"""Equations that are not in `jaxrom.problems`, written as a user would write them."""

import jax.numpy as jnp

import jaxrom


def traffic(cells=800, density=1.0, speed=1.0):
    """A jam that dissolves. `density` and `speed` change the units, and nothing else."""
    return jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: mu[0] / speed * u * (1 - u / density), "density"),
        jaxrom.Grid.uniform(cells, (0, 1)),
        lambda x, mu: density * (0.2 + jnp.where(abs(x - 0.4) < 0.15, mu[1], 0.0)),
        {"speed": (0.8 * speed, 1.2 * speed), "jam": (0.5, 0.7)},
        final_time=0.4,
    )


def buckley_leverett(cells=800):
    """Water displacing oil: a non-convex flux, with a shock attached to a fan."""
    return jaxrom.FiniteVolume(
        jaxrom.Equation(lambda s, mu: s**2 / (s**2 + mu[0] * (1 - s) ** 2), "saturation"),
        jaxrom.Grid.uniform(cells, (0, 1)),
        lambda x, mu: 0.0,
        {"mobility": (0.25, 2)},
        final_time=0.4,
        boundaries=(jaxrom.Prescribed(lambda w, x, t, mu: 1.0), jaxrom.ZeroGradient()),
    )


def gas_with_friction(cells=800):
    """An isothermal gas in a ring, in which a bump turns into two shocks."""
    return jaxrom.FiniteVolume(
        jaxrom.Equation(lambda w, mu: [w[1], w[1] ** 2 / w[0] + w[0]], ("density", "momentum")),
        jaxrom.Grid.uniform(cells, (0, 1), periodic=True),
        lambda x, mu: [1 + mu[0] * jnp.exp(-200 * (x - 0.3) ** 2), 0.0],
        {"bump": (0.5, 3)},
        final_time=0.6,
        source=lambda w, x, t, mu: [0.0, -0.5 * w[1]],
    )


TRAFFIC_MEMBERS = [[speed, jam] for speed in (0.8, 0.93, 1.07, 1.2) for jam in (0.5, 0.7)]

"""Seeded 1D problems that nothing was tuned for: `generate(seed)` gives a model and its members.

A problem is a law, initial data, ends and perhaps a source, all written in terms of named
quantities. One to six of those quantities become its parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxrom

DEVELOPMENT_SEEDS = range(40)
LAWS = ("burgers", "traffic", "buckley_leverett", "cubic", "advection")
LAWS += ("shallow_water", "isothermal", "acoustics", "euler", "euler")


class Problem(NamedTuple):
    name: str
    model: jaxrom.FiniteVolume
    members: np.ndarray


class Quantities:
    """Numbers that are each either fixed or, once chosen, an entry of mu."""

    def __init__(self, rng):
        self.rng, self.ranges, self.chosen = rng, {}, []

    def add(self, name, low, high, spread):
        """A value in [low, high] that, as a parameter, varies by up to `spread` either way."""
        centre, half = self.rng.uniform(low, high), spread * self.rng.uniform(0.5, 1)
        self.ranges[name] = (centre - half, centre + half)

        def value(mu):
            return mu[self.chosen.index(name)] if name in self.chosen else centre

        return value

    def box(self, count):
        self.chosen = [str(name) for name in self.rng.permutation(list(self.ranges))[:count]]
        return {name: self.ranges[name] for name in self.chosen}


def _scalar_law(law, quantities):
    rate = quantities.add("rate", 0.8, 1.2, 0.25)
    flux, sonic_points, speed = {
        "burgers": (lambda u, a: a * u**2 / 2, [0.0], 0.7),
        "traffic": (lambda u, a: a * u * (1 - u), [0.5], 0.6),
        "buckley_leverett": (lambda u, a: u**2 / (u**2 + a / 2 * (1 - u) ** 2), None, 1.6),
        "cubic": (lambda u, a: a * (2 * u - 1) ** 3 / 3, [], 0.9),
        "advection": (lambda u, a: a * u, [], 1.0),
    }[law]
    equation = jaxrom.Equation(lambda u, mu: flux(u, rate(mu)), sonic_points=sonic_points)
    return equation, [(0.2, 0.8, 0.12)], lambda v: v, speed


def _two_field_law(law, quantities):
    stiffness = quantities.add("stiffness", 0.8, 1.2, 0.25)
    ranges = [(0.6, 2.0, 0.3), (-0.2, 0.2, 0.2)]
    if law == "acoustics":
        flux = lambda w, mu: [stiffness(mu) * w[1], w[0]]  # noqa: E731
        return jaxrom.Equation(flux, ("p", "u"), momentum="u"), ranges, lambda v: v, 1.0
    power = 2 if law == "shallow_water" else 1
    equation = jaxrom.Equation(
        lambda w, mu: [w[1], w[1] ** 2 / w[0] + stiffness(mu) * w[0] ** power / power],
        ("mass", "momentum"),
        positive=lambda w, mu: w[0],
        momentum="momentum",
    )
    return equation, ranges, lambda v: jnp.stack([v[0], v[0] * v[1]]), 1.2


def _law(law, quantities):
    """The equation, each primitive's (low, high, spread), their conversion, and a wave speed."""
    if law == "euler":
        gas = jaxrom.Euler()
        return gas, [(0.5, 2.0, 0.25), (-0.2, 0.2, 0.2), (0.5, 2.5, 0.3)], gas.to_conserved, 1.4
    two_fields = law in ("shallow_water", "isothermal", "acoustics")
    return (_two_field_law if two_fields else _scalar_law)(law, quantities)


def _state(label, ranges, quantities):
    parts = [quantities.add(f"{label}{index}", *limits) for index, limits in enumerate(ranges)]
    return lambda mu: jnp.stack([jnp.asarray(part(mu), mu.dtype) for part in parts])


def _distinct_state(label, other, ranges, quantities):
    """A state whose first quantity stands well clear of another's, so that there is a wave."""
    low, high, spread = ranges[0]
    middle = np.mean(quantities.ranges[f"{other}0"])
    third = (high - low) / 3
    side = (low, middle - third) if middle > (low + high) / 2 else (middle + third, high)
    return _state(label, [(*side, spread), *ranges[1:]], quantities)


def _initial(shape, ranges, quantities):
    """Primitive initial data, and the state outside the disturbance."""
    outer = _state("outer", ranges, quantities)
    inner = _distinct_state("inner", "outer", ranges, quantities)
    place, width = quantities.add("place", 0.35, 0.6, 0.08), None
    if shape in ("plateau", "bump"):
        width = quantities.add("width", 0.08, 0.16, 0.03)
    share = {
        "jump": lambda x, mu: x > place(mu),
        "plateau": lambda x, mu: abs(x - place(mu)) < width(mu),
        "bump": lambda x, mu: jnp.exp(-(((x - place(mu)) / width(mu)) ** 2)),
        "wave": lambda x, mu: (1 + jnp.sin(2 * np.pi * (x - place(mu)))) / 2,
    }[shape]
    return lambda x, mu: outer(mu) + share(x, mu) * (inner(mu) - outer(mu))


def _source(kind, fields, quantities):
    if kind == "none":
        return None
    strength = quantities.add("source", 0.3, 0.8, 0.25)
    if fields == 1:
        return lambda u, x, t, mu: strength(mu) * u * (1 - u) * jnp.cos(2 * np.pi * x)
    return lambda w, x, t, mu: -strength(mu) * w * (np.arange(fields) == 1)


def generate(seed):
    """The problem with this seed."""
    rng = np.random.default_rng([seed, 1])
    quantities, law = Quantities(rng), LAWS[seed % len(LAWS)]
    equation, ranges, conserved, speed = _law(law, quantities)
    ends = rng.choice(["open", "periodic", "inflow", *["walls"] * (len(ranges) > 1)])
    shapes = (
        ["plateau", "bump", "wave"] if ends == "periodic" else ["jump", "jump", "plateau", "bump"]
    )
    shape = rng.choice(shapes)
    primitive = _initial(shape, ranges, quantities)
    boundaries = jaxrom.Wall() if ends == "walls" else None
    if ends == "inflow":
        entering = _distinct_state("inflow", "outer", ranges, quantities)
        inlet = jaxrom.Prescribed(lambda w, x, t, mu: conserved(entering(mu)))
        boundaries = (inlet, jaxrom.ZeroGradient())
    source = _source(rng.choice(["none", "none", "source"]), len(ranges), quantities)
    cells, order = int(rng.choice([64, 128, 200, 300, 400, 600, 1000])), int(rng.integers(1, 3))
    model = jaxrom.FiniteVolume(
        equation,
        jaxrom.Grid.uniform(cells, (0, 1), periodic=ends == "periodic"),
        lambda x, mu: conserved(primitive(x, mu)),
        quantities.box(rng.choice([1, 1, 2, 2, 3, 4, 5, 6])),
        final_time=rng.uniform(0.2, 0.55) / speed,
        boundaries=boundaries,
        source=source,
        flux="hllc" if law == "euler" and rng.random() < 0.7 else None,
        order=order,
    )
    size = model.parameters.size
    if size == 1 or (size <= 3 and rng.random() < 0.6):
        members = model.parameters.lattice({1: int(rng.integers(5, 9)), 2: 4, 3: 3}[size])
    else:
        members = model.parameters.sample(7 * size, seed)
    words = [law, shape, ends, *["source"] * (source is not None), f"{cells} cells"]
    return Problem(f"{', '.join(words)}, {size} x {len(members)}", model, np.asarray(members))

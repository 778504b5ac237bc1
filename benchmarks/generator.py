"""Seeded 1D problems that nothing was tuned for: `generate(seed)` gives a model and its members.

A problem is a law, initial data, ends and perhaps a source, all written in terms of named
quantities. One to six of those quantities become its parameters. `generate_wider(seed)` adds a flux
that varies, an uncertain gamma, diffusion, a bed or a dry one, and any of the schemes.
`generate_compound(seed)` gives slugs whose two fronts may meet.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxrom

DEVELOPMENT_SEEDS = range(40)
LAWS = ("burgers", "traffic", "buckley_leverett", "cubic", "advection")
LAWS += ("shallow_water", "isothermal", "acoustics", "euler", "euler")
FEATURES = ("varying", "gamma", "diffusion", "bed", "dry bed")
LIMITERS = (jaxrom.Minmod, jaxrom.VanAlbada, jaxrom.MonotonisedCentral, jaxrom.Superbee)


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
    words = [law, shape, ends, *["source"] * (source is not None), f"{cells} cells"]
    return _with_members(words, model, rng, seed)


def _with_members(words, model, rng, seed):
    size = model.parameters.size
    if size == 1 or (size <= 3 and rng.random() < 0.6):
        members = model.parameters.lattice({1: int(rng.integers(5, 9)), 2: 4, 3: 3}[size])
    else:
        members = model.parameters.sample(7 * size, seed)
    return Problem(f"{', '.join(words)}, {size} x {len(members)}", model, np.asarray(members))


def _varying_law(rng, quantities):
    """A coefficient that jumps, or that varies smoothly in place and time."""
    contrast, edge = quantities.add("contrast", 0.25, 0.45, 0.15), rng.uniform(0.55, 0.75)
    if rng.random() < 0.5:
        name, factor = "layered", lambda x, t, mu: 1 - contrast(mu) * (x > edge)
    else:
        name, factor = "graded", lambda x, t, mu: 1 + contrast(mu) * jnp.sin(2 * np.pi * x - 3 * t)
    if rng.random() < 0.5:
        road = jaxrom.Equation(
            lambda u, x, t, mu: factor(x, t, mu) * u * (1 - u), sonic_points=[0.5], varying=True
        )
        return f"{name} traffic", (road, [(0.2, 0.8, 0.12)], lambda v, mu: v, 0.6)
    rock = jaxrom.Equation(
        lambda w, x, t, mu: [w[1], factor(x, t, mu) * w[0]], ("p", "u"), momentum="u", varying=True
    )
    return f"{name} acoustics", (rock, [(0.6, 2.0, 0.3), (-0.2, 0.2, 0.2)], lambda v, mu: v, 1.0)


def _water(dry, quantities):
    """The level is given, and the depth is what lies above a hump."""
    height = quantities.add("hump", 0.15, 0.3, 0.1)

    def bed(x, mu):
        return height(mu) * jnp.exp(-(((x - 0.72) / 0.07) ** 2))

    ranges = [(0.8, 2.0, 0.25), (-0.2, 0.2, 0.2)]
    water = jaxrom.ShallowWater(bed, gravity=1.0)
    return water, ranges, lambda v, mu: water.to_conserved(v), 2.0 if dry else 1.2


def _wider_law(feature, rng, quantities):
    if feature == "varying":
        return _varying_law(rng, quantities)
    if feature in ("bed", "dry bed"):
        return feature, _water(feature == "dry bed", quantities)
    law = "euler" if feature == "gamma" else rng.choice(LAWS[:-1])
    equation, ranges, conserved, speed = _law(law, quantities)
    if feature == "diffusion":
        return f"viscous {law}", (equation, ranges, lambda v, mu: conserved(v), speed)
    gas = jaxrom.Euler(quantities.add("gamma", 1.35, 1.55, 0.2))
    return "euler with gamma", (gas, ranges, gas.to_conserved, speed)


def generate_wider(seed):
    """The problem with this seed. The quantity that its feature adds is always a parameter."""
    rng, feature = np.random.default_rng([seed, 2]), FEATURES[seed % len(FEATURES)]
    quantities = Quantities(rng)
    name, (equation, ranges, conserved, speed) = _wider_law(feature, rng, quantities)
    decades = quantities.add("viscosity", -3.2, -2.6, 0.7) if feature == "diffusion" else None
    own = list(quantities.ranges)[-1]
    shape = "jump" if feature == "dry bed" else rng.choice(["jump", "plateau", "bump"])
    primitive = _initial(shape, ranges, quantities)
    dam = quantities.add("place", 0.35, 0.45, 0.08) if feature == "dry bed" else None

    def initial(x, mu):
        v = primitive(0.0 if dam else x, mu)
        if isinstance(equation, jaxrom.ShallowWater):
            v = v.at[0].set((v[0] - equation.bed(x, mu)) * (x < dam(mu) if dam else 1))
        return conserved(v, mu)

    if dam:  # There is no water on the right.
        quantities.ranges = {k: v for k, v in quantities.ranges.items() if "inner" not in k}
    others = [key for key in quantities.box(len(quantities.ranges)) if key != own]
    quantities.chosen = [own, *others[: rng.integers(0, 4)]]
    reconstruction = [
        jaxrom.PiecewiseConstant(),
        jaxrom.Muscl(LIMITERS[rng.integers(len(LIMITERS))]()),
        jaxrom.Weno5(),
    ][rng.integers(3)]
    ends, cells = rng.choice(["open", *["walls"] * (len(ranges) > 1)]), rng.choice([128, 200, 400])
    model = jaxrom.FiniteVolume(
        equation,
        jaxrom.Grid.uniform(int(cells), (0, 1)),
        initial,
        {key: quantities.ranges[key] for key in quantities.chosen},
        final_time=rng.uniform(0.2, 0.55) / speed,
        boundaries=jaxrom.Wall() if ends == "walls" else None,
        diffusion=decades and (lambda w, mu: 10 ** decades(mu)),
        flux="hll" if rng.random() < 0.6 else None,
        reconstruction=reconstruction,
        stepper="rk4" if rng.random() < 0.3 and not dam else None,
    )
    words = [name, shape, ends, type(reconstruction).__name__, f"{cells} cells"]
    return _with_members(words, model, rng, seed)


def generate_compound(seed):
    """A slug under a flux that is not convex: each of its edges is a shock with a fan attached."""
    rng = np.random.default_rng([seed, 3])
    quantities, law = Quantities(rng), ("buckley_leverett", "cubic")[seed % 3 == 2]
    speed, ratio = quantities.add("speed", 0.8, 1.2, 0.3), quantities.add("ratio", 0.5, 1.0, 0.3)
    height, width = (
        quantities.add("height", 0.8, 0.85, 0.15),
        quantities.add("width", 0.1, 0.2, 0.05),
    )
    flux = {
        "buckley_leverett": lambda u, mu: u**2 / (u**2 + ratio(mu) * (1 - u) ** 2),
        "cubic": lambda u, mu: (2 * u - 1) ** 3 / 3 + ratio(mu) * u / 2,
    }[law]
    box = quantities.box(2 + seed % 2)
    model = jaxrom.FiniteVolume(
        jaxrom.Equation(lambda u, mu: speed(mu) * flux(u, mu), sonic_points=[]),
        jaxrom.Grid.uniform(400, (0, 1)),
        lambda x, mu: height(mu) * (x > 0.1) * (x < 0.1 + width(mu)),
        box,
        final_time=rng.uniform(0.15, 0.3),
        order=int(rng.integers(1, 3)),
    )
    return _with_members([law, "slug"], model, rng, seed)

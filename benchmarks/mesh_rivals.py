"""Regressions of one field on a mesh. Each builder returns a function: inputs -> values.

The inputs are scaled to the unit box, and the values are (runs, points).
"""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import LinearRegression

MOST_MODES = 64
BATCH, WIDTH, DEPTH, FEATURES = 1024, 96, 4, 32


def smt_kriging(inputs, values, correlation):
    """SMT's POD with a Gaussian process for each mode."""
    from smt.applications import PODI
    from smt.surrogate_models import KRG

    model, mean = PODI(), values.mean(axis=0)
    model.compute_pod((values - mean).T, n_modes=min(len(values) - 1, MOST_MODES), seed=0)
    model.set_interp_options("KRG")  # A kernel that is given here is ignored.
    model.interp_coeff = [
        KRG(corr=correlation, n_start=3, print_global=False) for _ in model.interp_coeff
    ]
    model.set_training_values(inputs)
    with warnings.catch_warnings(action="ignore"):
        model.train()
    return lambda points: model.predict_values(points).T + mean


def gaussian_processes(inputs, columns, smoothness=2.5):
    """Each column of values at the runs gets a process of its own."""
    lengths = kernels.Matern(np.ones(inputs.shape[1]), (0.1, 30), smoothness)
    kernel = kernels.ConstantKernel() * lengths + kernels.WhiteKernel(1e-4, (1e-8, 1))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fits = [
            GaussianProcessRegressor(kernel, normalize_y=True).fit(inputs, own) for own in columns.T
        ]
    return lambda points: np.transpose([fit.predict(points) for fit in fits])


def shape_embedding(inputs, nodes, known):
    """Principal components of the morphed nodes, and the parameters that those leave open.

    Only the first `known` runs are learnt from.
    """
    flat = nodes.reshape(len(nodes), -1)
    if not np.ptp(flat, axis=0).any():
        return inputs
    shapes = PCA(0.999, svd_solver="full").fit(flat[:known]).transform(flat)
    pairs = [(shapes[:known], column) for column in inputs[:known].T]
    free = [LinearRegression().fit(*pair).score(*pair) < 0.9 for pair in pairs]
    return np.c_[shapes / np.ptp(shapes[:known], axis=0), inputs[:, free]]


def mmgp(embedded, values, smoothness):
    """The method of Casenave, Staber and Roynard, from its paper, on a shape embedding."""
    modes = PCA(min(len(values) - 1, MOST_MODES), svd_solver="full")
    predict = gaussian_processes(embedded, modes.fit_transform(values), smoothness)
    return lambda points: modes.inverse_transform(predict(points))


def neural_field(inputs, values, points, frequency, steps):
    """A perceptron of the parameters and of Fourier features of the place (Tancik et al.)."""
    low, middle, high = np.quantile(points, [0.25, 0.5, 0.75], axis=0)
    places = jnp.asarray(np.arcsinh((points - middle) / np.max(high - low)), jnp.float32)
    keys, scale = jax.random.split(jax.random.key(0), 3), values.std()
    octaves = frequency * np.geomspace(0.1, 1, FEATURES)
    waves = jax.random.normal(keys[0], (points.shape[1], FEATURES)) * octaves
    angles = (2 * np.pi * places @ waves).astype(jnp.float32)
    features = jnp.c_[places, jnp.sin(angles), jnp.cos(angles)]
    size, mean = features.shape[1] + inputs.shape[1], values.mean()
    net = eqx.nn.MLP(size, "scalar", WIDTH, DEPTH, jax.nn.gelu, dtype=jnp.float32, key=keys[1])
    weights, rest = eqx.partition(net, eqx.is_array)
    known, wanted = (jnp.asarray(x, jnp.float32) for x in (inputs, (values - mean) / scale))
    adam = optax.adam(optax.warmup_cosine_decay_schedule(0, 8e-3, steps // 20, steps))

    def field(weights, features, inputs):
        return jax.vmap(eqx.combine(weights, rest))(jnp.c_[features, 2 * inputs - 1])

    def loss(weights, key):
        run, point = jax.random.randint(key, (BATCH, 2), 0, np.array(values.shape)).T
        return jnp.mean((field(weights, features[point], known[run]) - wanted[run, point]) ** 2)

    def step(carried, key):
        weights, state = carried
        change, state = adam.update(jax.grad(loss)(weights, key), state)
        return (optax.apply_updates(weights, change), state), None

    start = weights, adam.init(weights)
    weights = jax.block_until_ready(jax.lax.scan(step, start, jax.random.split(keys[2], steps)))[0][
        0
    ]

    @jax.jit
    def predict(weights, features, mus):
        def whole(mu):
            return field(weights, features, jnp.tile(mu, (len(features), 1)))

        return mean + scale * jax.lax.map(whole, mus.astype(jnp.float32))

    return lambda mus: np.asarray(predict(weights, features, mus), float)

"""Values at points, as of an exact solution, whose jumps have no cell inside them."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.alignment.profiles import jumps
from jaxrom.spaces.kriging import centred_products
from jaxrom.training.settings import FRAMING


def are_point_samples(states: Float[np.ndarray, "members fields cells"], periodic: bool) -> bool:
    """Whether the steepest faces hold their jumps alone. In cell averages, two faces share most."""
    sizes = np.abs(jumps(states, periodic))
    sizes /= np.where((total := sizes.sum(axis=-1, keepdims=True)) > 0, total, 1)
    beside = scipy.ndimage.maximum_filter(sizes, footprint=[[[1, 0, 1]]], mode="constant")
    shared = np.sum(sizes[sizes <= FRAMING.bare_jump * beside] ** 3)
    return bool(np.sum(sizes**3) > FRAMING.bare_jump * shared)


def path_products(paths: Float[np.ndarray, "members 1+fields knots"]) -> np.ndarray:
    """The inner products of polylines. A knot's place counts by the rise that moves with it."""
    places, values = paths[:, :1], paths[:, 1:]
    values = values / np.where((size := values.std(axis=2).mean(axis=0)) > 0, size, 1)[:, None]
    widths, rises = (np.abs(np.gradient(x.mean(axis=0), axis=1)) for x in (places, values))
    moves = places * np.sqrt(np.sum(rises, axis=0))
    return centred_products(values * np.sqrt(widths)) + centred_products(moves)

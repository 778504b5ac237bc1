import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from tests.helpers import assert_near, error

CELLS = 24
NEIGHBOURS = (np.arange(CELLS)[:, None] - 1) % CELLS
X = np.arange(CELLS) * 2 * np.pi / CELLS


def transport(**options):
    return jaxrom.CustomModel(
        lambda mu: 2 + jnp.sin(X), {"cfl": (0.3, 0.6)}, final_time=1.0, steps=8, **options
    )


@pytest.mark.parametrize(
    "options",
    [
        {"step": lambda w, t, mu: w - mu[0] * (w - jnp.roll(w, 1))},
        {"step": lambda w, t, mu: w - mu[0] * (w - jnp.roll(w, 1)), "neighbours": NEIGHBOURS},
        {
            "residual": lambda new, w, cell, t, mu: (
                w[:, 0] - new[:, 0] - mu[0] * (w[:, 0] - w[:, 1])
            ),
            "neighbours": NEIGHBOURS,
            "local": True,
            "positive": lambda w, mu: w,
        },
    ],
    ids=["whole", "table", "local"],
)
def test_every_form_gives_the_same_model_and_a_sampled_rom(options):
    model = transport(**options)
    gain = (1 - 0.4 * (1 - np.exp(-1j * X[1]))) ** 8
    assert_near(model.solve(0.4).state[0], 2 + (gain * np.exp(1j * X)).imag, 1e-10)
    dictionary = jaxrom.Dictionary.sample(model, [0.3, 0.45, 0.6])
    rom = jaxrom.hyper_reduce(jaxrom.Rom(model, dictionary, jaxrom.LeastSquares()), 6)
    assert error(rom, 0.4) < 1e-9  # Three members span a constant and one Fourier mode.


def test_steady_residual_and_its_adjoint():
    model = jaxrom.CustomModel(
        lambda mu: jnp.ones(CELLS),
        {"a": (1, 9)},
        residual=lambda w, mu: 1e4 * (mu[0] * (1 + X) - w**3),
    )
    value, slope = jax.value_and_grad(lambda mu: model.solve(mu).state.sum())(8.0)
    assert value == pytest.approx(2 * np.cbrt(1 + X).sum(), rel=1e-12)
    assert slope == pytest.approx(float(value) / 24, rel=1e-9)

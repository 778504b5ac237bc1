import numpy as np
import pytest

import jaxrom
from jaxrom import plots, problems
from tests.helpers import assert_near, error


def test_riemann_states_and_symmetry():
    model = problems.riemann_2d(20)
    corners = model.equation.to_primitive(model.initial_state(1.5)[:, ::19, ::19])
    wanted = [
        [[0.138, 1.206, 1.206, 0.029], [0.5323, 1.206, 0, 0.3]],
        [[0.5323, 0, 1.206, 0.3], [1.5, 0, 0, 1.5]],
    ]
    assert_near(np.moveaxis(corners, 0, -1), wanted, 1e-4)
    state = np.asarray(model.solve(2.0).state)
    assert_near(state[[0, 2, 1, 3]].swapaxes(1, 2), state, 1e-12)


def test_burgers_2d_step_matches_its_definition():
    model, h, dt = problems.burgers_2d(10), 10, 25 / 20
    before, after = np.asarray(model.solve([5.0, 0.02], times=[5, 5 + dt]).states)

    def rate(w):
        entering = np.zeros((2, 1, 10))
        entering[0] = 5.0**2 / 2
        change = (
            -(np.diff(w * w[0] / 2, axis=1, prepend=entering) + np.diff(w * w[1] / 2, prepend=0))
            / h
        )
        change[0] += 0.02 * np.exp(0.02 * (np.arange(10)[:, None] + 0.5) * h)
        return change

    assert_near(after, before + dt * (rate(before) + rate(after)) / 2, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "count", "mu"),
    [
        (lambda: problems.riemann_2d(40), 5, 1.375),
        (lambda: problems.burgers_2d(48, "forward_euler"), 3, [4.56, 0.019]),
    ],
    ids=["riemann", "burgers"],
)
def test_train_in_2d(build, count, mu, tmp_path):
    model = build()
    rom = jaxrom.train(model, model.parameters.lattice(count), frames=4)
    dictionary = getattr(rom.space, "dictionary", rom.space)
    assert error(rom, mu) < error(jaxrom.interpolate(model, dictionary), mu) / 3
    assert error(rom, rom.members[1]) < 1e-12
    if count == 3:
        solution = rom.solve(mu)
        assert_near(rom.solve(mu, probes=[[30, 4]]).state[:, 0], solution.state[:, 30, 4], 1e-12)
        assert len(plots.sample_points(rom, mu).axes) == 8
        assert len(plots.error(rom, solution, model.solve(mu)).axes) == 4
        plots.animate(model, dictionary.snapshots[-3:, 0], tmp_path / "flow.gif")
        assert (tmp_path / "flow.gif").read_bytes().startswith(b"GIF")

"""Runs that diverged, stopped short, or repeat another."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxrom

X, PLACES = (np.arange(100) + 0.5) / 100, np.linspace(0, 1, 9)
EULER = Path(__file__).parent / "data/solvers/su2/euler"


def exact(m):
    return 2 + (1 - 0.4 * m) * np.tanh(10 * (X - 0.2 - 0.5 * m))


def interpolated(values, places=PLACES):
    return jaxrom.interpolate(jaxrom.Snapshots(values, {"m": places}), scheme="cubic")


def test_a_run_that_blew_up_is_named_and_a_family_over_decades_is_not():
    runs = np.array([exact(m) for m in PLACES])
    assert interpolated(runs * 1e3 ** np.arange(9.0)[:, None]).solve(0.0).ok
    runs[4, 50:60] += 1e5 * (-1) ** np.arange(10)
    with pytest.raises(ValueError, match="member 4 diverged"):
        interpolated(runs)


def test_markers_of_missing_values_are_refused():
    with pytest.raises(ValueError, match="marks missing values"):
        interpolated([np.where(X < 0.05, -1e30, exact(m)) for m in PLACES])


def test_a_copy_is_named():
    with pytest.warns(UserWarning, match="member 5 is an exact copy of member 4"):
        interpolated([exact(m) for m in np.where(PLACES[5] == PLACES, PLACES[4], PLACES)])


def test_a_rerun_at_nearly_the_same_point_does_no_harm():
    places = np.r_[PLACES, PLACES[3] + 1e-8]
    noise = 1e-4 * np.random.default_rng(0).normal(size=(10, 100))
    rom = interpolated([exact(m) for m in places] + noise, places)
    assert np.abs(rom.solve(0.44).state[0] - exact(0.44)).max() < 0.01


def test_su2s_history_tells_a_run_that_stopped_short(tmp_path):
    shutil.copytree(EULER, tmp_path / "runs")
    history = tmp_path / "runs/run1/history.csv"
    table = pd.read_csv(history, skipinitialspace=True).rename(columns=str.strip)
    table.assign(**{"rms[Rho]": 0.5}).to_csv(history, index=False)
    with pytest.warns(UserWarning, match=r"did not converge.*: run1 \("):
        jaxrom.read_snapshots(tmp_path / "runs")

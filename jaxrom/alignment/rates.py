"""Find each run's rate r, so that all runs look alike at the same scaled time r t."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy.spatial.distance import cdist

from jaxrom.alignment.curves import at_nodes
from jaxrom.alignment.runs import Runs
from jaxrom.alignment.settings import CLOCKS
from jaxrom.core.tolerances import FLAT

_RATIOS = round(np.log(CLOCKS.widest_ratio) / CLOCKS.step)
_LOG_RATIOS = CLOCKS.step * np.arange(-_RATIOS, _RATIOS + 1)
_COMPARED = (np.arange(CLOCKS.stations) + 0.5) / CLOCKS.stations  # Shares of the run.
_TIMES = 2 * np.linspace(0, 1, 80) ** 1.5  # Histories are compared at the instants nearest these.


class Rates(NamedTuple):
    """Runs' rates, with 1 for the slowest that has waves.

    Attributes:
        logarithmic: whether their logarithms are nearer to linear in the parameters.
        gain: the share of the difference between neighbours that their time scales explain.
    """

    values: Float[np.ndarray, " members"]
    logarithmic: bool
    gain: float


def _stages(runs: Runs, instant: int) -> Float[np.ndarray, "members features"]:
    """What marks a scaled time, whatever the amplitude: where each family's rises and falls stand.

    The L1 distance between these is the Wasserstein distance between the waves. It is small when
    they stand at the same places, and leaps when one has reflected, merged or left.
    """
    strengths = runs.strengths(instant)
    if runs.periodic:  # Without their phases, so that a pattern may travel freely.
        both = np.concatenate([strengths, strengths.sum(axis=2, keepdims=True)], axis=2)
        spectrum = np.abs(np.fft.rfft(both[:, 1:], axis=1)[:, : CLOCKS.stations // 4 + 1])
        return (spectrum / np.arange(1, spectrum.shape[1] + 1)[:, None]).reshape(runs.members, -1)
    passed = np.cumsum(strengths, axis=1)
    stations = np.linspace(0, runs.cells, CLOCKS.stations + 1)
    passed = at_nodes(np.cumsum(passed, axis=1), np.tile(stations, (runs.members, 1)))
    behind = np.diff(passed, axis=1) / stations[1]
    ahead = strengths.sum(axis=1, keepdims=True) - behind
    return np.concatenate([behind, ahead], axis=1).reshape(runs.members, -1)


def _mismatch(times: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean distance between two histories, for each ratio of the second's rate."""
    # The distance has a crease where the scaled times agree. Its square is smooth across it.
    squares = scipy.interpolate.RectBivariateSpline(
        times, times, cdist(first, second, "cityblock") ** 2
    )
    half = np.exp(_LOG_RATIOS / 2)[:, None]
    middle = _COMPARED * np.minimum(1, times[-1] / np.maximum(half, 1 / half))
    distances = np.sqrt(np.abs(squares.ev(middle * half, middle / half)))
    return distances.mean(axis=1) / middle[:, -1]


def _linear_fit(runs: Runs, values: np.ndarray) -> np.ndarray:
    """At every run, the linear function of the parameters that best fits the active ones."""
    table = np.c_[np.ones(runs.members), runs.unit]
    return table @ np.linalg.lstsq(table[runs.active], values[runs.active])[0]


def find_rates(runs: Runs) -> Rates | None:
    """Stretch each run's history to match its neighbour's. None if there are no histories."""
    links = [link for link in runs.links if runs.active[link[1]]]
    shared = int(np.searchsorted(runs.times, runs.ends[runs.active].min(initial=np.inf), "right"))
    instants = np.unique(np.abs(runs.times[:shared, None] - _TIMES).argmin(axis=0))
    if not links or len(instants) < 4 or runs.times[0] != 0:
        return None
    stages = np.stack([_stages(runs, instant) for instant in instants], axis=1)
    logs, before, after = np.zeros(runs.members), 0.0, 0.0
    for parent, child in links:
        costs = _mismatch(runs.times[instants], stages[parent], stages[child])
        logs[child] = logs[parent] + _LOG_RATIOS[costs.argmin()]
        before, after = before + costs[len(costs) // 2], after + costs.min()
    logs -= logs[runs.active].min()
    rates = np.exp(logs)
    guesses = _linear_fit(runs, rates), np.exp(_linear_fit(runs, logs))
    misses = [np.abs(guess / rates - 1)[runs.active].sum() for guess in guesses]
    logarithmic = bool(misses[1] < misses[0])
    rates = np.where(runs.active, rates, np.maximum(guesses[logarithmic], FLAT))
    return Rates(rates, logarithmic, 1 - after / before if before > 0 else 0.0)

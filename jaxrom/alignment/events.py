"""Events: sudden changes in which families hold the waves, as when a shock reflects or leaves.

A blend of runs on both sides of an event is wrong there, however well the rest agrees. So where
two runs share one, their time scales are set by it.
"""

import numpy as np
import scipy
from jaxtyping import Float

from jaxrom.alignment.rates import Rates
from jaxrom.alignment.runs import Runs
from jaxrom.alignment.settings import CLOCKS

Changes = Float[np.ndarray, "channels steps"]


def _changes(runs: Runs) -> Float[np.ndarray, "members channels steps"]:
    """How fast each family's share changes. A sudden change's squares add up to its own square."""
    shared = np.flatnonzero(runs.times <= runs.ends[runs.active].min())
    instants = shared[np.searchsorted(runs.times, CLOCKS.earliest_event, "right") - 1 :]
    totals = np.stack([runs.strengths(instant).sum(axis=1) for instant in instants], axis=1)
    times = runs.times[instants]
    even = np.exp(np.arange(np.log(CLOCKS.earliest_event), np.log(times[-1]), CLOCKS.step))
    shares = np.array([[np.interp(even, times, total) for total in own.T] for own in totals])
    slopes = scipy.ndimage.gaussian_filter1d(shares, CLOCKS.event_blur, order=1, mode="nearest")
    return slopes * np.sqrt(2 * np.sqrt(np.pi) * CLOCKS.event_blur)


def _locked(first: Changes, second: Changes, log_ratio: float) -> float:
    """The nearby logarithm of the second's rate over the first's at which their events coincide.

    If they share none, `log_ratio` stands.
    """
    count, lags = (
        first.shape[1],
        round(log_ratio / CLOCKS.step) + np.arange(-CLOCKS.event_reach, CLOCKS.event_reach + 1),
    )
    shared, likeness = np.zeros((2, len(lags)))
    for index, lag in enumerate(lags):
        a = first[:, max(lag, 0) : max(count + lag, 0)]
        b = second[:, max(-lag, 0) : max(count - lag, 0)]
        shared[index] = np.sum(a * b)
        likeness[index] = shared[index] / (np.linalg.norm(a) * np.linalg.norm(b) or 1)
    best = int(likeness.argmax())
    found = likeness[best] > CLOCKS.least_likeness and shared[best] > CLOCKS.least_event**2
    return lags[best] * CLOCKS.step if found and 0 < best < len(lags) - 1 else log_ratio


def set_by_events(runs: Runs, rates: Rates) -> Rates:
    """The rates, with each ratio between neighbours moved to where their events coincide."""
    changes, before = _changes(runs), np.log(rates.values)
    logs = before.copy()
    for parent, child in runs.links:
        ratio = before[child] - before[parent]
        logs[child] = logs[parent] + _locked(changes[parent], changes[child], ratio)
    return rates._replace(values=np.exp(logs - logs[runs.active].min()))

"""Name the steady runs that stopped short of the others."""

import warnings

import numpy as np

from jaxrom.files.sources.run import Run

# Orders of magnitude: a fall that converges loads to a count, and a lag that no tolerance explains.
_ENOUGH, _BEHIND = 4.0, 2.0


def stopped_short(runs: list[Run]) -> dict[str, float]:
    """The runs whose residual stayed far above the others', and the orders by which it fell."""
    known = {run.name: run.residuals for run in runs if run.residuals is not None}
    if not known:
        return {}
    last, highest = np.transpose(list(known.values()))
    # A restarted run's history begins low, so its fall counts from where the others began.
    fall = np.maximum(highest, np.median(highest)) - last
    short = ~((fall >= _ENOUGH) | (last <= np.median(np.nan_to_num(last, nan=np.inf)) + _BEHIND))
    return {name: x for name, x, bad in zip(known, fall, short, strict=True) if bad}


def unconverged(runs: list[Run]) -> list[str]:
    """A note and a warning, if some runs `stopped_short`."""
    if not (short := stopped_short(runs)):
        return []
    listed = ", ".join(f"{name} ({fall:.1f})" for name, fall in short.items())
    note = (
        f"These runs did not converge; their residuals fell by so many orders: {listed}. Run them "
        "on, or leave them out."
    )
    warnings.warn(note, stacklevel=4)
    return [note]

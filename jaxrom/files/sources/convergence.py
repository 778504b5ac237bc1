"""Name the steady runs that stopped short of the others."""

import warnings

import numpy as np

from jaxrom.files.sources.run import Run

# Orders of magnitude: a fall that converges loads to a count, and a lag that no tolerance explains.
_ENOUGH, _BEHIND = 4.0, 2.0


def unconverged(runs: list[Run]) -> list[str]:
    """A note and a warning, if the residual of some runs stayed far above the others'."""
    known = {run.name: run.residuals for run in runs if run.residuals is not None}
    if not known:
        return []
    last, highest = np.transpose(list(known.values()))
    # A restarted run's history begins low, so its fall counts from where the others began.
    fall = np.maximum(highest, np.median(highest)) - last
    short = ~((fall >= _ENOUGH) | (last <= np.median(np.nan_to_num(last, nan=np.inf)) + _BEHIND))
    if not short.any():
        return []
    listed = ", ".join(
        f"{name} ({x:.1f})" for name, x, bad in zip(known, fall, short, strict=True) if bad
    )
    note = (
        f"These runs did not converge; their residuals fell by so many orders: {listed}. Run them "
        "on, or leave them out."
    )
    warnings.warn(note, stacklevel=4)
    return [note]

"""How far a steady run of OpenFOAM converged."""

import re
from pathlib import Path

import numpy as np

_RESIDUAL = re.compile(rb"Solving for (\w+), Initial residual = ([^,\s]+),")


def last_residual(case: Path) -> tuple[float, float] | None:
    """From the newest log: the logarithm of the largest initial residual, at the end and at most.

    Only an iteration's first solve for each field counts; the others are its correctors.
    """
    logs = (path for path in {*case.glob("log*"), *case.glob("*.log")} if path.is_file())
    for path in sorted(logs, key=lambda path: path.stat().st_mtime, reverse=True):
        iterations: list[dict[bytes, float]] = []
        with path.open("rb") as lines:
            for line in lines:
                if line.startswith(b"Time = "):
                    iterations.append({})
                elif iterations and (found := _RESIDUAL.search(line)):
                    try:
                        iterations[-1].setdefault(found[1], float(found[2]))
                    except ValueError:
                        iterations[-1].setdefault(found[1], np.nan)
        largest = np.array([np.max(list(own.values())) for own in iterations if own])
        if np.any(largest != 0):
            orders = np.log10(np.maximum(largest, np.finfo(float).tiny))
            return orders[-1], orders.max()
    return None

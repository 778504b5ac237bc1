import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxrom

ROOT = Path(__file__).parent.parent
METHODS = [
    jaxrom.Galerkin(),
    jaxrom.LeastSquares(),
    jaxrom.L1LinearProgram(),
    jaxrom.L1IRLS(),
    jaxrom.Huber(),
]
CONSTRAINTS = ("span", "affine", "convex")


def name(value):
    return value if isinstance(value, str) else type(value).__name__


def error(solver, mu):
    """A ROM's relative L1 error against its own full model."""
    return float(jaxrom.relative_error(solver.solve(mu).state, solver.model.solve(mu).state))


def variation(state):
    return np.abs(np.diff(np.asarray(state)[0])).sum()


def central(function, x, h=1e-6):
    return (np.asarray(function(x + h)) - np.asarray(function(x - h))) / (2 * h)


def assert_near(found, wanted, tolerance):
    """Agreement relative to the largest entry. NaN never agrees."""
    assert np.abs(np.asarray(found) - np.asarray(wanted)).max() <= tolerance * np.abs(wanted).max()


def start_python(code, *arguments, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"JAX_ENABLE_X64": "1"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=ROOT,
    )


def finish(process):
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output

"""Cut the samples of one instant to modes of small whole numbers."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int8

from jaxrom.training.settings import IN_TIME

_LARGEST = 127


class Modes(NamedTuple):
    """The samples are `amounts @ rows`."""

    rows: Int8[np.ndarray, "modes values"]
    amounts: Float[np.ndarray, "samples modes"]

    def padded(self, count: int) -> "Modes":
        """With further modes of zeros."""
        more = count - len(self.rows)
        return Modes(
            np.pad(self.rows, [(0, more), (0, 0)]), np.pad(self.amounts, [(0, 0), (0, more)])
        )


def compressed(samples: Float[np.ndarray, "samples values"], lost: float) -> Modes:
    """Cutting loses this much if the modes suffice, as a root of the mean square."""
    mean = samples.mean(axis=0, dtype=float)
    rest = samples - mean
    energies, mixes = (x[..., ::-1] for x in np.linalg.eigh(rest @ rest.T / rest.size))
    count = min(int(np.sum(np.cumsum(energies[::-1]) > lost**2)), IN_TIME.modes)
    # Rounding is in every cell, where what is cut off is at fronts, so it must be the smaller.
    lost = max(lost / 2, np.sqrt(np.abs(energies[count:].sum())) / 4)
    shares = np.c_[np.ones(len(rest)), mixes[:, :count] * np.sqrt(len(rest))]
    unit = lost * np.sqrt(12 / (1 + count))
    rows, amounts = [], []
    for mode, share in zip([mean, *(shares[:, 1:].T @ rest / len(rest))], shares.T, strict=True):
        step = np.inf
        while step > unit:  # A large mode takes a second row, for what the first rounds off.
            step = max(np.abs(mode).max() / _LARGEST, unit)
            rows.append(np.rint(mode / step))
            amounts.append(step * share)
            mode = mode - step * rows[-1]
    return Modes(np.array(rows, np.int8), np.array(amounts).T)

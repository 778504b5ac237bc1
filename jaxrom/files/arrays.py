"""Read NumPy arrays without pickle, and without trusting their stated sizes."""

import math
from typing import IO

import numpy as np

from jaxrom.core.memory import require_memory


def require_array_room(shape: tuple[int, ...], itemsize: int, what: str) -> None:
    """Refuse an array that will not fit beside its working copies."""
    require_memory(3.0 * math.prod(shape) * max(itemsize, 8), what, "Save fewer instants or cells")


def npy_shape(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type in a .npy header. The file is left at its start."""
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    file.seek(0)
    return shape, dtype


def read_npy(file: IO[bytes], what: str) -> np.ndarray:
    """One array of numbers."""
    shape, dtype = npy_shape(file)
    if dtype.kind not in "fiub":
        raise ValueError(f"{what} holds {dtype}; save a plain array of real numbers.")
    require_array_room(shape, dtype.itemsize, what)
    return np.lib.format.read_array(file, allow_pickle=False)

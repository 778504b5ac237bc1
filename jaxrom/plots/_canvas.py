"""The layout that all figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def panels(
    rows: int, columns: int, width: float = 4.6, height: float = 3.4
) -> tuple[Figure, np.ndarray]:
    """A figure with a (rows, columns) array of axes."""
    from matplotlib.figure import Figure  # Not before it is needed: it takes half a second.

    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)

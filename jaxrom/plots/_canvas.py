"""The layout that all figures share."""

import numpy as np
from matplotlib.figure import Figure


def panels(
    rows: int, columns: int, width: float = 4.6, height: float = 3.4
) -> tuple[Figure, np.ndarray]:
    """A figure with a (rows, columns) array of axes."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)

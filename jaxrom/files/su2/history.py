"""How far a steady run of SU2 converged."""

import numpy as np

from jaxrom.files.su2.settings import Settings


def last_residual(settings: Settings) -> tuple[float, float] | None:
    """The logarithm of the first residual in the history: at its end, and at its highest."""
    path = settings.stem("CONV_FILENAME", "history")
    if not (path := path.with_name(f"{path.name}.csv")).is_file():
        return None
    head, *rows = [*path.read_text(errors="replace").splitlines(), ""]
    names = [name.strip(' "') for name in head.split(",")]
    column = next((at for at, name in enumerate(names) if name.startswith("rms[")), None)
    whole = [cells for row in rows if len(cells := row.split(",")) == len(names)]
    try:
        residuals = np.array([cells[column] for cells in whole] if column else [], float)
    except ValueError:
        return None
    return (residuals[-1], residuals.max()) if len(residuals) else None

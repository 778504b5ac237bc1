"""The rows of the residual that a ROM evaluates."""

import equinox as eqx
from jaxtyping import Array, Float, Int


class Rows(eqx.Module):
    """Sampled cells and instants, with weights such that their sum stands for the whole.

    Cells are flat indices for the runs' mean; in an aligned space they follow the waves.

    Attributes:
        steps: the steps from which each window's rows start.
        cells: the cells at each of those steps.
        weights: how many rows of the whole residual each one stands for.
        joint_cells: the cells at which a window's first state is matched to the state before.
        joint_weights: their weights.
        projector: for gappy sampling, the map from sampled values to residual coordinates.
        stored: whether the dictionary holds every step that these rows touch.
        parity: keeps moving cells even (0) or odd (1), so that two sets never share a row.
    """

    steps: Int[Array, "windows instants"]
    cells: Int[Array, "windows instants rows"]
    weights: Float[Array, "windows instants rows"]
    joint_cells: Int[Array, "joints rows"]
    joint_weights: Float[Array, "joints rows"]
    projector: Float[Array, "modes values"] | None = None
    stored: bool = eqx.field(static=True, default=False)
    parity: int | None = eqx.field(static=True, default=None)

    @property
    def fixed(self) -> bool:
        """Whether all windows have the same cells and weights, as gappy sampling's do."""
        return self.projector is not None

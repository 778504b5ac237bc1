"""Control volumes for the conservation defect: how coarse, and the members' own defects on them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxrom.alignment.build import Layout
from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.core.programs import row_by_row
from jaxrom.core.tolerances import SMALL
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.rom.conservation import ControlVolumes
from jaxrom.spaces.moving_frame import Slabs
from jaxrom.training.members import geometric
from jaxrom.training.settings import FRAMING


class Coarseness(NamedTuple):
    """Control volumes: the slabs in a run, and the knots of each."""

    slabs: int
    knots: int

    def layout(self, stages: np.ndarray) -> Layout:
        """Even slabs up to the stage 1. Beyond it, where clocks are fast, they grow in step."""
        wanted = np.linspace(stages[0], 1, self.slabs + 1)
        wanted = np.r_[wanted, geometric(1, max(stages[-1], 1), 1 / self.slabs)]
        return Layout(
            np.unique(np.abs(stages[:, None] - wanted).argmin(axis=0)).tolist(), self.knots
        )


FIT, CHECK = (Coarseness(*sizes) for sizes in FRAMING.volumes)


@row_by_row
def _own_defects(shared: tuple[FiniteVolume, ControlVolumes], mu: Array, unit: Array) -> Array:
    return shared[1].raw_defect(shared[0], mu)(unit)


def control_volumes(
    model: FiniteVolume,
    slabs: Slabs,
    points: np.ndarray,
    states: Float[np.ndarray, "instants members fields cells"],
    check: bool,
) -> ControlVolumes:
    """Control volumes on coarse slabs of the members at these points: to fit or `check` on."""
    sizes = states.std(axis=(0, 3)) + SMALL * np.abs(states).mean(axis=(0, 3))
    sizes += SMALL**2 * sizes.mean(axis=0)
    widths = np.diff(np.asarray(model.grid.edges[0], float))
    even = np.ptp(widths) < SMALL * widths[0] and not (model.stencils.area or model.scheme.mapping)
    scales = real(np.where(sizes > 0, sizes, 1) * widths.sum())
    volumes = ControlVolumes(
        slabs, real(0), scales, bool(even), FRAMING.checked_cells if check else None
    )
    own = _own_defects((model, volumes), points, np.eye(len(points)))
    return replace(volumes, own=real(np.nan_to_num(own, posinf=0, neginf=0)))

"""Control volumes for the conservation defect: how coarse, and the runs' own defects on them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxrom.alignment.build import Layout
from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.core.programs import row_by_row
from jaxrom.core.tolerances import SMALL
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import WithLaw
from jaxrom.rom.conservation import ControlVolumes
from jaxrom.spaces.moving_frame import Slabs
from jaxrom.training.members import geometric
from jaxrom.training.settings import FRAMING


class Coarseness(NamedTuple):
    """Control volumes: the slabs in a run, and the knots of each."""

    slabs: int
    knots: int

    def layout(self, stages: np.ndarray) -> Layout:
        """Even slabs up to the scaled time 1. Beyond it, for fast runs, they grow in step."""
        wanted = np.linspace(stages[0], 1, self.slabs + 1)
        wanted = np.r_[wanted, geometric(1, max(stages[-1], 1), 1 / self.slabs)]
        return Layout(
            np.unique(np.abs(stages[:, None] - wanted).argmin(axis=0)).tolist(), self.knots
        )


FIT, CHECK = (Coarseness(*sizes) for sizes in FRAMING.volumes)


@row_by_row
def _own_defects(shared: tuple[AbstractModel, ControlVolumes], mu: Array, unit: Array) -> Array:
    return shared[1].raw_defect(shared[0], mu)(unit)


def _volumes(model: FiniteVolume | WithLaw, slabs: Slabs, check: bool) -> ControlVolumes:
    widths = np.diff(np.asarray((scheme := model.stencils).grid.edges[0], float))
    even = np.ptp(widths) < SMALL * widths[0] and not (scheme.area or scheme.mapping)
    most = FRAMING.checked_cells if check else None
    return ControlVolumes(slabs, real(0), real(0), bool(even), most)


def own_defects(
    model: FiniteVolume | WithLaw, slabs: Slabs, points: np.ndarray, check: bool = False
) -> np.ndarray:
    """As `ControlVolumes.own`."""
    return _own_defects((model, _volumes(model, slabs, check)), points, np.eye(len(points)))


def control_volumes(
    model: FiniteVolume | WithLaw,
    slabs: Slabs,
    points: np.ndarray,
    states: Float[np.ndarray, "instants members fields cells"],
    check: bool,
) -> ControlVolumes:
    """Control volumes on coarse slabs of the runs at these points: to fit or `check` on."""
    sizes = states.std(axis=(0, 3)) + SMALL * np.abs(states).mean(axis=(0, 3))
    sizes += SMALL**2 * sizes.mean(axis=0)
    length = np.ptp(np.asarray(model.stencils.grid.edges[0], float))
    own = np.nan_to_num(own_defects(model, slabs, points, check), posinf=0, neginf=0)
    if isinstance(model, WithLaw) and not model.steady:  # Its first row is no defect.
        own[:, :, 0] = 0
    scales = real(np.where(sizes > 0, sizes, 1) * length)
    return replace(_volumes(model, slabs, check), own=real(own), scales=scales)

"""The numbers that steer registration on a mesh."""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Registration:
    """Lengths are shares of the mesh's width in cells, V^(1/D), so refining it changes no map.

    The values were chosen on runs of SU2 that are in no test set, for three airfoil campaigns.

    Attributes:
        modes: the velocity fields from which maps are made.
        first_modes: those in use at the widest blur; their number doubles as it halves.
        widest_blur: about the farthest that a front can be found from its neighbour's.
        stiff_length: below it the velocity's second derivative is penalised, above it the first.
        steps: of Gauss and Newton, at each blur.
        fields: the leading fields that are looked at. Solvers list the conserved ones first.
        noise: a mismatch below this share of a field's deviation counts by its square.
        strain: the penalty on the maps' strain.
        roughness: the penalty on the strain that the other runs do not predict.
        standing_blur: in cells; from here on, the part of the runs that stands still is set apart.
        standing_ridges: the penalties on that part, among which cross-validation chooses.
        lost_share: of the maps' variation, when they are cut to few coefficients.
        keyframes: the instants of an unsteady run that are registered.
        solved_vertices: in 2D and in 3D, the most on which the velocity fields are solved for.
    """

    modes: int = 24
    first_modes: int = 4
    widest_blur: float = 0.12
    stiff_length: float = 0.45
    steps: int = 4
    fields: int = 5
    noise: float = 0.01
    strain: float = 1e-2
    roughness: float = 0.1
    standing_blur: float = 4.0
    standing_ridges: tuple[float, ...] = (math.inf, 0.3, 0.03)
    lost_share: float = 0.005
    keyframes: int = 4
    solved_vertices: tuple[int, int] = (20_000, 3_000)

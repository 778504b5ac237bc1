"""The numbers that steer alignment. Those with no reason given were set on generated problems."""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Lines:
    """Matching waves on a 1D grid."""

    bins: int = 48
    """A system's half a dozen waves get several bins each, and so do the gaps between."""
    pieces: int = 2048
    """Of a map. A wave's tail is cut off where it is down to about one over this."""
    cuts_per_bin: int = 3
    """The first match picks its cuts among this many evenly spaced ones."""
    longest_piece: float = 0.2
    """Of a curve. One bin takes in at most this much that has no partner."""
    faint: float = 0.02
    """A channel in which a piece has less than this share of the template's mass holds noise."""
    domain_length: float = 0.5
    """Beside waves of length 1. It holds maps straight, and picks between two like waves."""
    rounds: int = 2
    """Of matching the runs to their mean."""
    placements: int = 4
    """Rounds of moving the knots to where the runs bend."""
    consulted: int = 8
    """Aligned runs bend at the same points, so a few suffice to place the knots."""
    even_share: float = 0.1
    """Of the knots: spread evenly, since a blend may bend where no run does."""
    degree: int = 4
    """The highest of the polynomials in the parameters onto which knots slide."""
    most_terms: int = 35
    """A polynomial with more has too few runs to spare to be worth its cost."""


@dataclasses.dataclass(frozen=True)
class Clocks:
    """Finding each run's rate. Steps are in the logarithm of time."""

    stations: int = 64
    """At which two histories are compared, along the domain and along time."""
    step: float = 0.002
    """Between the ratios of rates that are tried."""
    widest_ratio: float = 3.0
    """Of two neighbours' rates."""
    event_blur: int = 10
    """Steps: about the interval between two kept instants."""
    event_reach: int = 50
    """Steps by which an event may overrule the waves' positions."""
    earliest_event: float = 0.1
    """Of the run. Before it, an initial jump is still parting into its waves."""
    least_event: float = 0.2
    """Of all the waves' strength, at once. Slower changes date themselves poorly."""
    least_likeness: float = 0.8
    """The correlation of two runs' changes, in an event that they share."""


@dataclasses.dataclass(frozen=True)
class Images:
    """Registration on a structured grid in 2D or 3D. Lengths are in pixels."""

    most_pixels: tuple[int, int] = (128**2, 32**3)
    """In 2D and in 3D."""
    element: int = 3
    """The spacing of a displacement's nodes."""
    surroundings: float = 6.0
    """A front's strength is measured against the mean over this width."""
    faint: float = 0.5
    """Of the mean over the image: a weaker front fades."""
    widest_blur: float = 1 / 12
    """Of the image. Under a narrower one, a map that is tracked falls behind its front."""
    values_blur: float = 2.0
    """Under a wider one the values' trend absorbs a shift, so they fade out."""
    finest_blur: float = 0.7
    """The last."""
    steps: tuple[int, int, int] = (8, 20, 80)
    """To track a map from the last keyframe, to search afresh, and to search at the end."""
    searches: int = 4
    """Over the run, besides the one at its start."""
    clearly_better: float = 0.1
    """In the misfit's logarithm. Short of it, the gentler start is kept."""
    members_per_term: int = 5
    """A trend with more terms would follow the misalignment too."""
    tension: float = 0.5
    """Of the plate, against a misfit in units of its own mean."""
    bending: float = 10.0
    """Its stiffness, likewise."""
    firmness: float = 50.0
    """The penalty on what is unwanted: leaving the runs' trend, or compressing too far."""
    compression: tuple[float, float] = (0.7, 0.95)
    """Up to the first it is free, and the second is never passed. At 1 a map may fold."""
    resolved: float = 0.2
    """A misfit that a shift of this length would make is noise."""
    robustness: float = 0.2
    """Where the misfit is its mean over this, a pixel counts half."""
    relaxation: float = 1.3
    """Lumping overstates the Hessian, so the steps are lengthened."""
    damping: float = 0.03
    """Of the Hessian's mean."""
    inner_steps: int = 8
    """Of conjugate gradients."""


@dataclasses.dataclass(frozen=True)
class BarePoints:
    """Finding a curve or a raster for points that have no cells."""

    neighbours: int = 6
    """Along a curve; twice as many on a sheet, and so on."""
    thin: float = 0.25
    """Neighbours that spread less than this out of a line or a plane lie on it."""
    longest: float = 20
    """Of a curve, in diameters. Rows of a stretched mesh are thin too, but add up to far more."""
    strands: float = 3.5
    """A ball round an eighth of a curve holds one, or two on a thin body. Rows give many."""
    gap: float = 5.0
    """A step this many times longer than both beside it joins two ends."""
    sharp: float = 2 * math.pi / 3
    """Flow does not follow a wall round a corner that turns by more."""
    steepest: float = 3.0
    """A surface is a sheet if its shadow brings no points nearer than by this factor."""
    hidden: float = 0.01
    """The share of neighbours that may still hide each other, as at a rim."""
    grading: float = 4.0
    """The most, of a mesh's coarse spacing over its fine one, for a uniform raster."""
    quantiles: int = 32
    """Of each coordinate, between which a graded raster's lines are even."""
    refinement: tuple[float, float] = (2.0, 1.25)
    """Raster cells per point along each axis, in 2D and in 3D."""
    most_cells: int = 2**20
    """Of a raster."""
    stretch: float = 4.0
    """Of a stencil along a front. More would follow a straight one better, a curved one worse."""
    stencil: tuple[tuple[int, int], ...] = ((24, 60), (32, 128))
    """In 2D and in 3D: its points, and the nearest ones from which they are chosen."""


@dataclasses.dataclass(frozen=True)
class Registration:
    """On a mesh's cells. The values were chosen on runs of SU2 that are in no test set.

    Lengths are shares of the mesh's width in cells, V^(1/D), so refining it changes no map.
    """

    modes: int = 24
    """The velocity fields from which maps are made."""
    first_modes: int = 4
    """Those in use at the widest blur; their number doubles as it halves."""
    widest_blur: float = 0.12
    """About the farthest that a front can be found from its neighbour's."""
    stiff_length: float = 0.45
    """Below it the velocity's second derivative is penalised, above it the first."""
    steps: int = 4
    """Of Gauss and Newton, at each blur."""
    lengths: tuple[float, ...] = (1.6, 0.5, 0.15)
    """Of such a step, in the order tried. Reweighted least squares falls short, so over 1."""
    noise: float = 0.01
    """A mismatch below this share of a field's deviation counts by its square."""
    strain: float = 1e-2
    """The penalty on the maps' strain."""
    roughness: float = 0.1
    """The penalty on the strain that the other runs do not predict."""
    least_blur: float = 4.0
    """In cells: the widest is no less, and the maps' divergence is smoothed over as many."""
    mobility_blur: float = 2.0
    """In cells: over which the evidence for blending in place is pooled."""
    lost_share: float = 0.005
    """Of the maps' variation, when they are cut to few coefficients."""
    drift_window: float = 2.0
    """In cells: the least over which the motion between two saved instants is pooled."""
    drift_damping: float = 0.02
    """Of the mean evidence: a window with less moves less."""
    keyframes: int = 4
    """The instants of an unsteady run that are registered."""
    solved_vertices: tuple[int, int] = (20_000, 1_500)
    """In 2D and in 3D, the most on which the velocity fields are solved for."""


LINES, CLOCKS, IMAGES = Lines(), Clocks(), Images()
BARE_POINTS, REGISTRATION = BarePoints(), Registration()

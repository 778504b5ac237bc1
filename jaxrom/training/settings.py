"""The numbers that steer training. Those with no reason given were set on generated problems."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Choice:
    """Cross-validation, and the choice between candidates."""

    folds: int = 16
    """The most, of single runs. A lattice has a quarter as many, of a few runs each."""
    few: int = 50
    """One in so many runs is not missed, so they share a fold. Each costs their number cubed."""
    emphasis: tuple[int, ...] = (1, 1, 4)
    """On each third of the run. Most users want the end."""
    bends: tuple[float, ...] = (-0.5, -0.25, 0.3, 0.6, 1.0, 2.0)
    """Those that are tried for each parameter."""
    handicaps: tuple[tuple[str, float], ...] = (("linear", 1.5), ("cubic", 1.05))
    """Near-ties go to higher order, which gains most from the runs that a fold lacks."""
    elaboration: float = 1.1
    """And to what is simpler. It is about the scatter of a mean over a handful of folds."""
    swing_power: float = 0.3
    """No fold tests a lattice's outermost gaps, so this power of Lebesgue's constant is paid."""
    credits: tuple[float, float] = (2.5, 1.25)
    """What plain and aligned interpolation gain when a fold's gap in a lattice is halved."""
    least_noise: float = 0.003
    """Times a state's fourth differences: that of where its shocks stand in their cells."""
    far_behind: float = 3.0
    """An error this many times another's is beyond what any refinement makes up."""
    flattery: float = 1.3
    """Flows minimise the very misses that the folds measure, so they must lead a raster by this."""
    least_clock_gain: float = 0.2
    """Time scales that explain less of how neighbours differ are chance."""
    worth_more: float = 0.01
    """Below this mean error, neither longer runs nor a sampled residual repay their cost."""
    huber_width: float = 0.1
    """Of the mean |row|: narrow enough to act as L1, wide enough to stay smooth."""
    pulls: tuple[float, ...] = (0.03, 0.3)
    """A unit change of the weights must lower the defect by 1.5%, or by 15%."""


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Calibrating the error estimate."""

    explored: float = 3
    """Along a principal direction, this many times the runs' extent counts as explored."""
    knot_error: float = 1e-5
    """What a run loses as a polyline. Within ten times this, nothing dearer is tried."""
    plain_noise: float = 0.2
    """Of the noise of an aligned space, where nothing is resampled."""
    usual_factor: float = 0.7
    """Error over defect, before any fold is seen."""
    usual_noise: float = 0.015
    """Times the roughness, likewise."""
    doubts: tuple[float, float] = (1.5, 1.0)
    """The mean distances of those two's logarithms from these guesses."""
    scatter: tuple[float, int] = (0.5, 4)
    """Of the logarithm of one fold's error: the width and the freedoms of Student's law."""
    plain_margin: float = 1.5
    """A plain blend doubles its fronts, which coarse volumes partly miss."""
    quantile: float = 0.9
    """Without a defect: of error over remoteness, among the folds."""
    margin: float = 2.0
    """On what the folds show. Half the gap is a quarter the remoteness, but half the error."""
    kriging_margin: float = 1.25
    """The same for kriging's deviation. Registration has seen the runs that are left out."""
    kriging_noise: float = 0.5
    """Of the folds' usual deviation: what does not shrink with the gaps, as a new mesh's error."""
    fit_margin: float = 1.35
    """Over the likeliest error of a fit on a mesh, about which errors scatter by a third."""
    floor: float = 0.1
    """Times the roughness: the most that is put down to noise, unless the folds show it to be."""


@dataclasses.dataclass(frozen=True)
class Frames:
    """What is kept of each run, and how finely."""

    knots: tuple[int, int] = (256, 1024)
    """The least and the most of a polyline."""
    knots_per_turn: int = 32
    """For each maximum or minimum of a field."""
    widest_range: float = 1e8
    """A field that spans more is all but zero in places, and has no useful logarithm."""
    front_width: float = 5.0
    """In cells: a captured shock with its tails."""
    bare_jump: float = 10.0
    """A jump this many times those beside it has no cell inside it."""
    volumes: tuple[tuple[int, int], ...] = ((4, 56), (7, 48))
    """Slabs and knots: to fit on, and others to check on. Errors hardly depend on them."""
    checked_cells: int = 4096
    """Of the initial state. That places a jump to 1e-4 of the grid, at a cost that is bounded."""
    overtime: int = 2
    """On a 1D grid, runs last this many times as long, for the sake of slow ones."""
    earliest: float = 1 / 128
    """Of the final time: a fast run's first kept instant."""
    stage_budget: int = 30
    """With time scales, keyframes times runs is held to this many times `frames`."""
    beyond_fastest: float = 1.1
    """A corner of the box may be a little faster than every run."""
    rate_span: tuple[float, float] = (1.2, 4.0)
    """In 2D and 3D, closer rates are not worth a second run, and wider ones are drawn together."""
    refinement: int = 2
    """Reference points per cell and axis. A linear read of them beats a cubic of the cells."""


@dataclasses.dataclass(frozen=True)
class Offline:
    """Regressing the fit, and tabulating the defect."""

    resolutions: tuple[int, ...] = (384, 20, 9, 6, 7, 6, 5, 4)
    """By the number of parameters: under a thousand features, which cost less than the remap."""
    most_samples: int = 2048
    """Of the fit, for a polynomial."""
    margin: float = 0.15
    """Of the runs' extent: scattered runs stop short of the box by about this."""
    trials: int = 128
    """Points at which what was made offline is checked."""
    most_defect: tuple[float, float] = (1.25, 3.0)
    """Over the fit's own, which follows the defect's noise: in the median, and at most."""
    most_move: tuple[float, float] = (0.2, 1.0)
    """Of an answer, over its estimate: in the median, and at most."""
    iterations: int = 200
    """Of the weighted regression. The answers' errors stop falling at about half of this."""
    intervals: tuple[int, ...] = (768, 48)
    """Of the defect's table, by the number of parameters. With more, a lattice is too coarse."""
    least_per_gap: int = 6
    """Such intervals between two runs, at which the defect falls to zero."""
    table_ratios: tuple[float, float] = (0.8, 1.1)
    """The table's estimate over the measured one: at least, and in the median at most."""


@dataclasses.dataclass(frozen=True)
class Search:
    """Adding runs until a tolerance is met."""

    candidates: tuple[int, int] = (256, 2048)
    """They double with each parameter after the second: errors are worst near corners."""
    witnesses: int = 5
    """The largest of this many ratios is above five in six of all, on average."""
    growth: float = 0.2
    """Each round adds this share of the runs, so that rounds stay few."""
    least_padded: int = 20
    """A fit costs the square of the runs; with fewer, compiling costs more."""
    least_for_a_trend: int = 10
    """With fewer runs, errors still jump from one round to the next."""


@dataclasses.dataclass(frozen=True)
class Sampling:
    """Choosing rows of a residual."""

    probes: tuple[int, int] = (8, 2)
    """Parameters at which it is looked at: as a rule, and for an indicator on a large grid."""
    large_grid: int = 10_000
    """In cells."""
    uniform_share: float = 0.15
    """Of the rows: drawn regardless of the residual."""
    gappy_probe: tuple[int, int] = (100, 10**6)
    """The most steps and values that one probe gives to the SVD."""


@dataclasses.dataclass(frozen=True)
class Screening:
    """What the runs show of themselves."""

    blown_up: float = 100
    """Times the range of any sound run."""
    marker: float = 1e19
    """Programs mark missing values by 1e20, 1e30, 1e37 or 1e300."""
    leak: float = 0.02
    """Of the speed along a wall: solvers that impose it weakly let less through."""


@dataclasses.dataclass(frozen=True)
class LawFit:
    """The fit to a law on a mesh. The values were chosen on development runs of SU2."""

    damping: tuple[float, float, float] = (0.5, 0.02, 0.3)
    """Jameson's and Martinelli's usual coefficients, from which those of the runs are sought."""
    factorised: tuple[int, int] = (100_000, 2_000)
    """In 2D and in 3D, the most points on which the Jacobian is factorised."""
    most_points: int = 200_000
    """A larger mesh is not fitted: in 3D each of its samples would take over a minute."""
    steps: int = 2
    """Of Broyden's method."""
    pull: float = 0.003
    """Of each towards no change. It holds the weights that the defect cannot see."""
    corrections: tuple[tuple[int, ...], tuple[int, ...]] = (0, 1, 2, 3, 5, 10), (0, 1, 2, 4)
    """Their numbers that cross-validation tries: with factors, and with GMRES."""
    own_meshes: int = 8
    """The folds in which corrections on a run's own mesh are tried."""
    modes: int = 96
    """Of the corrections, that a ROM keeps."""
    samples_per_parameter: tuple[int, int] = (64, 24)
    """At which the fit is made: with factors, and with GMRES."""
    judged_samples: int = 128
    """Those of them to which kriging fits its lengths."""
    uniform: float = 0.05
    """A boundary on which the momentum varies by less than this share is a far field."""
    mismatch: float = 0.4
    """A law is refused if this share of its terms does not cancel, or of the flow passes a wall."""


@dataclasses.dataclass(frozen=True)
class InTime:
    """The fit to a law in time, in 2D and 3D."""

    samples_per_parameter: int = 128
    """At which the law is marched."""
    most_samples: int = 512
    """Unless the runs are many. Kriging costs their cube."""
    least_samples: int = 3
    """For each run. With fewer, the samples would say little more than the runs."""
    most_work: float = 4e9
    """Cells times steps, over all marches: about ten minutes of one core."""
    courants: tuple[float, ...] = (0.45, 0.9, 0.225)
    """The CFL numbers that are tried, the usual one first."""
    steepnesses: tuple[float, ...] = (0.75, 0.5, 1.0)
    """Of the limited planes, likewise. On a line, 0.5 is the minmod limiter and 1 is MC."""
    worth: float = 1.05
    """A dearer scheme must have a defect this many times smaller."""
    open_share: tuple[float, float] = (0.02, 0.5)
    """Of the flow beside a boundary, the normal share: below the first it is a wall, and above the
    second it is taken for open until both have been tried."""
    clear_gain: float = 0.25
    """Of what opening a stretch changes in a march, the part by which it must lower the defect.
    That part is near 1 at a true opening, and at most near 0 at a wall."""
    leak: float = 0.75
    """A wall of the law is refused above this share. Cells before a wall have about half."""
    blended_runs: int = 24
    """The most runs whose own defects are blended. Each cell inverts a matrix of that size."""
    blur: int = 8
    """Averaging steps, over which flows are compared round a cell: about two cells."""
    kernel: tuple[float, float] = (0.3, 0.2)
    """Beside the part of a defect that like flows share: the part that all do, and the noise."""
    most_parts: int = 16
    """Into which the time between two saved instants is cut."""
    compression: float = 0.25
    """Of the folds' error: what cutting the samples to modes may add, as an independent error."""
    modes: int = 96
    """The most at one instant."""
    margin: float = 2.0
    """The estimate over the error of the folds and of the samples that were left out."""
    window: float = 4.0
    """For a model on a grid: the cells over which weights are fitted. It is two coarse ones."""
    local_weights: int = 12
    """The most that are fitted in a window."""
    least_cells: int = 32
    """Along each axis. Half of a smaller grid is too unlike it."""
    drift_runs: int = 6
    """With no law: those from which the motion between two instants is found."""
    least_fading: float = 2e-3
    """Instants that blend with less error than this are not moved, which would lose as much."""


@dataclasses.dataclass(frozen=True)
class Large:
    """Meshes that are aligned on a raster, for their size."""

    points: int = 200_000
    """With more, registering on the cells takes over 6 GB even in 2D."""
    simplices: int = 500_000
    """Likewise, unless a law needs the cells. A brick with a value in it is cut into 12."""
    sampled: int = 2**15
    """The points at which candidates are measured. A front 1% as wide as the mesh has 300."""
    sharpenings: int = 3
    """Rounds of adding to an aligned run what its reading misses. Each about halves the blur."""
    emptiness: float = 0.1
    """A node of the raster with less than this share of a point follows a coarser raster."""


@dataclasses.dataclass(frozen=True)
class Memory:
    """The bytes that aligning runs on a mesh takes, from peaks measured in double precision."""

    per_simplex: float = 2200
    """Its tables, and the terms of the stiffness."""
    per_vertex: float = 6000
    """The velocity fields, and the basis in which they are sought."""
    per_path: float = 650
    """Of a run's vertex: its places and readers in three trials, and its places in two starts."""
    per_registered: float = 100
    """Of a run's field at a vertex: blurred and moved, with its slopes and misses."""
    per_kept: float = 48
    """Of a value at any instant: aligned and in place, on the host and on the device."""
    per_point: tuple[float, float] = (2000, 4000)
    """Of a bare point, in 2D and in 3D: Delaunay's simplices, and the slopes."""
    per_pixel: tuple[float, float] = (1500, 6000)
    """Of a raster's cell: its stencil."""
    per_large: tuple[float, float] = (1000, 12)
    """Of a point and of a value, where the mesh is too large to register on."""


LAW_FIT, IN_TIME = LawFit(), InTime()
CHOICE, ESTIMATE, FRAMING, OFFLINE = Choice(), Estimate(), Frames(), Offline()
SEARCH, SAMPLING, SCREENING = Search(), Sampling(), Screening()
LARGE, MEMORY = Large(), Memory()

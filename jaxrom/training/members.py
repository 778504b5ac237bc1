"""The training runs: the dictionary, and what lies past the final time."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrom.alignment.runs import Jacobians, Runs
from jaxrom.core.arrays import real
from jaxrom.core.hints import FilePath
from jaxrom.core.parallel import map_points, worker_count
from jaxrom.core.programs import quick_jit
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.discretisation import Discretisation
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.law import Law
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import WithLaw
from jaxrom.spaces.collect import collect, has_room, solves_at_once
from jaxrom.spaces.dictionary import Dictionary, require_one_run_each
from jaxrom.spaces.weights import distinct, unit_points
from jaxrom.training.row_selection import INSTANTS, sampled_steps
from jaxrom.training.settings import FRAMING

FRAMES = 40


def frame_steps(steps: int, frames: int) -> list[int]:
    """Evenly spaced steps, and closer ones at the start, where waves are born."""
    even = np.linspace(0, steps, min(frames, steps) + 1).round().astype(int).tolist()
    early = [steps // (frames * 2**halving) for halving in range(1, 5)]
    return sorted({*even, *early})


def frame_slots(steps: np.ndarray, last_step: int, frames: int) -> np.ndarray:
    """The indices of the kept steps that are nearest to the keyframes."""
    return np.unique(np.abs(steps[:, None] - frame_steps(last_step, frames)).argmin(axis=0))


def frames_of(kept: Sequence[int]) -> int:
    """The keyframes that these steps were kept for; the default if they show none."""
    fitting = (n for n in range(len(kept) - 1, 1, -1) if {*frame_steps(kept[-1], n)} <= {*kept})
    return FRAMES if len(kept) > kept[-1] else next(fitting, FRAMES)


def geometric(first: float, last: float, growth: float) -> np.ndarray:
    """From `first` to `last`, each at most 1 + growth times the one before."""
    return np.geomspace(first, last, int(np.ceil(np.log(last / first) / np.log1p(growth))) + 1)


def on_a_line(grid: Grid | None) -> bool:
    """Whether this is a 1D grid."""
    return grid is not None and len(grid.shape) == 1 and not isinstance(grid, Mesh)


def kept_steps(model: AbstractModel, frames: int) -> list[int]:
    """The steps of a dictionary: the keyframes, and those at which the residual will be sampled."""
    if model.steady:
        return [0]
    sampled = sampled_steps(model.steps, model.steps, INSTANTS).ravel()
    return sorted({*frame_steps(model.steps, frames), *sampled.tolist(), *(sampled + 1).tolist()})


def clock_steps(model: AbstractModel, frames: int) -> list[int]:
    """The further steps that time scales need. They stretch time, so these are at even ratios."""
    if not on_a_line(model.grid):
        return []
    early, late = (
        geometric(FRAMING.earliest, 1 / 3, 4 / frames),
        geometric(1 / 3, FRAMING.overtime, 0.5 / frames),
    )
    return np.round(np.r_[early, late] * model.steps).astype(int).tolist()


def is_lattice(points: np.ndarray) -> bool:
    """Whether the points are all combinations of their parameters' values."""
    return math.prod(len(np.unique(column)) for column in points.T) <= len(points)


class Members(NamedTuple):
    """Solutions at some parameters.

    Attributes:
        states: at each of `steps`, which may go on past the model's last.
        whole: the runs that held out to the last of them.
        kept: the steps that a ROM keeps in its dictionary.
        seconds: what a full solve takes in a sweep, if these were timed.
        options: the `progress` and `checkpoint` of their solves; None if they came solved.
        law: what runs from another solver satisfy.
        originals: the mesh and the final values of each, if they were meshed afresh.
    """

    states: Float[np.ndarray, "instants members fields *cells"]
    points: Float[np.ndarray, "members d"]
    steps: np.ndarray
    whole: Bool[np.ndarray, " members"]
    kept: Sequence[int]
    seconds: float | None = None
    options: dict | None = None
    law: Law | None = None
    originals: Sequence[tuple[Mesh, np.ndarray]] = ()

    @classmethod
    def of(cls, dictionary: Dictionary) -> "Members":
        """Runs that end at the final time."""
        states, points = np.asarray(dictionary.snapshots), np.asarray(dictionary.parameters)
        require_one_run_each(states, points)
        return cls(
            states, points, np.array(dictionary.steps), np.ones(len(points), bool), dictionary.steps
        )

    def select(self, index: np.ndarray) -> "Members":
        """Some runs, by index."""
        return self._replace(
            states=self.states[:, index], points=self.points[index], whole=self.whole[index]
        )

    def joined(self, others: "Members") -> "Members":
        """These and others that were kept at the same steps."""
        states = np.concatenate([self.states, others.states], axis=1)
        points = np.concatenate([self.points, others.points])
        return self._replace(states=states, points=points, whole=np.r_[self.whole, others.whole])

    def dictionary(self) -> Dictionary:
        """What a ROM keeps of them."""
        states = (
            self.states
            if len(self.kept) == len(self.steps)
            else self.states[np.isin(self.steps, self.kept)]
        )
        return Dictionary(states, self.points, self.kept)


def _overtime(shared: tuple[AbstractModel, Array, int], mu: Array) -> tuple[Array | None, Array]:
    model, steps, last = shared
    solution = model.march(mu, last, steps, None)
    return solution.states, solution.status


def solve_members(
    model: AbstractModel,
    points: np.ndarray,
    kept: Sequence[int],
    further: Sequence[int] = (),
    *,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
) -> Members:
    """Run the model. A run that fails only past the final time ends there instead."""
    options: dict = {"progress": progress, "checkpoint": checkpoint}
    if further and not has_room(model, len(points), len(kept) + len(further)):
        further = ()  # Time scales are not worth a refusal.
    steps, whole = np.union1d(kept, further).astype(int), np.ones(len(points), bool)
    within = steps[steps <= model.steps]
    timed: list[float] = []
    if len(within) == len(steps) or not np.isfinite(points).all():
        # On a CPU this is a view of the device's array, which the dictionary will then share.
        states = np.asarray(real(collect(model, points, within, seconds=timed, **options)))
        steps = within
    else:
        shared = (model, steps.astype(np.int32), int(steps[-1]))
        states, status = map_points(
            _overtime,
            shared,
            points,
            solves_at_once(),
            what="full solves",
            seconds=timed,
            free=1,
            **options,
        )
        states, whole = states.swapaxes(0, 1), status == 0
    if not whole.all():
        short = collect(model, points[~whole], within, **options)
        states[:, ~whole] = short[np.minimum(np.arange(len(steps)), len(within) - 1)]
    at_once = worker_count() * jax.process_count()
    length = max(steps[-1] / max(model.steps, 1), 1)
    seconds = float(np.median(timed) / length / at_once) if timed else None
    return Members(states, points, steps, whole, kept, seconds, options)


@functools.partial(quick_jit, level=1)
def _face_jacobians(scheme: Discretisation, states: Array, mus: Array, periodic: bool) -> Array:
    """A flux that depends on time is taken at the start: only its eigenvectors matter."""

    def of_member(state: Array, mu: Array) -> Array:
        def flux(w: Array, x: Array) -> Array:
            return scheme.equation.located([x], jnp.zeros_like(x)).flux(w, mu, 0)

        padded = jnp.pad(state, ((0, 0), (1, 1)), "wrap" if periodic else "edge")
        means = (padded[:, 1:] + padded[:, :-1]) / 2
        return jax.vmap(jax.jacfwd(flux), (1, 0))(means, scheme.line_geometry(mu)[0])

    return jax.vmap(of_member)(states, mus)


def own_law(model: AbstractModel | None) -> Discretisation | None:
    """The balance on a line whose conserved fields are all of the model's, if that is known."""
    if isinstance(model, WithLaw):
        same = model.conversion[:2] == (tuple(range(len(model.fields))), False)
        return model.stencils if same else None
    return model.stencils if isinstance(model, FiniteVolume) else None


def histories(
    members: Members,
    times: np.ndarray,
    periodic: bool,
    model: AbstractModel | None = None,
    bend: np.ndarray | float = 0.0,
    logarithmic: np.ndarray | bool = False,
) -> tuple[Runs, np.ndarray]:
    """The distinct runs, sorted, and where each of the given ones is among them.

    That makes all that follows independent of their order and of repeats.
    """
    first = distinct(members.points)
    own = (
        members if np.array_equal(first, np.arange(len(members.points))) else members.select(first)
    )
    back = np.unique(members.points, axis=0, return_inverse=True)[1].ravel()
    jacobians: Jacobians | None = None
    if (scheme := own_law(model)) is not None and len(scheme.equation.fields) > 1:

        def jacobians(states: np.ndarray) -> np.ndarray:
            # With the repeats, so that a search that pads its runs compiles this once.
            found = _face_jacobians(scheme, real(states[back]), real(members.points), periodic)
            return np.asarray(found)[first]

    lengths = np.where(own.whole, len(times), np.searchsorted(times, 1, "right"))
    unit = unit_points(own.points, bend, logarithmic)[0]
    return Runs(own.states, times, unit, periodic, jacobians, lengths), back

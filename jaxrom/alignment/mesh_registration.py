"""Find each run's velocity field: the one whose flow makes the runs predict each other best."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebpow
from scipy.sparse.linalg import LinearOperator, cg

from jaxrom.alignment.settings import Registration
from jaxrom.alignment.velocity_modes import velocity_modes
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import AnyArray
from jaxrom.core.memory import memory_limit
from jaxrom.core.parallel import at_once, in_threads
from jaxrom.core.phases import counted
from jaxrom.geometry.elements import Sparse
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.operators import averaging_step
from jaxrom.geometry.tracking import Places, Tracker
from jaxrom.geometry.triangulation import Triangulation
from jaxrom.spaces.kriging import Kriging, centred_products, leave_one_out

Runs = Float[np.ndarray, "runs vertices fields"]
Place = tuple[np.ndarray, np.ndarray]  # `Places`, on the host.
Path = tuple[Place, Place]
_LONGER = 2.5  # A step that fell short is tried so much longer, up to its cube.
_AMPLE = 8000  # Bytes for a run's vertex: several times what one start takes.


def leading_fields(mesh: Mesh) -> slice:
    """As many as a gas conserves. Solvers list turbulence and what is derived after those."""
    return slice(len(mesh.axes) + 2)


@eqx.filter_jit
def _flow(tracker: Tracker, velocity: AnyArray) -> tuple[Places, Places]:
    half = tracker.halfway(jnp.asarray(velocity))
    return half, tracker.twice(half)


@numpy_promotion()
def path(tracker: Tracker, velocity: np.ndarray) -> tuple[Places, Places]:
    """Where the vertices are after half a unit of time, and after a whole one."""
    return _flow(tracker, velocity.astype(tracker.vertices.dtype))


def flows(tracker: Tracker, velocities: np.ndarray) -> list[Path]:
    """The `path` of each field, on the host."""

    def of(velocity: np.ndarray) -> Path:
        half, whole = path(tracker, velocity)
        return half.on_host(), whole.on_host()

    return list(in_threads(of, velocities))


def blurred(step: Sparse, runs: Runs, cells: float) -> Runs:
    """The effect of 2 cells² averaging steps, from the Chebyshev series of that power."""
    power, flat = round(2 * cells**2), runs.swapaxes(0, 1).reshape(runs.shape[1], -1)
    weights = chebpow([0, 1], power, power)[: math.ceil(6 * cells) + 1]
    total, before, now = 0 * flat, step @ flat, flat
    for weight in weights / weights.sum():
        total += weight * now
        before, now = now, 2 * (step @ now) - before
    return total.reshape(-1, len(runs), runs.shape[2]).swapaxes(0, 1).copy()


def _mixed(matrix: np.ndarray, runs: np.ndarray) -> np.ndarray:
    return (matrix @ runs.reshape(len(runs), -1)).reshape(-1, *runs.shape[1:])


def _side_by_side(readers: list[Sparse]) -> Sparse:
    """Their block-diagonal matrix, in single precision. Each row has as many entries."""
    count, width = readers[0].shape[0], readers[0].indptr[1]
    columns = np.concatenate([x.indices + number * count for number, x in enumerate(readers)])
    entries = np.concatenate([x.data for x in readers], dtype="f4")
    return Sparse(
        (entries, columns, np.arange(0, len(columns) + 1, width)), (len(columns) // width,) * 2
    )


def _solved(times: Callable, right: np.ndarray, guess: Callable) -> np.ndarray:
    """Some steps of conjugate gradients; `guess` is the preconditioner."""
    matrix, inverse = (
        LinearOperator(
            (right.size,) * 2, lambda x, f=f: f(x.reshape(right.shape)).ravel(), dtype=float
        )
        for f in (times, guess)
    )
    return cg(matrix, right.ravel(), rtol=0.01, maxiter=12, M=inverse)[0].reshape(right.shape)


class _Maps(NamedTuple):
    coefficients: Float[np.ndarray, "runs modes"]
    places: list[Path]


class _Trial(NamedTuple):
    maps: _Maps
    misses: Runs
    sizes: Float[np.ndarray, "runs vertices"]
    crowds: Float[np.ndarray, "runs vertices"]
    cost: float


class _Level(NamedTuple):
    """Minimise mean |contrast @ aligned runs| + c' penalty c / 2, at one blur.

    A map could hide a mismatch by shrinking its place in the reference coordinates. So points are
    counted half way to the run's own, by the `swells`: the modes' divergence in cells.
    """

    mesh: Triangulation
    tracker: Tracker
    modes: Float[np.ndarray, "vertices d modes"]
    swells: Float[np.ndarray, "vertices modes"]
    runs: Runs
    contrast: Float[np.ndarray, "runs runs"]
    penalty: Float[np.ndarray, "runs runs"]
    settings: Registration

    def aligned(self, places: list[Path]) -> Runs:
        pairs = zip(places, self.runs, strict=True)
        return np.stack([self.mesh.linear_reader(*whole) @ run for (_, whole), run in pairs])

    def at(self, coefficients: np.ndarray, places: list[Path] | None = None) -> _Trial:
        places = places or flows(self.tracker, np.tensordot(coefficients, self.modes, (1, 2)))
        misses = _mixed(self.contrast, self.aligned(places))
        sizes = np.sqrt(np.einsum("kvf,kvf->kv", misses, misses) + self.settings.noise**2)
        strain = np.sum(coefficients * (self.penalty @ coefficients)) / (2 * len(sizes))
        pairs = zip(places, coefficients @ self.swells.T, strict=True)
        crowds = np.exp([self.mesh.linear_reader(*half) @ swell for (half, _), swell in pairs])
        crowds /= crowds.mean(axis=1, keepdims=True)
        cost = np.mean(crowds * sizes) + strain
        return _Trial(_Maps(coefficients, places), misses, sizes, crowds, cost)

    def direction(self, now: _Trial) -> tuple[np.ndarray, float]:
        """A reweighted Gauss-Newton step, and the rate at which the cost falls along it.

        A change of velocity acts half way along each path.
        """
        runs, count, _ = self.runs.shape
        halves = [self.mesh.linear_reader(*half) for half, _ in now.maps.places]
        pairs = zip(halves, self.runs, strict=True)
        slopes = np.stack([self.mesh.gradients(half @ run) for half, run in pairs])
        # A direction needs few digits, and NumPy is fastest with the long axes last.
        slopes, modes = (
            np.ascontiguousarray(x, "f4")
            for x in (slopes.transpose(2, 3, 0, 1), self.modes.transpose(1, 2, 0))
        )
        half, contrast = _side_by_side(halves), self.contrast.astype("f4")
        weights, costs = (now.crowds / (count * now.sizes)).astype("f4"), now.crowds * now.sizes

        def each_field(matrix: Sparse, values: np.ndarray) -> np.ndarray:
            return np.array([matrix @ field.ravel() for field in values]).reshape(values.shape)

        def pulled(misses: Float[np.ndarray, "fields runs vertices"]) -> np.ndarray:
            forces = each_field(half.T, contrast.T @ (weights * misses))
            return np.sum(np.einsum("fkv,dfkv->dkv", forces, slopes) @ modes.mT, axis=0)

        def hessian_times(change: np.ndarray) -> np.ndarray:
            moves = np.einsum("dkv,dfkv->fkv", change.astype("f4") @ modes, slopes)
            return pulled(contrast @ each_field(half, moves)) + self.penalty @ change

        shares = (half.T @ (contrast.T**2 @ weights).ravel()).reshape(runs, count)
        moments = np.einsum("dfkv,efkv->kdev", slopes * shares, slopes)
        blocks = [np.sum(np.einsum("dev,emv->dmv", x, modes) @ modes.mT, axis=0) for x in moments]
        own = np.linalg.inv(blocks + np.diag(self.penalty)[:, None, None] * np.eye(modes.shape[1]))
        right = -pulled(np.moveaxis(now.misses, 2, 0).astype("f4", "C"))
        costs = (costs - now.crowds * costs.mean(axis=1, keepdims=True)) / count
        right = right - (half.T @ costs.ravel()).reshape(runs, count) @ self.swells
        right -= self.penalty @ now.maps.coefficients
        step = _solved(hessian_times, right, lambda x: (own @ x[..., None])[..., 0])
        step -= step.mean(axis=0)
        return step, np.sum(right * step) / runs

    def improved(self, maps: _Maps) -> _Trial:
        """The best that some steps reach; further modes start from zero."""
        more = self.modes.shape[2] - maps.coefficients.shape[1]
        now = self.at(np.pad(maps.coefficients, [(0, 0), (0, more)]), maps.places)
        for _ in range(self.settings.steps):
            start, cost, (step, slope) = now.maps.coefficients, now.cost, self.direction(now)
            for length in self.settings.lengths:
                if (new := self.at(start + length * step)).cost < now.cost:
                    break
            else:
                break
            while new.cost < now.cost:
                # Goldstein's test: the parabola through this trial has its minimum further on.
                short = cost - new.cost > length * slope / 2
                now, length = new, length * _LONGER
                if short and _LONGER < length < _LONGER**3:
                    new = self.at(start + length * step)
        return now


def _each_improved(levels: Sequence[_Level], starts: list[_Maps]) -> Iterator[_Trial]:
    """Side by side where memory is ample, since half of a step's work takes one core."""
    ample = _AMPLE * math.prod(levels[0].runs.shape[:2]) < memory_limit()
    pairs = zip(levels, starts, strict=True)
    return (in_threads if ample else map)(lambda pair: pair[0].improved(pair[1]), pairs)


def _few(modes: np.ndarray, coefficients: np.ndarray, lost: float) -> tuple[np.ndarray, np.ndarray]:
    """The leading principal components of the velocities."""
    left, spread, right = np.linalg.svd(coefficients, full_matrices=False)
    kept = np.cumsum(spread[::-1] ** 2)[::-1] > lost**2 * np.sum(spread**2)
    return np.tensordot(right[kept], modes, (1, 2)), (left * spread)[:, kept]


def aligned_products(
    aligned: Runs,
    slopes: Float[np.ndarray, "vertices d fields"],
    modes: Float[np.ndarray, "vertices d modes"],
    coefficients: Float[np.ndarray, "runs modes"],
) -> Float[np.ndarray, "runs runs"]:
    """The runs' inner products. Their maps count by the change that they make to the mean run."""
    changes = np.tensordot(coefficients, modes.swapaxes(1, 2) @ slopes, (1, 1))
    return centred_products(aligned) + centred_products(changes)


def _contrasts(nodes: np.ndarray, metric: np.ndarray | None, settings: Registration) -> tuple:
    """Each run less its kriging, the penalty on the coefficients, and each less its neighbours."""
    contrast, near = leave_one_out(nodes, metric)
    rough = contrast * np.any(contrast != near, axis=1, keepdims=True)
    # Kriging cannot see a misalignment that is linear in the parameters, and with few runs most is.
    unseen = min(nodes.shape[1] / len(nodes), 1) ** 2
    penalty = settings.strain * np.eye(len(nodes)) + settings.roughness * rough.T @ rough
    return contrast + unseen * (near - contrast), penalty, near


def register(
    mesh: Triangulation,
    tracker: Tracker,
    runs: Runs,
    nodes: Float[np.ndarray, "runs d"],
    settings: Registration,
) -> tuple[Float[np.ndarray, "modes vertices d"], Float[np.ndarray, "runs modes"]]:
    """A few velocity fields, and how much of each every run has. The runs must be distinct.

    Each aligned run is compared with its kriging by the others. That is blind to changes of
    strength, which a plain difference would take for motion. But it sees only fronts that overlap
    once blurred, so the plain difference gives a second start, and the better one goes on.
    """
    varying = np.flatnonzero(np.ptp(runs, axis=0).any(axis=0))[leading_fields(mesh.mesh)]
    runs = runs[..., varying] - runs[..., varying].mean(axis=(0, 1))
    runs /= np.where((spread := runs.std(axis=1).mean(axis=0)) > 0, spread, 1)
    nothing = np.zeros((0, *mesh.vertices.shape)), np.zeros((len(nodes), 0))
    if not runs.size:
        return nothing
    # The flow compiles while the modes are found.
    modes, still = at_once(
        lambda: velocity_modes(mesh, runs, settings),
        lambda: flows(tracker, np.zeros((1, *mesh.vertices.shape))) * len(nodes),
    )
    if not modes.size:
        return nothing
    contrast, penalty, near = _contrasts(nodes, None, settings)
    widest = max(settings.widest_blur * mesh.count ** (1 / mesh.dimension), settings.least_blur)
    blurs = [*(widest / 2.0 ** np.arange(round(np.log2(widest)) + 1)), 0]
    step = averaging_step(mesh.links)
    swells = -mesh.gradient.T @ modes.reshape(-1, modes.shape[2])
    swells = blurred(step, swells[None], settings.least_blur)[0] / 2
    starts = [_Maps(np.zeros((len(nodes), 0)), still)] * 2
    for number, blur in enumerate(counted(blurs, "registering")):
        some = modes[..., : settings.first_modes << number]
        level = _Level(
            mesh,
            tracker,
            some,
            swells[:, : some.shape[2]],
            blurred(step, runs, blur),
            contrast,
            penalty,
            settings,
        )
        if number < 2:
            levels = level, level._replace(contrast=near)
            starts = [trial.maps for trial in _each_improved(levels, starts)]
            continue
        best = min(_each_improved([level] * len(starts), starts), key=lambda trial: trial.cost).maps
        starts = [best]
        if blur:  # The runs now show which parameters matter.
            slopes = mesh.gradients((aligned := level.aligned(best.places)).mean(axis=0))
            products = aligned_products(aligned, slopes, some, best.coefficients)
            contrast, penalty, _ = _contrasts(
                nodes, Kriging.fitted(nodes, products).metric, settings
            )
    return _few(some, starts[0].coefficients, settings.lost_share)

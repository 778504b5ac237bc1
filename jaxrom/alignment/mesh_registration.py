"""Find each run's velocity field: the one whose flow makes the runs predict each other best."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.stats
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, cg

from jaxrom.alignment.settings import Registration
from jaxrom.alignment.velocity_modes import velocity_modes
from jaxrom.core.contexts import numpy_promotion
from jaxrom.core.hints import AnyArray
from jaxrom.core.parallel import in_threads
from jaxrom.geometry.operators import averaging_step
from jaxrom.geometry.tracking import Places, Tracker
from jaxrom.geometry.triangulation import Sparse, Triangulation
from jaxrom.spaces.kriging import leave_one_out, precision

Runs = Float[np.ndarray, "runs vertices fields"]
Place = tuple[np.ndarray, np.ndarray]  # `Places`, on the host.
Path = tuple[Place, Place]
_TRIED = (1.6, 0.5, 0.15)  # Lengths of a step. Reweighted least squares falls short, so over 1.
_LONGER = 2.5


@eqx.filter_jit
def _flow(tracker: Tracker, velocity: AnyArray) -> tuple[Places, Places]:
    half = tracker.halfway(jnp.asarray(velocity))
    return half, tracker.twice(half)


def flows(tracker: Tracker, velocities: np.ndarray) -> list[Path]:
    """For each field, where the vertices are after half a unit of time and after a whole one."""

    @numpy_promotion()
    def of(velocity: np.ndarray) -> Path:
        return jax.tree.map(np.asarray, _flow(tracker, velocity.astype(tracker.vertices.dtype)))

    return list(in_threads(of, velocities))


def blurred(step: Sparse, runs: Runs, cells: float) -> Runs:
    """The effect of 2 cells² averaging steps, from the Chebyshev series of that power."""
    power, flat = round(2 * cells**2), runs.swapaxes(0, 1).reshape(runs.shape[1], -1)
    degrees = np.arange(min(power, 6 * cells) + 1)
    weights = scipy.stats.binom.pmf((power + degrees) / 2, power, 0.5) * (1 + (degrees > 0))
    total, before, now = 0 * flat, step @ flat, flat
    for weight in weights / weights.sum():
        total += weight * now
        before, now = now, 2 * (step @ now) - before
    return total.reshape(-1, len(runs), runs.shape[2]).swapaxes(0, 1).copy()


def _mixed(matrix: np.ndarray, runs: np.ndarray) -> np.ndarray:
    return (matrix @ runs.reshape(len(runs), -1)).reshape(-1, *runs.shape[1:])


def _solved(
    times: Callable, right: np.ndarray, steps: int, guess: Callable = lambda x: x
) -> np.ndarray:
    """Some steps of conjugate gradients; `guess` is the preconditioner."""
    matrix, inverse = (
        LinearOperator(
            (right.size,) * 2, lambda x, f=f: f(x.reshape(right.shape)).ravel(), dtype=float
        )
        for f in (times, guess)
    )
    return cg(matrix, right.ravel(), rtol=0.01, maxiter=steps, M=inverse)[0].reshape(right.shape)


def standing_part(
    readers: list[Sparse], runs: Runs, nodes: np.ndarray, settings: Registration
) -> Float[np.ndarray, "vertices fields"]:
    """The one field that, taken from every run before it is moved, leaves them smoothest.

    It holds what belongs to the geometry or to the mesh, which no map should move. Its ridge is
    cross-validated between two halves of the runs' independent contrasts.
    """
    weights, contrasts = np.linalg.eigh(precision(nodes))
    if (count := np.sum(weights > np.finfo(np.float32).eps * weights.max())) < 2:
        return np.zeros(runs.shape[1:])
    contrasts = (contrasts[:, -count:] * np.sqrt(weights[-count:] / weights.sum())).T
    every, level = scipy.sparse.vstack(readers, format="csr"), runs.mean(axis=(0, 1))
    aligned = np.stack([own @ (run - level) for own, run in zip(readers, runs, strict=True)])
    size = np.where((size := _mixed(contrasts, aligned).std(axis=(0, 1))) > 0, size, 1)
    aligned /= size

    def fitted(rows: np.ndarray, ridge: float) -> np.ndarray:
        def back(values: np.ndarray) -> np.ndarray:
            rough = _mixed(rows.T @ rows, values.reshape(runs.shape))
            return every.T @ rough.reshape(-1, runs.shape[2])

        if ridge == np.inf:
            return np.zeros(runs.shape[1:])
        return _solved(lambda x: back(every @ x) + ridge * x, back(aligned), 20)

    def missed(ridge: float) -> float:
        halves = contrasts[::2], contrasts[1::2]
        rests = (aligned - (every @ fitted(x, ridge)).reshape(runs.shape) for x in halves[::-1])
        return sum(np.sum(_mixed(x, rest) ** 2) for x, rest in zip(halves, rests, strict=True))

    return size * fitted(contrasts, min(settings.standing_ridges, key=missed))


class _Trial(NamedTuple):
    coefficients: Float[np.ndarray, "runs modes"]
    places: list[Path]
    misses: Runs
    sizes: Float[np.ndarray, "runs vertices"]
    cost: float


class _Level(NamedTuple):
    """Minimise mean |contrast @ aligned runs| + c' penalty c / 2, at one blur."""

    mesh: Triangulation
    tracker: Tracker
    modes: Float[np.ndarray, "vertices d modes"]
    runs: Runs
    contrast: Float[np.ndarray, "runs runs"]
    penalty: Float[np.ndarray, "runs runs"]
    settings: Registration

    def at(self, coefficients: np.ndarray) -> _Trial:
        places = flows(self.tracker, np.tensordot(coefficients, self.modes, (1, 2)))
        readers = (self.mesh.linear_reader(*whole) for _, whole in places)
        aligned = np.stack([own @ run for own, run in zip(readers, self.runs, strict=True)])
        misses = _mixed(self.contrast, aligned)
        sizes = np.sqrt(np.einsum("kvf,kvf->kv", misses, misses) + self.settings.noise**2)
        strain = np.sum(coefficients * (self.penalty @ coefficients)) / (2 * len(sizes))
        return _Trial(coefficients, places, misses, sizes, sizes.mean() + strain)

    def direction(self, now: _Trial) -> np.ndarray:
        """A reweighted Gauss-Newton step. A change of velocity acts half way along each path."""
        (runs, count, fields), modes = self.runs.shape, self.modes.reshape(-1, self.modes.shape[2])
        halves = [self.mesh.linear_reader(*half) for half, _ in now.places]
        pairs = zip(halves, self.runs, strict=True)
        slopes = np.stack([self.mesh.gradients(half @ run) for half, run in pairs])
        half, weights = scipy.sparse.block_diag(halves, format="csr"), 1 / (count * now.sizes)

        def pulled(misses: np.ndarray) -> np.ndarray:
            forces = _mixed(self.contrast.T, weights[..., None] * misses).reshape(-1, fields)
            forces = np.einsum("kvf,kvdf->kvd", (half.T @ forces).reshape(misses.shape), slopes)
            return forces.reshape(runs, -1) @ modes

        def hessian_times(change: np.ndarray) -> np.ndarray:
            moves = np.einsum("kvd,kvdf->kvf", (change @ modes.T).reshape(runs, count, -1), slopes)
            aligned = (half @ moves.reshape(-1, fields)).reshape(moves.shape)
            return pulled(_mixed(self.contrast, aligned)) + self.penalty @ change

        shares = (half.T @ (self.contrast.T**2 @ weights).ravel()).reshape(runs, count, 1, 1)
        blocks = [
            modes.T @ (share * slope @ slope.swapaxes(1, 2) @ self.modes).reshape(modes.shape)
            for share, slope in zip(shares, slopes, strict=True)
        ]
        own = np.linalg.inv(blocks + np.diag(self.penalty)[:, None, None] * np.eye(modes.shape[1]))
        right = -pulled(now.misses) - self.penalty @ now.coefficients
        step = _solved(hessian_times, right, 12, lambda x: (own @ x[..., None])[..., 0])
        return step - step.mean(axis=0)

    def improved(self, coefficients: np.ndarray) -> _Trial:
        """The best that some steps reach; further modes start from zero."""
        now = self.at(
            np.pad(coefficients, [(0, 0), (0, self.modes.shape[2] - coefficients.shape[1])])
        )
        for _ in range(self.settings.steps):
            start, step = now.coefficients, self.direction(now)
            for length in _TRIED:
                if (new := self.at(start + length * step)).cost < now.cost:
                    break
            else:
                break
            while new.cost < now.cost:
                now, length = new, length * _LONGER
                if _LONGER < length < _LONGER**3:
                    new = self.at(start + length * step)
        return now


def _few(modes: np.ndarray, coefficients: np.ndarray, lost: float) -> tuple[np.ndarray, np.ndarray]:
    """The leading principal components of the velocities."""
    left, spread, right = np.linalg.svd(coefficients, full_matrices=False)
    kept = np.cumsum(spread[::-1] ** 2)[::-1] > lost**2 * np.sum(spread**2)
    return np.tensordot(right[kept], modes, (1, 2)), (left * spread)[:, kept]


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
    varying = np.flatnonzero(np.ptp(runs, axis=0).any(axis=0))[: settings.fields]
    runs = runs[..., varying] - runs[..., varying].mean(axis=(0, 1))
    runs /= np.where((spread := runs.std(axis=1).mean(axis=0)) > 0, spread, 1)
    if not runs.size or not (modes := velocity_modes(mesh, runs, settings)).size:
        return np.zeros((0, *mesh.vertices.shape)), np.zeros((len(nodes), 0))
    contrast, near = leave_one_out(nodes)
    rough = contrast * np.any(contrast != near, axis=1, keepdims=True)
    penalty = settings.strain * np.eye(len(nodes)) + settings.roughness * rough.T @ rough
    widest = max(settings.widest_blur * mesh.count ** (1 / mesh.dimension), settings.standing_blur)
    blurs = [*(widest / 2.0 ** np.arange(round(np.log2(widest)) + 1)), 0]
    step, moving = averaging_step(mesh), runs
    starts = [np.zeros((len(nodes), 0))] * 2
    for number, blur in enumerate(blurs):
        some = modes[..., : settings.first_modes << number]
        level = _Level(
            mesh, tracker, some, blurred(step, moving, blur), contrast, penalty, settings
        )
        if number < 2:
            levels = level, level._replace(contrast=near)
            starts = [own.improved(x).coefficients for own, x in zip(levels, starts, strict=True)]
            continue
        best = min(map(level.improved, starts), key=lambda trial: trial.cost)
        starts = [best.coefficients]
        if 0 < blur <= settings.standing_blur:
            readers = [mesh.cubic_reader(*whole) for _, whole in best.places]
            moving = runs - standing_part(readers, runs, nodes, settings)
    return _few(some, starts[0], settings.lost_share)

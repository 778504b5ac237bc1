"""What a blend of runs in time needs besides its saved instants: motion, limits and their error."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxrom.alignment.drift import Drift
from jaxrom.alignment.mesh_registration import leading_fields
from jaxrom.alignment.settings import REGISTRATION
from jaxrom.core.arrays import real
from jaxrom.core.modules import replace
from jaxrom.core.tolerances import FLAT, SMALL, UNDERFLOW
from jaxrom.geometry.mesh import Mesh
from jaxrom.geometry.tracking import Tracker
from jaxrom.geometry.transfer import Transfer
from jaxrom.geometry.triangulation import Triangulation
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.history_estimate import BetweenInstants
from jaxrom.rom.rom import Rom
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.drifting import Drifting, Drifts
from jaxrom.spaces.flow_frame import FlowFrame
from jaxrom.spaces.limits import Limits, never_negative, wet_speeds
from jaxrom.spaces.weights import Interpolant
from jaxrom.training.invariants import vectors_in
from jaxrom.training.settings import IN_TIME

Runs = Float[np.ndarray, "instants runs fields n"]
Errors = Float[np.ndarray, "slabs fields"]


def _water(fields: Sequence[str], mesh: Mesh) -> tuple[int, ...]:
    """The depth and the discharges, if the fields' names show that they are those."""
    names = [name.casefold() for name in fields]
    flows = (
        x
        for x in vectors_in(fields, mesh.axes)
        if "moment" in names[x[0]] or "discharge" in names[x[0]]
    )
    return (0, *flow) if "depth" in names[0] and (flow := next(flows, None)) else ()


def _limits(runs: Runs, rom: Rom, mesh: Mesh) -> Limits:
    """A total that no run changes is conserved. Water's is kept even if some flows out."""
    volumes, flow = np.asarray(mesh.volumes, float), _water(rom.fields, mesh)
    totals, positive = runs @ volumes, never_negative(runs)
    kept = np.all(np.ptp(totals, axis=0) <= FLAT * totals.max(axis=0), axis=0)
    kept &= rom.grid_at(rom.members[0]) is mesh
    flow = flow if positive[0] else ()
    kept[0] |= bool(flow)
    speeds = None
    if flow:
        speeds = real(wet_speeds(runs[:, :, flow], runs[:, :, 0].max()).max(axis=(1, 2))[:, None])
    return Limits(real(volumes), tuple(np.flatnonzero(kept & positive).tolist()), flow, speeds)


def _relative(misses: Runs, runs: Runs) -> Errors:
    """The worst run's."""
    sizes = np.abs(runs).sum(axis=3)
    sizes = np.maximum(sizes[1:] + sizes[:-1], SMALL * sizes.max(axis=(0, 1))) / 2
    return np.max(np.abs(misses).sum(axis=3) / (sizes + UNDERFLOW), axis=1)


def fading_errors(runs: Runs, times: np.ndarray) -> Errors:
    """Half way through each slab: half of its change, or less where the changes are alike."""
    changes = np.diff(runs, axis=0)
    found, spans = _relative(changes, runs) / 2, np.diff(times)[:, None, None, None]
    if len(changes) < 2:
        return found
    bends = np.diff(changes / spans, axis=0)
    ends = np.r_[bends[:1], bends] * spans, np.r_[bends, bends[-1:]] * spans
    return np.minimum(found, np.maximum(*(_relative(x, runs) for x in ends)) / 2)


def _drifts(
    runs: Runs, mesh: Mesh, tracker: Tracker | None, faded: Errors
) -> tuple[Drifts, Errors]:
    """With the errors half way. A slab that is better simply blended has no velocity."""
    cut = Triangulation(mesh)
    tracker, errors = tracker or Tracker.of(cut), faded.copy()
    some = runs[:, np.unique(np.linspace(0, runs.shape[1] - 1, IN_TIME.drift_runs).astype(int))]
    scales, drift = some.std(axis=(0, 1, 3)) + UNDERFLOW, Drift(cut, tracker, REGISTRATION)
    velocities = np.zeros((len(runs) - 1, *cut.vertices.shape))
    for slot in np.flatnonzero(faded[:, 0] > IN_TIME.least_fading):
        ends = [np.stack([cut.from_points @ run.T for run in own]) for own in some[slot : slot + 2]]
        velocity = drift(*((own / scales)[..., leading_fields(mesh)] for own in ends))
        misses = np.subtract(*drift.halfway(velocity, *ends))[:, cut.points].swapaxes(1, 2)
        if (own := _relative(misses[None], some[slot : slot + 2])[0] / 2)[0] < faded[slot, 0]:
            velocities[slot], errors[slot] = velocity, own
    spread = jax.tree.map(jax.device_put, Transfer.to_vertices(cut))
    return Drifts(tracker, spread, real(velocities), cut.points.start), errors


def with_fading(rom: Rom, errors: Errors) -> Rom:
    """The ROM of runs from files, with these errors between their instants in its estimate."""
    if rom.estimator is None:
        return rom
    instants = real(rom.model.shares_of_run(np.arange(rom.steps + 1)))
    return replace(rom, estimator=BetweenInstants(rom.estimator, instants, real(errors)))


def drifting(rom: Rom, dictionary: Dictionary, mesh: Mesh) -> Rom:
    """A ROM that blends runs in time on a mesh, finished."""
    runs, inner, drifts = np.asarray(dictionary.snapshots), rom.space, None
    assert isinstance(inner, AlignedDictionary | Dictionary)
    if isinstance(rom.model, Tabulated):  # A model's runs are kept at many instants.
        errors = fading_errors(runs, np.array(rom.model.times))
        if errors[:, 0].max() > IN_TIME.least_fading:
            tracker = inner.tracker if isinstance(inner, FlowFrame) else None
            drifts, errors = _drifts(runs, mesh, tracker, errors)
        rom = with_fading(rom, errors)
    limits = _limits(runs, rom, mesh)
    if drifts is None and not limits.conserved:
        return rom
    totals = runs[:, :, limits.conserved] @ np.asarray(limits.volumes)
    first = runs[:, :, (*limits.conserved, 0)[0]]
    changes = np.abs(np.gradient(first, axis=0)).mean(axis=1)
    unbent = Interpolant("cubic", 0.0, np.asarray(rom.weights.logarithmic)).weights(rom.members)
    tables = real(totals), unbent, real(np.hypot(first.std(axis=1), changes))
    return replace(rom, space=Drifting(dictionary, inner, drifts, *tables, limits))

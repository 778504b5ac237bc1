"""From runs in time and their law to a candidate: check, cross-validate, and tabulate."""

import numpy as np
from jaxtyping import Float

from jaxrom.core.arrays import real
from jaxrom.core.memory import require_memory
from jaxrom.core.modules import replace
from jaxrom.core.tolerances import FLAT, SAME, SMALL, UNDERFLOW
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.grid_cells import as_mesh
from jaxrom.geometry.mesh import Mesh
from jaxrom.models.law import Conversion, Law
from jaxrom.models.shallow_water import ShallowWater
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.history_estimate import BetweenInstants, HistoryEstimate
from jaxrom.rom.rom import Rom
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.weights import weights_at
from jaxrom.training.calibration import slopes_of, support_of
from jaxrom.training.candidates import Candidate
from jaxrom.training.in_time.histories import Flow, Histories, conserved, plainest, relative
from jaxrom.training.in_time.likeness import Likeness
from jaxrom.training.in_time.march import March
from jaxrom.training.in_time.table import Table, Tabulation
from jaxrom.training.law_fit.checks import require_fields
from jaxrom.training.law_fit.offline import box_samples
from jaxrom.training.members import Members
from jaxrom.training.predictions import AT_ONCE, coefficients_at, states_at
from jaxrom.training.routes import route_for
from jaxrom.training.routes.route import Offer
from jaxrom.training.selection import Measured, Selection
from jaxrom.training.settings import IN_TIME


class NotMarched(Exception):
    """Why the law cannot be marched all over the box."""


def _sample_count(work: float, runs: int, parameters: int) -> int:
    """For histories of so much work each."""
    least, affordable = IN_TIME.least_samples * runs, IN_TIME.most_work / max(work, 1)
    if affordable < least:
        raise NotMarched("marching it all over the box would take too long on this mesh")
    wanted = min(IN_TIME.samples_per_parameter * parameters, IN_TIME.most_samples)
    return int(min(max(wanted, least), affordable))


def _require_room(size: float) -> None:
    try:
        require_memory(size, "its march", "Keep fewer instants or fields")
    except MemoryError as error:
        raise NotMarched(str(error).rstrip(".")) from None


def spread_in_space(grid: Grid | None) -> bool:
    """Whether a grid or a mesh has cells in two dimensions or more."""
    if isinstance(grid, Mesh):
        return grid.dimension > 1
    return grid is not None and len(grid.shape) > 1


class _Starts:
    """The best interpolation of the first instant, which is aligned only if it needs that."""

    def __init__(self, selection: Selection, histories: Histories) -> None:
        route, model, self._histories = selection.route, selection.route.model, histories
        assert isinstance(model, Tabulated)
        states = [self._mixed(x.start, x.mu, False) for x in histories.own]
        first = Dictionary(
            np.reshape(states, (1, -1, *route.dictionary.shape)), selection.points, [0]
        )
        parts = replace(model, times=model.times[:1]), Members.of(first), 1, route.logarithmic
        own = Selection(route_for(*parts))
        plain = own.interpolated(Offer(first))
        exact = plain.measurement.errors.max(initial=0) < SMALL
        self.candidate = (plain if exact else own.choose(offline=False)).candidate

    def _mixed(self, state: np.ndarray, mu: np.ndarray, back: bool) -> np.ndarray:
        found, conversion = state.reshape(len(state), -1).copy(), self._histories.conversion
        if not conversion.primitive:
            rows = list(conversion.rows)
            found[rows] = plainest(self._histories.march.equation, found[rows], mu, back)
        return found

    def flows(self, mus: np.ndarray, usable: np.ndarray) -> list[Flow]:
        """Those at some points, from the usable runs."""
        rom, flows = self.candidate.build(usable), []
        for some in np.array_split(mus.astype(rom.dtype), -(-len(mus) // AT_ONCE)):
            states = states_at(rom, coefficients_at(rom, some), some, np.zeros(1, np.int32))[:, 0]
            for mu, state in zip(some, states, strict=True):
                weights = np.asarray(weights_at(rom.weights, real(mu)), float)
                flows.append(Flow(mu, usable, weights, self._mixed(state, mu, True)))
        return [*map(self._histories.consistent, flows)]


class _Fit:
    """Raises `LawMismatch` unless the runs satisfy the law."""

    def __init__(self, law: Law, selection: Selection) -> None:
        model, self.selection, self.folds = selection.route.model, selection, selection.validation
        assert isinstance(model, Tabulated) and model.grid is not None
        mesh = model.grid if isinstance(model.grid, Mesh) else as_mesh(model.grid)
        require_fields(law, (mesh.dimension, len(mesh.axes)), model.fields)
        equation, points = law.equation, selection.points.astype(float)
        if isinstance(equation, ShallowWater):
            equation = equation.flattened(real(points[0]), model.shape)
        self.support = support_of(selection.points, selection.route.logarithmic, True)
        conversion = Conversion.of(equation, model.fields, mesh.axes)
        runs = np.asarray(selection.route.dictionary.snapshots)
        self.runs = runs.reshape(*runs.shape[:3], -1)
        pairs = zip(self.runs.swapaxes(0, 1), points, strict=True)
        waves = np.stack([conserved(equation, conversion, *map(real, x)) for x in pairs], axis=1)
        march, times = March(equation, model, mesh), np.array(model.times)
        _sample_count(march.expect(waves, points, times), *points.shape)
        _require_room(32.0 * mesh.shape[0] * min(len(points), IN_TIME.blended_runs) ** 2)
        likeness = Likeness(march, waves, points, times)
        numerics = likeness.boundaries(law)
        likeness.require_law(numerics, [model.fields[row] for row in conversion.rows])
        parts = conversion, self.runs, waves, points, times
        self.waves, self.histories = waves, Histories(march, likeness.scheme(numerics), *parts)

    def cross_validate(self, starts: _Starts) -> None:
        """Finds the share of the runs' defects that helps, and what the folds then miss."""
        points, tested = self.selection.points, self.folds.tested
        flows = [x for out, own in self.folds.folds for x in starts.flows(points[own], ~out)]
        flows += [self.histories.own[run] for run in tested]
        units, count = self.histories.units[:, None], len(tested)
        shares, answers = [0.0], [np.array([flow.start for flow in flows])]
        for slot, found in enumerate(self.histories(flows, [1] * (len(self.runs) - 1)), 1):
            marched, defects = (np.array([x[part][-1] for x in found]) for part in (0, 1))
            given, needed = defects[:count], self.runs[slot, tested] - marched[:count]
            share = np.sum(given * needed / units**2) / (np.sum((given / units) ** 2) + UNDERFLOW)
            shares.append(float(np.clip(share, 0, 1)))
            answers.append(marched + shares[-1] * defects)
        self.shares, self.direct = np.array(shares), np.array(answers)[:, count:]
        self.misses = np.array(answers)[:, :count] - self.runs[:, tested]

    def parts(self) -> tuple[list[int], Float[np.ndarray, "intervals fields"]]:
        """The parts of each slab, so that fading loses less than the folds; and that loss."""
        errors = relative(self.misses, self.runs[:, self.folds.tested])[..., 0]
        counts, fading = [], []
        for slot, allowed in enumerate(np.median(errors[1:], axis=1).clip(FLAT)):
            run = np.abs(np.diff(self.runs[slot : slot + 2, :, 0], axis=0)[0]).sum(axis=1).argmax()
            flow, most = self.histories.own[run], 2 * IN_TIME.most_parts
            waves = self.histories.slab(flow, self.waves[slot, run], slot, most)[0]
            states = np.r_[self.runs[None, slot, run], self.histories.in_fields(flow, waves, slot)]
            for count in 2 ** np.arange(int(np.log2(most))):
                ends, middles = (states[x :: most // count] for x in (0, most // count // 2))
                lost = np.nan_to_num(relative((ends[1:] + ends[:-1]) / 2 - middles, middles), nan=1)
                if lost[:, 0].mean() < allowed:
                    break
            counts.append(int(count))
            fading.append(lost)
        return counts, np.concatenate(fading)

    def predictions(self, rom: Rom) -> Float[np.ndarray, "tested instants fields n"]:
        """The folds' answers, with what the table misses at those points, which are no samples."""
        points, steps = self.selection.points[self.folds.tested], np.arange(len(self.runs))
        found = states_at(rom, coefficients_at(rom, points), points, steps.astype(np.int32))
        change = self.runs[:, self.folds.tested] + self.misses - self.direct
        return found.reshape(*found.shape[:3], -1) + change.swapaxes(0, 1)

    def estimate(
        self, rom: Rom, table: Table, predictions: np.ndarray, fading: np.ndarray
    ) -> BetweenInstants:
        """The folds' errors near each sample, or the table's own there if those are larger."""
        tested, steps = self.folds.tested, np.asarray(table.space.instants, float)
        truths = self.runs[:, tested].swapaxes(0, 1)
        sizes = np.abs(truths).sum(axis=3)
        errors = np.abs(predictions - truths).sum(axis=3)
        errors /= np.maximum(sizes, SMALL * sizes.max(axis=(0, 1))).clip(UNDERFLOW)
        nodes, known = np.asarray(table.space.nodes), np.asarray(self.support.weights.nodes)
        near = (np.sum((nodes[:, None] - known[tested]) ** 2, axis=2) + SMALL) ** -1
        errors = np.tensordot(near / near.sum(axis=1, keepdims=True), errors, 1)
        # A march leaves its start's accuracy at once, so a slab has the worse of its ends.
        ends = (errors[:, rounded(steps).astype(int)] for rounded in (np.floor, np.ceil))
        errors = np.maximum(np.maximum(*ends).swapaxes(0, 1), table.errors) + SAME
        instants, slopes = real(rom.model.shares_of_run(steps)), slopes_of(self.folds, known)
        tables = map(real, (IN_TIME.margin * errors, slopes.max(axis=0)))
        inner = HistoryEstimate(self.support, real(nodes), instants, *tables)
        return BetweenInstants(inner, instants, real(fading))


def fitted_in_time(law: Law, selection: Selection) -> Measured | None:
    """The marched candidate; None for one run. It raises `NotMarched` or `LawMismatch`."""
    if not len(selection.validation.tested):
        return None
    fit, (runs, d) = _Fit(law, selection), selection.points.shape
    if not np.isfinite(fit.histories.marched).all():
        raise NotMarched("its march from some run's first state fails")
    count = _sample_count(fit.histories.work, runs, d)
    fit.cross_validate(starts := _Starts(selection, fit.histories))
    if not np.isfinite(fit.misses).all():
        raise NotMarched("its march from an interpolated first state fails")
    parts, fading = fit.parts()
    size = fit.runs[0, 0].size * (24.0 * count * max(parts) + 3 * IN_TIME.modes * sum(parts))
    _require_room(size)
    scaled = fit.misses / fit.histories.units[:, None]
    tolerances = IN_TIME.compression * np.median(np.sqrt(np.mean(scaled**2, axis=(2, 3))), axis=1)
    flows = starts.flows(box_samples(selection.plain, count), np.ones(runs, bool))
    tabulation = Tabulation(fit.histories, fit.shares, tolerances.clip(SAME))
    table = tabulation(selection.route.dictionary, flows, parts, fit.support.weights)
    if table is None:
        raise NotMarched("its march fails in most of the box")
    predictions = fit.predictions(rom := replace(selection.plain, space=table.space))
    rom = replace(rom, estimator=fit.estimate(rom, table, predictions, fading))
    folds = selection.validation
    measured = folds.of_states(predictions[:, folds.steps].reshape(-1, *folds.states.shape[1:]))
    return Measured(Candidate(rom, starts.candidate.interpolant), measured)

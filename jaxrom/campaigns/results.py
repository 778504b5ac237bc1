"""What a campaign's runs hold, and how far a ROM is from one of them."""

import filecmp
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy

from jaxrom.campaigns.supervisor import LOG, OUTCOME
from jaxrom.core.arrays import real
from jaxrom.core.hints import Numbers
from jaxrom.core.modules import replace
from jaxrom.files.snapshot_files import snapshots_of
from jaxrom.files.sources.convergence import stopped_short
from jaxrom.files.sources.folders import results_in
from jaxrom.files.sources.merging import require_values
from jaxrom.files.sources.run import Request, Run
from jaxrom.files.sources.run_files import read_run, with_fields
from jaxrom.geometry.mesh import Mesh, same_cells
from jaxrom.models.solver import Solution
from jaxrom.rom.rom import Rom
from jaxrom.training.scores import COUNTS, scores
from jaxrom.training.screening import blown_up
from jaxrom.training.snapshots import Snapshots

_SAME_END = 0.99  # Of a run's length.


class Results:
    """Runs are read once. The files of the `template` are no results, unless a run changed them."""

    def __init__(self, template: Path, request: Request) -> None:
        self.template, self.request, self.ending = template, request, ""
        self.runs: dict[str, Run] = {}

    def _is_input(self, folder: Path, path: Path) -> bool:
        given = self.template / path.relative_to(folder)
        if path.name in (LOG, OUTCOME) or not given.is_file():
            return path.name in (LOG, OUTCOME)
        return filecmp.cmp(given, path, False) or b"{{" in given.read_bytes()

    def read(self, folder: Path) -> str:
        """Keep the run in a folder; or say why it cannot be used."""
        try:
            files, self.ending = results_in(folder, lambda path: self._is_input(folder, path))
            run = with_fields(read_run(files, self.request), self.request.fields or (), ())
            require_values([run])
        except (ValueError, FileNotFoundError) as error:
            return str(error).replace(f"{folder.parent}/", "")
        self.runs[folder.name] = run
        return ""

    def odd_ones(self, names: Sequence[str]) -> dict[str, str]:
        """The runs that the others show to be wrong, and why."""
        runs = [self.runs[name] for name in names]
        found = {
            k: f"its residual fell by only {x:.1f} orders" for k, x in stopped_short(runs).items()
        }
        kinds = [frozenset(run.fields) for run in runs]
        usual = max(kinds, key=kinds.count, default=frozenset())
        found |= {
            k: "its fields are not the others'"
            for k, x in zip(names, kinds, strict=True)
            if x != usual
        }
        runs = [run for run in runs if run.name not in found]
        for field in sorted(usual):
            ranges = np.array([np.ptp(run.fields[field].astype(float)) for run in runs])
            found |= {runs[at].name: f"{field} diverged" for at in blown_up(ranges)}
        ends = [0.0 if run.times is None else float(run.times[-1]) for run in runs]
        if ends and not self.request.steady and 2 * ends.count(end := max(ends)) > len(ends):
            early = (run.name for run, x in zip(runs, ends, strict=True) if x < _SAME_END * end)
            found |= dict.fromkeys(early, f"it stopped before the time {end:g}")
        return found

    def snapshots(self, names: Sequence[str], parameters: Mapping[str, np.ndarray]) -> Snapshots:
        """Some of the runs that were read."""
        return snapshots_of([self.runs[x] for x in names], parameters, self.request, self.ending)


def on_alike_meshes(runs: Snapshots) -> bool:
    """Whether all have the same cells, so that a new run will too."""
    return not isinstance(runs.grid, list) or all(same_cells(x, runs.grid[0]) for x in runs.grid)


def as_solution(runs: Snapshots, number: int, times: Numbers | None = None) -> Solution:
    """One of the runs, as a solver's answer on its own mesh."""
    mesh, run = runs.grid[number] if isinstance(runs.grid, list) else None, runs.runs()[number]
    mu = real(runs.points[number])
    found = Solution(real(run[-1]), jnp.int32(0), fields=runs.fields, mu=mu, grid=mesh)
    if times is None:
        return found
    states = scipy.interpolate.make_interp_spline(runs.times, run, 1)(instants := np.ravel(times))
    return replace(found, states=real(states), times=real(instants))


def misses(rom: Rom, truth: Solution) -> dict[str, float]:
    """The final error of each field over its variation, and that of the lift and the drag."""
    mesh = truth.grid if isinstance(truth.grid, Mesh) else None
    assert truth.mu is not None
    if (state := rom.solve(truth.mu, grid=mesh).state).shape != truth.state.shape:
        return dict.fromkeys(rom.fields, np.inf)  # As when runs on a line differ in their cells.
    parts = np.asarray(truth.mu)[None], [np.asarray(state)], [np.asarray(truth.state)]
    found = scores(rom.model, *parts, None if mesh is None else [mesh])
    if not np.isfinite(state).all():
        return dict.fromkeys([*rom.fields, *COUNTS], np.inf)
    named = {key.rpartition(", ")[0]: (key, x[0]) for key, x in found.items()}
    return {k: x / (100 if key.endswith("%") else COUNTS[k]) for k, (key, x) in named.items()}

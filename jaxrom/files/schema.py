"""The records of the file format, and the classes that they stand for today.

The names here are the format; docs/file-format.md says what each holds. To rename a class or an
attribute, change the right-hand sides only. To change what is stored, add a migration.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxrom.compat.error_model import ErrorModel
from jaxrom.compat.field_maps import FieldMaps
from jaxrom.compat.totals import BalancedDictionary, Totals
from jaxrom.core.modules import from_fields
from jaxrom.geometry.connectivity import Connectivity
from jaxrom.geometry.grid import CurvilinearGrid, Grid
from jaxrom.geometry.mesh import Boundary, Mesh
from jaxrom.geometry.tracking import Tracker
from jaxrom.geometry.transfer import Transfer
from jaxrom.minimisers.least_squares import Galerkin, LeastSquares
from jaxrom.minimisers.linear_program import L1LinearProgram
from jaxrom.minimisers.reweighted import L1IRLS, Huber
from jaxrom.models.case import Case, FreeStream, Template
from jaxrom.models.parameters import Parameters
from jaxrom.models.tabulated import Shapes, Tabulated
from jaxrom.rom.conservation import ConservationFit, ControlVolumes
from jaxrom.rom.defect import ConservationDefect, MemberTotals
from jaxrom.rom.defect_table import DefectTable
from jaxrom.rom.estimate import CalibratedEstimate, IndicatorMultiple, SlabLosses, Support
from jaxrom.rom.fits import Interpolation
from jaxrom.rom.history_estimate import BetweenInstants, HistoryEstimate
from jaxrom.rom.indicator import SampledResidual, WholeResidual
from jaxrom.rom.kriged_fit import KrigedDefect, KrigedFit
from jaxrom.rom.mesh_correction import MeshCorrection
from jaxrom.rom.regressed_fit import RegressedFit
from jaxrom.rom.report import GreedyStep, Report, Score
from jaxrom.rom.rom import Rom
from jaxrom.rom.rows import Rows
from jaxrom.rom.windows import ResidualFit
from jaxrom.spaces.clocks import Clocks
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.drifting import Drifting, Drifts
from jaxrom.spaces.field_frame import FieldFrame, Staged
from jaxrom.spaces.flow_frame import FlowFrame, SlipWall
from jaxrom.spaces.history import History
from jaxrom.spaces.kriging import KrigingWeights
from jaxrom.spaces.limits import Limits
from jaxrom.spaces.line_maps import LineMaps
from jaxrom.spaces.local import LocalDictionary
from jaxrom.spaces.mesh_frames import Rastered, Reordered
from jaxrom.spaces.moving_frame import MovingFrame, Slabs
from jaxrom.spaces.node_maps import NodeMaps
from jaxrom.spaces.pod import Pod
from jaxrom.spaces.positivity import Positivity
from jaxrom.spaces.raster_frame import RasterFrame
from jaxrom.spaces.variables import Variables
from jaxrom.spaces.warped import WarpedDictionary
from jaxrom.spaces.weights import Weights


class Record(NamedTuple):
    """A class, and for each key of its record the attribute that holds it.

    Attributes:
        make: rebuilds the attributes that are not stored, if there are any.
    """

    kind: type
    keys: Mapping[str, str]
    make: Callable | None = None


def _record(kind: type, same: str = "", **renamed: str) -> Record:
    return Record(kind, {key: key for key in same.split()} | renamed)


_METHOD = "tolerance max_steps"
_FIT = "constraint window fitted per_field"
_WEIGHTS = "logarithmic lower size bend nodes directions components"
_MAPS = "knots shape periodic"
SCHEMA = {
    "rom": _record(
        Rom,
        "model space weights fit indicator estimator positivity scales trained_range report "
        "correction",
    ),
    "dictionary": _record(Dictionary, "snapshots parameters weights steps"),
    "local_dictionary": _record(LocalDictionary, "dictionary scale members offsets"),
    "pod": _record(Pod, "modes parameters weights scales first_coefficients last_step"),
    "moving_frame": _record(MovingFrame, "dictionary slabs times periodic sampled"),
    "slabs": _record(Slabs, "paths stages variables clocks"),
    "variables": _record(Variables, "gas logarithmic"),
    "clocks": _record(Clocks, "rates logarithmic drift levels stand_ins"),
    "warped_dictionary": _record(WarpedDictionary, "dictionary maps frames"),
    "balanced_dictionary": _record(BalancedDictionary, "dictionary maps frames totals"),
    "line_maps": _record(LineMaps, _MAPS),
    "field_maps": _record(FieldMaps, _MAPS),
    "node_maps": _record(NodeMaps, _MAPS),
    "field_frame": _record(FieldFrame, "dictionary maps finals staged frames corrections carried"),
    "staged": _record(Staged, "dictionary clocks times"),
    "reordered": _record(Reordered, "dictionary inner places order"),
    "rastered": _record(Rastered, "dictionary inner places nearest details"),
    "raster_frame": _record(
        RasterFrame, "dictionary places maps aligned in_place middles units bounds raster"
    ),
    "flow_frame": _record(
        FlowFrame,
        "dictionary tracker modes coefficients aligned mobility in_place corrections held bounds "
        "walls frames first carried",
    ),
    "history": _record(
        History, "dictionary box nodes instants metrics modes amounts totals units doubts limits"
    ),
    "limits": _record(Limits, "volumes conserved flow speeds"),
    "history_estimate": _record(HistoryEstimate, "support nodes instants errors slopes"),
    "between_instants": _record(BetweenInstants, "inner instants halfway"),
    "drifting": _record(Drifting, "dictionary inner drifts totals unbent doubts limits"),
    "drifts": _record(Drifts, "tracker spread velocities first"),
    "transfer": _record(Transfer, "sources weights around"),
    "tracker": _record(Tracker, "vertices corners neighbours rank")._replace(make=Tracker.rebuilt),
    "slip_wall": _record(SlipWall, "fields nodes normals"),
    "totals": _record(Totals, "sizes unbend", form="totals"),
    "weights": _record(Weights, _WEIGHTS),
    "kriging_weights": _record(KrigingWeights, f"{_WEIGHTS} metric noise"),
    "positivity": _record(Positivity, "floors mean"),
    "interpolation": _record(Interpolation, _FIT),
    "conservation_fit": _record(ConservationFit, f"{_FIT} volumes usable width pull steps"),
    "regressed_fit": _record(RegressedFit, f"{_FIT} box table resolution"),
    "kriged_fit": _record(KrigedFit, f"{_FIT} table misses corrections"),
    "kriged_defect": _record(KrigedDefect, "logarithm"),
    "mesh_correction": _record(MeshCorrection, "gamma damping floors walls no_slip steps"),
    "control_volumes": _record(ControlVolumes, "slabs scales even most_cells", own_defects="own"),
    "residual_fit": _record(ResidualFit, f"{_FIT} method ridge linearise rows"),
    "rows": _record(Rows, "steps cells weights joint_cells joint_weights projector stored parity"),
    "galerkin": _record(Galerkin, f"{_METHOD} basis"),
    "least_squares": _record(LeastSquares, _METHOD),
    "l1_linear_program": _record(L1LinearProgram, _METHOD),
    "l1_irls": _record(L1IRLS, _METHOD),
    "huber": _record(Huber, f"{_METHOD} threshold"),
    "whole_residual": _record(WholeResidual),
    "sampled_residual": _record(SampledResidual, "rows"),
    "conservation_defect": _record(ConservationDefect, "volumes totals table crowding"),
    "defect_table": _record(DefectTable, "box rows growth"),
    "member_totals": _record(MemberTotals, "fine coarse"),
    "calibrated_estimate": _record(
        CalibratedEstimate,
        "support instants factors floors losses slopes sizes slab_losses kriging by_indicator",
    ),
    "slab_losses": _record(SlabLosses, "stages errors"),
    "support": _record(Support, "weights gap axes reach unchecked"),
    "indicator_multiple": _record(IndicatorMultiple, "slope"),
    "error_model": _record(ErrorModel, "slope levels floor weights"),
    "report": _record(
        Report,
        "choice expected_error trials history stopped worst_error worst_point training_seconds "
        "solve_seconds scores",
    ),
    "score": _record(Score, "name rom plain"),
    "greedy_step": _record(GreedyStep, "member worst"),
    "tabulated": _record(Tabulated, "parameters grid fields shape times ending case shapes"),
    "shapes": _record(Shapes, "nodes weights"),
    "case": _record(Case, "solver weights gamma walls stream restart templates bed"),
    "free_stream": _record(FreeStream, "pressure root_dynamic drag lift origin area length"),
    "template": _record(Template, "name text numbers"),
    "grid": _record(Grid, "edges periodic"),
    "curvilinear_grid": _record(CurvilinearGrid, "edges periodic corners handedness"),
    "mesh": _record(Mesh, "edges periodic points at_nodes connectivity patches xyz axes layer"),
    "connectivity": _record(Connectivity, "kinds corners faces owners dimension"),
    "boundary": _record(Boundary, "name facets cells"),
    "parameters": _record(Parameters, "names logarithmic lower upper"),
}
_NAMES = {record.kind: name for name, record in SCHEMA.items()}


def encode(value: object, path: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for a value; its arrays go into `arrays`, under their paths."""
    if isinstance(value, float) and not np.isfinite(value):
        return {"number": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if eqx.is_array(value):
        arrays[path] = np.asarray(value)
        return {"array": path}
    if isinstance(value, tuple):
        return [encode(entry, f"{path}.{index}", arrays) for index, entry in enumerate(value)]
    if (name := _NAMES.get(type(value))) is None:
        raise TypeError(f"{path} is a {type(value).__name__}, which the file format cannot hold.")
    keys = SCHEMA[name].keys.items()
    return {"type": name} | {
        key: encode(getattr(value, own), f"{path}.{key}", arrays) for key, own in keys
    }


def decode(data: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `encode`. Only the classes listed above can come back from a file."""
    if isinstance(data, list):
        return tuple(decode(entry, arrays) for entry in data)
    if not isinstance(data, dict):
        return data
    if "type" not in data:
        return float(data["number"]) if "number" in data else jax.device_put(arrays[data["array"]])
    kind, keys, make = SCHEMA[data["type"]]
    fields = {own: decode(data[key], arrays) for key, own in keys.items()}
    return from_fields(kind, **fields) if make is None else make(**fields)

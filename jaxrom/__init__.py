"""Differentiable reduced-order models of flows with shocks."""

from jaxrom import plots, problems
from jaxrom.campaigns.campaign import Campaign
from jaxrom.campaigns.design import Optimum, optimise
from jaxrom.campaigns.extension import extend
from jaxrom.campaigns.mdao import openmdao_component
from jaxrom.core.status import Status
from jaxrom.files.archive import load
from jaxrom.files.export import export
from jaxrom.files.mesh_files import read_mesh
from jaxrom.files.snapshot_files import read_snapshots
from jaxrom.geometry.grid import Grid
from jaxrom.geometry.mesh import Mesh
from jaxrom.minimisers.least_squares import Galerkin, LeastSquares
from jaxrom.minimisers.linear_program import L1LinearProgram
from jaxrom.minimisers.minimize import Fit, minimize
from jaxrom.minimisers.reweighted import L1IRLS, Huber
from jaxrom.models.boundaries import FarField, Prescribed, Wall, ZeroGradient
from jaxrom.models.custom import CustomModel
from jaxrom.models.equations import Equation
from jaxrom.models.euler import Euler
from jaxrom.models.finite_volume import FiniteVolume
from jaxrom.models.fluxes import AbstractFlux, Godunov, Hll, Hllc, Rusanov, Upwind
from jaxrom.models.law import Law
from jaxrom.models.limiters import (
    AbstractLimiter,
    Minmod,
    MonotonisedCentral,
    Superbee,
    VanAlbada,
    VanLeer,
)
from jaxrom.models.loads import Surface
from jaxrom.models.parameters import Log, Parameters
from jaxrom.models.reconstructions import AbstractReconstruction, Muscl, PiecewiseConstant, Weno5
from jaxrom.models.shallow_water import ShallowWater
from jaxrom.models.solver import Solution, relative_error
from jaxrom.models.steppers import (
    AbstractStepper,
    ForwardEuler,
    RungeKutta4,
    SspRk2,
    SspRk3,
    ThetaMethod,
)
from jaxrom.rom.report import Report
from jaxrom.rom.rom import Rom
from jaxrom.spaces.aligned import AlignedDictionary
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.local import LocalDictionary
from jaxrom.spaces.pod import Pod
from jaxrom.studies.calibration import Calibration, calibrate
from jaxrom.studies.history import Exceedance, area_over, arrival, exceedance, gauges, peak
from jaxrom.studies.statistics import Statistics, statistics
from jaxrom.studies.suggestion import suggest
from jaxrom.studies.surface import surface
from jaxrom.studies.sweep import Sweep, sensitivities, sweep
from jaxrom.studies.variance import Sobol, sobol
from jaxrom.training.alignment import align
from jaxrom.training.greedy import greedy
from jaxrom.training.regression import regress_error
from jaxrom.training.row_selection import hyper_reduce
from jaxrom.training.snapshots import Snapshots
from jaxrom.training.train import interpolate, train
from jaxrom.viewer.server import Viewer, view

__all__ = [
    "L1IRLS",
    "AbstractFlux",
    "AbstractLimiter",
    "AbstractReconstruction",
    "AbstractStepper",
    "AlignedDictionary",
    "Calibration",
    "Campaign",
    "CustomModel",
    "Dictionary",
    "Equation",
    "Euler",
    "Exceedance",
    "FarField",
    "FiniteVolume",
    "Fit",
    "ForwardEuler",
    "Galerkin",
    "Godunov",
    "Grid",
    "Hll",
    "Hllc",
    "Huber",
    "L1LinearProgram",
    "Law",
    "LeastSquares",
    "LocalDictionary",
    "Log",
    "Mesh",
    "Minmod",
    "MonotonisedCentral",
    "Muscl",
    "Optimum",
    "Parameters",
    "PiecewiseConstant",
    "Pod",
    "Prescribed",
    "Report",
    "Rom",
    "RungeKutta4",
    "Rusanov",
    "ShallowWater",
    "Snapshots",
    "Sobol",
    "Solution",
    "SspRk2",
    "SspRk3",
    "Statistics",
    "Status",
    "Superbee",
    "Surface",
    "Sweep",
    "ThetaMethod",
    "Upwind",
    "VanAlbada",
    "VanLeer",
    "Viewer",
    "Wall",
    "Weno5",
    "ZeroGradient",
    "align",
    "area_over",
    "arrival",
    "calibrate",
    "exceedance",
    "export",
    "extend",
    "gauges",
    "greedy",
    "hyper_reduce",
    "interpolate",
    "load",
    "minimize",
    "openmdao_component",
    "optimise",
    "peak",
    "plots",
    "problems",
    "read_mesh",
    "read_snapshots",
    "regress_error",
    "relative_error",
    "sensitivities",
    "sobol",
    "statistics",
    "suggest",
    "surface",
    "sweep",
    "train",
    "view",
]

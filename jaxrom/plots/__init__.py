"""Figures. Each function returns a Matplotlib figure and needs no display.

Save one with its `savefig`. A notebook shows it after `%matplotlib inline`.
"""

from jaxrom.plots._errors import error_map, estimates
from jaxrom.plots._states import animate, error, fields, sample_points
from jaxrom.plots._studies import calibration, sensitivities, sobol
from jaxrom.plots._walls import surface_pressure

__all__ = [
    "animate",
    "calibration",
    "error",
    "error_map",
    "estimates",
    "fields",
    "sample_points",
    "sensitivities",
    "sobol",
    "surface_pressure",
]

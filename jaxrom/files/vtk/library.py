"""Calls into VTK, which reports trouble by printing: here that becomes an exception."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrom.core.memory import require_memory
from jaxrom.files.sources.run import extra

Data = Any  # One of VTK's data objects; the library has no types that mypy can use.
_EXPANSION = 30.0  # Memory per byte of a compressed file, while it is parsed.
_XML = {"u": "UnstructuredGrid", "p": "PolyData", "s": "StructuredGrid"}
_XML |= {"r": "RectilinearGrid", "i": "ImageData"}
# The module and the class that read each ending. Files that list others come first.
READERS = {".vtm": ("IOXML", "XMLMultiBlockDataReader")}
READERS |= {f".pvt{x}": ("IOXML", f"XMLP{name}Reader") for x, name in _XML.items()}
READERS |= dict.fromkeys((".vtkhdf", ".hdf"), ("IOHDF", "HDFReader"))
READERS |= {f".vt{x}": ("IOXML", f"XML{name}Reader") for x, name in _XML.items() if x != "p"}
READERS |= {".vtk": ("IOLegacy", "DataSetReader"), ".cgns": ("IOCGNSReader", "CGNSReader")}
READERS |= {".vtp": ("IOXML", "XMLPolyDataReader")}
READERS |= dict.fromkeys((".tec", ".dat"), ("IOGeometry", "TecplotReader"))
_EVERYTHING = [
    f"ReadAll{kind}On" for kind in ("Scalars", "Vectors", "Tensors", "Normals", "Fields")
]
_EVERYTHING += ["EnableAllBases", "EnableAllPointArrays", "EnableAllCellArrays", "LoadBndPatchOn"]


def vtk_class(module: str, name: str) -> Any:
    """A class of VTK's, or an error that names the extra."""
    return getattr(extra(f"vtkmodules.vtk{module}", "vtk", "This kind of file"), f"vtk{name}")


def to_numpy(array: Data) -> np.ndarray:
    """A copy of one of VTK's arrays."""
    return np.array(extra("vtkmodules.util.numpy_support", "vtk", "VTK").vtk_to_numpy(array))


def from_numpy(values: np.ndarray, name: str = "") -> Data:
    """One of VTK's arrays."""
    support = extra("vtkmodules.util.numpy_support", "vtk", "VTK")
    array = support.numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    return array


@contextlib.contextmanager
def strictly(failure: str, remedy: str) -> Iterator[None]:
    """Raise a ValueError if VTK reports an error meanwhile."""
    windows, logger = vtk_class("CommonCore", "OutputWindow"), vtk_class("CommonCore", "Logger")
    window, usual = vtk_class("CommonCore", "StringOutputWindow")(), windows.GetInstance()
    verbosity, shown = logger.GetCurrentVerbosityCutoff(), windows.GetGlobalWarningDisplay()
    windows.SetInstance(window)
    windows.GlobalWarningDisplayOn()
    logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
    try:
        yield
    finally:
        windows.SetInstance(usual)
        windows.SetGlobalWarningDisplay(shown)
        logger.SetStderrVerbosity(verbosity)
    for message in re.split(r"\n\s*\n", window.GetOutput() or ""):
        cause = re.sub(r"^.*\(0x\w+\): ", "", [*message.strip().splitlines(), ""][:2][-1])[:160]
        if re.search("error", message, re.IGNORECASE):
            raise ValueError(f"{failure} ({cause}). {remedy}")
        if cause.startswith("Skipping"):
            warnings.warn(f"VTK leaves out a part of the file. {cause}.", stacklevel=3)


def instants_in(path: Path) -> Iterator[tuple[float | None, Data, int]]:
    """Each instant of a file: its time if there are several, its data, and its count of pieces."""
    require_memory(_EXPANSION * path.stat().st_size, f"Reading {path}", "Save fewer fields")
    reader = vtk_class(*READERS[path.suffix.lower()])()
    failure = f"Cannot read {path}: it is damaged or of another kind", "Save it again."
    with strictly(*failure):
        reader.SetFileName(str(path))
        reader.UpdateInformation()
        for switch in _EVERYTHING:
            getattr(reader, switch, lambda: None)()
    key = vtk_class("CommonExecutionModel", "StreamingDemandDrivenPipeline").TIME_STEPS()
    times = reader.GetOutputInformation(0).Get(key) or ()
    for time in times if len(times) > 1 else [None]:
        with strictly(*failure):
            reader.Update() if time is None else reader.UpdateTimeStep(time)
        data = reader.GetOutputDataObject(0)
        if data is None:
            raise ValueError(f"{failure[0]}. {failure[1]}")
        yield time, data, getattr(reader, "GetNumberOfPieces", lambda: 1)()

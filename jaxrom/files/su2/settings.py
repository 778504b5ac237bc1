"""SU2's .cfg files, and the free stream that they describe."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxrom.files.text import read_lines

_KEY = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
# How a run was steered, and not what it solved.
_NUMERICS = re.compile(
    r".*(ITER|CFL|FREQ|CAUCHY|FILENAME|OUTPUT).*|(CONV|LINEAR_SOLVER|MG|WRT|RESTART|READ).*"
)


class Settings(dict[str, str]):
    """The options of one .cfg file. Defaults are SU2's, and are given where they are used."""

    def __init__(self, path: Path) -> None:
        self.path, pending = path, ""
        for number, line in read_lines(path):
            pending += line.split("%", 1)[0].strip()
            if pending.endswith("\\"):
                pending = pending[:-1] + " "
            elif pending:
                key, equals, value = (part.strip() for part in pending.partition("="))
                if not (equals and _KEY.fullmatch(key)):
                    raise ValueError(
                        f"{path}, line {number}: expected OPTION= value, or a comment after %; "
                        f"got {pending!r:.40}."
                    )
                if self.setdefault(key.upper(), value) != value:
                    raise ValueError(f"{path}, line {number}: {key} is set twice. Delete one.")
                pending = ""

    def words(self, key: str) -> list[str]:
        """The entries of a list."""
        return [x for x in re.findall(r"[^\s(),;{}\[\]:]+", self.get(key, "")) if x != "NONE"]

    def word(self, key: str, default: str) -> str:
        """One of an option's named choices."""
        return (self.words(key) or [default])[0].upper()

    def number(self, key: str, default: float) -> float:
        """A finite number, or the first of a list."""
        try:
            if math.isfinite(value := float(next(iter(self.words(key)), default))):
                return value
        except ValueError:
            pass
        raise ValueError(f"{self.path}: {key} must be a number; got {self[key]!r:.40}.")

    def stem(self, key: str, default: str) -> Path:
        """The path of an output, to which SU2 adds any iteration and an ending."""
        name = re.sub(r"\.(dat|csv|vtu|vtk|vtm|cgns)$", "", self.get(key) or default)
        return self.path.parent / name

    def physics(self) -> dict[str, float | str]:
        """Each number and each choice that is no part of the numerics."""
        found: dict[str, float | str] = {}
        for key in self:
            words = [] if _NUMERICS.fullmatch(key) else self.words(key)
            for place, word in enumerate(words):
                name = key if len(words) == 1 else f"{key}_{place}"
                try:
                    found[name] = float(word)
                except ValueError:
                    found[name] = word
        return found


def is_settings(path: Path) -> bool:
    """Whether a .cfg file is SU2's, and not another program's."""
    named = re.compile(r"\s*(SOLVER|PHYSICAL_PROBLEM|MESH_FILENAME)\s*=", re.IGNORECASE)
    return any(named.match(line) for _, line in read_lines(path))


def _ambient_pressure(settings: Settings, gamma: float, mach: float) -> float | None:
    """In the units of the fields; None where SU2 works it out from a model that is not ours."""
    scaled = {
        "FREESTREAM_PRESS_EQ_ONE": 1.0,
        "FREESTREAM_VEL_EQ_MACH": 1 / gamma,
        "FREESTREAM_VEL_EQ_ONE": 1 / (gamma * mach**2),
    }
    if (scaling := settings.word("REF_DIMENSIONALIZATION", "DIMENSIONAL")) in scaled:
        return scaled[scaling]
    if settings.word("SYSTEM_MEASUREMENTS", "SI") != "SI":
        return None
    gas, temperature = (
        settings.number("GAS_CONSTANT", 287.058),
        settings.number("FREESTREAM_TEMPERATURE", 288.15),
    )
    viscous = settings.word("SOLVER", "EULER") != "EULER"
    if not viscous or settings.word("INIT_OPTION", "REYNOLDS") != "REYNOLDS":
        by_density = settings.word("FREESTREAM_OPTION", "TEMPERATURE_FS") == "DENSITY_FS"
        return None if viscous and by_density else settings.number("FREESTREAM_PRESSURE", 101325)
    viscosity = settings.number("MU_CONSTANT", 1.716e-5)
    if settings.word("VISCOSITY_MODEL", "SUTHERLAND") == "SUTHERLAND":
        at, s = settings.number("MU_T_REF", 273.15), settings.number("SUTHERLAND_CONSTANT", 110.4)
        viscosity = settings.number("MU_REF", 1.716e-5) * (temperature / at) ** 1.5
        viscosity *= (at + s) / (temperature + s)
    speed = mach * math.sqrt(gamma * gas * temperature)
    per_length = settings.number("REYNOLDS_NUMBER", 0) / settings.number("REYNOLDS_LENGTH", 1)
    return per_length * viscosity / speed * gas * temperature


def perfect_gamma(settings: Settings) -> float | None:
    """The ratio of specific heats, if the runs are of a compressible perfect gas."""
    compressible = settings.word("SOLVER", "EULER") in ("EULER", "NAVIER_STOKES", "RANS")
    model = settings.word("FLUID_MODEL", "STANDARD_AIR")
    if not compressible or model not in ("STANDARD_AIR", "IDEAL_GAS"):
        return None
    return 1.4 if model == "STANDARD_AIR" else settings.number("GAMMA_VALUE", 1.4)


def stream_pressures(
    settings: Settings, fields: Mapping[str, np.ndarray]
) -> tuple[float, float] | None:
    """The static and the dynamic pressure. Runs that hold both p and Cp state them."""
    if {"Pressure", "Pressure_Coefficient"} <= set(fields):
        p, cp = (fields[name][-1].astype(float) for name in ("Pressure", "Pressure_Coefficient"))
        if np.isfinite(p + cp).all() and np.ptp(cp) > 0:
            dynamic = np.sum((cp - cp.mean()) * (p - p.mean())) / np.sum((cp - cp.mean()) ** 2)
            return (p.mean() - dynamic * cp.mean(), dynamic) if dynamic > 0 else None
    gamma, mach = perfect_gamma(settings), settings.number("MACH_NUMBER", 0)
    try:
        ambient = _ambient_pressure(settings, gamma, mach) if gamma and mach > 0 else None
    except (ArithmeticError, TypeError, ValueError) as error:
        raise ValueError(f"{settings.path} describes no free stream ({error}); mend it.") from None
    if gamma is None or not isinstance(ambient, float) or not 0 < ambient * gamma < math.inf:
        return None
    return ambient, gamma * ambient * mach**2 / 2


def wind_axes(settings: Settings, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The directions of drag and of lift. Lift is towards y in 2D, and towards z in 3D."""
    meta = settings.path.with_name("flow.meta")
    trimmed = settings.word("FIXED_CL_MODE", "NO") == "YES" and meta.is_file()
    a = math.radians((Settings(meta) if trimmed else settings).number("AOA", 0))
    if dimension == 2:
        return np.array([math.cos(a), math.sin(a), 0]), np.array([-math.sin(a), math.cos(a), 0])
    b = math.radians(settings.number("SIDESLIP_ANGLE", 0))
    drag = [math.cos(a) * math.cos(b), math.sin(b), math.sin(a) * math.cos(b)]
    return np.array(drag), np.array([-math.sin(a), 0, math.cos(a)])

"""Files of named arrays: .npy, .npz, HDF5 and MATLAB. An array is read only when it is needed."""

import contextlib
import math
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy

from jaxrom.core.checks import require_choice
from jaxrom.core.hints import Numbers
from jaxrom.files.arrays import npy_shape, read_npy, require_array_room
from jaxrom.files.sources.run import extra

# What NetCDF leaves where nothing was written, if a variable names no fill value of its own.
_UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767}
_UNWRITTEN |= {"i4": -2147483647, "u2": 65535, "u4": 4294967295}
_BOOKKEEPING = ("_", "MATLAB_", "#")


class Entry(NamedTuple):
    """An array's shape, and how to read it."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]


class Contents(NamedTuple):
    """The arrays of a file by their paths, and the order in which its language counts them."""

    entries: dict[str, Entry]
    order: Literal["C", "F"] = "C"

    def path_of(self, name: str) -> str | None:
        """The array of this path, or the only one whose path ends so."""
        for spelt in (name.strip("/"), name.replace(".", "/")):
            ending = [path for path in self.entries if path.endswith(f"/{spelt}")]
            if spelt in self.entries or len(ending) == 1:
                return spelt if spelt in self.entries else ending[0]
        return None

    def require(self, name: str) -> str:
        """The path of an array that must be there."""
        require_choice("The array's name", path := self.path_of(name) or name, self.entries)
        return path

    def array(self, name: str) -> np.ndarray:
        """An array of real numbers."""
        entry = self.entries[self.require(name)]
        require_array_room(entry.shape, 8, f"The array {name}")
        if (values := np.asarray(entry.read())).dtype.kind not in "fiub":
            raise ValueError(f"{name} holds {values.dtype}; save a plain array of real numbers.")
        return values


def decoded(values: np.ndarray, attributes: Mapping[str, Any], netcdf: bool = False) -> np.ndarray:
    """By the CF conventions: missing values as NaN, and packed integers unpacked."""
    if values.dtype.kind not in "fiu":
        return values
    packed = "scale_factor" in attributes or "add_offset" in attributes
    marks = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    if "_FillValue" not in attributes and (netcdf or packed or values.dtype.kind == "f"):
        marks.append(_UNWRITTEN.get(values.dtype.str[1:], []))
    fills = np.hstack([np.zeros(0), *marks])
    missing = np.isin(values, fills[np.isfinite(fills)].astype(values.dtype))
    if values.dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower():
        values = values.astype(values.dtype.str.replace("i", "u"))
    low, high = attributes.get("valid_range", (-np.inf, np.inf))
    missing |= values < np.squeeze(attributes.get("valid_min", low))
    missing |= values > np.squeeze(attributes.get("valid_max", high))
    if packed:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        values = values.astype(float) * np.squeeze(scale) + np.squeeze(offset)
    return np.where(missing, np.nan, values) if missing.any() else values


def numeric_attributes(attributes: Mapping[str, Numbers]) -> dict[str, float]:
    """The attributes that are one number."""
    found = {}
    for name, value in attributes.items():
        with contextlib.suppress(TypeError, ValueError):
            if not name.startswith(_BOOKKEEPING):
                found[name] = float(np.asarray(value).item())
    return found


def _held(values: Any) -> Entry:
    return Entry(np.shape(values), lambda: values)


@contextlib.contextmanager
def _npy(path: Path) -> Iterator[Contents]:
    with path.open("rb") as file:

        def read() -> np.ndarray:
            file.seek(0)
            return read_npy(file, str(path))

        yield Contents({path.stem: Entry(npy_shape(file)[0], read)})


@contextlib.contextmanager
def _npz(path: Path) -> Iterator[Contents]:
    with zipfile.ZipFile(path) as archive:

        def read(name: str) -> np.ndarray:
            return read_npy(archive.open(name), name)

        headers = {name: npy_shape(archive.open(name)) for name in archive.namelist()}
        numeric = {
            name: shape for name, (shape, kind) in headers.items() if shape or kind.kind in "fiub"
        }
        yield Contents({n[:-4]: Entry(shape, partial(read, n)) for n, shape in numeric.items()})


@contextlib.contextmanager
def _hdf5(path: Path) -> Iterator[Contents]:
    h5py = extra("h5py", "hdf5", f"Reading {path}")
    # MATLAB's HDF5 files list the axes backwards; users name them as MATLAB shows them.
    matlab = path.suffix.lower() == ".mat"
    entries: dict[str, Entry] = {}

    def read(dataset: Any) -> np.ndarray:
        values = decoded(np.asarray(dataset[()]), dataset.attrs)
        return values.T if matlab else values

    def add(name: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            for key, value in numeric_attributes(item.attrs).items():
                entries.setdefault(f"{name}/{key}".lstrip("/"), _held(value))
        elif h5py.check_ref_dtype(item.dtype) and "/" in name:  # A field of an array of structs.
            parent, field = name.rsplit("/", 1)
            for number, reference in enumerate(item[()].ravel(), 1):
                add(f"{parent}/{number}/{field}", item.file[reference])
        elif item.shape is not None and item.dtype.kind in "fiubc":
            text = item.attrs.get("MATLAB_class") == b"char"
            if not text and b"not a netCDF variable" not in np.bytes_(item.attrs.get("NAME", b"")):
                entries[name] = Entry(item.shape[:: -1 if matlab else 1], partial(read, item))

    with h5py.File(path, "r") as file:
        add("", file)
        file.visititems(lambda name, item: None if name.startswith("#") else add(name, item))
        yield Contents(entries, "F" if matlab else "C")


def _unnested(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
    """Structs and cells as paths. Their elements are counted from 1, down the columns."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names or value.dtype.kind == "O":
        for number, element in enumerate(value.ravel("F"), 1):
            path = name if value.size == 1 else f"{name}/{number}"
            for field in value.dtype.names or ():
                yield from _unnested(f"{path}/{field}", element[field])
            if not value.dtype.names:
                yield from _unnested(path, element)
    elif value.dtype.kind in "fiubc" and value.size:
        yield name, _held(value)


@contextlib.contextmanager
def _matlab(path: Path) -> Iterator[Contents]:
    if scipy.io.matlab.matfile_version(str(path))[0] == 2:
        with _hdf5(path) as contents:
            yield contents
        return

    def read(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    entries: dict[str, Entry] = {}
    try:
        listed = scipy.io.whosmat(path)
    except TypeError:  # SciPy cannot list a string, a table or a date, and can load past one.
        require_array_room((path.stat().st_size,), 1, f"Reading {path}")
        listed, loaded = [], scipy.io.loadmat(path).items()
        arrays = {k: v for k, v in loaded if type(v) is np.ndarray and not k.startswith("__")}
        entries.update(pair for name, value in arrays.items() for pair in _unnested(name, value))
    for name, shape, kind in listed:
        if kind in ("struct", "cell"):
            require_array_room((path.stat().st_size,), 1, f"Reading {path}")
            entries.update(_unnested(name, read(name)))
        elif kind != "char":
            entries[name] = Entry(shape, partial(read, name))
    yield Contents(entries, "F")


OPENERS = {".npy": _npy, ".npz": _npz, ".h5": _hdf5, ".hdf5": _hdf5, ".mat": _matlab}


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Contents]:
    """A file's arrays. Whatever goes wrong while it is open is told with its name."""
    damage = (zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError, OSError, EOFError)
    suffix = path.suffix.lower()
    try:
        with OPENERS[suffix](path) as contents:
            yield contents
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    except (*damage, IndexError) as error:
        raise ValueError(
            f"{path} is damaged or not a {suffix} file ({error}); save it again."
        ) from None


def groups_of(contents: Contents) -> dict[str, Contents]:
    """The groups or struct elements that repeat one layout, each with what lies outside them."""
    paths = [path.split("/") for path in contents.entries]
    sizes = {path: math.prod(entry.shape) for path, entry in contents.entries.items()}
    largest = max(sizes, key=lambda path: (sizes[path], path.count("/")), default="")
    for depth in range(1, max(map(len, paths), default=0)):
        inside: dict[str, dict[str, Entry]] = {}
        for parts, entry in zip(paths, contents.entries.values(), strict=True):
            if len(parts) > depth:
                inside.setdefault("/".join(parts[:depth]), {})["/".join(parts[depth:])] = entry
        ((usual, count),) = Counter(frozenset(own) for own in inside.values()).most_common(1)
        if count > 1 and largest.count("/") >= depth:
            alike = {name: own for name, own in inside.items() if set(own) & set(usual)}
            taken = {f"{name}/{path}" for name, own in alike.items() for path in own}
            shared = {p: e for p, e in contents.entries.items() if p not in taken}
            return {name: contents._replace(entries=shared | own) for name, own in alike.items()}
    return {}

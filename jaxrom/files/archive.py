"""Save and load ROMs: one zip file of arrays and a JSON description. See docs/file-format.md."""

import hashlib
import json
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom import problems
from jaxrom.compat.migrations import VERSION, migrated
from jaxrom.core.arrays import cast
from jaxrom.core.checkpoints import atomic_write, digest
from jaxrom.core.hints import FilePath
from jaxrom.core.memory import require_memory
from jaxrom.core.modules import replace
from jaxrom.core.parallel import in_threads
from jaxrom.files.arrays import read_npy
from jaxrom.files.packing import Way, in_pieces, joined, packed, unpacked
from jaxrom.files.schema import decode, encode
from jaxrom.models.model import AbstractModel
from jaxrom.models.tabulated import Tabulated
from jaxrom.rom.rom import Rom, write
from jaxrom.spaces.space import AbstractSpace

_DESCRIPTION = "description.json"
_LARGEST_DESCRIPTION = 2**24
_BLOCKS = 64


@eqx.filter_jit
def _fingerprint(model: AbstractModel, space: AbstractSpace) -> Array:
    """Block sums of initial states and residuals, which a changed equation would change."""

    def blocks(values: Array) -> Array:
        flat = jnp.abs(values).reshape(len(values), -1)
        flat = jnp.pad(flat, ((0, 0), (0, -flat.shape[1] % _BLOCKS)))
        return flat.reshape(len(flat), _BLOCKS, -1).sum(axis=-1)

    def probe(share: Array) -> Array:
        low, high = space.parameters.min(axis=0), space.parameters.max(axis=0)
        mu, step = low + share * (high - low), jnp.int32(share * model.steps)
        w = space.decode(space.start(space.weights(low + (1 - share) * (high - low))), step)
        w *= 1 + 0.01 * jnp.sin(jnp.arange(w.shape[-1], dtype=w.dtype))
        residual = model.step_residual(w, w, model.time_of(step), mu)
        return jnp.stack([blocks(model.initial_state(mu)), blocks(residual)])

    return jax.lax.map(probe, jnp.asarray([0.0437, 0.4173, 0.9311], model.dtype))


def summary(model: AbstractModel) -> dict[str, object]:
    """What a model is, in JSON's types."""
    return {
        "parameters": list(model.parameters.names),
        "fields": list(model.fields),
        "cells": list(model.shape),
        "steps": model.steps,
        "final_time": model.final_time,
    }


def _checksum(description: Mapping[str, object], arrays: Mapping[str, np.ndarray]) -> str:
    body = {key: value for key, value in description.items() if key != "sha256"}
    found = hashlib.sha256(json.dumps(body, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        found.update(f"{name} {array.dtype.str} {array.shape}".encode())
        found.update(np.ascontiguousarray(array).data)
    return found.hexdigest()


@write.register
def _save(rom: Rom, path: FilePath) -> None:
    model, arrays = rom.model, {}
    if not (tabulated := isinstance(model, Tabulated)):
        arrays["fingerprint"] = np.asarray(_fingerprint(model, rom.space))
    problem = model.origin and {"name": model.origin[0], "arguments": json.loads(model.origin[1])}
    description = {
        "format": "jaxrom",
        "version": VERSION,
        "dtype": str(rom.dtype),
        "model": summary(model),
        "problem": problem,
        "members": np.asarray(rom.members).tolist(),
        "rom": encode(rom if tabulated else replace(rom, model=None), "rom", arrays),
    }
    ways, digests = dict[str, dict](), dict[str, np.ndarray]()
    description["pieces"], arrays = in_pieces(arrays)
    with (
        atomic_write(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        found = in_threads(lambda x: packed(*x), arrays.items())
        for name, (way, entries) in zip(arrays, found, strict=True):
            ways |= {} if way is None else {name: way._asdict()}
            for key, array in entries.items():
                digests[key] = digest(array)
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
        description["packed"] = ways
        description["sha256"] = _checksum(description, digests)
        archive.writestr(zipfile.ZipInfo(_DESCRIPTION), json.dumps(description, indent=1))


def read_archive(path: FilePath) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The checked description and arrays of a saved ROM, its parts in today's format."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name, or train and save one.")
    damage = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, OSError)
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            require_memory(2.0 * size, f"Loading {path}", "Use a larger machine")
            with archive.open(_DESCRIPTION) as member:
                description = json.loads(member.read(_LARGEST_DESCRIPTION))
            if description["format"] != "jaxrom":
                raise ValueError("it is in another format")
            if description["version"] <= VERSION:
                for name in set(archive.namelist()) - {_DESCRIPTION}:
                    with archive.open(name) as member:
                        arrays[name.removesuffix(".npy")] = read_npy(member, name)
                hashed = jax.tree.map(digest, arrays) if "packed" in description else arrays
                if description["sha256"] != _checksum(description, hashed):
                    raise ValueError("its checksum does not match")
                for name, way in description.get("packed", {}).items():
                    arrays[name] = unpacked(name, Way(**way), arrays)
                for name, (axis, count) in description.get("pieces", {}).items():
                    arrays[name] = joined([arrays.pop(f"{name}.{n}") for n in range(count)], axis)
                description["rom"] = migrated(description["rom"], arrays, description["version"])
    except (*damage, RuntimeError) as error:
        raise ValueError(
            f"{path} is not a whole jaxrom file; it is truncated, altered or of another kind "
            f"({error}). Copy it again, or train and save the ROM again."
        ) from None
    if description["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {description['version']}, and this jaxrom reads up to "
            f"{VERSION}. Upgrade jaxrom."
        )
    return description, arrays


def checksum_of(path: FilePath) -> str:
    """That of a file which has been loaded."""
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(_DESCRIPTION))["sha256"]


def _require_same(rom: Rom, saved: Mapping[str, object], fingerprint: np.ndarray) -> None:
    found = summary(rom.model)
    changes = [
        f"its {key} is {found[key]}, not {saved[key]}" for key in found if found[key] != saved[key]
    ]
    if not changes:
        now = np.asarray(_fingerprint(rom.model, rom.space))
        eps = max(np.finfo(now.dtype).eps, np.finfo(fingerprint.dtype).eps)
        room = eps**0.4 * np.nan_to_num(fingerprint).max(axis=-1, keepdims=True)
        same = (np.abs(now - fingerprint) <= room) | (np.isnan(now) & np.isnan(fingerprint))
        parts = ("initial state", "residual (flux, source, boundaries, grid or scheme)")
        changes = [
            f"its {part} differs" for index, part in enumerate(parts) if not same[:, index].all()
        ]
    if changes:
        raise ValueError(
            f"This is not the model that the ROM was trained on: {'; '.join(changes)}. Pass the "
            "original model, or train again."
        )


def load(path: FilePath, model: AbstractModel | None = None) -> Rom:
    """Read a ROM that `Rom.save` wrote. No code in the file is run.

    Args:
        path: the file.
        model: your own model, which is checked against the file. Built-in ones are rebuilt.
    """
    description, arrays = read_archive(path)
    try:
        rom = decode(description["rom"], arrays)
        dtype = rom.scales.dtype
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} does not describe a ROM ({error!r}); save it again.") from None
    if str(dtype) != description["dtype"]:
        warnings.warn(
            f"{path} holds {description['dtype']} and is loaded as {dtype}. To keep its precision, "
            'call jax.config.update("jax_enable_x64", True) first.',
            stacklevel=2,
        )
    if rom.model is not None:
        if model is not None:
            raise ValueError(f"{path} was made from snapshots alone; load it without a model.")
        return rom
    if (
        model is None
        and (problem := description["problem"])
        and problem["name"] in problems.__all__
    ):
        model = getattr(problems, problem["name"])(**problem["arguments"])
    if not isinstance(model, AbstractModel):
        raise ValueError(
            f"{path} was trained on your own model, whose code is not in the file. Pass it: "
            "jaxrom.load(path, model), or --model my_model.py:model on the command line."
        )
    rom = replace(rom, model=cast(model, dtype))
    _require_same(rom, description["model"], arrays["fingerprint"])
    return rom

"""How much memory a job may take."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

_UNKNOWN_MACHINE = 16e9
_SHARE = 0.5  # The rest is for the interpreter, the compiler and the user's own arrays.


def _number_in(path: Path) -> Iterator[int]:
    try:
        if (text := path.read_text().strip()).isdigit():
            yield int(text)
    except OSError:
        return


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's control groups, version 1 or 2, and of all that hold them."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = ["0::/"]
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):  # In a container only the top one is visible.
            yield from _number_in(root / "sys/fs/cgroup" / mount / folder / name)


def _address_space() -> Iterator[int]:
    """What `ulimit -v` leaves. JAX alone reserves gigabytes, so those in use are taken off."""
    if sys.platform == "win32":
        return
    import resource

    limit, statm = resource.getrlimit(resource.RLIMIT_AS)[0], Path("/proc/self/statm")
    if limit != resource.RLIM_INFINITY:
        pages = int(statm.read_text().split()[0]) if statm.exists() else 0
        yield max(limit - pages * resource.getpagesize(), 0)


def memory_limit() -> float:
    """Bytes that one job may take: JAXROM_MEMORY_GB, or half of what this process may have."""
    if setting := os.environ.get("JAXROM_MEMORY_GB"):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise ValueError(f"JAXROM_MEMORY_GB must be a number; got {setting!r}.") from None
    machine = _UNKNOWN_MACHINE
    if hasattr(os, "sysconf"):
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return _SHARE * min([machine, *cgroup_limits(), *_address_space()])


def device_memory() -> float:
    """Bytes that the programs on one device may take together."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return _SHARE * limit
    return memory_limit() / jax.local_device_count()


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a job of `size` bytes that will not fit."""
    if size > (limit := memory_limit()):
        raise MemoryError(
            f"{what} needs about {size / 1e9:.3g} GB, over the limit of {limit / 1e9:.3g} GB. "
            f"{remedy}, or raise the limit with the environment variable JAXROM_MEMORY_GB."
        )

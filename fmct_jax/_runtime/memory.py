"""The memory that this process can still take, and the refusal of work that needs more."""

import ctypes
import math
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

OVERRIDE = "FMCT_MEMORY_GIB"
GIB = 2**30
# Anything that can import JAX has room for this much.
_NEGLIGIBLE = GIB // 8
# For each version of Linux's control groups: its folder, its files for the limit and the use, and
# the prefix of its statistics.
_GROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_",
    ),
}


def require_memory(needed: float, work: str, remedy: str, accelerator: Any = None) -> None:
    """Raise `ValueError` now, where the system would kill the process later."""
    if needed > _NEGLIGIBLE and needed > (free := available_bytes(accelerator=accelerator)):
        where = "" if accelerator is None else f" on the {accelerator.device_kind}"
        raise ValueError(
            f"{work} needs about {needed / GIB:,.1f} GiB of memory, and {free / GIB:,.1f} GiB is "
            f"free{where}; {remedy}. To try anyway, set {OVERRIDE}=inf"
        )


def return_freed_memory() -> None:
    """glibc keeps the small blocks that XLA has freed: half a GiB after the default test."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def available_bytes(root: Path = Path("/"), accelerator: Any = None) -> float:
    """The least that the machine, its container and `ulimit -v` leave; or the `accelerator`."""
    if given := os.environ.get(OVERRIDE):
        with suppress(ValueError):
            if float(given) > 0:
                return float(given) * GIB
        raise ValueError(f"{OVERRIDE} must be a positive number of GiB, or inf; got {given!r}")
    if accelerator is not None:
        held = accelerator.memory_stats() or {}
        return held.get("bytes_limit", math.inf) - held.get("bytes_in_use", 0)
    process, left = psutil.Process(), [psutil.virtual_memory().available, *_left_in_groups(root)]
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        left.append(limit - process.memory_info().vms)
    return max(min(left), 0)


def _left_in_groups(root: Path) -> list[float]:
    """psutil knows nothing of these, and a container is killed at their limit."""
    left = []
    for kind, path in re.findall(r"^\d+:(memory|):/(.*)$", _text(root / "proc/self/cgroup"), re.M):
        base, limit, used, prefix = _GROUPS[kind]
        for group in (root / base / part for part in (Path(path), *Path(path).parents)):
            held = _number(group / used, "", 0) - _clean_cache(group / "memory.stat", prefix)
            left.append(_number(group / limit, "", math.inf) - held)
    return left


def _clean_cache(statistics: Path, prefix: str) -> float:
    """The bytes of files that the kernel can drop at once, however lately they were read."""

    def total(*labels: str) -> float:
        return sum(_number(statistics, prefix + label, 0) for label in labels)

    unwritten = total("dirty", "writeback") if prefix else total("file_dirty", "file_writeback")
    return max(total("inactive_file", "active_file") - unwritten, 0)


def _number(file: Path, label: str, otherwise: float) -> float:
    found = re.search(rf"^{label}[ \t]*(\d+)", _text(file), re.M)
    return int(found[1]) if found else otherwise


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text(errors="replace")
    return ""

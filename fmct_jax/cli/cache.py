"""The command's compilation cache: private, bounded, and checked before it is used."""

import atexit
import os
import sys
import zlib
from contextlib import suppress
from pathlib import Path

import jax

MAX_BYTES = 2**27
_ENTRIES, _SEAL = "*-cache", ".crc"


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or ""
    default = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return (Path(base) if os.path.isabs(base) else Path.home() / default) / "fmct-jax"


def enable_compilation_cache() -> None:
    """Use a folder that only this user can write, since what it holds is executed."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return
        if status.st_mode & 0o077:
            folder.chmod(status.st_mode & 0o700)
        remove_damaged(folder)
    except (OSError, RuntimeError):
        return
    atexit.register(seal_and_trim, folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def remove_damaged(folder: Path) -> None:
    """JAX never replaces a damaged entry, and with some compressors would not notice one."""
    for entry in folder.glob(_ENTRIES):
        try:
            whole = _seal(entry).read_bytes() == _checksum(entry)
        except OSError:
            whole = False
        if not whole:
            _remove(entry)


def seal_and_trim(folder: Path) -> None:
    """Keep the newest entries. Another run may remove any of them meanwhile, and then compiles."""
    entries = []
    for entry in folder.glob(_ENTRIES):
        with suppress(OSError):
            status = entry.stat()
            entries.append((status.st_mtime, status.st_size, entry))
    total = 0
    for _, size, entry in sorted(entries, reverse=True):
        with suppress(OSError):
            if (total := total + size) > MAX_BYTES:
                _remove(entry)
            elif not _seal(entry).exists():
                _seal(entry).write_bytes(_checksum(entry))


def _seal(entry: Path) -> Path:
    return entry.with_name(entry.name + _SEAL)


def _checksum(entry: Path) -> bytes:
    return b"%08x" % zlib.crc32(entry.read_bytes())


def _remove(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    _seal(entry).unlink(missing_ok=True)

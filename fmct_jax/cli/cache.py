"""The command's compilation cache: JAX's own, in a private folder."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import jax

MAX_BYTES = 2**27


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or ""
    default = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return (Path(base) if os.path.isabs(base) else Path.home() / default) / "fmct-jax" / "programs"


def enable_compilation_cache() -> None:
    """Use a folder that only this user can write, since what it holds is executed."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    with suppress(OSError, RuntimeError):
        folder = cache_folder()
        for each in (folder.parent, folder):
            each.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = each.stat()
            if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

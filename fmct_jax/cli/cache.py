"""The command's compilation cache."""

import os
import sys
from pathlib import Path

import jax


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
    except (OSError, RuntimeError):
        return
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

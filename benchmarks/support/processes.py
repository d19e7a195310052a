"""New processes, on the present source or on that of an earlier commit."""

import compileall
import os
import subprocess
import time
from pathlib import Path

from support.paths import ROOT


def timed(command: list[str], folder: Path, source: Path = ROOT) -> tuple[float, str]:
    """The caches go in `folder`."""
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(folder)}
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, check=True)
    return time.perf_counter() - start, done.stdout.decode()


def unpack(commit: str, folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", commit, "fmct_jax"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    # As an installation does, or each process would parse both sources again.
    for source in (folder, ROOT):
        compileall.compile_dir(source / "fmct_jax", quiet=1)

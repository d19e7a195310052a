"""Plant one fault at a time in a copy of the package, and see whether its tests notice.

    python scripts/plant_faults.py [WORD ...]   # only the faults whose names hold one of these

It needs the `test` extra. The exit status is 1 unless every fault is caught.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
_TESTS_FAILED = 1


def run_tests(fault: dict[str, str], source: str) -> int:
    """With this `source` in place of the fault's file."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(ROOT / "fmct_jax", Path(folder, "fmct_jax"))
        (copy / fault["file"]).write_text(source, "utf-8")
        command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider"]
        command += [str(ROOT / "tests" / fault["tests"]), "-k", fault.get("only", "")]
        environment = os.environ | {"PYTHONPATH": folder}
        return subprocess.run(command, cwd=folder, env=environment, capture_output=True).returncode


def verdict(fault: dict[str, str]) -> str:
    source = (ROOT / "fmct_jax" / fault["file"]).read_text("utf-8")
    if source.count(fault["right"]) != 1:
        return "OUTDATED"
    status = run_tests(fault, source.replace(fault["right"], fault["wrong"]))
    if status != _TESTS_FAILED:
        return "NOT RUN" if status else "MISSED"
    # Tests that fail without the fault too have caught nothing.
    return "BROKEN" if run_tests(fault, source) else "caught"


def main(words: list[str]) -> int:
    faults = tomllib.loads(Path(__file__).with_name("faults.toml").read_text("utf-8"))
    verdicts = []
    for name, fault in faults.items():
        if not words or any(word in name for word in words):
            verdicts.append(verdict(fault))
            print(f"{verdicts[-1]:9}{name}", flush=True)
    return int(set(verdicts) != {"caught"})


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

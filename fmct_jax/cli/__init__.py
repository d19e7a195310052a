"""The `fmct` command. JAX is imported only once there is something to compute."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from fmct_jax._runtime.escaping import printable
from fmct_jax.cli.parser import parse_arguments


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0 for a result, and 2 for input that cannot be used."""
    words = list(sys.argv[1:] if argv is None else argv)
    args = parse_arguments(words)
    args.words = words
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    status = 0
    try:
        import_module("fmct_jax.cli.cache").enable_compilation_cache()
        with warnings.catch_warnings():
            # Reports carry their own warnings, and the command prints those.
            warnings.simplefilter("ignore", UserWarning)
            status = import_module(f"fmct_jax.cli.{args.command}").run(args) or 0
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, ImportError) as error:
        say(f"fmct: error: {error}")
        return 2
    except MemoryError:
        say("fmct: error: out of memory; use fewer rows or columns")
        return 2
    except KeyboardInterrupt:
        say("fmct: interrupted")
        return 130
    return status


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)

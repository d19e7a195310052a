"""Run the code blocks of a page in order, in the current folder.

A `text` block right after a block of code is what that prints. A `console` block is a command, and
then what it prints.
"""

import contextlib
import io
import re
import shlex
import socket
import textwrap
from pathlib import Path
from typing import NamedTuple

import example_files
from fmct_jax.cli import main
from helpers import ROOT, finish, start_python

_FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.DOTALL | re.MULTILINE)
# These would run for hours.
_SHORTENED = {
    "fmct reproduce": "--replications 2",
    "python benchmarks/calibration.py": "--only three_rows-200 --replications 4 --default-only",
}
# What a `py` fragment takes as given.
_CONTEXT = """
import jax, numpy as np, fmct_jax as fmct
address, num_processes, process_id = {address!r}, 1, 0
x = np.random.default_rng(0).normal(size=(60, 2))
y, key = x[:, 0], np.array([0, 0], np.uint32)
"""


class Block(NamedTuple):
    language: str
    code: str
    indent: str
    span: tuple[int, int]
    """Of the code, in the page."""
    is_output: bool


def blocks(page):
    found, end = [], 0
    for match in _FENCE.finditer(page):
        indent, language, code = match.groups()
        follows = bool(found) and language == "text" and not page[end : match.start()].strip()
        found.append(Block(language, textwrap.dedent(code), indent, match.span(3), follows))
        end = match.end()
    return found


def installation():
    """The README's two commands. `.ci/run` runs those, and so these tests."""
    return blocks((ROOT / "README.md").read_text("utf-8"))[0].code


def run(page, skipped=()):
    """Yields each block that shows output, with what it should hold."""
    names, printed = {"__name__": "__main__"}, ""
    for block in blocks(page):
        if block.is_output:
            yield block, printed
        elif block.language == "console":
            command = block.code.splitlines()[0]
            with contextlib.redirect_stderr(io.StringIO()) as messages:
                printed = _shell(command.removeprefix("$ "))
            # A line of progress depends on the machine.
            said = re.sub(r".*\(\d+ s\)\n", "", messages.getvalue())
            yield block, f"{command}\n{said}{printed}"
        elif block.code in (installation(), *skipped) or block.language == "text":
            continue
        elif block.language == "sh":
            printed = _shell(block.code)
        elif block.language == "py":
            _in_a_new_process(block.code)
        else:
            assert block.language == "python", block.language
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(compile(block.code, "<manual>", "exec", dont_inherit=True), names)
            printed = out.getvalue()


def _shell(script):
    lines = script.replace("\\\n", " ").splitlines()
    return "".join(_command(words) for line in lines if (words := shlex.split(line, comments=True)))


def _command(words):
    words = words + _SHORTENED.get(" ".join(words[:2]), "").split()
    if words[0] == "python":
        return finish(start_python(ROOT / words[1], *words[2:]))
    assert words[0] == "fmct", words
    if ">" in words:
        words = words[: words.index(">")]
    for word in words:
        if word in example_files.WRITERS and not Path(word).exists():
            example_files.WRITERS[word](word)
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(words[1:]) == 0, words
    if words[1] in ("test", "many"):
        assert re.search(r" yes$|,True,", out.getvalue(), re.MULTILINE), "the effect was not found"
    return out.getvalue()


def _in_a_new_process(code):
    """`jax.distributed.initialize` must come before any array."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    script = _CONTEXT.format(address=address) + code
    finish(start_python("-c", script, JAX_COORDINATOR_BIND_ADDRESS=address))

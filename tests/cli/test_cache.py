"""The command's compilation cache."""

import pytest

from helpers import finish, start_python

PROGRAM = """
import jax
jax.config.update("jax_compilation_cache_dir", None)
from fmct_jax.cli.cache import enable_compilation_cache
enable_compilation_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
assert jax.jit(lambda x: 3 * x + 1)(2) == 7
hit = any(event.endswith("cache_hits") for event in events)
print("hit" if hit else "miss" if jax.config.jax_compilation_cache_dir else "off")
"""


def start(home):
    return start_python("-W", "error::UserWarning", "-c", PROGRAM, XDG_CACHE_HOME=str(home))


@pytest.mark.slow
def test_it_is_private_and_serves_the_next_run(tmp_path):
    folder = tmp_path / "fmct-jax"
    assert finish(start(tmp_path)) == "miss\n"
    assert (folder / "programs").stat().st_mode & 0o777 == 0o700
    assert finish(start(tmp_path)) == "hit\n"
    folder.chmod(0o777)
    assert finish(start(tmp_path)) == "off\n"


@pytest.mark.slow
def test_a_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    assert finish(start(tmp_path / "file")) == "off\n"


@pytest.mark.slow
def test_a_damaged_entry_gives_no_wrong_result(tmp_path):
    finish(start(tmp_path))
    entries = list(tmp_path.rglob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-9])
    assert entries and finish(start_python("-c", PROGRAM, XDG_CACHE_HOME=str(tmp_path))) == "miss\n"

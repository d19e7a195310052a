"""The command's compilation cache."""

import os

import pytest

from fmct_jax.cli import cache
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
def test_it_is_private_and_heals(tmp_path):
    folder = tmp_path / "fmct-jax"
    folder.mkdir(0o755)
    assert finish(start(tmp_path)) == "miss\n"
    assert folder.stat().st_mode & 0o777 == 0o700
    for entry in folder.glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:-9])
    assert finish(start(tmp_path)) == "miss\n"
    assert [finish(run) for run in (start(tmp_path), start(tmp_path))] == ["hit\n"] * 2
    folder.chmod(0o777)
    assert finish(start(tmp_path)) == "off\n"


@pytest.mark.slow
def test_a_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    assert finish(start(tmp_path / "file")) == "off\n"


def test_damage_that_cannot_be_removed_turns_it_off(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    (tmp_path / "a-cache").write_bytes(b"unsealed")
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(cache.Path, "unlink", refuse)
    values = {"jax_compilation_cache_dir": None}
    config = type("Config", (), {"values": values, "update": lambda *_: pytest.fail("it is on")})
    monkeypatch.setattr(cache, "jax", type("Jax", (), {"config": config}))
    cache.enable_compilation_cache()


def test_the_oldest_entries_go(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    for age in range(4):
        (entry := tmp_path / f"{age}-cache").write_bytes(bytes(100))
        os.utime(entry, (1000 - age,) * 2)
    cache.seal_and_trim(tmp_path)
    cache.remove_damaged(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["0-cache", "0-cache.crc", "1-cache", "1-cache.crc"]

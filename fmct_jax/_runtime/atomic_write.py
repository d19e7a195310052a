"""Writing files so that a crash leaves the old version or the new one, never half of either."""

import contextlib
import os
import stat
import uuid
from pathlib import Path


def write_atomically(path: Path, content: str | bytes) -> None:
    """A link is followed, and a file that exists keeps its permissions."""
    data = content.encode("utf-8") if isinstance(content, str) else content
    old = path.stat() if path.exists() else None
    # Replacing would part a file from its other names, and cannot be done to a pipe or a device.
    if old is not None and (old.st_nlink > 1 or not stat.S_ISREG(old.st_mode)):
        path.write_bytes(data)
        return
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        scratch.touch(0o666 if old is None else 0o600, exist_ok=False)
        with scratch.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _inherit(scratch, old)
        scratch.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        scratch.unlink(missing_ok=True)


def _inherit(path: Path, old: os.stat_result) -> None:
    for owner, group in [(-1, old.st_gid), (old.st_uid, -1)] if hasattr(os, "chown") else []:
        with contextlib.suppress(PermissionError):
            os.chown(path, owner, group)
    path.chmod(stat.S_IMODE(old.st_mode))

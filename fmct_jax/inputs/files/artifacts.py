"""QIIME 2's artifacts: zip files that hold one data file. It is unpacked in memory alone."""

import io
import re
import zipfile
from typing import IO

from fmct_jax.inputs.files.limits import check_bytes, check_memory

_LARGEST_DESCRIPTION = 2**16


def content_of_artifact(file: IO[bytes]) -> IO[bytes] | None:
    """None for any other zip file, such as a workbook."""
    with zipfile.ZipFile(file) as archive:
        described = [n for n in archive.namelist() if re.fullmatch(r"[^/]+/metadata\.yaml", n)]
        if not described:
            return None
        folder = described[0].replace("metadata.yaml", "data/")
        members = [
            m for m in archive.infolist() if m.filename.startswith(folder) and not m.is_dir()
        ]
        try:
            with archive.open(described[0]) as description:
                text = description.read(_LARGEST_DESCRIPTION).decode(errors="replace")
            kind = found[1].strip() if (found := re.search(r"(?m)^type:(.*)", text)) else "unknown"
            if len(members) != 1 or not members[0].filename.endswith((".biom", ".tsv", ".nwk")):
                raise ValueError(
                    f"it is a QIIME 2 file of type {kind[:60]}, and holds no table, distance "
                    "matrix, tree or taxonomy"
                )
            check_bytes(members[0].file_size)
            check_memory(members[0].file_size)
            with archive.open(members[0]) as member:
                return io.BytesIO(member.read(members[0].file_size))
        except RuntimeError as error:  # a password, or an unknown compression
            raise ValueError(f"it cannot be unpacked: {error}") from None

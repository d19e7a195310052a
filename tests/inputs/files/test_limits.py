import gzip
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from fmct_jax.cli import main
from fmct_jax.inputs.cells.conversion import plain_block
from fmct_jax.inputs.cells.table import Dialect
from fmct_jax.inputs.files import delimited, limits
from fmct_jax.inputs.files.formats import read_table
from fmct_jax.inputs.files.limits import Limits

WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "csv.gz": lambda table, path: table.to_csv(path, index=False),
    "txt": lambda table, path: table.to_csv(
        path, index=False, encoding="utf-16", lineterminator="\r\n\n"
    ),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "npy": lambda table, path: np.save(path, table),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_limits_are_exact(tmp_path, kind):
    path = tmp_path / f"table.{kind}"
    WRITERS[kind](pd.DataFrame(np.full((30, 4), 0.5), columns=list("abcd")), path)
    assert len(read_table(path, Dialect(), Limits(30, 4, 120))) == 30
    for what, size in [("rows", 29), ("columns", 3), ("cells", 119)]:
        with pytest.raises(ValueError, match=f"more {what} than the limit of {size}"):
            read_table(path, Dialect(), Limits(**{what: size}))


@pytest.mark.parametrize(
    ("content", "what"),
    [("a,b\n" + "1,2\n" * 2_000_001, "rows"), ((",".join(["1.5"] * 6000) + "\n") * 30, "columns")],
    ids=["long", "wide"],
)
def test_the_command_refuses_before_it_parses(tmp_path, monkeypatch, capsys, content, what):
    (tmp_path / "x.csv").write_text(content)
    monkeypatch.setattr(delimited, "to_utf8", None)
    assert main(["test", str(tmp_path / "x.csv"), "absent.csv", "--space=euclidean"]) == 2
    assert f"more {what} than the limit" in capsys.readouterr().err


def test_what_unpacks_past_the_limit_is_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 2**27)
    with gzip.open(tmp_path / "a", "wb", 1) as file:
        file.writelines([(b"1.5," * 63 + b"2\n") * 2**10] * 2**10)
    with zipfile.ZipFile(tmp_path / "b", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/workbook.xml", b" " * (2**27 + 1))
    repeated = pa.DictionaryArray.from_arrays(np.zeros(2**12, "int32"), ["x" * 2**16])
    pyarrow.parquet.write_table(pa.table({"a": repeated}), tmp_path / "c", store_schema=False)
    for name in "abc":
        tracemalloc.start()
        with pytest.raises(ValueError, match="unpacked"):
            read_table(tmp_path / name, Dialect())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2**26


def test_a_wide_response_is_ordinary(tmp_path):
    counts = np.random.default_rng(0).poisson(2, (20, 50_000))
    header = ",".join(f"taxon{k}" for k in range(50_000))
    np.savetxt(tmp_path / "y.csv", counts, "%d", ",", header=header, comments="")
    table = read_table(tmp_path / "y.csv", Dialect())
    np.testing.assert_array_equal(plain_block(table, table.data), counts)

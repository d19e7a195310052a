import gzip
import pickle

import numpy as np
import pandas as pd
import pytest

from fmct_jax.inputs.cells.conversion import Missing, typed
from fmct_jax.inputs.cells.table import Dialect
from fmct_jax.inputs.files.formats import read_table

CLEAN = "day,größe,kind\n2024-01-13,1.5,a\n2024-02-01,-1200.25,b\n2024-02-02,,a\n"
EXPECTED = pd.DataFrame(
    {
        "day": pd.to_datetime(["2024-01-13", "2024-02-01", "2024-02-02"]),
        "größe": [1.5, -1200.25, np.nan],
        "kind": list("aba"),
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **dialect):
        path = tmp_path / "table"
        if callable(content):
            with path.open("wb") as file:
                content(file)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path, Dialect(**dialect))
        columns = [typed(table, k, Missing()).values for k in range(len(table.names))]
        frame = pd.concat(columns, axis=1).set_axis(pd.Index(table.names, object), axis=1)
        return frame.dropna(how="all").reset_index(drop=True)

    return read


def dated(*days):
    return (
        CLEAN.replace("2024-01-13", days[0])
        .replace("2024-02-01", days[1])
        .replace("2024-02-02", days[2])
    )


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        *(title + CLEAN for title in ("Sizes\n\n", "Sizes,,\n", "Sizes, daily\n", "# by, us, 2\n")),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("-1200.25", '"−1,200.25"').replace(",,", ",N/A,"),
        CLEAN.replace("-1200.25", "1 200.25-").replace("1.5", "１．５"),
        dated("13.01.2024", "01.02.2024", "02.02.2024"),
        dated("1/13/24", "2/1/24", "2/2/24"),
        dated("13-Jan-2024", '"February 1, 2024"', "2024/02/02"),
        gzip.compress(CLEAN.encode(), mtime=0),
        lambda file: EXPECTED.to_excel(file, index=False, startrow=2, engine="openpyxl"),
        lambda file: EXPECTED.set_index("day").to_parquet(file),
    ],
    ids=lambda content: "",
)
def test_every_spelling_gives_the_clean_table(read, content):
    assert read(content).to_csv() == EXPECTED.to_csv()


@pytest.mark.parametrize(
    ("content", "columns", "values"),
    [
        ("1,2\n3,4\n", [0, 1], [[1, 2], [3, 4]]),
        ("0,1\n3,4\n", ["0", "1"], [[3, 4]]),
        ("y\n1,5\n2,25\n", ["y"], [[1.5], [2.25]]),
        ("A title\n\ny\n1.5\n2\n", ["y"], [[1.5], [2]]),
        ('"a","b"\n"1",2,3\n"2",4,5\n', [None, "a", "b"], [[1, 2, 3], [2, 4, 5]]),
        ("id,0.25,0.75\n7,1,2\n", ["id", "0.25", "0.75"], [[7, 1, 2]]),
        ("1.0 2.0\n3.0 4.0\n", [0, 1], [[1, 2], [3, 4]]),
        ("  1.0   2.0 \n 13.0  14.0\n", [0, 1], [[1, 2], [13, 14]]),
        ("s1,2\ns2,4\n", [0, 1], [["s1", 2], ["s2", 4]]),
        ("a,b\nx,2\ny,4\nTotal,6\n", ["a", "b"], [["x", 2], ["y", 4]]),
        ('a,b,c\n1, "x, y",3\n2, "x\nz",4\n', list("abc"), [[1, "x, y", 3], [2, "x\nz", 4]]),
        (
            lambda file: np.save(file, np.arange(8).reshape(2, 2, 2)),
            [0, 1, 2, 3],
            [[0, 1, 2, 3], [4, 5, 6, 7]],
        ),
    ],
)
def test_headers(read, content, columns, values):
    table = read(content)
    assert (list(table.columns), table.to_numpy().tolist()) == (columns, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (dated("03/01/2024", "01/02/2024", "02/02/2024"), "line 2: '03/01/2024'.*--dates"),
        ("a;b\n1,234;2\n5,678;3\n", "line 2: '1,234'.*--decimal"),
        ("a;b\n1,5;2\n2.5;3\n3.5;3\n", "line 2: '1,5'"),
        (CLEAN + "2024-02-03,1\n", "line 5 has 2 cells"),
        ("", "empty"),
        (CLEAN.encode().replace(b",b", b",\xe9"), "line 3 has a stray byte"),
        (pickle.dumps([1]), "pickle"),
        (lambda file: np.save(file, np.array([{}]), allow_pickle=True), "pickled"),
        (b"PK\x03\x04 broken", "damaged"),
    ],
)
def test_what_cannot_be_read_says_why(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("word", ["é", "±", "µg °C", "€ – “x”", "niño año"])
def test_few_letters_do_not_mislead(read, word, encoding):
    text = "id,a\n" + "".join(f"{word}{k},{k}\n" for k in range(12))
    assert read(text.encode(encoding))["id"][3] == f"{word}3"


def test_options_settle_ambiguity(read):
    table = read("a;b\n1,234;03/01/2024\n", decimal=",", day_first=True)
    assert table.iloc[0].tolist() == [1.234, pd.Timestamp("2024-01-03")]
    assert list(read("č,b\n1,2\n".encode("cp1250"), encoding="cp1250")) == ["č", "b"]


@pytest.mark.parametrize("excel", [False, True])
def test_qiime_directives_and_comments(tmp_path, excel):
    rows = [
        ["id", "site", "answer"],
        ["#q2:missing", "INSDC:missing", "blank"],
        ["# taken in May", "", ""],
        ["#q2:types", "categorical", "numeric"],
        ["s1", "1", "not provided"],
        ["#s2", "2", "yes"],
        ["s3", "not collected", "no"],
    ]
    path = tmp_path / "metadata"
    if excel:
        with path.open("wb") as file:
            pd.DataFrame(rows).to_excel(file, header=False, index=False)
    else:
        path.write_text("".join("\t".join(row) + "\n" for row in rows))
    table = read_table(path, Dialect())
    site, answer = (typed(table, k, Missing(), categorical=True).values for k in (1, 2))
    assert (table.categorical, table.lines.tolist()) == ({1}, [5, 7])
    assert (site.isna().tolist(), answer.tolist()) == ([False, True], ["not provided", "no"])
    assert table.remarks == ["metadata has 1 commented row, left out: line 6."]


def test_outside_qiime_a_label_can_begin_with_a_hash(read):
    assert read("tube,mass\n#1,2.5\n#2,3.5\n")["mass"].tolist() == [2.5, 3.5]


@pytest.mark.parametrize("marked", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_outranks_the_encoding_given_for_the_other_file(read, marked):
    assert list(read(CLEAN.encode(marked), encoding="cp1250")) == ["day", "größe", "kind"]

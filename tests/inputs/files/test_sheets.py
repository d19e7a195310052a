"""Sheets as people keep them. Each must give the clean study, or name its fault."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clean import IDS, N, X, Y, assert_clean, keyed, mixed
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import as_text
from fmct_jax.inputs.files.summaries import summary_rows

AMOUNTS = (X + 20).round(3)
HEADER, ROWS = ["id", *X], keyed(AMOUNTS, id=IDS).to_numpy().tolist()
RESPONSE = mixed(keyed(Y, id=IDS))


def workbook(rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    change(book.active)
    book.save("book.xlsx")
    return "book.xlsx"


def text(rows):
    return pd.DataFrame(rows).to_csv(header=False, index=False)


def summary(label, rows, how=np.sum):
    return [label, *how([row[1:] for row in rows], axis=0).round(2)]


def in_blocks(label, how=np.sum, above=False):
    rows = [HEADER]
    for k, block in enumerate([ROWS[:9], ROWS[9:30], ROWS[30:]]):
        own = [summary(label.format(k), block, how)]
        rows += own + block if above else block + own
    return rows


LAYOUTS = {
    "a margin and a title": [
        [],
        [None, None, "Mosses, autumn"],
        [],
        *([None, None, *r] for r in [HEADER, *ROWS]),
    ],
    "a band": [[None, "Soil", None, "Canopy"], HEADER, *ROWS],
    "a band that names the key": [["id", "Soil", None, None], [None, *X], *ROWS],
    "units": [HEADER, ["unit", "pH units", "cm", "lux"], *ROWS],
    "a band and units": [[None, "Soil", None, "Canopy"], HEADER, [None, None, "cm", "%"], *ROWS],
    "subtotals": [*in_blocks("Ridge {} Total"), summary("Grand Total", ROWS)],
    "subtotals on top": in_blocks("Total of ridge {}", above=True),
    "means": in_blocks("mean, ridge {}", np.mean),
    "sums in another language": [*in_blocks("Summe {}"), summary("Gesamt", ROWS)],
    "a foot": [HEADER, *ROWS, summary("Mean", ROWS, np.mean), summary("SD", ROWS, np.std)],
    "footnotes": [HEADER, *ROWS, summary("Total", ROWS), [], ["Source"], ["Measured at noon."]],
}


@pytest.mark.parametrize("save", [workbook, text])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_table_is_found(command, layout, save):
    assert_clean(command(save(LAYOUTS[layout]), RESPONSE), x=AMOUNTS)


def test_the_heading_counts_what_was_left_out(command):
    heading = command(text(LAYOUTS["footnotes"]), RESPONSE).text.split(";")[0]
    assert heading.endswith("48 rows, 2 footnotes left out, 1 summary row left out")


def test_a_band_tells_equal_names_apart(command):
    rows = [[None, "wet", None, "dry"], ["id", "ph", "depth", "ph"], *ROWS]
    assert list(command(text(rows), RESPONSE).columns) == ["wet ph", "depth", "dry ph"]


@given(seed=st.integers(0, 10**6), width=st.integers(1, 4), rate=st.sampled_from([0.3, 2, 30]))
def test_observations_are_no_summaries(seed, width, rate):
    rng = np.random.default_rng(seed)
    labels = rng.choice(np.array(["total knee", "subtotal resection", "none"], object), 40)
    columns = [as_text(labels), *map(as_text, rng.poisson(rate, (width, 40)))]
    assert not summary_rows(Table(range(width + 1), columns)).any()


def test_hidden_rows_are_refused(command):
    book = workbook([HEADER, *ROWS], lambda sheet: setattr(sheet.row_dimensions[7], "hidden", True))
    with pytest.raises(ValueError, match="hidden or filtered out, first line 7"):
        command(book, RESPONSE)


def test_a_far_cell_is_refused_before_the_sheet_is_read(command):
    book = workbook([HEADER, *ROWS], lambda sheet: sheet.cell(10**6, 16_000, "stray"))
    with pytest.raises(ValueError, match="than the limit"):
        command(book, RESPONSE)


@pytest.mark.parametrize(
    "changes",
    [
        {r"workbook\.xml": "main.xml"},
        {
            "schemas.openxmlformats.org/spreadsheetml/2006": "purl.oclc.org/ooxml/spreadsheetml",
            "schemas.openxmlformats.org/officeDocument/2006": "purl.oclc.org/ooxml/officeDocument",
        },
        {"plot-07": "plot-07_x000D_"},
    ],
)
def test_other_writers_of_workbooks(command, changes):
    with zipfile.ZipFile(workbook([HEADER, *ROWS])) as old, zipfile.ZipFile("x.xlsx", "w") as new:
        for name in old.namelist():
            part = pd.Series([name, old.read(name).decode()]).replace(changes, regex=True)
            new.writestr(*part)
    assert_clean(command("x.xlsx", RESPONSE), x=AMOUNTS)


@pytest.mark.parametrize("save", [workbook, text])
def test_errors_are_gaps(command, save):
    soil = np.resize(["clay", "peat", "clay", "#REF!", "peat", "#VALUE!"], N)
    study = command(
        save([[*HEADER, "soil"], *zip(*zip(*ROWS, strict=True), soil, strict=True)]), RESPONSE
    )
    assert study.table["soil"].value_counts().to_dict() == {"clay": 16, "peat": 16}
    assert "32 rows, 16 left out" in study.text


@pytest.mark.parametrize("spelling", [None, "%H:%M", "%I:%M:%S %p"])
def test_clock_times_are_hours(command, spelling):
    times = [datetime.time(*divmod(minutes, 60)) for minutes in range(0, 29 * N, 29)]
    cells = [time.strftime(spelling) if spelling else time for time in times]
    study = command(workbook([["id", "at"], *zip(IDS, cells, strict=True)]), RESPONSE)
    np.testing.assert_allclose(study.x[:, 0], np.arange(N) * 29 / 60)


def test_a_label_on_each_blocks_first_row_is_refused(command):
    bed = pd.Series(np.resize(["shade", "sun"], N // 4).repeat(4)).where(X.index % 4 == 0)
    with pytest.raises(ValueError, match="'bed' seems to be written only in the first row"):
        command(X.assign(bed=bed), Y)
    scattered = bed.ffill().where(np.random.default_rng(0).random(N) > 0.55)
    assert len(command(X.assign(bed=scattered), Y).x) == scattered.count()


@pytest.mark.parametrize("spelled", ["plot-{}", "PLOT_{:04}", "{}", "{:03}"])
def test_keys_that_differ_in_padding_or_prefix(command, spelled):
    theirs = mixed(keyed(Y, site=[spelled.format(k) for k in range(N)]))
    assert_clean(command(keyed(X, site=IDS), theirs))


def test_another_prefix_is_another_key(command):
    with pytest.raises(ValueError, match="keys disagree"):
        command(keyed(X, id=IDS), keyed(Y, id=[f"tree-{k:02}" for k in range(N)]))


def test_names_that_became_dates_are_refused(command):
    names = [f"{k // 4 + 8}-{k % 4 + 1}" for k in range(N)]
    typed = [f"{k % 4 + 1}-Aug" if k < 4 else name for k, name in enumerate(names)]
    with pytest.raises(ValueError, match="line 2 holds the date 1-Aug"):
        command(keyed(X, id=typed), keyed(Y, id=names))


@pytest.mark.parametrize(
    ("levels", "encoding"),
    [(["má", "mà", "mả"], "utf-8"), (["Линия В", "Линия Б", "фон"], "cp1251")],
)
def test_an_accent_or_a_letter_makes_another_level(command, tmp_path, levels, encoding):
    table = X.assign(line=np.resize([f"{level} xanh" for level in levels], N))
    table.to_csv(tmp_path / "lines.csv", index=False, encoding=encoding)
    assert command("lines.csv", Y).table["line"].nunique() == 3


def test_a_comment_under_any_of_qiimes_headers(command):
    rows = [["sample_name", *X], *ROWS[:5], ["#plot-99", 1, 2, 3], *ROWS[5:]]
    study = command(text(rows), RESPONSE)
    assert_clean(study, x=AMOUNTS)
    assert study.rows["unlabeled"] == []
    numbered = [f"#{k}" for k in range(N)]
    assert_clean(command(keyed(X, id=numbered), mixed(keyed(Y, id=numbered))))

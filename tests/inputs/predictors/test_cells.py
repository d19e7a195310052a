"""What a cell means, and slips that must not pass in silence."""

import decimal
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from clean import IDS, D, N, X, Y, assert_clean, keyed, mixed

SOILS = np.tile(["Clay", "Peat", "Sandy loam"], N // 3).astype(object)
RICH = X.assign(
    soil=SOILS,
    grazed=np.arange(N) % 5 == 0,
    trees=np.arange(N) % 7,
    sown=pd.Timestamp("2020-03-01") + pd.to_timedelta(np.arange(N) * 37 % 90, "D"),
)


def with_cell(column, row, value):
    column = np.array(column, object)
    column[row] = value
    return column


def test_columns_mean_the_same_in_every_container(call, command):
    expected = call(RICH, Y).x
    text = RICH.to_csv(index=False)
    frames = [
        RICH.astype(object),
        RICH.astype(str),
        RICH.convert_dtypes(),
        RICH.convert_dtypes(dtype_backend="pyarrow"),
        RICH.astype({"soil": "category"}),
        RICH.assign(ph=[decimal.Decimal(str(v)) for v in X["ph"]], sown=RICH["sown"].dt.date),
        RICH.assign(sown=RICH["sown"].dt.to_period("D")),
        pd.read_csv(io.StringIO(text), dtype_backend="pyarrow"),
        RICH.to_dict("list"),
    ]
    for frame in frames:
        np.testing.assert_array_equal(call(frame, Y).x, expected)
    RICH.to_excel("x.xlsx", index=False)
    RICH.to_parquet("x.parquet")
    for file in (text, RICH.to_csv(index=False, sep=";", decimal=","), "x.xlsx", "x.parquet"):
        np.testing.assert_array_equal(command(file, Y).x, expected)


@pytest.mark.parametrize("code", [-999, 9999, -999.9])
def test_codes_for_missing(call, command, code):
    x, kept = X.assign(ph=X["ph"].mask(X.index % 12 == 0, code)), np.arange(N) % 12 > 0
    doubted = call(x, Y)
    row = doubted.report.to_frame().loc["ph"]
    assert np.isnan(row["pvalue"]) and f"--missing={code};" in row["note"]
    assert_clean(doubted, kept)
    assert len(call(x, Y, missing=[]).x) == len(command(x, Y, options="--missing=").x) == N
    assert_clean(call(x, Y, missing=[code]), kept)
    assert_clean(command(x, Y, options=f"--missing -1000,{code}"), kept)
    assert len(call(x.astype("float32"), Y, missing=code).x) == kept.sum()
    y = Y.mask(pd.Series(~kept), code, axis=0)
    with pytest.raises(ValueError, match=f"response.*--missing={code};"):
        call(X, y)
    assert_clean(call(X, y, missing=[code]), kept)


def test_words_for_missing(command):
    x = keyed(X.assign(ph=with_cell(X["ph"], 0, "not measured")), id=IDS)
    with pytest.raises(ValueError, match=r"line 2: 'not measured'.*--missing"):
        command(x, keyed(Y, id=IDS))
    study = command(
        x.replace("not measured", "nd"), keyed(Y, id=IDS), options="--missing nd,plot-03"
    )
    assert_clean(study, slice(1, None))
    assert "In ph: 'nd' was read as missing" in study.text


@pytest.mark.parametrize("word", ["none", "None"])
def test_none_is_not_dropped(command, word):
    study = command(X.assign(dose=np.tile([word, "5", "50"], N // 3)), Y)
    assert (len(study.x), len(study.columns["dose"])) == (N, 2)
    x = X.assign(ph=with_cell(X["ph"], slice(12), word))
    with pytest.raises(ValueError, match="--missing none"):
        command(x, Y)
    assert_clean(command(x, Y, options="--missing none"), slice(12, None))


@pytest.mark.parametrize("stray", ["clay", "CLAY", "Clay.", " Clay\xa0"])
def test_a_second_spelling_is_merged(call, stray):
    study = call(X.assign(soil=with_cell(SOILS, 3, stray)), Y)
    np.testing.assert_array_equal(study.x, call(X.assign(soil=SOILS), Y).x)


@pytest.mark.parametrize(
    ("levels", "stray"), [(SOILS, "Caly"), (["f", "m"], "F"), (["f", "m"], "male")]
)
def test_a_doubtful_spelling_is_named(call, levels, stray):
    study = call(X.assign(kind=with_cell(np.resize(levels, N), 0, stray)), Y)
    assert repr(stray) in study.warnings[0]


@pytest.mark.parametrize(
    "levels", [["AA", "Aa", "aa"], ["AABB", "AaBb", "aabb"], ["A+", "A-", "B+"]]
)
def test_categories_that_differ_stay_apart(call, levels):
    assert len(call(X.assign(kind=np.resize(levels, N)), Y).columns["kind"]) == 2


@pytest.mark.parametrize("ranges", [["0-0.05"], ["1-2.5", "2.5-10"], ["0-10", "10-20"]])
def test_a_range_is_no_date(command, ranges):
    study = command(X.assign(layer=np.resize(ranges, N)), Y)
    assert study.table["layer"].cat.categories.tolist() == ranges


def test_unused_columns_are_not_typed(command):
    x = keyed(X, id=IDS).assign(junk=with_cell(X["ph"], 1, "?!"))
    y = keyed(Y, id=IDS).assign(when="01/02/2020")
    study = command(x, y, options="--drop junk --value moss,fern,grass")
    assert_clean(study)
    assert "Dropped from the predictors: junk" in study.text
    assert "Not used from the response: when" in study.text


def test_qiime_files(command):
    header, body = keyed(X, **{"#SampleID": IDS}).to_csv(sep="\t", index=False).split("\n", 1)
    x = f"{header}\n#q2:types\tnumeric\tnumeric\tnumeric\n#a comment\n{body}"
    counts = Y.set_axis(IDS).T.rename_axis("#OTU ID").assign(taxonomy="k__Plantae")
    study = command(x, "# Constructed from biom file\n" + counts.to_csv(sep="\t"))
    assert_clean(study)
    assert not study.rows["unlabeled"]
    lines = keyed(X.assign(run=np.arange(N) % 3), id=IDS).to_csv(index=False).splitlines()
    lines.insert(1, "#q2:types,numeric,numeric,numeric,categorical")
    assert len(command("\n".join(lines), keyed(Y, id=IDS)).columns["run"]) == 2


@pytest.mark.parametrize("closing", ["ok", '2 inch"', '"2 inch'])
def test_an_open_quote_swallows_nothing(command, closing):
    lines = keyed(X.assign(note="ok"), id=IDS).to_csv(index=False).splitlines()
    lines[30], lines[34] = lines[30].replace("ok", '"9 inch'), lines[34].replace("ok", closing)
    with pytest.raises(ValueError, match="line 31 opens a quote"):
        command("\n".join(lines), keyed(Y, id=IDS)[:30])


def test_an_open_quote_at_the_top_of_a_long_file(command):
    with pytest.raises(ValueError, match=r"line 2.*quote"):
        command('a,b,c\n1,"2,3\n' + "4,5,6\n" * 50_000, Y)


def workbook(**sheets):
    with pd.ExcelWriter("book.xlsx") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, index=False)
    return "book.xlsx"


def test_sheets(command):
    x, y, cover = keyed(X, id=IDS), mixed(keyed(Y, id=IDS)), pd.DataFrame({"About": ["Plots"]})
    study = command(workbook(about=cover, plots=x), y)
    assert_clean(study)
    assert "Only 'plots' was read" in study.text
    book = workbook(about=cover, cover=y, plots=x)
    with pytest.raises(ValueError, match="--sheet"):
        command(book, y)
    with pytest.raises(ValueError, match="no sheet 'plot'"):
        command(book, y, options="--sheet plot")
    assert_clean(command(book, y, options="--sheet Plots"))
    assert_clean(command(book, book, options="--sheet plots --sheet cover"))
    with pytest.raises(ValueError, match="Only 'legend' was read; --sheet"):
        command(workbook(legend=X[:30], plots=x), y)


def test_a_sheet_that_declares_too_small_a_size(command):
    with zipfile.ZipFile(workbook(plots=X)) as old, zipfile.ZipFile("x.xlsx", "w") as new:
        assert b'ref="A1:C49"' in old.read("xl/worksheets/sheet1.xml")
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'ref="A1:C49"', b'ref="A1:B30"'))
    assert_clean(command("x.xlsx", Y))


def test_a_sheets_numbers_keep_their_value_beside_text(command):
    x = X.abs() + 1.001
    x = x.round(3).assign(light=np.resize([0.5, 2.25], N))
    typed = x.assign(light=np.resize(["0,5", "2,25"], N), ph=with_cell(x["ph"], 0, "7,5"))
    x.loc[0, "ph"] = 7.5
    assert_clean(command(workbook(plots=typed), Y), x=x)


def test_formulas_without_results(command):
    book = workbook(plots=X.assign(twice=[f"=A{row + 2}*2" for row in range(N)]))
    with pytest.raises(ValueError, match="'twice' holds formulas"):
        command(book, Y)
    assert_clean(command(book, Y, options="--drop twice"))


def test_merged_cells(command):
    book = openpyxl.load_workbook(
        workbook(plots=X.assign(soil=np.repeat(["clay", "peat"], N // 2)))
    )
    book.active.merge_cells("D2:D25")
    book.save("book.xlsx")
    assert command("book.xlsx", Y).table["soil"].value_counts().tolist() == [24, 24]


def test_similarities(call):
    assert not call(X, D, space="precomputed").warnings
    for similar in (1 / (1 + D), 1 - D / D.max()):
        assert "similarities" in call(X, similar - np.eye(N), space="precomputed").warnings[0]
        with pytest.raises(ValueError, match="similarities"):
            call(X, similar, space="precomputed")


def test_angles_in_another_unit(call):
    angles = 3 + Y["moss"]
    assert not call(X, angles, space="sphere", form="radians").warnings
    assert "degrees" in call(X, np.degrees(angles), space="sphere", form="radians").warnings[0]
    assert "radians" in call(X, angles, space="sphere", form="degrees").warnings[0]


def test_shrinkage_across_units(call):
    roots = np.random.default_rng(0).normal(size=(N, 3, 2))
    options = {"space": "log_euclidean", "shrinkage": 0.1}
    assert not call(X, roots @ roots.mT, **options).warnings
    roots[:, 1] /= 1000
    assert "channel 1" in call(X, roots @ roots.mT, **options).warnings[0]


@pytest.mark.parametrize("labels", [lambda k: f"m{k}", lambda k: 100 + 37 * k % 97])
@pytest.mark.parametrize("options", [{}, {"drop": "mouse_id"}])
def test_repeated_measures(call, labels, options):
    mouse, levels = np.arange(N) % 24, np.random.default_rng(0).normal(size=(24, 4))
    x = X.assign(mouse_id=list(map(labels, mouse)), weight=levels[mouse, 3])
    y = Y + 2 * levels[mouse, :3]
    assert "weight allows for the 24 groups of mouse_id" in call(x, y, **options).text
    assert not call(x, Y, **options).report.warnings
    assert not call(x, y, clusters="mouse_id").report.warnings


def test_the_unlabeled_sample_is_typed_like_the_predictors(command):
    x = keyed(RICH, id=IDS)
    x[30:].iloc[:, ::-1].to_csv("more.csv", index=False, sep=";", decimal=",")
    study = command(x[:30], keyed(Y, id=IDS)[:30], options="--unlabeled more.csv")
    np.testing.assert_array_equal(
        np.vstack([study.x, study.x_unlabeled]), command(x, keyed(Y, id=IDS)).x
    )
    assert study.rows["unlabeled"] == [*IDS[30:]]

"""Which row is which."""

import datetime
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from clean import IDS, MIX, D, N, X, Y, assert_clean, keyed, mixed

VISITS = {"animal": np.repeat([f"a{k}" for k in range(16)], 3), "round": np.tile([1, 2, 5], 16)}
DAYS = pd.date_range("1999-11-20", periods=N)
SERIALS = 700 + np.arange(N)


@pytest.fixture(params=["frames", "files"])
def either(request, call, command):
    return call if request.param == "frames" else command


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ({"id": IDS}, {"id": IDS}),
        ({"Plot": IDS}, {"plot ": IDS}),
        ({"sample_id": SERIALS}, {"sample_id": SERIALS}),
        ({"tube": IDS}, {"library": IDS}),
        ({"id": SERIALS}, {"subject": SERIALS * 1.0}),
        ({"sample": [f"512.{k:04}" for k in range(1, 2 * N, 2)]},) * 2,
        (
            {"name": [f"512.{k:04}1" for k in range(N)]},
            {"lane": [f"512.{k:04}1" for k in range(N)]},
        ),
        ({"id": [f"{k // 16}.{k % 16 + 1}" for k in range(N - 2)] + ["NA", "None"]},) * 2,
        ({"id": [f"{k:03}" for k in range(N)]}, {"id": range(N)}),
        ({"id": IDS}, {"id": [f" {name.upper().replace('-', '.')}" for name in IDS]}),
        ({"id": 2**60 + SERIALS},) * 2,
        ({"date": DAYS}, {"date": DAYS.strftime("%d.%m.%Y")}),
        ({"date": DAYS.strftime("%Y%m%d").astype(int)}, {"date": DAYS.date}),
        (VISITS, VISITS),
        (VISITS, dict(reversed(VISITS.items()))),
        (VISITS, {"animal": VISITS["animal"], "timepoint": VISITS["round"]}),
        ({"block": np.arange(N) // 8, "row": np.arange(N) % 8 // 2, "col": np.arange(N) % 2},) * 2,
    ],
)
def test_rows_follow_their_key(either, left, right):
    study = either(keyed(X, **left), mixed(keyed(Y, **right)))
    assert_clean(study)
    assert "another order" in study.text


def test_the_key_can_stand_anywhere(either):
    assert_clean(either(X.assign(id=IDS), mixed(Y.assign(id=IDS))))
    decimals = [f"77.{k:03}1" for k in range(N)]
    assert_clean(either(X.assign(tube=decimals), mixed(keyed(Y, lane=decimals))))


def test_an_exported_counter_is_no_key(command, call):
    x, y = keyed(X, barcode=SERIALS), mixed(keyed(Y, barcode=SERIALS))
    assert_clean(command(x, y, index=True))
    assert_clean(call(pd.read_csv("x.csv"), pd.read_csv("y.csv")))
    assert_clean(call(x, y.iloc[::-1]))
    study = call(x.reset_index(), y.reset_index())
    assert_clean(study)
    assert "identifier" in study.notes["index"]


def test_indexes(call):
    levels = pd.MultiIndex.from_frame(pd.DataFrame(VISITS))
    assert_clean(call(X.set_axis(levels), Y.set_axis(levels).iloc[MIX].swaplevel()))
    assert_clean(call(X.set_axis(levels), mixed(keyed(Y, **VISITS))))
    assert_clean(call(keyed(X, tube=IDS), Y.set_axis(IDS).iloc[MIX]))
    assert_clean(call(X, Y.iloc[MIX]))
    assert_clean(call(X[5:], Y), slice(5, None))
    assert_clean(call(X.set_axis(IDS), dict(zip(IDS[MIX], Y.to_numpy()[MIX], strict=True))))


@pytest.mark.parametrize(
    "dtype", ["Int64", "Float64", "string", "category", pd.ArrowDtype(pa.int32()), object]
)
def test_a_key_is_the_same_in_every_type(call, dtype):
    ids = pd.Series(SERIALS).astype(dtype)
    assert_clean(call(keyed(X, id=ids), mixed(keyed(Y, id=SERIALS))))


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_a_key_is_the_same_in_every_file_and_spelling(command, kind):
    names = [f"Zoë {k}" for k in range(N)]
    y = keyed(Y, **{"rivie\u0300re": [unicodedata.normalize("NFD", name) for name in names]})
    getattr(mixed(y), f"to_{kind.replace('xlsx', 'excel')}")(f"other.{kind}", index=False)
    assert_clean(command(keyed(X, rivière=names), f"other.{kind}", options="--key rivière"))


def test_a_part_of_the_key_as_clusters_or_as_a_predictor(command):
    x, y = keyed(X, **VISITS), mixed(keyed(Y, **VISITS))
    study = command(x, y, options="--key animal,round --clusters animal --numeric round")
    assert_clean(study, x=x.drop(columns="animal"))
    assert study.clusters.tolist() == (np.arange(N) // 3).tolist()


def test_clusters_follow_their_own_labels(call):
    pens = pd.Series(np.arange(N) // 4, IDS)
    study = call(X.set_axis(IDS), Y.set_axis(IDS), clusters=pens.iloc[MIX])
    assert study.clusters.tolist() == study.report.settings["clusters"] == pens.tolist()


@pytest.mark.parametrize("twice", [False, True])
@pytest.mark.parametrize("key", [{}, {"id": IDS}])
def test_one_table(command, twice, key):
    table = keyed(pd.concat([X, Y], axis=1), **key)
    assert_clean(command(*[table, "x.csv"][: 1 + twice], options="--value moss,fern,grass"))


def test_a_copy_of_one_table_loses_no_predictor(command, call):
    x = X.assign(ph=MIX * 3 + MIX % 3)
    table = pd.concat([x, Y], axis=1)
    assert_clean(command(table, table, options="--value moss,fern,grass"), x=x)
    assert_clean(call(table, table.copy(), value=list(Y)), x=x)


def test_one_long_table(command):
    table = keyed(X, id=IDS).merge(keyed(Y, id=IDS).melt("id")).sample(frac=1, random_state=0)
    options = "--space wasserstein --key id --value value"
    with pytest.raises(ValueError, match=r"'variable'.*--drop"):
        command(table, options=options)
    study = command(table, options=f"{options} --drop variable")
    assert_clean(study, [list(IDS).index(name) for name in study.rows["used"]], y=np.sort(Y))


def test_a_predictor_is_never_part_of_the_response(either):
    study = either(keyed(X, id=IDS), mixed(keyed(Y, id=IDS).assign(depth=X["depth"])))
    assert_clean(study)
    assert "repeating a predictor: depth" in study.text


def test_a_quantity_measured_twice_is_no_key(either):
    x, y = keyed(X, score=MIX % 5), keyed(Y, score=np.arange(N) % 5)
    assert_clean(either(x, y), x=x, y=y)


def test_empty_records(command):
    x, y = X.mask(X.index.to_series() == 40, axis=0), Y.mask(Y.index.to_series() == 2, axis=0)
    study = command(x, y)
    assert_clean(study, np.delete(np.arange(N), [2, 40]))
    assert (study.rows["unlabeled"], study.rows["left_out"]) == (["2"], ["40"])
    column = y[["moss"]].to_csv(index=False).replace('""', "")
    assert_clean(command(X, column), np.delete(np.arange(N), 2), y=Y["moss"])
    assert_clean(command(X.to_csv(index=False) + ",,\n,,\n", Y))
    assert_clean(command(X.to_csv(index=False).replace("\n", "\n,,\n", 3), Y))


def test_samples_that_one_side_lacks(either):
    study = either(keyed(X, id=IDS)[:-2], mixed(keyed(Y, id=IDS)).query("id != 'plot-00'"))
    assert_clean(study, slice(1, -2))
    assert (study.rows["unlabeled"], sorted(study.rows["left_out"])) == (["plot-00"], [*IDS[-2:]])
    assert "2 samples of the response left out" in study.text


def test_controls_in_a_distance_matrix(call):
    matrix = pd.DataFrame(D, IDS, IDS).iloc[MIX, ::-1]
    study = call(X.set_axis(IDS)[4:], matrix, space="precomputed")
    np.testing.assert_array_equal(study.response, D[4:, 4:])


HOURS = pd.date_range("2023-10-28", periods=N, freq="h", tz="Europe/Vienna")


@pytest.mark.parametrize(
    ("left", "right", "message"),
    [
        ({"id": IDS}, {"id": [f"tray-{k}" for k in range(N)]}, "keys disagree"),
        ({"id": SERIALS}, {"id": SERIALS + 1}, "keys disagree"),
        ({"id": IDS}, {"id": [IDS[1], *IDS[1:]]}, "plot-01 repeats.*--key"),
        ({"id": IDS}, {"id": [None, *IDS[1:]]}, "is empty"),
        ({"animal": VISITS["animal"]},) * 2 + ("--key",),
        ({}, {"sample_id": SERIALS}, "looks like a key.*--key"),
        ({"tray": SERIALS}, {"rank": SERIALS}, "--key.*--value"),
        (
            {"time": HOURS},
            {"time": HOURS.tz_localize(None) + pd.to_timedelta(np.arange(N), "s")},
            "offset",
        ),
    ],
)
def test_doubtful_keys_are_refused(either, left, right, message):
    with pytest.raises(ValueError, match=message):
        either(keyed(X, **left), mixed(keyed(Y, **right)))


def test_rows_that_were_renumbered_are_refused(call):
    with pytest.raises(ValueError, match="keys disagree"):
        call(X.drop([3, 9]), Y.drop([3, 9]).reset_index(drop=True))
    with pytest.raises(ValueError, match="keys disagree"):
        call(X[1:], Y[:-1])


def test_one_instant_in_two_zones(either):
    assert_clean(either(keyed(X, time=HOURS), mixed(keyed(Y, time=HOURS.tz_convert("Asia/Tokyo")))))


MONTHS = pd.period_range("1998-07", periods=N, freq="M")
TIMES = [
    DAYS,
    DAYS.date,
    DAYS.to_period("D"),
    DAYS - DAYS[0],
    HOURS,
    MONTHS,
    pd.period_range("1995Q3", periods=N, freq="Q"),
    pd.period_range("1999-09-01", periods=N, freq="W"),
    pd.array(DAYS.date, pd.ArrowDtype(pa.date32())),
    pd.array(DAYS, pd.ArrowDtype(pa.timestamp("ms"))),
    pd.Categorical(DAYS),
    1970 + np.arange(N),
    MONTHS.strftime("%b %Y"),
    *(DAYS.strftime(form) for form in ("%Y-%m-%d", "%d/%m/%y", "%b %d, %Y", "%Y%m%d", "%d-%b-%y")),
]


@pytest.mark.parametrize("times", TIMES, ids=lambda times: f"{type(times).__name__} {times[0]}")
def test_every_kind_of_date_is_put_in_order(either, times):
    x, y = mixed(keyed(X, date=times)), keyed(Y, date=times)[::-1]
    assert_clean(
        either(
            x,
            y,
            **(
                {"block_length": 3}
                if either.__name__ == "call"
                else {"options": "--block-length 3"}
            ),
        )
    )


def test_time_order_from_parts_and_from_a_column(call):
    parts = {"month": MONTHS.month, "year": MONTHS.year}
    assert_clean(call(mixed(keyed(X, **parts)), keyed(Y, **parts), block_length=3))
    study = call(mixed(X.assign(date=DAYS)), mixed(Y), block_length=3)
    np.testing.assert_array_equal(study.response, Y)
    np.testing.assert_array_equal(call(X.assign(born=DAYS[MIX]), Y, block_length=3).response, Y)


def test_blocks_need_to_know_day_from_month(command):
    times = {"date": MONTHS.to_timestamp().strftime("%d/%m/%Y")}
    x, y = mixed(keyed(X, **times)), keyed(Y, **times)
    with pytest.raises(ValueError, match="--dates"):
        command(x, y, options="--block-length 3")
    assert_clean(command(x, y, options="--block-length 3 --dates day-first"))


def test_a_two_digit_year_is_not_in_the_future(command):
    years = datetime.date.today().year - np.arange(2 * N)[::-2] + 1
    times = {"date": [f"25/03/{year % 100:02}" for year in years]}
    study = command(keyed(X, **times), keyed(Y, **times))
    assert study.rows["used"] == [f"{year}-03-25" for year in years]


SPELLINGS = st.sampled_from(
    [
        lambda k: k,
        float,
        str,
        "{:04}".format,
        " {} ".format,
        "{}.0".format,
        "é{}".format,
        "e\u0301{}".format,
        "É{}".format,
        lambda k: datetime.date(2001, 1, 1) + datetime.timedelta(k),
        lambda k: f"{datetime.date(2001, 1, 1) + datetime.timedelta(k):%d.%m.%Y}",
    ]
)


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 2**16),
    spellings=st.tuples(SPELLINGS, SPELLINGS) | SPELLINGS.map(lambda one: (one, one)),
    names=st.sampled_from([("id", "id"), ("Sample", "sample"), ("tube_id", "run")]),
    container=st.sampled_from(["columns", "index", "csv", "arrow", "series"]),
    start=st.sampled_from([0, 1, 990]),
)
def test_the_aligned_data_is_the_same_or_refused(
    call, command, seed, spellings, names, container, start
):
    rng, tables = np.random.default_rng(seed), []
    for table, spell, name in zip((X, Y), spellings, names, strict=True):
        table = keyed(
            table.iloc[:, rng.permutation(3)], **{name: [spell(start + k) for k in range(N)]}
        )
        tables.append(table.iloc[rng.permutation(N)].reset_index(drop=True))
    x, y = tables
    entries = list(y)[1:]
    if container in ("index", "series"):
        x, y = x.set_index(names[0]), y.set_index(names[1])
    if container == "series":
        y = {label: row.iloc[rng.permutation(3)] for label, row in y.iterrows()}
    if container == "arrow":
        x, y = (table.convert_dtypes(dtype_backend="pyarrow") for table in (x, y))
    try:
        study = (command if container == "csv" else call)(x, y)
    except ValueError:
        assert spellings[0] is not spellings[1]
        return
    assert sorted(study.columns) == sorted(X)
    rows = pd.Index(X["depth"]).get_indexer(study.table["depth"])
    assert sorted(rows) == list(range(N))
    if container == "series":
        entries = [name for value in study.response[0] for name in Y if Y[name][rows[0]] == value]
    assert_clean(study, rows, X[list(study.columns)], Y[entries])


def test_a_dropped_column_can_be_the_response(command):
    everything = keyed(pd.concat([X, Y], axis=1), id=IDS)
    assert_clean(command(everything, mixed(keyed(Y, id=IDS)), options="--drop moss,fern,grass"))


def test_messages_name_the_python_argument(call):
    with pytest.raises(ValueError, match="on= for --key"):
        call(keyed(X, id=IDS), keyed(Y, id=IDS[MIX // 2]))
    with pytest.raises(ValueError, match="no such column"):
        call(keyed(X, id=IDS), Y.to_numpy(), on="id")


def test_pairing_in_order_is_never_silent(command):
    x = keyed(X, animal=VISITS["animal"])
    assert "paired in their order" in command(x, keyed(Y, animal=VISITS["animal"])).warnings[0]
    with pytest.raises(ValueError, match="'animal' and 'round' tell"):
        command(x, keyed(Y, **VISITS))
    assert "renumbered" in command(X, Y[:30], index=True).warnings[0]
    assert "labels its rows" in command(X, Y.set_axis(IDS).to_csv()).warnings[0]


def test_an_index_can_be_a_measurement(either):
    x, y = keyed(X, shannon_index=X["ph"] + 3), keyed(Y, shannon_index=Y["moss"] * 7)
    assert_clean(either(x, y), x=x, y=y)


@pytest.mark.parametrize("visits", [1, 2])
def test_numbered_columns_are_no_subjects(command, visits):
    rng = np.random.default_rng(0)
    subjects = rng.permutation(np.arange(60) // visits)
    x = pd.DataFrame({"subject": subjects, "dose": rng.normal(size=60)})
    y = pd.DataFrame(rng.normal(size=(60, 40))).add_prefix("edge")
    np.testing.assert_allclose(command(x, y, options="--test dose").response, y)

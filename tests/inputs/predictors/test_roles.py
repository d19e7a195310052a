"""Which columns are tested, adjusted for, or never read; and which rows strata can use."""

import numpy as np
import pandas as pd
import pytest

from clean import IDS, N, X, Y, assert_clean, keyed

PAIRS = np.arange(N) // 2


def test_a_column_that_is_not_in_use_costs_no_row(call, command):
    ragged = X.assign(
        sparse=[1.5] + [np.nan] * (N - 1),
        stray=["1.5", "2.5", "oops", *map(str, range(N - 3))],
        ambiguous="1,234",
    )
    for study in (
        call(ragged, Y, test=["ph", "depth"], adjust="light"),
        command(keyed(ragged, id=IDS), keyed(Y, id=IDS), options="--test ph,depth --adjust light"),
    ):
        assert_clean(study)
        assert "Neither tested nor adjusted for: sparse, stray, ambiguous" in study.text
        assert "among 2 hypotheses" in study.text


def test_adjusting_alone_tests_the_rest(call):
    study = call(X, Y, adjust=["depth"])
    assert_clean(study)
    assert study.report.to_frame()["pvalue"].isna().tolist() == [False, True, False]
    assert call(X, Y, **study.report.settings).report.hypotheses == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test": ["pH2"]}, "pH2"),
        ({"test": ["ph"], "adjust": ["ph"]}, "'ph'"),
        ({"test": ["ph"], "adjust": ["pair"]}, "as strata"),
        ({"adjust": ["ph"], "groups": [("ph", "depth")]}, "in a group"),
        ({"test": ["ph"], "groups": [("ph", "depth")]}, "named to test"),
        ({"strata": "pair", "block_length": 3}, "too many to cross"),
        ({"strata": "pair", "x_unlabeled": X}, "unlabeled"),
        ({"strata": np.arange(N)}, "too few rows: 0 share"),
    ],
)
def test_contradictions_are_refused(call, options, message):
    with pytest.raises(ValueError, match=message):
        call(X.assign(pair=[f"p{k}" for k in PAIRS]), Y, **options)


def test_strata_by_name_by_label_and_in_the_key(call, command):
    visits = {"subject": PAIRS, "visit": np.arange(N) % 2}
    for study in (
        call(X.assign(subject=PAIRS), Y, strata="subject"),
        call(X, Y, strata=pd.Series(PAIRS)[::-1]),
        command(keyed(X, **visits), keyed(Y, **visits)[::-1], options="--strata subject"),
    ):
        assert_clean(study)
        np.testing.assert_array_equal(study.strata, PAIRS)
        np.testing.assert_array_equal(study.clusters, PAIRS)


def test_rows_and_columns_that_strata_cannot_compare(call):
    x = X.assign(age=np.sin(PAIRS), subject=PAIRS)
    x.loc[0, "ph"] = np.nan
    study = call(x, Y, strata="subject")
    assert study.rows["left_out"] == ["0", "1"]
    assert "does not vary within strata" in study.report.to_frame().loc["age", "note"]


def test_few_strata_are_indicators_and_raise_no_alarm(call):
    blocks = np.arange(N) // 8
    x, y = X.assign(site=list(IDS[blocks])), Y + 9 * np.sin(blocks)[:, None]
    study = call(x, y, strata="site")
    np.testing.assert_array_equal(study.x[:, 3:], np.eye(6)[blocks, 1:])
    assert not study.report.warnings
    assert "allowances" not in study.report.provenance

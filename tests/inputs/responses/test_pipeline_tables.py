"""Tables as pipelines and field sheets write them give the response of the tidy one."""

import numpy as np
import pandas as pd
import pytest

from clean import IDS, MIX, D, N, X, keyed
from fmct_jax.inputs.build import build_study
from fmct_jax.inputs.cells.table import Dialect
from fmct_jax.inputs.files.formats import read_table
from fmct_jax.inputs.request import Request
from helpers import SHARED, needs_shared

PIPELINES = SHARED / "pipelines"
BRAY = "--space bray_curtis"
META = keyed(X, sample=IDS)
_rng = np.random.default_rng(5)
COUNTS = pd.DataFrame(_rng.poisson([9, 0.7, 1, 4], (N, 4)), IDS, list("abcd")).rename_axis("sample")


def assert_counts(study, expected=COUNTS):
    found = pd.DataFrame(study.response, columns=list(study.entries))
    np.testing.assert_allclose(found[list(expected)], expected)
    assert found.shape == expected.shape


def test_a_long_table_of_counts_is_folded(call, command):
    long = COUNTS.rename_axis(columns="species").stack().rename("count").reset_index()
    long = long.query("count > 0").sample(frac=1, random_state=0)
    wider = long.assign(code=long["species"].map(ord), gear="net")
    assert_counts(command(META, long, options=BRAY))
    assert_counts(command(META, wider, options=f"{BRAY} --value count"))
    series = long.set_index(["sample", "species"])["count"]
    assert_counts(call(META, series, space="bray_curtis"))
    with pytest.raises(ValueError, match="a second time"):
        command(META, pd.concat([long, long[:1]]), options=f"{BRAY} --value count")
    # Of measurements, one that is not listed is unknown.
    with pytest.raises(ValueError, match="partly missing"):
        command(META, long)


@pytest.mark.parametrize("pairs", ["a < b", "a >= b", "a != b"])
def test_a_long_table_of_distances_is_folded(command, pairs):
    long = pd.DataFrame(D, IDS, IDS).stack().rename_axis(["a", "b"]).rename("d").reset_index()
    long = long.query(pairs).sample(frac=1, random_state=0)
    np.testing.assert_allclose(command(META, long, options="--space precomputed").response, D)
    for faulty, message in [(pd.concat([long, long[:1]]), "repeats a pair"), (long[:-600], "row")]:
        with pytest.raises(ValueError, match=message):
            command(META, faulty, options="--space precomputed")


def test_frequencies_are_weights(call):
    long = COUNTS.set_axis([10.5, 11.0, 11.5, 20.0], axis=1).rename_axis(columns="length")
    table = long.stack().rename("fish").reset_index().query("fish > 0")
    study = call(META, table, space="wasserstein", form="histogram", value="fish")
    means = long @ long.columns / long.sum(axis=1)
    np.testing.assert_allclose(study.response.mean(1), means, atol=0.06)
    assert not ((study.response > 11.76) & (study.response < 19.74)).any()


def test_totals_are_no_entries(call):
    def read(table):
        return call(META, table, space="bray_curtis")

    assert_counts(read(COUNTS.assign(reads=COUNTS.sum(axis=1))))
    species = COUNTS.set_axis(["k|f|a", "k|f|b", "k|g|c", "k|g"], axis=1)
    a, b, c, d = COUNTS.to_numpy().T
    ranks = species.assign(**{"k|f": a + b, "k|g": c + d, "k": a + b + c + d})
    assert_counts(read(ranks), species)
    unnamed = read(species.assign(**{"k|g": c + 1}).iloc[:, 1:])
    assert unnamed.response.shape == (N, 3) and "nested" in unnamed.warnings[0]
    strata = COUNTS.assign(**{"a|g__X.s__X_y": a // 2, "a|unclassified": a // 3})
    assert_counts(read(strata))


def test_mothurs_labels_are_no_entries(command):
    shared = keyed(COUNTS.reset_index(drop=True), label=0.03, Group=IDS, numOtus=4)
    assert_counts(command(META, shared.iloc[MIX], options=BRAY))
    with pytest.raises(ValueError, match=r"several cut-offs, labeled 0\.03, 0\.05"):
        command(META, pd.concat([shared, shared.assign(label=0.05)]), options=BRAY)


def test_names_with_an_ending_match_and_other_names_are_refused(call, command):
    files = COUNTS.iloc[MIX].rename_axis(None).rename(lambda name: f"{name}_R1.fastq.gz")
    assert_counts(call(META, files, space="bray_curtis"))
    with pytest.raises(ValueError, match="name their rows like 'plot-00'"):
        command(META, files.set_axis([f"run{k}" for k in range(N)]).to_csv(), options=BRAY)
    counts, shares = (
        COUNTS.T.add_suffix("_num"),
        (COUNTS.T / COUNTS.sum(axis=1)).add_suffix("_frac"),
    )
    taxa = pd.DataFrame({"name": list("abcd"), "taxonomy_id": [7, 562, 9, 31]}, list("abcd"))
    assert_counts(command(META, pd.concat([taxa, shares, counts], axis=1), options=BRAY))
    both = pd.concat([taxa, counts, counts.add_suffix("ber")], axis=1)
    with pytest.raises(ValueError, match="ending in _num, _number"):
        command(META, both, options=BRAY)


def test_blanks_are_zeros_only_in_a_table_without_any(command):
    study = command(META, COUNTS.mask(COUNTS == 0).reset_index(), options=BRAY)
    assert_counts(study)
    assert "were read as 0" in study.warnings[0]
    with pytest.raises(ValueError, match="with 0, if empty means absent"):
        command(META, COUNTS.mask(COUNTS == 1).reset_index(), options=BRAY)


def test_a_node_that_nobody_has_is_left_out(call):
    matrices = _rng.normal(size=(N, 4, 4))
    masked = matrices.copy()
    masked[:, 1] = masked[:, :, 1] = np.nan
    study, kept = call(X, masked, space="frobenius"), [0, 2, 3]
    np.testing.assert_array_equal(study.response, matrices[:, kept][:, :, kept])
    assert study.entries == kept
    masked[0] = matrices[0]
    with pytest.raises(ValueError, match="partly missing"):
        call(X, masked, space="frobenius")


def test_a_reading_beyond_the_range_is_not_called_missing(command):
    with pytest.raises(ValueError, match=r"'<5'.*Write the limit"):
        command(X, pd.DataFrame({"y": [*range(6, N + 5), "<5"]}))


def test_orientations(call):
    angles = np.linspace(0, 180, N)
    study = call(X, angles, space="sphere", form="axial")
    np.testing.assert_allclose(
        study.response @ [1, 1j], np.exp(2j * np.radians(angles)), atol=1e-12
    )
    for values, warns in [
        (angles, True),
        (angles - 90, True),
        (angles / 2, False),
        (2 * angles, False),
    ]:
        assert ("'axial'" in call(X, values, space="sphere", form="degrees").text) == warns


@needs_shared
def test_metaphlans_own_file():
    path = PIPELINES / "hmp_metaphlan" / "merged_abundance_table.txt"
    table = pd.read_csv(path, sep="\t", skiprows=1, index_col=0).iloc[:, 1:]
    x = pd.DataFrame({"sample": table.columns.str.removesuffix("_profile"), "a": [0, 1] * 3})
    study = build_study(x, read_table(path, Dialect()), None, Request("bray_curtis"))
    species = table[table.index.str.contains("|s__", regex=False)]
    assert list(study.entries) == list(species.index)
    np.testing.assert_allclose(study.response, species.T)

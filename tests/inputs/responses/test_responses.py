"""The forms of a response, and which of its entries is which."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import squareform

import fmct_jax as fmct
from clean import IDS, MIX, D, N, X, Y, assert_clean, keyed
from fmct_jax.spaces.flat import Euclidean
from helpers import response_in

NODES = ["amygdala", "insula", "thalamus"]
_roots = np.random.default_rng(0).normal(size=(N, 3, 8))
MATRICES = _roots @ _roots.mT


@pytest.fixture
def read(call):
    """The responses, from a few rows that are repeated to make a study."""

    def read(rows, space, **options):
        raw = (
            pd.concat([rows] * N)[:N].reset_index(drop=True)
            if hasattr(rows, "iloc")
            else (rows * N)[:N]
        )
        return call(X, raw, space=space, **options).response[: len(rows)]

    return read


def test_samples_in_every_layout(call, read):
    samples = [[3.0, 1.0], [4.0, 2.0, 8.0, 6.0]]
    expected = [np.repeat([1, 3], 50), np.repeat([2, 4, 6, 8], 25)]
    padded = pd.DataFrame([[3, 1, np.nan, np.nan], samples[1]])
    for raw, form in [(samples, None), (pd.Series(samples), None), (padded, "samples")]:
        np.testing.assert_array_equal(read(raw, "wasserstein", form=form), expected)
    by_key = pd.Series(samples * (N // 2), IDS)
    long = by_key.explode().rename("value").rename_axis("id").sample(frac=1, random_state=0)
    for raw in (by_key[::-1].to_dict(), long, long.reset_index()):
        found = call(keyed(X, id=IDS).set_index("id"), raw, space="wasserstein").response
        np.testing.assert_array_equal(found[:2], expected)
    found = call(X.to_numpy(), by_key.explode(), space="wasserstein").response
    np.testing.assert_array_equal(found[:2], expected)


def test_histograms(read):
    counts, edges = [[5, 0, 0], [0, 0, 9]], [0, 1, 4, 5]
    quantiles = read(counts, "wasserstein", bins=edges)
    assert fmct.pairwise_distances(quantiles, space="wasserstein")[0, 1] == pytest.approx(4)
    by_bin = pd.DataFrame(counts, columns=pd.IntervalIndex.from_breaks(edges))
    tallies = [pd.cut(pd.Series(v), edges).value_counts() for v in ([0.5] * 5, [4.5] * 9)]
    for raw in (by_bin.iloc[:, [2, 0, 1]], tallies):
        np.testing.assert_array_equal(read(raw, "wasserstein"), quantiles)
    numbered = pd.DataFrame(counts, columns=["bin1", "bin2", "bin10"]).sort_index(axis=1)
    np.testing.assert_array_equal(read(numbered, "wasserstein", bins=edges), quantiles)
    with pytest.raises(ValueError, match="bin edges"):
        read(counts, "wasserstein", form="histogram")


def test_directions(read):
    places = pd.DataFrame({"lat": [0, 90, 0], "lon": [0, 33, 90]})
    np.testing.assert_allclose(read(places, "sphere"), np.eye(3)[[0, 2, 1]], atol=1e-12)
    np.testing.assert_allclose(read([0, 90], "sphere", form="degrees"), np.eye(2), atol=1e-12)
    with pytest.raises(ValueError, match="degrees"):
        read([0, 90], "sphere")


def test_counts_categories_flattened_matrices_and_shrinkage(read):
    counts = list(np.uint8([[200, 200], [0, 3]]))
    np.testing.assert_allclose(read(counts, "composition"), [[0.5] * 2, [0, 1]])
    np.testing.assert_array_equal(read(["oak", "ash"], "euclidean"), [[0, 1], [1, 0]])
    shrunk = read([[1, 1, 1, 1], [2, 0, 0, 2]], "log_cholesky", shrinkage=0.1)
    np.testing.assert_allclose(shrunk, [[[1, 0.9], [0.9, 1]], [[2, 0], [0, 2]]])


@pytest.mark.parametrize("space", ["sphere", "log_cholesky", "precomputed", "composition"])
def test_rounding_is_accepted(call, space):
    rng = np.random.default_rng(0)
    y = response_in(space, rng.normal(size=N), rng)
    rounded = call(X, (y + 2e-4 * rng.normal(size=y.shape)).round(3), space=space).response
    found, exact = (fmct.pairwise_distances(v, space=space) for v in (rounded, y))
    np.testing.assert_allclose(found, exact, atol=0.01)


@pytest.mark.parametrize("space", ["frobenius", "log_cholesky"])
def test_nodes_follow_their_labels(call, space):
    rng = np.random.default_rng(1)
    frames = [pd.DataFrame(matrix, NODES, NODES) for matrix in MATRICES]
    shuffled = [frame.iloc[rng.permutation(3), rng.permutation(3)] for frame in frames]
    assert_clean(call(X, shuffled, space=space), y=MATRICES)
    frames[5] = frames[5].rename(index={"insula": "pons"}, columns={"insula": "pons"})
    with pytest.raises(ValueError, match=r"row 5 .* insula, pons"):
        call(X, frames, space=space)


@pytest.mark.parametrize("tally", [Counter, lambda draws: pd.Series(draws).value_counts()])
def test_counts_follow_their_labels(call, tally):
    draws = np.random.default_rng(2).choice(NODES, (N, 5))
    shares = (draws[:, :, None] == NODES).mean(1)
    assert (shares == 0).any()
    assert_clean(call(X, list(map(tally, draws)), space="composition"), y=shares)


@pytest.mark.parametrize("ids", [IDS, 3000 + np.arange(N)])
def test_samples_in_columns(call, command, ids):
    y = Y.set_axis(ids).iloc[MIX].T
    assert_clean(call(X.set_axis(ids), y))
    assert_clean(command(keyed(X, id=ids), y.rename_axis("species").reset_index()))


def test_distances_in_every_layout(call, command):
    labeled, below = pd.DataFrame(D, IDS, IDS), np.tri(N, k=-1, dtype=bool)
    layouts = [
        squareform(D),
        np.tril(D),
        labeled.where(below),
        labeled.where(~below).iloc[MIX],
        labeled.iloc[MIX, ::-1].rename(columns=lambda name: name.replace("-", ".")),
        labeled.iloc[MIX, MIX].reset_index(drop=True),
        labeled.iloc[MIX, MIX].rename_axis("other").reset_index(),
        D.tolist(),
    ]
    for y in layouts:
        assert_clean(call(X.set_axis(IDS), y, space="precomputed"), y=D)
    text = labeled.iloc[MIX, MIX].where(below).to_csv()
    assert_clean(command(keyed(X, id=IDS), text, options="--space precomputed"), y=D)


@pytest.mark.parametrize(
    ("space", "diagonal"),
    [("log_euclidean", 0), ("log_cholesky", np.inf), ("log_cholesky", np.nan)],
)
def test_a_blanked_diagonal_is_named(call, space, diagonal):
    with pytest.raises(ValueError, match=r"diagonal.*set the diagonal to 1"):
        call(X, np.where(np.eye(3), diagonal, MATRICES), space=space)


def test_the_response_is_embedded_once(monkeypatch):
    embed, calls = Euclidean.embed, []
    monkeypatch.setattr(Euclidean, "embed", lambda self, y: calls.append(y) or embed(self, y))
    monkeypatch.setattr("fmct_jax.analysis.running.testing.run_in_numpy", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fmct.analyze(0, X, Y)
    assert len(calls) == 1

"""Densities, triangles, clouds and tables of taxa, as their fields store them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from clean import IDS, MIX, N, X, keyed

LEVELS = (np.arange(100) + 0.5) / 100
_rng = np.random.default_rng(3)
MEANS = _rng.normal(size=(N, 1))
_roots = _rng.normal(size=(N, 4, 30))
COVARIANCES = _roots @ _roots.mT
_scales = np.sqrt(np.einsum("nii->ni", COVARIANCES))
CORRELATIONS = COVARIANCES / _scales[:, None] / _scales[..., None]
COUNTS = pd.DataFrame(_rng.poisson(np.geomspace(0.5, 90, 12), (N, 12))).add_prefix("otu")


def test_densities_on_an_uneven_grid_in_any_order_and_scale(call, command):
    grid = _rng.permutation(np.unique(np.append(np.linspace(-9, 9, 181), np.linspace(-3, 3, 601))))
    densities = pd.DataFrame(norm.pdf(grid, MEANS) * np.arange(1, N + 1)[:, None], columns=grid)
    densities = densities.loc[:, ~pd.Index(grid.round(8)).duplicated()]
    options = {"space": "wasserstein", "form": "density"}
    for study in (
        call(X, densities, **options),
        call(X, densities.to_numpy(), bins=densities.columns, **options),
        command(X, densities, options="--space wasserstein --form density"),
    ):
        np.testing.assert_allclose(study.response, norm.ppf(LEVELS, MEANS), atol=0.01)
        assert "scaled to mass 1" in study.text
    with pytest.raises(ValueError, match="need their grid"):
        call(
            X,
            densities.set_axis([f"a{k}b{k}" for k in range(densities.shape[1])], axis=1),
            **options,
        )
    with pytest.raises(ValueError, match="negative density"):
        call(X, densities - 0.1, **options)


@pytest.mark.parametrize(
    ("places", "matrices", "form"),
    [
        (np.triu_indices(4), COVARIANCES, "triangle"),
        (np.tril_indices(4), COVARIANCES, "triangle"),
        (np.triu_indices(4, 1), CORRELATIONS, "triangle"),
        (np.tril_indices(4, -1), CORRELATIONS, "lower_triangle"),
    ],
)
def test_triangles(call, places, matrices, form):
    study = call(X, matrices[:, *places], space="affine_invariant", form=form)
    np.testing.assert_allclose(study.response, matrices, atol=1e-12)


def test_edges_are_placed_by_their_names(call):
    nodes = ["L_amy", "R_amy", "L_ins", "R_ins"]
    pairs = _rng.permutation(list(itertools.combinations(range(4), 2)))
    edges = pd.DataFrame({f"{nodes[a]}.{nodes[b]}": CORRELATIONS[:, a, b] for a, b in pairs})
    study = call(X, edges, space="frobenius", form="triangle")
    order = [nodes.index(node) for node in study.entries]
    np.testing.assert_allclose(
        study.response, (CORRELATIONS - np.eye(4))[:, order][..., order], atol=1e-12
    )
    with pytest.raises(ValueError, match="Fisher z"):
        call(X, 9 * edges, space="log_euclidean", form="triangle")
    with pytest.raises(ValueError, match=r"m\(m − 1\)/2"):
        call(X, edges.iloc[:, :5], space="frobenius", form="triangle")


def test_clouds_as_a_list_and_as_a_long_table(call, command):
    clouds = [_rng.normal(size=(3 + k % 4, 2)).round(3) for k in range(N)]
    long = pd.concat(
        pd.DataFrame(clouds[k], columns=["u", "v"]).assign(id=IDS[k])[["id", "u", "v"]] for k in MIX
    )
    for study in (
        call(X, clouds, space="sliced_wasserstein"),
        command(keyed(X, id=IDS), long, options="--space sliced_wasserstein"),
    ):
        for padded, cloud in zip(study.response, clouds, strict=True):
            np.testing.assert_allclose(padded[~np.isnan(padded[:, 0])], cloud)
    with pytest.raises(ValueError, match="same number of dimensions"):
        call(X, [np.ones((3, 3)), *clouds[1:]], space="sliced_wasserstein")


@pytest.mark.parametrize("taxonomy", [False, True])
def test_qiime_metadata_and_feature_table(command, taxonomy):
    metadata = keyed(X.assign(plate=np.arange(N) % 3), **{"sample-id": IDS})
    lines = metadata.to_csv(sep="\t", index=False).splitlines(keepends=True)
    lines.insert(1, "#q2:types\tnumeric\tnumeric\tnumeric\tcategorical\n")
    table = COUNTS.set_axis(IDS).iloc[MIX].T.astype(float).rename_axis("#OTU ID")
    if taxonomy:
        table["taxonomy"] = [f"k__Bacteria; p__{k % 5}" for k in range(12)]
    features = "# Constructed from biom file\n" + table.to_csv(sep="\t")
    study = command("".join(lines), features, options="--space bray_curtis")
    np.testing.assert_array_equal(study.response, COUNTS)
    assert list(study.entries) == list(COUNTS)
    assert len(study.columns["plate"]) == 2


def test_zeros_are_replaced_for_log_ratios(call):
    study = call(X, COUNTS.assign(absent=0), space="aitchison")
    np.testing.assert_array_equal(study.response, COUNTS.replace(0, 0.5))
    assert "replaced by 0.5" in study.text
    assert "1 column of only zeros" in study.text


def test_empty_and_shallow_samples_are_named(call):
    counts = 10 * COUNTS.set_axis(IDS)
    assert "Warning" not in call(X.set_axis(IDS), counts, space="jaccard").text
    counts.loc[IDS[3]], counts.loc[IDS[5]] = 0, np.arange(12) // 11
    empty, shallow = sorted(call(X.set_axis(IDS), counts, space="bray_curtis").warnings)
    assert "plot-03" in empty and "plot-05" in shallow


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([0.1, 0.5, 0.9], [0.1, 0.5, 0.9]),
        (["q05", "q50", "q75"], [0.05, 0.5, 0.75]),
        (["2.5%", "50%", "97.5%"], [0.025, 0.5, 0.975]),
        (["X0.", "X50.", "X100."], [0, 0.5, 1]),
        (["delay_p10", "delay_p50", "delay_p90"], [0.1, 0.5, 0.9]),
        (["q1", "q2", "q3"], [1 / 6, 0.5, 5 / 6]),
        (["V2", "V4", "V6"], [1 / 6, 0.5, 5 / 6]),
        ([0, 1, 2], [1 / 6, 0.5, 5 / 6]),
    ],
)
def test_quantiles_keep_the_probabilities_in_their_names(call, names, expected):
    study = call(X, pd.DataFrame(MEANS + np.arange(3), columns=names), space="wasserstein")
    report, name = study.report, X.columns[0]
    np.testing.assert_allclose(report.effect(name).columns, expected)
    for figure in (report.plot_effect(name), report.plot_response(name)):
        np.testing.assert_allclose(figure.axes[0].lines[0].get_xdata(), expected)
    assert ("unevenly spaced" in study.text) == (names[0] == "q05")


@pytest.mark.parametrize("form", ["triangle", "lower_triangle"])
@pytest.mark.parametrize("space", ["log_euclidean", "frobenius"])
def test_nilearns_correlations_get_their_diagonal_back(call, space, form):
    strong = (CORRELATIONS + 2) / 3
    vectors = (strong / np.where(np.eye(4), 2**0.5, 1))[:, *np.tril_indices(4)]
    study = call(X, vectors.round(4), space=space, form=form)
    np.testing.assert_allclose(study.response, strong, atol=1e-4)
    assert "divided by √2" in study.text


def test_nilearns_covariances_are_not_misread_in_silence(call):
    vectors = ((COVARIANCES + 90) / np.where(np.eye(4), 2**0.5, 1))[:, *np.tril_indices(4)]
    assert "vec_to_sym_matrix" in call(X, vectors, space="frobenius", form="lower_triangle").text
    with pytest.raises(ValueError, match="vec_to_sym_matrix"):
        call(X, vectors, space="log_euclidean", form="lower_triangle")

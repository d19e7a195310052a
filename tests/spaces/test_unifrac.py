"""UniFrac against its definition on sets of branches, and against PyCogent's matrices."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fmct_jax as fmct
from fmct_jax.spaces import UniFrac
from helpers import SHARED, needs_shared

REFERENCE = SHARED / "pipelines" / "globalpatterns_unifrac"
TIPS = tuple(f"t{k}" for k in range(9))


def random_tree(rng, tips=(*TIPS, "unseen", "unseen too")):
    """Its text, and each branch's length and tips."""
    clades, branches = [(f"'{tip}'", {tip}) for tip in rng.permutation(tips)], []
    while len(clades) > 1:
        count = 3 if len(clades) > 4 and rng.random() < 0.3 else 2
        parts = [(*clades.pop(rng.integers(len(clades))), rng.exponential()) for _ in range(count)]
        branches += [(length, below) for _, below, length in parts]
        text = ",".join(f"{text}:{length!r}" for text, _, length in parts)
        clades.append((f"({text})0.95", set.union(*(below for _, below, _ in parts))))
    return clades[0][0] + ":7;", branches


def by_definition(branches, y, weighted):
    lengths = np.array([length for length, _ in branches])
    above = y / y.sum(1, keepdims=True) @ np.array([[t in b for _, b in branches] for t in TIPS])
    a, b = above[:, None], above[None]
    if weighted:
        return np.abs(a - b) @ lengths / ((a + b) @ lengths)
    return ((a > 0) != (b > 0)) @ lengths / ((a + b > 0) @ lengths)


def counts(rng, n=12):
    y = rng.poisson(5, (n, 9)) * (rng.random((n, 9)) < 0.5)
    return y + np.eye(9)[rng.integers(9, size=n)]


@pytest.mark.parametrize("weighted", [False, True])
@given(seed=st.integers(0, 10**6))
def test_the_definition_and_the_axioms(weighted, seed):
    rng = np.random.default_rng(seed)
    (newick, branches), y, rows = random_tree(rng), counts(rng), np.arange(12)
    space = UniFrac(newick, TIPS, weighted)
    d = np.asarray(space.distance(space.embed(y).coordinates, rows[:, None], rows))
    np.testing.assert_allclose(d, by_definition(branches, y, weighted), atol=1e-6)
    assert (np.diag(d) == 0).all() and (d == d.T).all()
    assert weighted or (d[:, None] <= d[:, :, None] + d[None] + 1e-6).all()


@pytest.mark.parametrize("weighted", [False, True])
def test_under_jit_and_vmap_in_float32(weighted):
    rng = np.random.default_rng(0)
    (newick, branches), y = random_tree(rng), np.stack([counts(rng) for _ in range(3)])
    space, expected = (
        UniFrac(newick, TIPS, weighted),
        [by_definition(branches, v, weighted) for v in y],
    )
    y[2, 3, 0] = -1
    found = jax.jit(jax.vmap(lambda v: fmct.pairwise_distances(v, space=space)))(jnp.float32(y))
    np.testing.assert_allclose(found[:2], expected[:2], atol=1e-5)
    assert np.isnan(found[2, 3, 0]) and np.isfinite(found[2, 1, 0])
    assert pickle.loads(pickle.dumps(space)) == space


@needs_shared
@pytest.mark.parametrize(("weighted", "name"), [(False, "uuf"), (True, "wuf")])
def test_pycogents_matrices(weighted, name):
    long = pd.read_csv(REFERENCE / "gp500test.env.txt", sep="\t", header=None)
    table = long.pivot(index=1, columns=0, values=2).fillna(0)
    space = UniFrac((REFERENCE / "gp500test.tree").read_text(), tuple(table), weighted)
    expected = np.loadtxt(REFERENCE / f"gp500-{name}.csv", delimiter=",")
    np.testing.assert_allclose(fmct.pairwise_distances(table, space=space), expected, atol=1e-5)


def test_names_comments_and_a_deep_tree():
    newick = "[by hand]\n(('it''s (a), b':1, E_coli [gut]:1e0)'x:y':2,\n 5'-end:4)root;"
    space = UniFrac(newick, ("5'-end", "E coli", "it's (a), b"))
    found = fmct.pairwise_distances(np.eye(3), space=space)
    np.testing.assert_allclose(found[1], [1, 0, 0.5])

    ladder = "(" * 5000 + "t0:1" + "".join(f",t{k}:1):1" for k in range(1, 5001))
    space = UniFrac(ladder, ("t0", "t1", "t5000"))
    assert fmct.pairwise_distances(np.eye(3), space=space)[0, 1] == pytest.approx(2 / 5001)


@pytest.mark.parametrize(
    ("newick", "message"),
    [
        ("((a:1,b:1):1,d:1);", "no tip named 'c'"),
        ("((a:1,b:1),c:1);", "above the tip 'a' has no length"),
        ("((a:1,b:-1):1,c:1);", "above the tip 'b' has a negative length"),
        ("((a:0,b:0):0,c:0);", "length 0"),
        ("((a:1,b:1):1,(c:1,a:1):1);", "several tips named 'a'"),
        ("((a:1,b:1):1,c:1);((a:1,b:1):1,c:1);", "Give one tree"),
        ("((a:1,b:1):1,c:1", "cut short"),
        ("((a:1,b:1):1,c:1));", "misplaced"),
        ("((a:1,b:x):1,c:1);", "in place of a branch length"),
        ("((a:1,b:1:95):1,c:1);", "misplaced"),
        ("", "cut short"),
    ],
)
def test_a_faulty_tree_is_refused(newick, message):
    with pytest.raises(ValueError, match=message):
        UniFrac(newick, ("a", "b", "c"))


@pytest.fixture
def study():
    rng = np.random.default_rng(1)
    x, y = pd.DataFrame({"a": np.arange(40) % 2, "b": rng.normal(size=40)}), counts(rng, 40)
    y[:, 0] = 30 * x["a"]
    y[:, 1] += 1
    return x, pd.DataFrame(y, columns=TIPS), *random_tree(rng)


@pytest.mark.parametrize("name", ["unifrac", "weighted_unifrac"])
def test_analyze_finds_tips_by_name(study, name, tmp_path):
    (x, y, newick, branches), weighted = study, name != "unifrac"
    expected = fmct.analyze(
        0, x, by_definition(branches, y.to_numpy(), weighted), space="precomputed"
    )
    (tmp_path / "tree.nwk").write_text(newick)
    mixed = y.iloc[:, ::-1].assign(absent=0)
    for options in [
        {"space": UniFrac(newick, TIPS, weighted)},
        {"space": name, "tree": newick},
        {"space": name, "tree": tmp_path / "tree.nwk"},
    ]:
        report = fmct.analyze(0, x, mixed, equalize=False, **options)
        for column in ("pvalue", "r2", "permanova"):
            np.testing.assert_allclose(report.to_frame()[column], expected.to_frame()[column], 1e-3)
    assert report.effect("a")["t0"].diff().iloc[1] > 0.5
    page = fmct.Report.from_json(report.to_json()).to_html()
    assert "UniFrac distance" in page and "tree=tree" in page


def test_what_analyze_says_of_a_tree(study):
    x, y, newick, _ = study
    star = "(" + ",".join(f"{tip}:1" for tip in TIPS) + ");"
    with pytest.warns(UserWarning, match="unrooted") as caught:
        fmct.analyze(0, x, y, space="unifrac", tree=star)
        UniFrac(star, TIPS)
        UniFrac("[&R] " + star, TIPS)
    assert sum("unrooted" in str(each.message) for each in caught) == 2
    for response, options, message in [
        (y.assign(new=1), {"tree": newick}, "lacks 1 of the response's 10 taxa.*: new"),
        (y.to_numpy(), {"tree": newick}, "named as the tree's tips"),
        (y, {}, "needs a tree"),
        (y, {"tree": newick, "space": "jaccard"}, "is for the spaces"),
        (y, {"tree": "nowhere.nwk"}, "cannot read nowhere.nwk"),
    ]:
        with pytest.raises(ValueError, match=message):
            fmct.analyze(0, x, response, **{"space": "unifrac"} | options)


def test_comments_may_hold_comments():
    plain, noted = "((a:1,b:2):3,c:4);", "((a[x [y, z] ):9]:1,b:2)[[]]:3,c:4);"
    spaces = (UniFrac(text, tuple("abc"), True) for text in (plain, noted))
    np.testing.assert_array_equal(*(fmct.pairwise_distances(np.eye(3), space=s) for s in spaces))
    with pytest.raises(ValueError, match="within a comment"):
        fmct.pairwise_distances(np.eye(3), space=UniFrac("((a[[x]:1,b:2):3,c:4);", tuple("abc")))
